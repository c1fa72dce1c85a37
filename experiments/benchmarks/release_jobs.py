"""Jobs that any release can run, by the manual's names alone. It prints their seconds as JSON."""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jbpe

Job = tuple[str, Callable[[], object]]


def gauge(theta: np.ndarray) -> np.ndarray:
    return 0.4 + theta / (theta + 3)


def scan(kind: str, points: int) -> jbpe.Readings | jbpe.CalibrationData:
    rng, theta = np.random.default_rng(points), np.geomspace(0.5, 20, points)
    if kind == "a gauge":
        return jbpe.Readings(theta, rng.normal(gauge(theta), 1e-3))
    up = 0.5 + 0.4 * np.cos(theta / 3)
    if kind == "a fringe":
        return jbpe.Readings(theta, rng.normal(up, 0.02))
    return jbpe.CalibrationData(theta, [0, 1], rng.multinomial(200, np.c_[1 - up, up]))


def jobs() -> Iterator[Job]:
    for kind in ("a gauge", "a fringe", "counts"):
        for points in (20, 10**3, 10**4, 10**5):
            yield f"calibrate {kind}, {points} points", partial(jbpe.calibrate, scan(kind, points))
    rng, data = np.random.default_rng(0), scan("a gauge", 20)
    calibration = jbpe.calibrate(data)
    for runs in (1, 10**4):
        readings = rng.normal(gauge(rng.uniform(1, 19, (runs, 1))), 1e-3)
        estimate = partial(jbpe.estimate, calibration, readings=readings)
        yield f"mean and std of {runs} run(s) of that gauge", partial(lambda f: f().std, estimate)
    refit = jax.jit(jax.vmap(jbpe.refit, (None, 0)))
    for kind in ("a gauge", "counts"):
        data = scan(kind, 60)
        if isinstance(data, jbpe.Readings):
            values: np.ndarray = rng.normal(data.values, 1e-3, (100, 60))
        else:
            values = rng.multinomial(200, data.counts / 200, (100, 60))
        batch = partial(refit, jbpe.calibrate(data).model, values)
        work = f"`jit(vmap(refit))` of 100 scans of {kind}"
        yield work, partial(lambda f: jax.block_until_ready(f()), batch)


def seconds(job: Callable[[], object]) -> tuple[float, float]:
    """The median of three calls, and what one call before them took beyond that."""
    each = []
    for _ in range(4):
        began = time.perf_counter()
        job()
        each.append(time.perf_counter() - began)
    usual = statistics.median(each[1:])
    return usual, max(each[0] - usual, 0)


if __name__ == "__main__":
    print(json.dumps({work: seconds(job) for work, job in jobs()}))
