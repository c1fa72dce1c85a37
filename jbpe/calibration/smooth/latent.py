"""Outcomes that share their shape: a few latent curves, which every outcome follows. Eq. (8)."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from jbpe.calibration.gp import pilot
from jbpe.calibration.gp.prior import Basis
from jbpe.calibration.gp.regression import Curves, Noise, Problem
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.smooth.response import WEIGHT_FLOOR
from jbpe.calibration.smooth.scan import Tally
from jbpe.shapes import Axes, Points

DEGREES = {1: 6, 2: 4, 3: 3, 4: 2}  # of the polynomial, by the number of latent curves
DECAYS = (0.3, 0.02, 0.1, 0.7)  # of the prior's amplitude, from one degree to the next
NOISE_EDGE = 1.2  # a component counts if it is this far above the largest that noise gives
SUFFICIENT = 0.97  # the share of the signal that so many curves must explain, to be tried
FARTHEST = 1.3  # a curve may overshoot between points, but the polynomial was learned up to 1
LEAST_SCORE_VARIANCE = 1e-6  # of its mean: where one outcome is certain, no weight is infinite


class LatentCurves:
    """g_j(θ): the mean, over the shots at θ, of a score v_jk that is given to each outcome."""

    def __init__(self, curves: list[Curves], scores: Float[np.ndarray, "J K"]) -> None:
        self.curves, self.scores = curves, scores
        fitted = np.concatenate([c.fitted.mean for c in curves])
        self.centre = (fitted.max(axis=1, keepdims=True) + fitted.min(axis=1, keepdims=True)) / 2
        self.reach = np.ptp(fitted, axis=1, keepdims=True) / 2 + 1e-12
        self.complexity = float(sum(c.complexity[0] for c in curves))

    def __call__(self, points: Points) -> Float[np.ndarray, "J d"]:
        """Scaled to run from -1 to 1."""
        return (np.concatenate([c.mean(points) for c in self.curves]) - self.centre) / self.reach

    def error(self, axes: Axes, p: Float[np.ndarray, "K n"]) -> Float[np.ndarray, " n"]:
        """c = Var(g) / Var(score of one shot), averaged over the curves by what each tells of θ."""
        mean, variance = map(np.concatenate, zip(*(c.on_grid(axes) for c in self.curves)))
        one_shot = _score_variance(self.scores, p)
        shaped = mean.reshape(-1, *map(len, axes))
        slope = sum(np.gradient(shaped, x, axis=i) ** 2 for i, x in enumerate(axes, start=1))
        weight = np.reshape(slope, mean.shape) / one_shot
        weight += WEIGHT_FLOOR * weight.mean(axis=1, keepdims=True) + 1e-300
        # Scatter in a latent curve moves all outcomes together, so no single one shows it.
        shots = np.median(self.curves[0].problem.precision * np.median(one_shot[0]))
        excess = np.array([c.noise_factor - 1 for c in self.curves]) / shots
        return np.average(variance / one_shot + excess, axis=0, weights=weight)


class Polynomial(Basis):
    """φ = decay^(degree - 1) x each product of latent curves, scaled to unit variance in all."""

    def __init__(self, latent: LatentCurves, decay: float) -> None:
        super().__init__()
        self.latent, self.decay = latent, decay
        self.half_waves = 2 * np.max([c.half_waves for c in latent.curves], axis=0)

    def _evaluate(self, points: Points) -> Float[np.ndarray, "d B"]:
        columns, degrees = _monomials(np.clip(self.latent(points), -FARTHEST, FARTHEST))
        amplitudes = self.decay ** (degrees - 1.0)
        return 2 * columns * amplitudes / np.linalg.norm(amplitudes)


def _monomials(
    curves: Float[np.ndarray, "J d"],
) -> tuple[Float[np.ndarray, "d B"], Float[np.ndarray, " B"]]:
    degrees = range(1, DEGREES[len(curves)] + 1)
    terms = [t for n in degrees for t in combinations_with_replacement(range(len(curves)), n)]
    columns = np.column_stack([curves[list(term)].prod(axis=0) for term in terms])
    return columns, np.array([len(term) for term in terms], float)


def _score_variance(
    scores: Float[np.ndarray, "J K"], p: Float[np.ndarray, "K d"]
) -> Float[np.ndarray, "J d"]:
    return np.maximum(scores**2 @ p - (scores @ p) ** 2, LEAST_SCORE_VARIANCE)


def find_latent_curves(tally: Tally, rough: Float[np.ndarray, "K d"]) -> Iterator[LatentCurves]:
    """Sets of one or more curves that could explain the scan, from its correspondence analysis."""
    shots, share = tally.shots, tally.counts.sum(axis=1) / tally.counts.sum()
    root, observed = np.sqrt(shots)[:, None], tally.counts / shots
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
        columns = _monomials(rough_curves / abs(rough_curves).max(axis=1, keepdims=True))[0]
        span = pilot.orthonormal(np.c_[root, root * columns])
        if ((span.T @ smooth @ significant) ** 2).sum() < SUFFICIENT * (significant**2).sum():
            continue
        scores = right[:count] / np.sqrt(share)
        precision = shots / _score_variance(scores, rough)
        for score, weight in list(zip(scores, precision))[len(curves) :]:
            problem = Problem(tally.points, (score @ observed)[None], weight, Noise.AT_LEAST)
            curves.append(fit_curves(problem, tally.wraps, tally.options)[1])
        yield LatentCurves(curves[:count], scores)
