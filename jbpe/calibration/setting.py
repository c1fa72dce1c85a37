"""Learn one setting on the core: its levels, its bad points, its curves and its tails."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtrit

from jbpe.calibration import levels as scaling
from jbpe.calibration.bad_points import bad_repeats, overloads, without_misprints
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.groups import Groups
from jbpe.calibration.proposals import MOST_KNOTS, KnownNoise, propose, wraps_of_reading
from jbpe.calibration.readout.sample import LARGEST
from jbpe.calibration.readout.whitening import whitening
from jbpe.calibration.search import Found, search
from jbpe.calibration.smooth.scan import pool
from jbpe.calibration.task import Task
from jbpe.core.arrays import spread_rows
from jbpe.core.ensemble import Ensemble
from jbpe.core.families.family import Local
from jbpe.core.monotonic import is_monotonic
from jbpe.core.rows import Rows
from jbpe.core.solver import PLAIN
from jbpe.core.tails import (
    NU_RANGE,
    ROWS_FOR_QUANTILES,
    log_cost_of_weights,
    tail_weights,
    tails_about_curves,
    usual_loss,
)
from jbpe.core.terms.spline import Spline
from jbpe.model.penalised import Levels, Penalised
from jbpe.model.surface import SurfaceScan
from jbpe.shapes import Points

MOST_POOLS = 1024  # of one parameter; the curve's bend within one then costs 4e-8 of its size
TABLE_KNOTS, EVEN_SHARE = 1025, 0.3  # the share of them that is even in θ; the rest follow the scan
STATED_DOF = 50.0  # the lab's errors are believed to 10%, as if they came from so many repeats
FEW_ROWS = 20  # cannot show what losses are usual
LEAST_NU = 8.0  # from few residuals: heavier tails would set the std, so the scale grows instead
HEAVIEST_NU = 3.0  # likewise, of the noise itself
LEAST_LEFT = 0.3  # 1 - h: a row that the fit follows more closely does not show its noise
UPPER_TAIL = 0.975  # the quantile that this keeps
HEAVY_NU, REWEIGHTINGS = 8.0, 3  # lighter tails leave the weights as good as they are
HOPELESS = 10.0  # nats behind Gaussian noise, from which no further reweighting is tried
GLITCH = 7.0  # scales, beyond which a reading does not count towards a mean
BESIDE_JUMP = 1e-6 * np.array([-7, -5, -3, -1, 1, 3, 5, 7])  # knots; float32 can tell them apart
SLIGHT = 0.7  # degrees of freedom beyond a polynomial's, with which a curve still counts as one
UNEVEN = 20.0  # times: a noise that changes more has a step, which a walk rounds off
CLEAR_OVERDISPERSION = 0.1  # less comes from any member that merely allows for some


@dataclass(frozen=True, eq=False)
class Setting:
    """Some rows of one setting, and what the core makes of them."""

    task: Task
    index: int
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    values: Float[np.ndarray, "N J"]  # their levels
    weight: Float[np.ndarray, " N"]
    levels: Levels
    whitened_dof: float = 0.0  # from which several parts were given the variance 1
    growth: float = 1.0  # of a squared residual that the features were fitted without
    tail_weight: Float[np.ndarray, " N"] | float = 1.0  # u, under heavy tails

    def select(self, kept: Bool[np.ndarray, " N"]) -> "Setting":
        source, values, weight = self.source[kept], self.values[kept], self.weight[kept]
        return replace(self, source=source, values=values, weight=weight)

    @cached_property
    def groups(self) -> Groups:
        task, history = self.task, self.task.history
        labels = task.group if task.form else history.point  # a refit has counts only by point
        _, first, group = np.unique(labels[self.source], return_index=True, return_inverse=True)
        point = history.point[self.source[first]]
        points = task.frame.to_unit(task.data.points[point])
        return Groups(points, point, group, self.values, self.weight * self.tail_weight)

    @cached_property
    def pool(self) -> Int[np.ndarray, " G"]:
        groups = self.groups
        if groups.points.shape[1] > 1:
            return np.arange(len(groups.points))
        return pool(groups.points, groups.effective_shots, MOST_POOLS).point_of_row

    @property
    def is_pooled(self) -> bool:
        return len(self.rows.points) < len(self.pool)

    @property
    def pool_of_row(self) -> Int[np.ndarray, " N"]:
        return self.pool[self.groups.group]

    @cached_property
    def rows(self) -> Rows:
        groups = self.groups
        rows = Rows.of(groups.points, groups.group, groups.weight, groups.values)
        if not self.task.form:
            rows = replace(rows, repeats=0 * rows.repeats, squares=0 * rows.squares)
        return rows.pooled(self.pool, int(self.pool.max()) + 1)

    @cached_property
    def known(self) -> KnownNoise:
        features, size = self.levels.features, self.values.shape[1]
        if features is None:  # each row of counts is a visit
            variance, shots = 1 - self.levels.origin, float(np.median(self.weight))
            return KnownNoise(variance, STATED_DOF, shots, rounding=0.0, is_stated=True)
        shots = float(np.median(self.groups.effective_shots))
        error = self.task.stated_error(self.index)
        if size > 1:
            return KnownNoise(np.ones(size), self.whitened_dof, shots, 0.0, error is not None)
        gains = features.weights[0][:, 0] ** 2
        if error is not None:
            return KnownNoise(error**2 * gains.sum(keepdims=True), STATED_DOF, shots, 0.0, True)
        digit = scaling.last_digit(self.task.history.values[self.source, gains.argmax()])
        return KnownNoise(np.ones(1), 0.0, shots, float(gains.max() * digit**2 / 12), False)

    def search(self, rows: Rows, earlier: Found | None = None) -> Found | None:
        return search(rows, propose(rows, self.task.frame, self.known), earlier)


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

    def without_misprints(self) -> "FittedSetting":
        setting, pool = self.setting, self.setting.pool_of_row
        visit = setting.task.history.visit[setting.source]
        some_visit = np.empty(len(setting.rows.points), int)
        some_visit[pool] = visit
        is_revisited = np.bincount(pool, visit != some_visit[pool]) > 0
        found, is_out = without_misprints(setting.rows, is_revisited, setting.search, self.found)
        if not is_out.any():
            return self
        kept = setting.select(~is_out[pool])
        if setting.is_pooled:  # the pools are drawn anew
            return FittedSetting.of(kept) or self
        return FittedSetting(kept, found)

    @cached_property
    def _leverage_of_groups(self) -> Float[np.ndarray, "G J"]:
        """Of the averaged fit, whose residuals it goes with: one member's may be 1 at an end."""
        setting = self.setting
        of_pools = self.found.mean([fit.solution.leverage for fit in self.found.fits])
        share = setting.groups.effective_shots / setting.rows.shots[setting.pool]
        return of_pools[setting.pool] * share[:, None]

    @property
    def leverage(self) -> Leverage:
        """Of the most detailed curve."""
        groups, each = self.setting.groups, self._leverage_of_groups
        _, first, point = np.unique(groups.point, return_index=True, return_inverse=True)
        values = np.bincount(point, each[:, each.sum(axis=0).argmax()])
        return Leverage(groups.points[first], values, self.setting.growth**0.5)

    def whitened(self) -> Setting:
        """With features whose residuals are white."""
        setting, groups = self.setting, self.setting.groups
        assert setting.levels.features
        mean = self.found.mean([fit.curve.mean(groups.points) for fit in self.found.fits])
        residual = (groups.means - mean) * np.sqrt(groups.effective_shots)[:, None]
        unfitted = (1 - self._leverage_of_groups.mean(axis=1)).clip(1e-9)
        matrix, growth = whitening(groups, residual, unfitted)
        size = matrix.shape[1]
        return replace(
            setting,
            values=setting.values @ matrix,
            levels=Levels(setting.levels.features.then(matrix), np.zeros(size), np.ones(size)),
            whitened_dof=(size - 1) * float(unfitted.sum()),
            growth=float(np.mean(growth**2)),
        )

    @cached_property
    def _ensemble(self) -> Ensemble:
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
        return bool(is_even and is_monotonic(self._ensemble.surface, np.unique(rows.points))[0])

    def _scatter(self, points: Points, mean: Float[np.ndarray, "d J"]) -> Local:
        each = [fit.family.scatter(points, mean) for fit in self.found.fits]
        return Local(*self.found.mean([np.array(local) for local in each]))

    @cached_property
    def _residuals(self) -> Residuals:
        """Of each row, from the curve and from what its group has in common. A fit flatters its own
        residuals, so the mean of u Q is set."""
        setting, groups = self.setting, self.setting.groups
        mean, noise, shared = self._scatter(
            groups.points, self._ensemble.surface(groups.points).mean
        )
        shots, group = groups.effective_shots[:, None], groups.group
        common = shared / (shared + noise / shots)
        predicted = mean + common * (groups.means - mean)
        leverage = (common + (1 - common) * self._leverage_of_groups) / shots
        left = (1 - leverage[group] * groups.weight[:, None]).clip(LEAST_LEFT)
        squares = setting.weight[:, None] * (setting.values - predicted[group]) ** 2
        distance = (squares / (noise[group] * left)).sum(axis=1)
        shows_noise = left.mean(axis=1) > LEAST_LEFT
        usual = (setting.tail_weight * distance) @ shows_noise / max(shows_noise.sum(), 1)
        return Residuals(
            distance * mean.shape[1] / (usual + 1e-100), shows_noise, left.mean(1).sum()
        )

    @cached_property
    def tails(self) -> tuple[float, float]:
        """The ν of the noise itself, and the factor from its variance here to its scale²."""
        distance, shows_noise, dof = self._residuals
        if not (self.setting.task.form and distance[shows_noise].any()):
            return NU_RANGE[1], 1.0
        shown = distance[shows_noise]
        return tails_about_curves(shown, self.setting.values.shape[1], min(dof, len(shown)))

    @property
    def _log_evidence(self) -> float:
        """As a density of the rows, so that it can be compared between weights."""
        groups = self.setting.groups
        jacobian = np.log(groups.weight).sum() - np.log(self.setting.rows.shots).sum()
        return self.found.log_evidence + groups.values.shape[1] * float(jacobian) / 2

    def under_heavy_tails(self) -> "FittedSetting":
        """With less weight on the rows that lie far out, if that has more evidence. A roughness or
        a noise that follows θ could have swallowed those, so the steady fit is asked first."""
        now = replace(
            self, found=self.found._replace(fits=[self.found.steady], probability=np.ones(1))
        )
        now = self if self.setting.is_pooled else min(now, self, key=lambda each: each.tails[0])
        best, size = (self._log_evidence, self), self.setting.values.shape[1]
        for _ in range(REWEIGHTINGS):
            nu, factor = now.tails
            weight = tail_weights(now._residuals.distance / factor, nu, size)[:, 0]
            if nu >= HEAVY_NU or not (fitted := self.of(replace(self.setting, tail_weight=weight))):
                break
            merit, now = fitted._log_evidence + log_cost_of_weights(weight, nu, size), fitted
            if self.setting.is_pooled:  # pools hide their rows from the evidence and the curve
                return fitted
            if merit < best[0] - HOPELESS:
                break
            best = max(best, (merit, fitted), key=lambda each: each[0])
        return best[1]

    @cached_property
    def response(self) -> Penalised:
        setting, task, groups = self.setting, self.setting.task, self.setting.groups
        (heavy, factor), size = self.tails, setting.values.shape[1]
        distance = self._residuals.distance[self._residuals.shows_noise] / factor
        distance = distance[spread_rows(len(distance), ROWS_FOR_QUANTILES)]
        known_nu = float(np.clip(self.found.dof, LEAST_NU, NU_RANGE[1]))
        nu = max(1 / (1 / heavy + 1 / known_nu), np.clip(heavy, HEAVIEST_NU, LEAST_NU))
        of_noise = factor * stretch(1 / (1 / heavy + 1 / self.found.dof), nu)
        # Weights that follow the residuals overstate what the rows tell.
        efficiency = (heavy + size) / (heavy + size + 2) if np.ndim(setting.tail_weight) else 1
        of_error = stretch(self.found.dof, known_nu) / efficiency
        usual = distance[distance <= size * GLITCH**2]
        variance = usual.mean() * factor / size if usual.any() else 1.0
        places = task.places(setting.source, groups.group, groups.weight)
        return Penalised(
            self._ensemble,
            setting.levels,
            wraps=tuple(task.frame.wraps.tolist()),
            noise_factor=of_noise * setting.growth,
            error_factor=of_error * setting.growth,
            nu=float(nu),
            residual_dof=known_nu,
            averaged=max(float(variance * stretch(self.found.dof, known_nu) / of_noise), 1.0),
            loss=usual_loss(distance, nu, size) if len(distance) > FEW_ROWS else None,
            stated_error=task.stated_error(setting.index),
            scan=SurfaceScan(*places, groups.points, groups.effective_shots[None], np.ones(size)),
            pool=setting.pool,
            pools=len(setting.rows.points),
        )

    @property
    def overdispersion(self) -> Float[np.ndarray, " J"]:
        """The share of a reading's variance that its visit shares, where that is clear."""
        _, noise, shared = self._scatter(self.setting.rows.points, self.setting.rows.means)
        share = np.median(shared / (shared + noise + 1e-300), axis=0)
        return share * (share > CLEAR_OVERDISPERSION)


