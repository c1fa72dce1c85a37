"""Training beside Keras, and the smooth method beside sbi and the paper's network."""

import contextlib
import io
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

import jbpe

from .. import Config
from .timing import Row, Timing, apart, once, timed

STEPS_PER_EXECUTION = (16, 256)
ENSEMBLE = 32


class Job(NamedTuple):
    """What the cost of a training step depends on."""

    hidden: tuple[int, ...]
    batch_size: int
    points: int
    outcomes: int

    @property
    def timed_steps(self) -> int:
        return 256 if self.batch_size > 500 else 4096


def paper_steps(figure: str) -> Counter[Job]:
    """The training steps that fig4 or fig5 takes at its defaults."""
    from hydra import compose, initialize_config_module

    with initialize_config_module("jbpe.conf", version_base="1.3"):
        config = compose("config", [f"figure={figure}"])
    f, steps = config.figure, Counter[Job]()
    if figure == "fig5":
        runs = [
            (config.sensor, f.network.hidden, shots, f.network.epochs, f.network.batch_size)
            for shots in (f.single_shot_training_size, f.training_size, f.training_size)
        ]
    else:
        runs = [
            (state.sensor, state.hidden, *recipe)
            for state in f.states.values()
            for recipe in zip(f.training_sizes, state.epochs, state.batch_sizes)
        ]
    for sensor, hidden, shots, epochs, batch in runs:
        job = Job(tuple(hidden), batch, f.points, sensor.particles + 1)
        steps[job] += epochs * shots * f.points // batch
    return steps


def simulated_scan(state: str, particles: int, points: int, shots: int) -> jbpe.CalibrationData:
    sensor = jbpe.physics.spin_sensor(state, particles)
    theta = sensor.grid(points)
    counts = np.random.default_rng(0).multinomial(shots, np.asarray(sensor.likelihood(theta)))
    return jbpe.CalibrationData(theta, sensor.outcomes, counts)


def _shots(data: jbpe.CalibrationData) -> tuple[np.ndarray, np.ndarray]:
    """The point and outcome indices of each shot, shuffled."""
    cells = np.repeat(np.arange(data.counts.size), data.counts.ravel())
    return np.divmod(np.random.default_rng(0).permutation(cells), len(data.outcomes))


