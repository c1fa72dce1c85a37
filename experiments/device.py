"""`make device`: does JAX's device agree with the CPU, and how fast is it? All is simulated.

It runs from a checkout that is not installed, and imports nothing for files, plots or Hydra.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

import jbpe
from jbpe import paper, physics
from jbpe.model.model import Model

Arrays = dict[str, np.ndarray]
POINTS, SHOTS, SCANS, M = 60, 400, 4, 100  # of a scan; scans in the sweep; shots in a run
RUNS, DRAWS, STEPS = 20_000, 20_000, 600
NETWORKS, POSTERIORS = 32, 10**6  # that are timed
FALLING = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
# The largest difference from the CPU. A GPU multiplies matrices to three digits by default.
TOLERANCES = {
    "training: P(θ | μ)": 0.01,
    "sampling: frequencies": 0.002,  # ten standard errors, since the draws may differ
    "estimate: mean and std": 1e-7,
    "refit: posteriors": 1e-3,
}


class Problem(NamedTuple):
    sensor: physics.Sensor
    theta: np.ndarray
    scans: np.ndarray  # NumPy draws them, so that every device gets the same
    runs: np.ndarray
    calibration: jbpe.Calibration

    @classmethod
    def simulated(cls) -> "Problem":
        sensor = physics.spin_sensor("coherent", 2, depolarisation=0.1)
        rng, theta = np.random.default_rng(0), sensor.grid(POINTS)
        scans = rng.multinomial(SHOTS, sensor.likelihood(theta), (SCANS, POINTS))
        runs = rng.multinomial(M, sensor.likelihood(rng.uniform(0.5, 2.6, RUNS)))
        calibration = jbpe.calibrate(jbpe.CalibrationData(theta, sensor.outcomes, scans[0]))
        return cls(sensor, theta, scans, runs, calibration)


@jax.jit
def sample(key: Array, probabilities: Array) -> Array:
    scan = partial(physics.sample_training_set, probabilities=probabilities, shots=SHOTS)
    return jax.vmap(scan)(jax.random.split(key, SCANS))


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0))
def train(key: Array, inputs: Array, scan: Array) -> Array:
    module = paper.Classifier(POINTS, (32,))
    weights, _ = paper.train(module, FALLING, key, inputs, scan.T, STEPS)
    return jax.nn.softmax(jnp.asarray(module.apply(weights, inputs)))


refit = jax.jit(jax.vmap(jbpe.refit, (None, 0)))


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def posterior(model: Model, theta: Array, run: Array) -> Array:
    return jax.nn.softmax(jax.vmap(lambda x: jbpe.log_likelihood(model, x, run))(theta))


def results(problem: Problem) -> Arrays:
    """What `TOLERANCES` names, on the default device."""
    key, inputs = jax.random.key(0), paper.encode(problem.sensor.outcomes)
    p = problem.sensor.likelihood(1.0)
    draws = jax.jit(physics.sample_sequences, static_argnums=3)(key, p, SHOTS, DRAWS)
    estimates = jbpe.estimate(problem.calibration, problem.runs)
    models = refit(problem.calibration.model, jnp.asarray(problem.scans))
    found = (
        train(key, inputs, problem.scans),
        np.mean(draws, axis=0) / SHOTS,
        [estimates.mean, estimates.std],
        posterior(models, problem.theta, problem.runs[0]),
    )
    return {name: np.asarray(values) for name, values in zip(TOLERANCES, found)}


def results_on_a_cpu() -> Arrays:
    """From a process that sees no other device."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "cpu.npz")
        command = [sys.executable, "-m", __spec__.name, str(path)]
        subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
        with np.load(path) as saved:
            return dict(zip(TOLERANCES, saved.values()))


def comparisons(found: Arrays, expected: Arrays) -> Iterator[tuple[bool, str]]:
    for name, tolerance in TOLERANCES.items():
        gap = abs(found[name] - expected[name]).max()
        yield bool(gap <= tolerance), f"{name}: {gap:.1e} from the CPU's, of {tolerance:g} allowed"


def stays_on_the_device(problem: Problem) -> tuple[bool, str]:
    """Draw scans, then train on them, refit them and infer θ, with every transfer forbidden."""
    device, sensor = jax.local_devices()[-1], problem.sensor
    on_host = (
        jax.random.key(1),
        sensor.likelihood(problem.theta),
        paper.encode(sensor.outcomes),
        problem.calibration.model,
        problem.theta,
        problem.runs[0],
    )
    key, probabilities, inputs, model, theta, run = jax.device_put(on_host, device)
    with jax.transfer_guard("disallow_explicit"):
        scans = sample(key, probabilities)
        models = refit(model, scans)
        arrays = scans, train(key, inputs, scans), models, posterior(models, theta, run)
    places = {place for array in jax.tree.leaves(arrays) for place in array.devices()}
    return places == {device}, f"a sweep's arrays stay on {device}, from sampling to posteriors"


def _seconds(work: Callable[[], PyTree]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def speeds(problem: Problem) -> Iterator[str]:
    """After a first call, which compiles."""
    sensor, keys = (
        physics.spin_sensor("twin-fock", 10),
        jax.random.split(jax.random.key(0), NETWORKS),
    )
    rng, module = np.random.default_rng(0), paper.Classifier(1000, (32, 32))
    scans = rng.multinomial(1000, sensor.likelihood(sensor.grid(1000)), (NETWORKS, 1000))
    inputs, counts = paper.encode(sensor.outcomes), jnp.asarray(scans.swapaxes(1, 2))
    ensemble = partial(paper.train_ensemble, module, FALLING, keys, inputs, counts, STEPS)
    _seconds(ensemble)
    seconds = _seconds(ensemble)
    yield (
        f"{NETWORKS} of Fig. 4's networks, {STEPS} steps each: {seconds:.2f} s, "
        f"or {1e6 * seconds / NETWORKS / STEPS:.1f} µs a network and step"
    )
    runs = rng.multinomial(M, problem.sensor.likelihood(rng.uniform(0.5, 2.6, POSTERIORS)))
    seconds = _seconds(lambda: jbpe.estimate(problem.calibration, runs).std)
    cells = len(problem.calibration.theta)
    yield f"{POSTERIORS:,} posteriors on {cells:,} grid points, to their std: {seconds:.2f} s"


def main() -> int:
    devices = jax.local_devices()
    print(f"JAX {jax.__version__}, on {len(devices)} x {devices[0].device_kind}", flush=True)
    problem = Problem.simulated()
    checks = [*comparisons(results(problem), results_on_a_cpu()), stays_on_the_device(problem)]
    for passed, text in checks:
        print("ok    " if passed else "FAILED", text, flush=True)
    for line in speeds(problem):
        print("      ", line, flush=True)
    return int(not all(passed for passed, _ in checks))


if __name__ == "__main__":
    if sys.argv[1:]:
        np.savez(sys.argv[1], *results(Problem.simulated()).values())
    else:
        sys.exit(main())
