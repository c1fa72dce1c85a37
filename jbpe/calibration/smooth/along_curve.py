"""Noise that lies along the curve, as phase noise does on a circle of I and Q.

It leaves the best estimate where it is, so Σ need not turn with the curve. Only k and c grow.
"""

import numpy as np

from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth.student_fit import StudentFit
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES, tail_weights
from jbpe.model.spline import SplineCurves
from jbpe.model.student_noise import StudentNoise

STEP = 1e-3  # of the range, over which a tangent is taken
JITTER_SHARES = (0.0, 0.5, 0.9)  # of the noise along the curve, that grows with its steepness
LEAST_GAIN = 1.0  # nats
LEAST_FACTOR = 1.1  # a smaller one is not worth allowing for


def along_curve(
    sample: Sample, fit: StudentFit, curves: SplineCurves, noise: StudentNoise
) -> tuple[float, float] | None:
    """The most probable a and b, if the residuals along the tangents are larger than Σ says."""
    size, points = len(fit.curves), sample.points
    if size == 1:
        return None
    steps = STEP * np.eye(points.shape[1])[:, None]
    after = (points + steps).clip(0, 1)
    before = (points - steps).clip(0, 1)
    tangents = np.array(
        [(curves(a).mean - curves(b).mean) / (a - b).sum(axis=1) for a, b in zip(after, before)]
    )
    density = noise.at(curves(points), points)
    sigma = np.sqrt(fit.one_shot)
    pull = density.apply_precision(tangents * density.scale / sigma) * density.scale
    rows = spread_rows(len(sample.point), ROWS_FOR_QUANTILES)
    point = sample.point[rows]
    left = 1 - fit.observations.leverage / sample.shots.clip(1)
    standard = fit.standard[rows] / np.sqrt(left).T[point]
    weight = tail_weights((standard**2).sum(axis=1), fit.nu, size)[:, 0]
    information = (pull * tangents / sigma).sum(axis=(0, 1))[point] + 1e-100
    scores = np.einsum("pjn,nj->pn", pull[..., point], standard)
    squares = weight / weight.mean() * (scores**2).sum(axis=0) / information
    fisher = (tangents**2 / fit.one_shot).sum(axis=(0, 1))[point] + 1e-100
    best, best_terms = LEAST_GAIN, None
    for share in JITTER_SHARES:
        shape = 1 - share + share * fisher / fisher.mean()
        level = float(np.mean(squares / shape))
        factor = np.maximum(level * shape, 1)
        gain = (squares - squares / factor - np.log(factor)).sum() / 2
        if gain > best and factor.mean() > LEAST_FACTOR:
            best = gain
            best_terms = (level * (1 - share), float(level * share / fisher.mean()))
    return best_terms
