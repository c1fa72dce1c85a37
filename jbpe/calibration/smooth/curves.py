"""The likelihood at one setting and its error, on a grid."""

from typing import Any, NamedTuple

import numpy as np

from jbpe.calibration.smooth import pilot
from jbpe.calibration.smooth.grouping import group_outcomes
from jbpe.calibration.smooth.response import Response, evaluate
from jbpe.calibration.smooth.scan import Scan
from jbpe.calibration.smooth.selection import plausible_responses

FLOOR = 0.05  # shots of each outcome that the scan may have missed


class Learned(NamedTuple):
    totals: np.ndarray  # (K,) counts of each outcome
    groups: np.ndarray  # (K,)
    responses: list[tuple[float, Response]]  # of the groups, with weights; the best is first


class Curves(NamedTuple):
    likelihood: np.ndarray  # (K, n)
    by_outcome: np.ndarray  # (K, n)
    overall: np.ndarray  # (n,)
    fisher: np.ndarray  # (parameters, n), for coordinates from 0 to 1


def learn(scan: Scan) -> Learned:
    totals = scan.counts.sum(axis=0)
    if len(totals) == 1:
        return Learned(totals, np.zeros(1, int), [])
    half_waves = pilot.half_waves(scan.points[scan.measured], scan.counts[scan.measured])
    groups = group_outcomes(scan, half_waves)
    joined = np.zeros((groups.max() + 1, len(scan.counts)))
    np.add.at(joined, groups, scan.counts.T)
    return Learned(totals, groups, plausible_responses(scan._replace(counts=joined.T), half_waves))


def on_grid(learned: Learned, axes: list[np.ndarray]) -> Curves:
    totals, groups, responses = learned
    least = 1 / totals.sum()
    if not responses:  # one outcome only: it says nothing of θ
        ones = np.ones((1, np.prod([len(axis) for axis in axes])))
        return Curves(ones, least * ones, least * ones[0], 0 * ones.repeat(len(axes), axis=0))
    p, slopes, fit_error, scatter = _average(responses, axes)
    if len(p) == 1:
        p, slopes = np.r_[p, 1 - p], np.concatenate([slopes, -slopes], axis=1)
    floor = FLOOR * np.median((p * fit_error).sum(axis=0)) * min(1, 10 / len(p))
    p = p + max(floor, 1e-3 * least / len(p))
    total = p.sum(axis=0)
    p, slopes = p / total, (slopes - p * slopes.sum(axis=1, keepdims=True) / total) / total
    information = slopes**2 / p
    # An outcome's error shifts the estimate as far as the estimate leans on that outcome.
    weight = information.sum(axis=0) + 0.02 * p * information.sum(axis=(0, 1)).mean() + 1e-300 * p
    error = np.broadcast_to(np.clip(fit_error + scatter, least, 1), p.shape)
    overall = (weight * error).sum(axis=0) / weight.sum(axis=0)

    share = (totals / np.bincount(groups, totals)[groups])[:, None]
    likelihood = share * p[groups]
    # A member may differ from its group by as much as its own counts could have hidden.
    freedom = responses[0][1].frame.half_waves.prod() + 2
    hidden = (1 - share) * freedom * likelihood / totals[:, None]
    by_outcome = np.clip(np.maximum(error, overall)[groups] + hidden, least, 1)
    return Curves(likelihood, by_outcome, overall, information.sum(axis=1))


def _average(responses: list[tuple[float, Response]], axes: list[np.ndarray]) -> list[np.ndarray]:
    """As `evaluate`, over several fits. Their disagreement counts as error."""
    fits = [(weight, evaluate(response, axes)) for weight, response in responses]
    mean: list[Any] = [sum(weight * fit[part] for weight, fit in fits) for part in range(4)]
    centre = np.arcsin(np.sqrt(np.minimum(mean[0], 1)))
    for weight, (p, *_) in fits:
        mean[2] += weight * 4 * (np.arcsin(np.sqrt(p)) - centre) ** 2
    return mean
