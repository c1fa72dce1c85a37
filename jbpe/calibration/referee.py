"""The referee: a model is as good as the log posterior that it gives the θ of unseen visits.

Each point is left out in turn, with all its visits. A linear fit needs no refit for that: with
leverage h, the curve would have missed the point's mean by h / (1 - h) times its residual more.
The posterior of θ is then Laplace's, with the model's own tails: eq. (2).

Leaving out makes a harder scan than the user has. So a residual counts in units of what the model
expects of it, and the posterior has the width that the whole fit gives between the points.

This is leave-one-out cross-validation by the log predictive density (Geisser and Eddy 1979).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import bdtr, fdtri, gammaln

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import SAME_POINT, Leverage, wins
from jbpe.calibration.details import (
    CandidateScore,
    Widening,
)
from jbpe.calibration.drift.history import History
from jbpe.calibration.groups import Groups
from jbpe.calibration.observation import Moved, ObservationMoments, observation_moments
from jbpe.calibration.task import Task
from jbpe.core.arrays import segment_sum
from jbpe.grid import FLAT

MOST_POINTS, MOST_ROWS = 600, 200_000  # that are judged
FEWEST_POINTS = 20  # that are judged, however many rows they have
MOST_LEVERAGE, MOST_NU = 0.999, 1e4
LEVEL = 0.95
MENDED_LEVEL = 0.975  # higher, since leverages flatter a fit that has chosen its weights and warps
CLEARLY = 0.003  # the chance that true regions cover so little


class JudgedVisits(NamedTuple):
    """Those that are judged: the same for every candidate."""

    rows: Int[np.ndarray, " N"]  # of the history
    visit: Int[np.ndarray, " N"]
    point: Int[np.ndarray, " V"]  # numbered from 0
    theta: Float[np.ndarray, "V P"]
    between: Float[np.ndarray, "V P"]  # half way to the nearest other point


def visits_of(task: Task, candidates: Sequence[Candidate]) -> JudgedVisits | None:
    """Not at the ends of a line, which only extrapolation finds; nor where all see a bad point."""
    history, points = task.history, task.frame.to_unit(task.data.points)
    is_used = np.any([candidate.history.weight > 0 for candidate in candidates], axis=0)
    if points.shape[1] == 1 and not task.frame.wraps[0]:
        is_used &= abs(points[history.point, 0] - 0.5) < 0.5 - SAME_POINT
    if not len(used := np.unique(history.point[is_used])):
        return None
    affordable = int(np.clip(MOST_ROWS * len(used) // is_used.sum(), FEWEST_POINTS, MOST_POINTS))
    used = np.random.default_rng(0).permutation(used)[:affordable]
    rows = np.flatnonzero(is_used & np.isin(history.point, used))
    _, first, visit = np.unique(task.group[rows], return_index=True, return_inverse=True)
    visited = history.point[rows[first]]
    nearest = KDTree(points).query(points[visited], 2)[1][:, 1]
    theta = task.data.points
    point = np.unique(visited, return_inverse=True)[1]
    return JudgedVisits(rows, visit, point, theta[visited], (theta[visited] + theta[nearest]) / 2)


class LeftOut(NamedTuple):
    """The visits at one setting, against the curves without their points."""

    setting: int
    visit: Int[np.ndarray, " v"]
    shots: Float[np.ndarray, " v"]
    observed: Float[np.ndarray, "v J"]
    residual: Float[np.ndarray, "v J"]
    harder: Float[np.ndarray, " v"]  # its variance, over that under the whole fit
    at: Moved
    between: Moved
    within: float  # the variance of repeats, over the model's scale²: above 1 for heavy tails


class Score(NamedTuple):
    log_posterior: Float[np.ndarray, " points"]
    reach: Float[np.ndarray, " V"]  # squared, to the true θ: 1 at the border of the 95% region
    error: Float[np.ndarray, "V P"]  # of the estimate, with the point left out

    @property
    def covered(self) -> Bool[np.ndarray, " V"]:
        return self.reach < 1


@dataclass(frozen=True, eq=False)
class Verdict:
    candidate: Candidate
    visits: JudgedVisits

    @cached_property
    def _moments(self) -> ObservationMoments:
        return observation_moments(self.candidate.judged)

    @cached_property
    def _left_out(self) -> list[LeftOut]:
        history = self.candidate.task.history.select(self.visits.rows)
        history = history._replace(values=self.candidate.history.values[self.visits.rows])
        return [
            self._at_setting(setting, history, leverage)
            for setting, leverage in enumerate(self.candidate.judged_leverages)
            if (history.setting == setting).any()
        ]

    def _at_setting(self, setting: int, history: History, leverage: Leverage) -> LeftOut:
        visits = self.visits
        is_here = history.setting == setting
        visit, visit_of_row = np.unique(visits.visit[is_here], return_inverse=True)
        point = visits.point[visit]
        unit = self.candidate.task.frame.to_unit(visits.theta[visit])
        groups = Groups(unit, point, visit_of_row, history.values[is_here], history.weight[is_here])
        shots, observed = groups.effective_shots, groups.means
        at = self._moments.at_rest(setting, visits.theta[visit, None])
        between = self._moments.at_rest(setting, visits.between[visit, None])

        _, h, growth = leverage.at(unit)
        h = h.clip(0, MOST_LEVERAGE)
        share = shots / np.bincount(point, shots)[point]  # of its point's mean
        residual = observed - at.mean[:, 0]
        of_point = segment_sum(residual * share[:, None], point, int(point.max()) + 1)[point]
        residual = np.c_[growth] * (residual + np.c_[h / (1 - h)] * of_point)

        stated_error = h / (1 - h) if self.candidate.has_left_out_error else h
        harder = (1 + share * h / (1 - h)) / (1 + share * stated_error)
        within = self._variance_of_repeats(setting, groups, at)
        return LeftOut(setting, visit, shots, observed, residual, harder, at, between, within)

    def _variance_of_repeats(self, setting: int, groups: Groups, at: Moved) -> float:
        """Over the model's scale², and at least 1."""
        repeats = len(groups.group) - len(groups.points)
        if not repeats or self._moments.known_noise:
            return 1.0
        spread = np.sqrt(segment_sum(groups.deviations**2, groups.group, len(groups.points)))
        white = self._moments.whiten(spread[:, None, None], at)
        return max(1.0, float((white**2).sum() / repeats / self._moments.dof[setting]))

    def _products(
        self, left_out: LeftOut
    ) -> tuple[Float[np.ndarray, "v P_and_2 P_and_2"], Float[np.ndarray, "v P P"]]:
        """Of the white standardised residual, plain residual and tangents; and F between points."""
        span = self.candidate.task.frame.span[:, None]

        def gram(vectors: np.ndarray, at: Moved, observed: np.ndarray) -> np.ndarray:
            shots, factors = left_out.shots[:, None], (left_out.within, 1.0)
            white, _ = self._moments.of_mean(vectors, at, observed, shots, factors)
            return white[:, 0] @ white[:, 0].mT

        residual = left_out.residual[:, None, None]
        standardised = residual / np.sqrt(left_out.harder)[:, None, None, None]
        vectors = np.concatenate([standardised, residual, left_out.at.tangents * span], axis=2)
        between = left_out.between
        return (
            gram(vectors, left_out.at, left_out.observed[:, None]),
            gram(between.tangents * span, between, between.mean),
        )

    @cached_property
    def score(self) -> Score:
        """Eq. (2)."""
        moments = self._moments
        count, size = self.visits.theta.shape
        gram = np.zeros((count, 2 + size, 2 + size))
        fisher_between = np.zeros((count, size, size))
        measured, shots = np.zeros((2, count))
        for left_out in self._left_out:
            products, fisher = self._products(left_out)
            gram[left_out.visit] += products
            fisher_between[left_out.visit] += fisher
            measured[left_out.visit] += moments.dof[left_out.setting]
            shots[left_out.visit] += left_out.shots

        prior = FLAT * np.eye(size)
        steps = np.linalg.solve(gram[:, 2:, 2:] + prior, gram[:, 2:, :2])
        explained = (steps[..., 0] * gram[:, 2:, 0]).sum(axis=1)
        # What no θ explains is evidence on the scale of the noise.
        prior_nu = np.minimum(moments.nu_of_mean(shots), MOST_NU)
        nu = prior_nu + (measured - size).clip(0)
        scale = (prior_nu + (gram[:, 0, 0] - explained).clip(0)) / nu

        log = gammaln((nu + size) / 2) - gammaln(nu / 2)
        log -= size / 2 * np.log(np.pi * nu)
        log -= (nu + size) / 2 * np.log1p(explained / scale / nu)
        log += np.linalg.slogdet(fisher_between / scale[:, None, None] + prior)[1] / 2
        if not moments.known_noise:  # the left-out visit has helped to set the noise
            residual_dof = len(self.candidate.history.times) - self.candidate.degrees_of_freedom
            log -= 1 / max(residual_dof, 1)

        point = self.visits.point
        by_point = np.bincount(point, log) / np.bincount(point)
        border = size * scale * fdtri(size, nu, LEVEL)
        return Score(by_point, explained / border, steps[..., 1] * self.candidate.task.frame.span)

    def beats(self, other: "Verdict", by: float = 0.0) -> bool:
        """Clearly, and by so many nats more."""
        allowance = self.candidate.allowance - other.candidate.allowance
        merit = self.score.log_posterior + allowance - by
        return wins(merit, other.score.log_posterior)

    @property
    def covers_too_little(self) -> bool:
        """By a binomial test, in which the visits of one point count as one."""
        points = len(self.score.log_posterior)
        return bool(bdtr(np.ceil(self.score.covered.mean() * points), points, LEVEL) < CLEARLY)

    @property
    def widening(self) -> Widening:
        """With which the regions would have covered."""
        shots = np.median(np.concatenate([left_out.shots for left_out in self._left_out]))
        return Widening(float(np.quantile(self.score.reach, MENDED_LEVEL)), float(shots))

    def summary(self) -> CandidateScore:
        return {
            "name": self.candidate.name,
            "model": self.candidate.description,
            "visits": len(self.score.covered),
            "log_posterior": float(self.score.log_posterior.mean()),
            "median_error": np.median(abs(self.score.error), axis=0).squeeze().tolist(),
            "coverage": float(self.score.covered.mean()),
        }


def judge(candidates: Sequence[Candidate]) -> list[Verdict]:
    """None of them, if the scan has no point to leave out."""
    visits = visits_of(candidates[0].task, candidates)
    return [Verdict(candidate, visits) for candidate in candidates] if visits else []


def choose(verdicts: Sequence[Verdict]) -> Verdict:
    """From the plainest up; each must clearly beat the best so far."""
    best, *richer = sorted(verdicts, key=lambda verdict: verdict.candidate.richness)
    for verdict in richer:
        if verdict.beats(best):
            best = verdict
    return best
