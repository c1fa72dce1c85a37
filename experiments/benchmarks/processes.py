"""What a user waits for: whole commands."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from . import learning
from .timing import Row, Timing, apart, once, peak_megabytes, timed

FIGURES = (
    "-m jbpe run --multirun figure=fig5,fig4,fig3,fig2,fig1 "
    "hydra/launcher=joblib hydra.launcher.n_jobs=2"
)


def _python(folder: str, *arguments: str) -> None:
    environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def process(folder: str, repeats: int, *arguments: str) -> Timing:
    def work() -> None:
        _python(folder, *arguments)

    timing = timed(work, repeats) if repeats else Timing(once(work))
    return timing._replace(megabytes=peak_megabytes(resource.RUSAGE_CHILDREN))


def estimate_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for line in (
            "simulate --points 1000 -o scan.csv",
            "simulate --theta 0.94 --shots 200 -o shots.csv",
            "calibrate scan.csv -o sensor.npz",
        ):
            _python(folder, "-m", "jbpe", *line.split())
        ours = apart(process, folder, 11, "-m", "jbpe", "estimate", "sensor.npz", "shots.csv")
        theirs = apart(process, folder, 11, "-c", "import jax")
    yield Row("`jbpe estimate`, whole process", ours, "`import jax`", theirs, at_most=2.5)


def figure_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        ours = apart(process, folder, 0, *FIGURES.split())
    steps = learning.paper_steps("fig4") + learning.paper_steps("fig5")
    seconds = learning.mean_step(steps, learning.keras_step, 1).seconds * steps.total()
    keras = Timing(seconds, note="from its step times")
    yield Row("five figures, empty caches", ours, "Keras, training Figs. 4 and 5", keras, 15)
