"""How often `check` is wrong, on simulated scans of a qubit that are sound or have one fault."""

from collections.abc import Callable, Iterator

import numpy as np

import jbpe

from .timing import Row, Timing, once

SCANS, POINTS, SHOTS = 20, 40, 300
THETA = np.linspace(0.2, 2.9, POINTS)

# The probability of "up" at each point, from a generator.
SOUND: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "a fringe": lambda _: 0.5 + 0.45 * np.cos(THETA),
    "a fringe with a dead point": lambda rng: np.where(
        np.arange(POINTS) == rng.integers(3, POINTS // 2), 0.01, 0.5 + 0.45 * np.cos(THETA)
    ),
}
FAULTY: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "mirror images": lambda _: 0.5 + 0.45 * np.cos(1.4 * THETA),
    "scatter of three times shot noise": lambda rng: (
        0.5 + 0.3 * np.cos(THETA) + rng.normal(0, 0.08, POINTS)
    ),
    "hardly any contrast": lambda _: 0.5 + 0.01 * np.cos(THETA),
    "a slow drift during the scan": lambda _: 0.5 + 0.4 * np.cos(THETA) - 0.03 * THETA,
}


def _trusted(probability: Callable[[np.random.Generator], np.ndarray], seed: int) -> bool:
    rng = np.random.default_rng(seed)
    ups = rng.binomial(SHOTS, probability(rng).clip(0, 1))
    return jbpe.check(jbpe.CalibrationData(THETA, [1, 0], np.c_[ups, SHOTS - ups])).trusted


def _row(name: str, probability: Callable[[np.random.Generator], np.ndarray]) -> Row:
    found: list[bool] = []
    seconds = once(lambda: found.extend(_trusted(probability, seed) for seed in range(SCANS)))
    wrong = sum(trusted != (name in SOUND) for trusted in found)
    return Row(f"`check`, {name}", Timing(seconds / SCANS, note=f"wrong in {wrong} of {SCANS}"))


def verdict_rows() -> Iterator[Row]:
    return (_row(name, probability) for name, probability in (SOUND | FAULTY).items())