def stretch(dof: float, nu: float) -> float:
    """The factor on a scale², with which ν gives the 95% region of so many degrees of freedom."""
    return float(stdtrit(dof, UPPER_TAIL) / stdtrit(nu, UPPER_TAIL)) ** 2


def _table_knots(rows: Rows, *, is_periodic: bool) -> Float[np.ndarray, " n"]:
    places = np.unique(np.r_[0, rows.points[:, 0], 1])
    measure = EVEN_SHARE * places + (1 - EVEN_SHARE) * np.linspace(0, 1, len(places))
    knots = np.interp(np.linspace(0, 1, TABLE_KNOTS), measure, places)
    jumps = wraps_of_reading(rows, is_periodic=is_periodic)[:, None]
    jumps = jumps[jumps[:, 0] < 1 + 2 * BESIDE_JUMP[0]]
    is_clear = (abs(knots - jumps) > 2 * BESIDE_JUMP[-1]).all(axis=0)
    return np.union1d(knots[is_clear], jumps + BESIDE_JUMP)


def learn_setting(task: Task, index: int) -> FittedSetting | None:
    """None if nothing varies, or the points are too few."""
    history, may_drop = task.history, task.options.bad_points
    source = np.flatnonzero(history.setting == index)
    if task.form and may_drop:
        source = source[~overloads(history.values[source].astype(float).clip(-LARGEST, LARGEST))]
    values, weight = history.values[source].astype(float), history.weight[source]
    levels = scaling.of_parts(values) if task.form else scaling.of_frequencies(values, weight)
    if levels is None:
        return None
    values = levels(levels.features(values) if levels.features else values)
    setting = Setting(task, index, source, values, weight, levels)
    if may_drop:
        is_bad, group = bad_repeats(values, weight, setting.pool_of_row), setting.groups.group
        # A refit has counts only by point, so a bad row of them takes its point along.
        setting = setting.select(~(is_bad if task.form else np.isin(group, group[is_bad])))
    fitted = FittedSetting.of(setting)
    if fitted and may_drop:
        fitted = fitted.without_misprints()
    if fitted and task.form and values.shape[1] > 1:
        fitted = FittedSetting.of(fitted.whitened())
    return fitted and fitted.under_heavy_tails()
