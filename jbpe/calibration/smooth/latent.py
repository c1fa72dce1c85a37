"""Outcomes that share their shape: a few latent curves, which every outcome follows. Eq. (15)."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jbpe.calibration.gp import pilot
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.smooth.scan import Tally
from jbpe.model.bases import DEGREES, Polynomial, monomials
from jbpe.model.refit_counts import latent_overdispersion, latent_problem
from jbpe.model.regression import Curves, as_spline

DECAYS = (0.3, 0.02, 0.1, 0.7)  # of the prior's amplitude, from one degree to the next
NOISE_EDGE = 1.2  # a component counts if it is this far above the largest that noise gives
SUFFICIENT = 0.97  # the share of the signal that so many curves must explain, to be tried


class LatentCurves:
    def __init__(
        self, curves: list[Curves], scores: Float[np.ndarray, "J K"], tally: Tally
    ) -> None:
        self.curves = curves
        self.scores = scores
        self.spline = as_spline(curves)
        self.overdispersion = latent_overdispersion(curves, tally.shots)
        self.complexity = float(sum(c.complexity[0] for c in curves))

    def polynomials(self) -> list[Polynomial]:
        fitted = np.concatenate([c.fitted.mean for c in self.curves])
        bandwidth = 2 * np.max([c.bandwidth for c in self.curves], axis=0)
        return [Polynomial(self.spline, fitted, bandwidth, decay) for decay in DECAYS]


def find_latent_curves(tally: Tally, rough: Float[np.ndarray, "K d"]) -> Iterator[LatentCurves]:
    """Sets of one or more curves that could explain the scan, from its correspondence analysis."""
    shots = tally.shots
    share = tally.counts.sum(axis=1) / tally.counts.sum()
    root = np.sqrt(shots)[:, None]
    observed = tally.counts / shots
    contrast = (observed - share[:, None]) / np.sqrt(share)[:, None]
    orders = pilot.choose_orders(tally.points, contrast, shots)
    smooth = pilot.orthonormal(root * pilot.series(tally.points, orders))
    signal = smooth.T @ (root * contrast.T)
    left, strength, right = np.linalg.svd(signal, full_matrices=False)
    edge = NOISE_EDGE * (np.sqrt(len(share)) + np.sqrt(len(signal)))
    most = min(max(1, int((strength > edge).sum())), max(DEGREES), len(share) - 2)
    significant = (left * np.where(strength > edge, strength, 0)) @ right
    curves: list[Curves] = []
    for count in range(1, most + 1):
        rough_curves = (smooth @ left[:, :count] / root).T
        columns = monomials(rough_curves / abs(rough_curves).max(axis=1, keepdims=True))[0]
        span = pilot.orthonormal(np.c_[root, root * columns])
        if ((span.T @ smooth @ significant) ** 2).sum() < SUFFICIENT * (significant**2).sum():
            continue
        scores = right[:count] / np.sqrt(share)
        for score in scores[len(curves) :]:
            problem = latent_problem(tally.points, tally.counts, score, rough)
            curves.append(fit_curves(problem, tally.wraps, tally.options)[1])
        yield LatentCurves(curves[:count], scores, tally)
