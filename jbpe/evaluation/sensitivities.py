"""What one shot tells of each of several parameters, and which of their combinations it misses."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jbpe.calibration.observation import observation_moments
from jbpe.calibration.table import Calibration
from jbpe.grid import Frame
from jbpe.inference.run_means import MeanShots, RunMeans
from jbpe.inference.target import even_points

PROBES, MARGIN = 200, 0.05  # of the range, at each end
BLIND = 30.0  # times the error of the best direction
NAMED_PART = 0.15  # of a combination, from which a parameter is named in it
CONFOUNDED = 10.0  # times its error with the others known


def probed(
    calibration: Calibration, shots: float = 1.0, count: int = PROBES
) -> tuple[np.ndarray, RunMeans]:
    """θ over the range, and runs of so many shots at each setting that are just as expected."""
    moments = observation_moments(calibration)
    frame = Frame.around(calibration.grid.points, calibration.grid.periods)
    theta = frame.low + frame.span * (
        MARGIN + (1 - 2 * MARGIN) * even_points(count, calibration.parameters)
    )
    runs = MeanShots(
        np.zeros((count, *moments.mean.shape[::2])),
        np.full((count, len(moments.mean)), shots),
        None,
    )
    means = RunMeans(moments, None, tuple(filter(None, [calibration.jitter])), runs)
    for setting in range(len(moments.mean)):
        runs.values[:, setting] = moments.moved(
            means.loadings, setting, theta, 0 * means.loadings.gain
        ).mean
    runs.values[:] = runs.values.clip(0) if moments.known_noise else runs.values
    return theta, means


def numbers(calibration: Calibration) -> dict[str, Any]:
    """The medians over the range, with settings taken equally often."""
    theta, means = probed(calibration, 1 / len(calibration.seen))
    every = list(range(calibration.parameters))
    unknown = means.variances(theta, every, 0, 0)
    known = np.hstack([means.variances(theta, [axis], 0, 0) for axis in every])
    floor = probed(calibration, 1e9)[1].variances(theta, every)
    best = int(np.argsort(unknown.prod(axis=1))[PROBES // 50])
    return {
        "median": np.median(unknown**0.5, axis=0).tolist(),
        "others_known": np.median(known**0.5, axis=0).tolist(),
        "best": (unknown[best] ** 0.5).tolist(),
        "best_theta": theta[best].tolist(),
        "floor": np.median(floor**0.5, axis=0).tolist(),
        "combinations": _blind(
            calibration, means.gram(theta, 0, 0)[:, 1:, 1:], np.median(unknown / known, axis=0)
        ),
    }


def _blind(
    calibration: Calibration, fisher: Float[np.ndarray, "n P P"], loss: Float[np.ndarray, " P"]
) -> list[str]:
    """Directions along which the shots change far less than along the best, in words.

    Each is named where it is much the same all over the range; else only its parameters are.
    """
    spans, names = np.ptp(calibration.grid.points, axis=0), [q.name for q in calibration.quantities]
    powers, axes = np.linalg.eigh(fisher.mean(axis=0) * np.outer(spans, spans))
    combinations, named = [], np.zeros(len(names), bool)
    for direction in axes.T[powers < powers[-1] / BLIND**2]:
        used = abs(direction) > NAMED_PART
        steps = direction * spans
        named = named | used
        steps = steps / steps[abs(direction).argmax()]
        moves = " with ".join(
            f"{name} by {step:+.2g}" for name, step, x in zip(names, steps, used) if x
        )
        combinations.append(
            f"moving {moves} changes next to nothing"
            if used.sum() > 1
            else f"{names[used.argmax()]} changes next to nothing"
        )
    if (mixed := (loss > CONFOUNDED**2) & ~named).sum() > 1:
        combinations.append(f"{', '.join(np.array(names)[mixed])} stand in for each other")
    return combinations
