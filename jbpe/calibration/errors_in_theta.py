"""A scan whose θ has errors of its own: eq. (33).

The true θ of each visit is imputed, given a pilot fit (Rubin 1987). The scan is then calibrated as
if those were exact, so that their scatter passes neither for noise nor for jitter. What the errors
leave unknown of the curves is a shift of θ, which all later runs share.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jbpe.calibration.drift.history import History
from jbpe.calibration.kernel.curves import KernelCurves
from jbpe.calibration.kernel.search import basis_of, best_kernel, first_kernel
from jbpe.calibration.observation import observation_moments
from jbpe.calibration.reference import history_of
from jbpe.calibration.table import Calibration
from jbpe.core.arrays import segment_sum
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Scan
from jbpe.grid import Frame
from jbpe.model.fitting import Working
from jbpe.model.regression import AT_LEAST, Problem

SEARCH_STEPS, NOISE_ROUNDS = 10, 3
LEAST_NOISE = 1e-4  # of the pilot's
NOISE_SHARES = np.geomspace(LEAST_NOISE, 2, 200)  # that are tried; the pilot may also flatter it
ONE_SIGMA = 0.5  # nats below the peak of a likelihood
LEAST_UNFITTED = 0.1  # the share of a residual's variance that the pilot is taken to leave
FEWEST_REPEATS = 10  # degrees of freedom within visits, from which the noise is taken


class VisitScores(NamedTuple):
    """What each says of its true θ: score = information · (true - stated) + noise."""

    points: Float[np.ndarray, "V P"]
    variance: Float[np.ndarray, "V P"]  # stated
    score: Float[np.ndarray, "V P"]
    information: Float[np.ndarray, "V P P"]

    def less(self, miss: Float[np.ndarray, "V P"]) -> "VisitScores":
        return self._replace(score=self.score - np.einsum("vab,vb->va", self.information, miss))


class Imputed(NamedTuple):
    data: Scan
    variance: Float[np.ndarray, " P"]  # of the shift


def imputed(data: Scan, pilot: Calibration, seed: int) -> Imputed:
    """With θ drawn from N(C (b - F g), C), C = (F + 1 / σ²)⁻¹; g is the pilot's own miss."""
    assert data.theta_errors
    rng = np.random.default_rng(seed)
    untimed = copy(data)
    untimed.stamps = None
    history = history_of(replace(pilot, drift=None), untimed)
    row = history.times.astype(int)  # without times, rows are the clock
    visits, visit, known_share = _visits(pilot, history, data.theta_errors.own[row] ** 2)
    frame = Frame.around(pilot.grid.points, pilot.grid.periods)
    units = frame.to_unit(visits.points)

    miss, dof = 0 * visits.score, pilot.degrees_of_freedom
    for _ in range(1 if known_share else NOISE_ROUNDS):
        share = known_share or _noise(visits.less(miss), dof)
        precision = visits.information / share + np.diag(frame.span**-2.0)
        apart = np.linalg.solve(precision, visits.score[..., None] / share)[..., 0]
        whole = visits.variance + np.einsum("vpp->vp", np.linalg.inv(precision))
        misses, dofs = zip(*(_miss(units, *axis, frame, rng) for axis in zip(apart.T, whole.T)))
        miss = np.transpose(misses)
        dof = max(pilot.degrees_of_freedom, *dofs)

    moves = np.zeros(data.theta_errors.own.shape)
    moves[row] = _drawn_errors(visits.less(miss), share, rng)[visit]
    return Imputed(_moved(data, moves), _shift_variance(units, visits, whole, dof))


def _drawn_errors(
    visits: VisitScores, share: float, rng: np.random.Generator
) -> Float[np.ndarray, "V P"]:
    """C is taken as σ (σ F σ + 1)⁻¹ σ, which holds where some σ are zero."""
    sigma = np.sqrt(visits.variance)
    scaled = sigma[:, :, None] * visits.information / share * sigma[:, None]
    root = sigma[:, :, None] * np.linalg.cholesky(np.linalg.inv(scaled + np.eye(sigma.shape[1])))
    white = np.einsum("vab,va->vb", root, visits.score / share) + rng.standard_normal(sigma.shape)
    return np.einsum("vab,vb->va", root, white)


