"""How often `check` is wrong, on simulated scans of a qubit that are sound or have one fault."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

import jbpe

from .timing import Row, Timing, once

SCANS, POINTS, SHOTS = 20, 40, 300
THETA = np.linspace(0.2, 2.9, POINTS)
UP_AND_DOWN = np.tile(np.r_[THETA, THETA[::-1]], 4)
SWEEPS = np.tile(THETA, 8)

Kind = Callable[[np.random.Generator], jbpe.CalibrationData]


def _fringe(theta: np.ndarray, contrast: float = 0.9) -> np.ndarray:
    return 0.5 + contrast / 2 * np.cos(theta)


def _scan(
    probability: Callable[[np.random.Generator], np.ndarray],
    theta: np.ndarray = THETA,
    *,
    stamped: bool = False,
) -> Kind:
    """From the probability of "up" at each row."""

    def draw(rng: np.random.Generator) -> jbpe.CalibrationData:
        ups = rng.binomial(SHOTS, probability(rng).clip(0, 1))
        times = np.arange(len(theta)) if stamped else None
        return jbpe.CalibrationData(theta, [1, 0], np.c_[ups, SHOTS - ups], times=times)

    return draw


def _dead(rng: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(POINTS) == rng.integers(3, POINTS // 2), 0.01, _fringe(THETA))


def _wandering(rng: np.random.Generator) -> np.ndarray:
    return _fringe(SWEEPS + np.cumsum(rng.normal(0, 0.015, len(SWEEPS))))


def _carried_over(rng: np.random.Generator) -> np.ndarray:
    return _fringe(SWEEPS) + lfilter([0.02], [1, -0.7], rng.standard_normal(len(SWEEPS)))


SOUND: dict[str, Kind] = {
    "a fringe": _scan(lambda _: _fringe(THETA)),
    "a fringe with a dead point": _scan(_dead),
    "eight sweeps, up and down": _scan(lambda _: _fringe(UP_AND_DOWN), UP_AND_DOWN),
    "a wandering phase, with times": _scan(_wandering, SWEEPS, stamped=True),
    "noise that carries over": _scan(_carried_over, SWEEPS),
}
FAULTY: dict[str, Kind] = {
    "mirror images": _scan(lambda _: _fringe(1.4 * THETA)),
    "scatter of three times shot noise": _scan(
        lambda rng: _fringe(THETA, 0.6) + rng.normal(0, 0.08, POINTS)
    ),
    "hardly any contrast": _scan(lambda _: _fringe(THETA, 0.02)),
    "a slow drift during one sweep": _scan(lambda _: _fringe(THETA, 0.8) - 0.03 * THETA),
    "a wandering phase, without times": _scan(_wandering, SWEEPS),
    "hysteresis": _scan(
        lambda _: _fringe(UP_AND_DOWN - 0.04 * np.sign(np.gradient(UP_AND_DOWN))), UP_AND_DOWN
    ),
}


def _row(name: str, kind: Kind) -> Row:
    scans = (kind(np.random.default_rng(seed)) for seed in range(SCANS))
    found = list[bool]()
    seconds = once(lambda: found.extend(jbpe.check(scan).trusted for scan in scans))
    wrong = sum(trusted != (name in SOUND) for trusted in found)
    return Row(f"`check`, {name}", Timing(seconds / SCANS, note=f"wrong in {wrong} of {SCANS}"))


def verdict_rows() -> Iterator[Row]:
    return (_row(name, kind) for name, kind in (SOUND | FAULTY).items())
