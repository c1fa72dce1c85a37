"""No run destroys another or mixes with it; and the manual's own sensor, module and optimiser."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

pytestmark = pytest.mark.usefixtures("quick_search", "pictures")
SMALL = "scale=quick figure.m=[100] figure.thetas=2 figure.sequences=10"
RUN = f"run method=histogram {SMALL}"
SWEEP = f"{RUN} -m hydra.sweep.dir=all"
SENSOR = """
import jbpe
from contrast import VALUE
def sensor(particles):
    ideal = jbpe.physics.spin_sensor("coherent", particles, depolarisation=1 - VALUE)
    return jbpe.physics.Sensor(ideal.likelihood, ideal.outcomes, ideal.ranges)
"""


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_manuals_example(command, write_module, pictures):
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text("utf-8")
    code, lines = re.search(r"```python\n(.*?)```\s*```\n(.*?)```", page, re.DOTALL).groups()
    write_module("my_lab", code)
    run, gather = lines.replace("\\\n", "").replace("jbpe ", "").splitlines()
    command(f"{run} {SMALL} training.points=30 training.shots=2000 method.batch_size=256")
    report = command(gather).out
    assert "4 of 4 jobs are done" in report
    assert "holds" not in report
    saved = OmegaConf.load("outputs/mine/1/config.yaml").sensor
    assert saved == {"_target_": "my_lab.dephased", "particles": 8, "spread": 0.1}
    lines = {line.get_label(): line.get_ydata() for line in pictures[-1].axes[1].lines}
    pure = 1 / (100 * np.array([12, 40]))  # F = N (N / 2 + 1), less what the jitter takes
    assert (pure < lines["Cramér-Rao bound"]).all()
    assert (pure < lines["learned"]).all()
    assert (lines["learned"] < 1.1**2 / 12 / 10).all()  # a tenth of the prior's variance
    assert any("scale=quick:" in text.get_text() for text in pictures[-1].texts)


def test_a_sweep_resumes_and_another_is_refused(command):
    command(f"{SWEEP} sensor.particles=2,4")
    first = files("all/0")[Path("all/0/sweep.npz")]
    shutil.rmtree("all/1")
    said = command(f"{SWEEP} sensor.particles=2,4,6 cache=null").out
    assert (said.count("is done already"), said.count("wrote")) == (1, 2)
    assert Path("all/0/sweep.npz").read_bytes() == first
    assert "3 of 3 jobs are done" in command("gather all").out

    Path("all/2/notes.txt").write_text("mine")
    before = files("all")
    for line, cause in [
        (f"{SWEEP} sensor.particles=8", "another sensor.particles"),
        (f"{SWEEP} sensor.particles=2,4", "not among these"),
        (f"{RUN} hydra.run.dir=all", "not among these"),
        (f"{SWEEP} sensor=none overwrite=true", "none"),
        (f"{SWEEP} method=network method.module._target_=nowhere.Own overwrite=true", "nowhere"),
        (f"{RUN} -m hydra.sweep.dir=. overwrite=true", "holds other work"),
    ]:
        assert cause in command(line, status=1).err
        assert files("all") == before
    command(f"{SWEEP} sensor.particles=8 overwrite=true")
    assert "1 of 1 jobs are done" in command("gather all").out
    assert not Path("all/1").exists()
    assert [*files("all/2").values()] == [b"mine"]


def test_a_failed_rerun_leaves_no_config_beside_old_numbers(command):
    command(f"{RUN} hydra.run.dir=one")
    before = files("one")
    command(f"{RUN} hydra.run.dir=one sensor.particles=3", status=1)
    assert files("one") == before
    command(f"{RUN} hydra.run.dir=one sensor.particles=3 overwrite=true", status=1)
    assert {path.name for path in Path("one").iterdir()} == {".hydra", "config.yaml", "run.json"}
    command(f"{RUN} hydra.run.dir=one sensor.particles=4")  # a failure is no result to keep
    assert json.loads(Path("one/run.json").read_text())["status"] == "done"


def test_a_config_of_the_users_is_read_and_not_overwritten(command):
    Path("config.yaml").write_text("seed: 7")
    assert "not of a run" in command(f"{RUN} hydra.run.dir=. overwrite=true", status=1).err
    assert "seed: 7" in command("run --config-dir . --cfg job").out
    Path("config.yaml").write_text("sensor: {_target_: jbpe.physics.ramsey, times: [1]}")
    command(f"{RUN} --config-dir . hydra.run.dir=one")
    assert OmegaConf.load("one/config.yaml").sensor.keys() == {"_target_", "times"}
    Path("sensor").mkdir()
    Path("sensor/qubit.yaml").write_text("_target_: jbpe.physics.ramsey")
    assert "rename it" in command("run --config-dir .", status=1).err


def test_a_run_is_repeated_from_its_config_until_its_code_changes(command, write_module):
    write_module("contrast", "VALUE = 0.9")
    write_module("mine", SENSOR)
    line = f"{RUN} sensor._target_=mine.sensor sensor.particles=3 seed=5 hydra.run.dir=one"
    command(f"{line} overwrite=true")
    repeat = "run --config-dir one --config-name config hydra.run.dir=two"
    command(repeat)
    assert Path("two/config.yaml").read_text() == Path("one/config.yaml").read_text()
    with np.load("one/sweep.npz") as one, np.load("two/sweep.npz") as two:
        assert (one["mse"] == two["mse"]).all()
    assert "another seed" in command(f"{repeat} seed=6", status=1).err
    for choice in ("scale=paper", "figure=sweep sensor=ghz"):
        assert "would not change" in command(f"{repeat} {choice}", status=1).err
    write_module("contrast", "VALUE = 0.5")
    assert "other code, in contrast" in command(line, status=1).err
    write_module("contrast", "import qutop")
    assert "No module named 'qutop'" in command(line, status=1).err


def test_only_seeds_share_a_band(command, write_module, pictures):
    write_module("mine", SENSOR)
    for seed, contrast in enumerate([0.9, 0.9, 0.5]):
        write_module("contrast", f"VALUE = {contrast}")
        command(f"{RUN} sensor._target_=mine.sensor seed={seed} hydra.run.dir=edited/{seed}")
    command("gather edited")
    lines = {line.get_label(): line.get_ydata() for line in pictures[-1].axes[1].lines}
    assert lines["code=1"] < lines["code=2"]
    assert lines["SQL"] == pytest.approx(1 / (100 * 10))  # N is the config's

    shutil.rmtree("edited/2")
    saved = Path("edited/1/config.yaml")
    saved.write_text(saved.read_text().replace("particles: 10", "particles: 12"))
    assert "seed=1 config=2" in command("gather edited").out