def _visits(
    pilot: Calibration, history: History, variance: Float[np.ndarray, "N P"]
) -> tuple[VisitScores, Int[np.ndarray, " N"], float | None]:
    """Also the visit of each row; and the readings' own share of the pilot's noise, if it shows."""
    moments = observation_moments(pilot)
    visit = history.visit
    weight = history.weight
    count = int(visit[-1]) + 1
    size = history.points.shape[1]
    first = np.searchsorted(visit, np.arange(count))
    gram = np.zeros((count, 1 + size, 1 + size))
    within = 0.0
    repeats = 0
    for setting in np.unique(history.setting[weight > 0]).tolist():
        rows = (history.setting == setting) & (weight > 0)
        visited, group = np.unique(visit[rows], return_inverse=True)
        values = history.values[rows]
        shots = np.bincount(group, weight[rows])
        means = segment_sum(values * weight[rows, None], group, len(visited)) / shots[:, None]
        at = moments.at_rest(setting, history.points[first[visited]])
        spread = segment_sum((values - means[group]) ** 2 * weight[rows, None], group, len(visited))
        vectors = np.concatenate([(means - at.mean)[:, None], at.tangents], axis=1)
        white = moments.whiten(vectors, at)
        gram[visited] += shots[:, None, None] * white @ white.mT
        within += float((moments.whiten(np.sqrt(spread)[:, None], at) ** 2).sum())
        repeats += (len(group) - len(visited)) * moments.dof[setting]
    stated = segment_sum(variance, visit, count) / np.bincount(visit)[:, None]
    visits = VisitScores(history.points[first], stated, gram[:, 1:, 0], gram[:, 1:, 1:])
    if moments.known_noise:
        return visits, visit, 1.0
    return visits, visit, max(within / repeats, LEAST_NOISE) if repeats >= FEWEST_REPEATS else None


def _noise(visits: VisitScores, dof: float) -> float:
    """The share s of the pilot's noise that is the readings' own, in Var b = s F + F σ² F.

    The largest that the likelihood allows within half a nat: too small an s would be overconfident.
    """
    shares = NOISE_SHARES[:, None, None]
    powers, axes = np.linalg.eigh(visits.information)
    powers, unfitted = powers.clip(1e-300), max(1 - dof / len(powers), LEAST_UNFITTED)
    squares = np.einsum("vab,va->vb", axes, visits.score) ** 2 / powers / unfitted
    expected = shares + powers * np.einsum("vab,va->vb", axes**2, visits.variance)
    log = -(np.log(expected) + squares / expected).sum(axis=(1, 2)) / 2
    return float(shares[log > log.max() - ONE_SIGMA].max())


def _miss(
    units: Float[np.ndarray, "V P"],
    apart: Float[np.ndarray, " V"],
    variance: Float[np.ndarray, " V"],
    frame: Frame,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, " V"], float]:
    """The pilot weighed all points alike. A smooth curve through the well-known ones corrects it.

    Also that curve's degrees of freedom.
    """
    problem = Problem(units, apart[None], 1 / variance, AT_LEAST)
    kernel, ratio = best_kernel(problem, first_kernel(frame.wraps), SEARCH_STEPS, rng)
    working = Working(apart[None], 1 / variance[None])
    basis = basis_of(kernel, units, ratio, rng)
    fitted = KernelCurves.fit(basis, units, working, AT_LEAST).fitted
    return fitted.mean[0], float(fitted.leverage.sum())


def _shift_variance(
    units: Float[np.ndarray, "V P"],
    visits: VisitScores,
    whole: Float[np.ndarray, "V P"],
    dof: float,
) -> Float[np.ndarray, " P"]:
    """What the errors add to that of a weighted mean over the points of one degree of freedom, on
    average over the scan. Visits to one θ may share their error, so they count as one."""
    points, first = np.unique(units, axis=0, return_index=True)
    size = max(len(points) / dof, 1.0)
    nearest = first[KDTree(points).query(points, np.arange(1, round(size) + 1))[1]]
    true, if_exact = (1 / (1 / x[nearest]).sum(axis=1) for x in (whole, whole - visits.variance))
    return (true - if_exact).mean(axis=0).clip(0) * round(size) / size


def _moved(data: Scan, moves: Float[np.ndarray, "rows P"]) -> Scan:
    exact = copy(data)
    exact.theta_errors = None
    if isinstance(exact, CalibrationData) and exact.visits:
        theta = exact.theta[exact.visits.point]
        return exact.with_visits(theta + moves.reshape(theta.shape), np.arange(len(theta)))
    return exact.replace(exact.theta + moves.reshape(exact.theta.shape))