def our_step(job: Job) -> Timing:
    data = simulated_scan("twisted", job.outcomes - 1, job.points, 500)
    shots = int(data.counts.sum())
    epochs = -(-4 * job.timed_steps * job.batch_size // shots)
    options: Config = {"hidden": job.hidden, "epochs": epochs, "batch_size": job.batch_size}
    steps = -(-epochs * shots // job.batch_size)
    return timed(lambda: jbpe.calibrate(data, "network", progress=False, **options), 3, steps)


def _keras_fit(job: Job, steps_per_execution: int) -> Callable[[], Callable[[], object]]:
    """A maker of new networks. Each is a function that trains it for `job.timed_steps`."""
    os.environ["KERAS_BACKEND"] = "jax"
    import keras

    data = simulated_scan("twisted", job.outcomes - 1, job.points, 600)
    labels, outcome = (x[: job.timed_steps * job.batch_size] for x in _shots(data))
    inputs = np.array(data.outcomes, np.float32)[outcome, None]

    def new() -> Callable[[], object]:
        layers = [keras.layers.Dense(width, "relu") for width in job.hidden]
        model = keras.Sequential(
            [keras.Input((1,)), *layers, keras.layers.Dense(job.points, "softmax")]
        )
        model.compile(
            "adam", "sparse_categorical_crossentropy", steps_per_execution=steps_per_execution
        )
        return lambda: model.fit(inputs, labels, job.batch_size, verbose=0)

    return new


def keras_step(job: Job, steps_per_execution: int) -> Timing:
    return timed(_keras_fit(job, steps_per_execution)(), 1, job.timed_steps)


def keras_ensemble(job: Job, steps_per_execution: int) -> Timing:
    new = _keras_fit(job, steps_per_execution)
    return Timing(once(lambda: [new()() for _ in range(ENSEMBLE)]))


def our_ensemble(job: Job, on_every_core: bool) -> Timing:
    import jax
    import optax

    if on_every_core:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    data = simulated_scan("twisted", job.outcomes - 1, job.points, 600)
    parts = jbpe.paper.Classifier(job.points, job.hidden), optax.adam(1e-3, eps=1e-7)
    train = jbpe.paper.train_ensemble if on_every_core else jbpe.paper.train
    inputs, counts = jbpe.paper.encode(data.outcomes), np.stack([data.counts.T] * ENSEMBLE)

    def networks(keys: jax.Array, counts: np.ndarray) -> object:
        return train(*parts, keys, inputs, counts, job.timed_steps)

    call = networks if on_every_core else jax.jit(jax.vmap(networks))
    keys = jax.random.split(jax.random.key(0), ENSEMBLE)
    first, again = (once(lambda: jax.block_until_ready(call(keys, counts))) for _ in range(2))
    return Timing(first, first - again)


def ensemble_rows() -> Iterator[Row]:
    """Compiling counts on both sides. Keras takes the paper's batches, and jbpe all the shots."""
    job = max(paper_steps("fig4"), key=lambda job: job.batch_size)
    work = f"{ENSEMBLE} of Fig. 4's networks, {job.timed_steps} steps each"
    tuned, size = min((apart(keras_ensemble, job, n), n) for n in STEPS_PER_EXECUTION)
    for name, on_every_core in (("train_ensemble", True), ("jit(vmap(train))", False)):
        ours = apart(our_ensemble, job, on_every_core)
        yield Row(f"{work}, `{name}`", ours, "Keras `fit`", apart(keras_ensemble, job, 1), 20)
        yield Row(f"{work}, `{name}`", ours, f"Keras, `steps_per_execution={size}`", tuned)


def mean_step(steps: Counter[Job], side: Callable[..., Timing], *arguments: Hashable) -> Timing:
    """The time of a step, weighted as the figure takes them."""
    timings = [apart(side, job, *arguments) for job in steps]
    seconds = np.average([t.seconds for t in timings], weights=list(steps.values()))
    return Timing(
        float(seconds), max(t.compiling for t in timings), max(t.megabytes for t in timings)
    )


def training_rows() -> Iterator[Row]:
    for figure, work, target in (("fig5", "Fig. 5 step", 20), ("fig4", "Fig. 4 steps, mean", 20)):
        ours = mean_step(steps := paper_steps(figure), our_step)
        yield Row(work, ours, "Keras `fit`", mean_step(steps, keras_step, 1), target)
        tuned, size = min((mean_step(steps, keras_step, n), n) for n in STEPS_PER_EXECUTION)
        yield Row(work, ours, f"Keras, `steps_per_execution={size}`", tuned)


def _accuracy(calibration: jbpe.Calibration) -> str:
    from jbpe.evaluation.sweep import sweep

    sensor = jbpe.physics.spin_sensor("twin-fock", 10)
    ideal = jbpe.from_likelihood(sensor.grid(4000), sensor.outcomes, sensor.likelihood)
    thetas = np.linspace(0.1, 1.47, 40)
    found = sweep([calibration, ideal], sensor.likelihood, thetas, [100], 200, 0, ["error"])
    learned, exact = found["error"][0].mean(axis=(1, 2))
    return f"squared error {learned / exact:.2f} x exact at m=100"


def our_smooth() -> Timing:
    import jbpe.calibration.driver  # imports count on neither side

    data, made = simulated_scan("twin-fock", 10, 1000, 100), []
    first, again = (once(lambda: made.append(jbpe.calibrate(data))) for _ in range(2))
    return Timing(first, first - again, note=_accuracy(made[0]))


def sbi_ratio_estimator() -> Timing:
    import torch
    from sbi.inference import NRE
    from sbi.utils import BoxUniform

    torch.manual_seed(0)
    data, trained = simulated_scan("twin-fock", 10, 1000, 100), []
    grid, mu = (torch.tensor(x, dtype=torch.float32)[:, None] for x in (data.theta, data.outcomes))
    point, outcome = _shots(data)
    with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs):
        learner = NRE(BoxUniform(grid[0], grid[-1])).append_simulations(grid[point], mu[outcome])
        with contextlib.redirect_stdout(io.StringIO()):
            seconds = once(lambda: trained.append(learner.train().eval()))
    # The logits give P(θ | μ) up to a factor for each μ; Bayes' rule then gives P(μ | θ).
    with torch.no_grad():
        logits = np.column_stack([trained[0](grid, m.expand(len(grid), 1)).numpy() for m in mu])
    table = softmax(logits.astype(float), axis=0) * data.counts.sum(axis=0)
    learned = jbpe.from_likelihood(data.theta, data.outcomes, table / table.sum(1, keepdims=True))
    return Timing(seconds, note=_accuracy(learned))


def smooth_on_fig5() -> Timing:
    data = simulated_scan("twisted", 50, 2000, 500)
    first, again = (once(lambda: jbpe.calibrate(data)) for _ in range(2))
    return Timing(first, first - again)


def smooth_rows() -> Iterator[Row]:
    work = "`smooth`, twin-Fock, 1000 x 100, compile included"
    yield Row(work, apart(our_smooth), "sbi's NRE", apart(sbi_ratio_estimator), 50)
    (job,) = paper_steps("fig5")
    steps = 60 * 2000 * 500 // 1024
    step = apart(our_step, job)
    network = step._replace(seconds=step.seconds * steps, note=f"{steps} x its step")
    work = "`smooth`, Fig. 5's scan, compile included"
    yield Row(work, apart(smooth_on_fig5), "jbpe's network", network, 10)
