"""Let the evidence choose the link and the coordinates."""

from collections.abc import Iterator

import numpy as np

from jbpe.calibration.smooth import pilot, warp
from jbpe.calibration.smooth.response import Response, evaluate, fit_response, make_frame
from jbpe.calibration.smooth.scan import Scan

SOFTNESSES = (5.0, 0.7, 0.15, 0.03, 0.006)  # of the link, relative to p̄ (1 - p̄)
MOST_JUDGES = 12  # outcomes that take part in the choice
WARP_COST = 4.0  # a warp is drawn from the data, so it must win by this much log-evidence


def best_response(scan: Scan) -> Response:
    """The fit of every outcome; of two outcomes, the fit of the first."""
    totals = scan.counts.sum(axis=0)
    everyone = np.arange(1 if len(totals) == 2 else len(totals))
    judges = _judges(totals) if len(everyone) > MOST_JUDGES else everyone

    def evidence(response: Response) -> float:
        warped = sum(w is not warp.IDENTITY for w in response.frame.warps)
        return response.log_evidence - WARP_COST * warped

    frame = make_frame(scan, (warp.IDENTITY,) * len(scan.wraps))
    rough = pilot.local_mean(scan, frame.half_waves)
    best = latest = fit_response(scan, judges, frame, SOFTNESSES[0], rough[judges])
    for softness in SOFTNESSES[1:]:
        latest = fit_response(scan, judges, frame, softness, latest.fitted)
        best = max(best, latest, key=evidence)
    for _ in range(2):
        plain = best
        for warps in _promising_warps(scan, plain):
            frame = make_frame(scan, warps)
            if frame.half_waves.prod() < 1.5 * plain.frame.half_waves.prod():  # else no simpler
                warped = fit_response(scan, judges, frame, best.relative_softness, best.fitted)
                best = max(best, warped, key=evidence)
        if best is plain:
            break
    if judges is everyone:
        return best
    return fit_response(scan, everyone, best.frame, best.relative_softness, rough)


def _judges(totals: np.ndarray) -> np.ndarray:
    """Outcomes spread evenly over the shots, from the commonest down."""
    order = np.argsort(-totals, kind="stable")
    shares = (np.arange(MOST_JUDGES) + 0.5) / MOST_JUDGES * totals.sum()
    ranks = np.searchsorted(np.cumsum(totals[order]), shares) - np.arange(MOST_JUDGES)
    ranks = np.minimum(np.maximum.accumulate(ranks), len(totals) - MOST_JUDGES)
    return order[ranks + np.arange(MOST_JUDGES)]


def _promising_warps(scan: Scan, response: Response) -> Iterator[tuple[warp.Warp, ...]]:
    """Warps along the response's arc length and along the density of points, if far from even."""
    parameters = len(scan.wraps)
    x = np.linspace(0, 1, 2049 if parameters == 1 else 129)
    p, slopes, *_ = evaluate(response, [x] * parameters)
    fisher = (slopes**2 / (p + 0.05 * p.mean(axis=1, keepdims=True) + 1e-300)).sum(axis=1)
    along_response, along_points = [], []
    for axis, current in enumerate(response.frame.warps):
        profile = np.moveaxis(fisher[axis].reshape([len(x)] * parameters), axis, 0)
        activity = np.interp(warp.KNOTS, x, profile.reshape(len(x), -1).mean(axis=1))
        # The fit ripples where nothing happens; only what stands above that counts.
        speed = np.sqrt(np.maximum(activity - 3 * np.median(activity), 0))
        width = 1.5 / response.frame.half_waves[axis] / current.density.max()
        along_response.append(warp.following(speed, width, scan.wraps[axis]))
        values = np.unique(scan.points[scan.measured, axis])
        density = np.histogram(values, len(warp.KNOTS), (0, 1))[0].astype(float)
        along_points.append(warp.following(density, 1.5 / len(values), scan.wraps[axis]))
    for warps in (along_response, along_points):
        if any(uneven := [w.density.max() > 2.5 for w in warps]):
            yield tuple(w if use else warp.IDENTITY for w, use in zip(warps, uneven))
