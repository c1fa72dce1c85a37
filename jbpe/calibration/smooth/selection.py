"""Let the evidence choose the link and the coordinates."""

from collections.abc import Iterator

import numpy as np

from jbpe.calibration.smooth import pilot, warp
from jbpe.calibration.smooth.response import Response, evaluate, fit_response, make_frame
from jbpe.calibration.smooth.scan import Scan

SOFTNESSES = (5.0, 0.7, 0.15, 0.03, 0.006)  # of the link, relative to p̄ (1 - p̄)
MOST_JUDGES = 12  # outcomes that take part in the choice
MOST_AVERAGED = 3
HOPELESS = 20.0  # a link this far behind in log-evidence ends the search for a sharper one
WARP_COST = 4.0  # a warp is drawn from the data, so it must win by this much log-evidence


def plausible_responses(scan: Scan, half_waves: np.ndarray) -> list[tuple[float, Response]]:
    """The best fits and their weights, best first. Of two outcomes, only the first is fitted."""
    totals = scan.counts.sum(axis=0)
    everyone = np.arange(1 if len(totals) == 2 else len(totals))
    judges = _judges(totals) if len(everyone) > MOST_JUDGES else everyone
    rough = pilot.local_mean(scan, half_waves)

    frame = make_frame(scan, (warp.IDENTITY,) * len(scan.wraps), half_waves)
    fits: list[Response] = []
    for softness in SOFTNESSES:
        guess = fits[-1].fitted if fits else rough[judges]
        fits.append(fit_response(scan, judges, frame, softness, guess))
        if len(fits) > 2 and fits[-1].log_evidence < max(map(_evidence, fits)) - HOPELESS:
            break
    for _ in range(2):
        best = max(fits, key=_evidence)
        for warps in _promising_warps(scan, best):
            frame = make_frame(scan, warps)
            if frame.half_waves.prod() < 1.5 * best.frame.half_waves.prod():  # else no simpler
                fits.append(fit_response(scan, judges, frame, best.relative_softness, best.fitted))
        if max(fits, key=_evidence) is best:
            break

    fits = sorted(fits, key=_evidence, reverse=True)[:MOST_AVERAGED]
    # The evidence is approximate, so only half of a lead is believed.
    weights = np.exp([(_evidence(fit) - _evidence(fits[0])) / 2 for fit in fits])
    weights = weights[weights > 0.05] if np.isfinite(weights).all() else np.ones(1)
    fits = fits[: len(weights)]
    if judges is not everyone:
        fits = [fit_response(scan, everyone, f.frame, f.relative_softness, rough) for f in fits]
    return list(zip(weights / weights.sum(), fits))


def _evidence(response: Response) -> float:
    warped = sum(w is not warp.IDENTITY for w in response.frame.warps)
    return response.log_evidence - WARP_COST * warped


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
