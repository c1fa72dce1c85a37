"""The core's fit of one setting: its surface, its leverages, its residuals and their tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import Leverage
from jbpe.calibration.proposals import MOST_KNOTS, wraps_of_reading
from jbpe.calibration.search import Found
from jbpe.calibration.setting import Setting
from jbpe.core.ensemble import Ensemble
from jbpe.core.families.family import Local
from jbpe.core.monotonic import is_monotonic
from jbpe.core.rows import Rows
from jbpe.core.solver import PLAIN
from jbpe.core.tails import (
    NU_RANGE,
    tails_about_curves,
)
from jbpe.core.terms.spline import Spline
from jbpe.shapes import Points

TABLE_KNOTS, EVEN_SHARE = 1025, 0.3  # the share of them that is even in θ; the rest follow the scan
BESIDE_JUMP = 1e-6 * np.array([-7, -5, -3, -1, 1, 3, 5, 7])  # knots; float32 can tell them apart
SLIGHT = 0.7  # degrees of freedom beyond a polynomial's, with which a curve still counts as one
UNEVEN = 20.0  # times: a noise that changes more has a step, which a walk rounds off
LEAST_LEFT = 0.3  # 1 - h: a row that the fit follows more closely does not show its noise
CLEAR_OVERDISPERSION = 0.1  # less comes from any member that merely allows for some


class Residuals(NamedTuple):
    distance: Float[np.ndarray, " N"]  # Q
    shows_noise: Bool[np.ndarray, " N"]
    dof: float


@dataclass(frozen=True, eq=False)
class FittedSetting:
    setting: Setting
    found: Found

    @classmethod
    def of(cls, setting: Setting) -> "FittedSetting | None":
        found = setting.search(setting.rows)
        return found and cls(setting, found)

    @cached_property
    def leverage_of_groups(self) -> Float[np.ndarray, "G J"]:
        """Of the averaged fit, whose residuals it goes with: one member's may be 1 at an end."""
        setting = self.setting
        of_pools = self.found.mean([fit.solution.leverage for fit in self.found.fits])
        share = setting.groups.effective_shots / setting.rows.shots[setting.pool]
        return of_pools[setting.pool] * share[:, None]

    @property
    def leverage(self) -> Leverage:
        """Of the most detailed curve."""
        groups, each = self.setting.groups, self.leverage_of_groups
        _, first, point = np.unique(groups.point, return_index=True, return_inverse=True)
        values = np.bincount(point, each[:, each.sum(axis=0).argmax()])
        return Leverage(groups.points[first], values, self.setting.growth**0.5)

    @cached_property
    def ensemble(self) -> Ensemble:
        rows, wraps = self.setting.rows, self.setting.task.frame.wraps
        knots = _table_knots(rows, is_periodic=bool(wraps[0])) if len(wraps) == 1 else None
        return Ensemble.of(self.found.fits, self.found.probability, rows, knots)

    @property
    def is_polynomial(self) -> bool:
        """Whether the likeliest fit has little beyond its free part."""
        solution = self.found.fits[0].solution
        beyond = solution.followed[len(solution.spectrum.overlap) :].sum(axis=0).mean()
        return bool(beyond < SLIGHT or solution.smoothing[0].mean() > PLAIN)

    @cached_property
    def is_gauge(self) -> bool:
        """Whether its first curve plainly rises or falls along one parameter, or wraps; and does
        so well within what the knots and a noise that follows θ can hold."""
        rows, best = self.setting.rows, self.found.fits[0]
        if rows.points.shape[1] > 1 or best.solution.followed[:, 0].sum() > MOST_KNOTS / 2:
            return False
        if isinstance(best.term, Spline) and len(best.term.jumps):
            return True
        noise = self._scatter(rows.points, np.ones_like(rows.means)).noise[:, 0]
        is_even = noise.max() < UNEVEN**2 * noise.min()
        return bool(is_even and is_monotonic(self.ensemble.surface, np.unique(rows.points))[0])

    def _scatter(self, points: Points, mean: Float[np.ndarray, "d J"]) -> Local:
        each = [fit.family.scatter(points, mean) for fit in self.found.fits]
        return Local(*self.found.mean([np.array(local) for local in each]))

    @cached_property
    def residuals(self) -> Residuals:
        """Of each row, from the curve and from what its group has in common. A fit flatters its own
        residuals, so the mean of u Q is set."""
        setting, groups = self.setting, self.setting.groups
        mean = self.ensemble.surface(groups.points).mean
        _, noise, shared = self._scatter(groups.points, mean)
        shots, group = groups.effective_shots[:, None], groups.group
        common = shared / (shared + noise / shots)
        predicted = mean + common * (groups.means - mean)
        leverage = (common + (1 - common) * self.leverage_of_groups) / shots
        left = (1 - leverage[group] * groups.weight[:, None]).clip(LEAST_LEFT)
        squares = setting.weight[:, None] * (setting.values - predicted[group]) ** 2
        distance = (squares / (noise[group] * left)).sum(axis=1)
        shows_noise = left.mean(axis=1) > LEAST_LEFT
        usual = (setting.tail_weight * distance) @ shows_noise / max(shows_noise.sum(), 1)
        distance *= mean.shape[1] / (usual + 1e-100)
        return Residuals(distance, shows_noise, float(left.mean(axis=1).sum()))

    @cached_property
    def tails(self) -> tuple[float, float]:
        """The ν of the noise itself, and the factor from its variance here to its scale²."""
        distance, shows_noise, dof = self.residuals
        if not (self.setting.task.form and distance[shows_noise].any()):
            return NU_RANGE[1], 1.0
        shown = distance[shows_noise]
        return tails_about_curves(shown, self.setting.values.shape[1], min(dof, len(shown)))

    @property
    def overdispersion(self) -> Float[np.ndarray, " J"]:
        """The share of a reading's variance that its visit shares, where that is clear."""
        _, noise, shared = self._scatter(self.setting.rows.points, self.setting.rows.means)
        share = np.median(shared / (shared + noise + 1e-300), axis=0)
        return share * (share > CLEAR_OVERDISPERSION)


def _table_knots(rows: Rows, *, is_periodic: bool) -> Float[np.ndarray, " n"]:
    places = np.unique(np.r_[0, rows.points[:, 0], 1])
    measure = EVEN_SHARE * places + (1 - EVEN_SHARE) * np.linspace(0, 1, len(places))
    knots = np.interp(np.linspace(0, 1, TABLE_KNOTS), measure, places)
    jumps = wraps_of_reading(rows, is_periodic=is_periodic)[:, None]
    jumps = jumps[jumps[:, 0] < 1 + 2 * BESIDE_JUMP[0]]
    is_clear = (abs(knots - jumps) > 2 * BESIDE_JUMP[-1]).all(axis=0)
    return np.union1d(knots[is_clear], jumps + BESIDE_JUMP)
