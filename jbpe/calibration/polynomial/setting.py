"""One setting's polynomials, from the search to the model with its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtrit

from jbpe.calibration.comparison import Leverage
from jbpe.calibration.groups import Groups
from jbpe.calibration.polynomial import words
from jbpe.calibration.polynomial.scaling import Scaling, scaling_of
from jbpe.calibration.polynomial.search import CONSTANT, Member, PolynomialSearch, term_counts
from jbpe.calibration.smooth.bad_points import FEWEST_POINTS
from jbpe.calibration.smooth.noise import NU_RANGE, tails, usual_loss
from jbpe.calibration.task import Task
from jbpe.data.readings import Readings
from jbpe.model.polynomials import Polynomials, orders_of
from jbpe.model.student import ROWS_FOR_QUANTILES, spread_rows
from jbpe.model.surface import SurfaceScan

SCREENED_GROUPS, KEPT_HYPOTHESES = 500, 10  # a larger scan tries only the best on all its groups
CLEAR_OVERDISPERSION = 0.1  # less comes from any member that merely allows for some
FEW_ROWS = 20  # cannot show what losses are usual
LEAST_NU = 4.0  # ν: heavier tails would set the std, so the scale grows in their place
UPPER_TAIL = 0.975  # the quantile that this keeps


@dataclass(frozen=True, eq=False)
class PolynomialSetting:
    task: Task
    index: int
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    groups: Groups  # of levels
    scaling: Scaling

    @property
    def _stated(self) -> float | None:
        """The variance of a level of weight 1, where it is known."""
        features, seen = self.scaling.features, np.count_nonzero(self.scaling.unit)
        if features is None:  # Pearson's χ² has one degree of freedom fewer than outcomes
            return (seen - 1) / len(self.scaling.unit)
        error = self.task.stated_error(self.index)
        return error and float(error**2 * (features.weights[0] ** 2).sum(axis=0).mean())

    @cached_property
    def members(self) -> list[Member]:
        groups, frame = self.groups, self.task.frame
        wraps = tuple(frame.wraps.tolist())
        search = PolynomialSearch(groups, wraps, self._stated)
        has_logarithm = (frame.low * (frame.low + frame.span) > 0) & ~frame.wraps
        natural = has_logarithm * frame.span / np.where(has_logarithm, frame.low, 1)
        positive = groups.values.shape[1] == 1 and bool((groups.values > 0).all())
        hypotheses = list(search.hypotheses(natural, positive=positive))
        if len(groups.points) > 2 * SCREENED_GROUPS and len(hypotheses) > KEPT_HYPOTHESES:
            fewer = PolynomialSearch(_thinned(groups), wraps, self._stated)
            if len(fewer.counts):
                hypotheses.sort(key=lambda each: -fewer.weigh(each).log_evidence.max())
                hypotheses = hypotheses[:KEPT_HYPOTHESES]
        return search.members(hypotheses)

    def _mean(self, values: Sequence[np.ndarray | float]) -> np.ndarray:
        return np.tensordot([member.probability for member in self.members], np.array(values), 1)

    def _noise(
        self, stretch: np.ndarray
    ) -> tuple[Float[np.ndarray, "3 J"], Float[np.ndarray, "3 J"]]:
        """That of one reading, and that which a group's readings share."""
        groups, shares = self.groups, np.ones(self.groups.values.shape[1])
        if groups.repeats.sum() > 2 * len(shares) and groups.deviations.any():
            shares = (groups.deviations**2).sum(axis=0) + 1e-300
            shares = shares / shares.mean()
        noise = []
        shared = []
        usual = np.median(groups.effective_shots)
        for member, factor in zip(self.members, stretch):
            hypothesis, of_reading = member.hypothesis, member.noise * shares
            whole = (
                member.variance * (1 + hypothesis.overdispersion) * np.mean(self.scaling.growth**2)
            )
            # Without repeats or stated errors, all that the groups scatter by counts as noise.
            of_reading = of_reading if self._stated or groups.repeats.any() else whole * shares
            noise.append(
                factor * np.outer(CONSTANT if self._stated else hypothesis.law, of_reading)
            )
            of_visit = (whole - of_reading).clip(0) / usual
            if self._stated and not self.task.form:  # each row of counts is a visit
                of_visit += (of_reading - self._stated).clip(0) / np.median(groups.weight)
            shared.append(factor * np.outer(hypothesis.law, of_visit))
        return self._mean(noise), self._mean(shared)

    @cached_property
    def surface(self) -> Polynomials:
        members, groups, task = self.members, self.groups, self.task
        # Each member has its own ν. Under a common one, its variance keeps its 95% region.
        member_dofs = np.array([member.dof for member in members])
        nu = float(np.clip(1 / self._mean(list(1 / member_dofs)), LEAST_NU, NU_RANGE[1]))
        stretch = (stdtrit(member_dofs, UPPER_TAIL) / stdtrit(nu, UPPER_TAIL)) ** 2
        count = max(len(member.root) for member in members)
        degree = next(n for n in range(count) if len(orders_of(len(task.periods), n)) == count)
        noise, shared = self._noise(stretch)
        variances = stretch * [member.variance for member in members]
        surface = Polynomials(
            wraps=tuple(task.frame.wraps.tolist()),
            degree=degree,
            probability=np.array([member.probability for member in members]),
            bends=np.array([member.hypothesis.scale.bend for member in members]),
            reciprocal=np.array([member.hypothesis.scale.reciprocal for member in members]),
            logarithmic=np.array([member.hypothesis.logarithmic for member in members]),
            fitted=np.array([np.arange(count) < len(member.weights) for member in members]),
            weights=np.array(
                [np.pad(m.weights, ((0, count - len(m.weights)), (0, 0))) for m in members]
            ),
            roots=np.array([np.pad(m.root, (0, count - len(m.root))) for m in members]),
            variances=variances * np.mean(self.scaling.growth**2),
            noise=noise,
            shared=shared,
            origin=self.scaling.origin,
            unit=self.scaling.unit,
            features=self.scaling.features,
            nu=nu,
            residual_dof=nu,
            loss=None,
            stated_error=task.stated_error(self.index),
            scan=None,
        )
        if surface.features:
            surface = self._with_tails(surface)
        places = task.places(self.source, groups.group, groups.weight)
        precision = np.array([member.precision for member in members])
        scan = SurfaceScan(*places, groups.points, precision, np.ones(1))
        values = task.data.parts if isinstance(task.data, Readings) else task.data.counts
        return replace(surface, scan=replace(scan, factor=surface.squared_residuals(scan, values)))

    def _with_tails(self, surface: Polynomials) -> Polynomials:
        """As heavy as the residuals have them, so that one outlying reading cannot decide a run."""
        groups, rows = self.groups, spread_rows(len(self.source), ROWS_FOR_QUANTILES)
        mean, noise, error = (x[groups.group[rows]] for x in surface(groups.points))
        residual = surface.origin + groups.values[rows] - mean
        distance = (residual**2 / (noise / groups.weight[rows, None] + error)).sum(axis=1)
        distance *= surface.size / (distance.mean() + 1e-300)  # a fit flatters its own residuals
        heavy = tails(distance, surface.size, float(surface.residual_dof))[0]
        nu = max(1 / (1 / heavy + 1 / float(surface.residual_dof)), LEAST_NU)
        # The 95% region stays as wide as the variance has it.
        scale = (stdtrit(surface.residual_dof, UPPER_TAIL) / stdtrit(nu, UPPER_TAIL)) ** 2
        loss = usual_loss(distance / scale, nu, surface.size) if len(rows) > FEW_ROWS else None
        return replace(surface, nu=nu, loss=loss, noise=scale * surface.noise, averaged=1 / scale)

    @property
    def overdispersion(self) -> Float[np.ndarray, " J"]:
        """The share of a reading's variance that its visit shares, where that is clear."""
        shared = self.surface.shared.sum(axis=0)
        share = shared / (shared + self.surface.noise.sum(axis=0) + 1e-300)
        return share * (share > CLEAR_OVERDISPERSION)

    @property
    def degree(self) -> float:
        return float(self._mean([member.degree for member in self.members]))

    @property
    def _group_leverage(self) -> Float[np.ndarray, " G"]:
        """Of the averaged fit, whose residuals it goes with: one member's may be 1 at an end."""
        return self._mean([member.leverage for member in self.members])

    @property
    def leverage(self) -> Leverage:
        _, first, point = np.unique(self.groups.point, return_index=True, return_inverse=True)
        leverage = np.bincount(point, self._group_leverage)
        growth = np.bincount(point, self.scaling.growth) / np.bincount(point)
        return Leverage(self.groups.points[first], leverage, growth)

    @property
    def lone_miss(self) -> int | None:
        """An inner point that holds most of the squared residuals, as a misprint does."""
        groups = self.groups
        mean, noise, error = self.surface(groups.points)
        residual = self.scaling.origin + self.scaling.unit * groups.means - mean
        squares = (residual**2 / (noise / groups.effective_shots[:, None] + error)).sum(axis=1)
        left_out = squares / (1 - self._group_leverage).clip(1e-9)
        worst = int(left_out.argmax())
        is_inner = (abs(groups.points[worst] - 0.5) < 0.5).all()
        is_lone = (
            len(np.unique(groups.point)) >= FEWEST_POINTS and left_out[worst] > squares.sum() / 2
        )
        return int(groups.point[worst]) if is_inner and is_lone else None

    @property
    def in_words(self) -> str:
        best, features = self.members[0], self.scaling.features
        curve = words.curve_in_words(best, self.task.frame)
        if features is None or features.weights[0].shape != (1, 1):
            return curve
        if self._stated:
            return f"{curve}; noise in proportion to the stated errors"
        noise = np.sqrt(best.noise), 1 / features.weights[0].item()
        return f"{curve}; {words.noise_in_words(best, *noise)}"


def _thinned(groups: Groups) -> Groups:
    kept = spread_rows(len(groups.points), SCREENED_GROUPS)
    rows = np.isin(groups.group, kept)
    group = np.searchsorted(kept, groups.group[rows])
    return Groups(
        groups.points[kept], groups.point[kept], group, groups.values[rows], groups.weight[rows]
    )


def fit_setting(
    task: Task, index: int, is_used: Bool[np.ndarray, " rows"]
) -> PolynomialSetting | None:
    history = task.history
    source = np.flatnonzero((history.setting == index) & is_used)
    labels = task.group if task.form else history.point  # a refit has counts only by point
    _, first, group = np.unique(labels[source], return_index=True, return_inverse=True)
    point = history.point[source][first]
    values = history.values[source].astype(float)
    if not len(term_counts(len(task.periods), len(np.unique(point)))):
        return None
    points = task.frame.to_unit(task.data.points[point])
    groups = Groups(points, point, group, values, history.weight[source])
    if not (scaling := scaling_of(task, groups)):
        return None
    levels = scaling.levels(scaling.features(values) if scaling.features else values)
    setting = PolynomialSetting(task, index, source, groups._replace(values=levels), scaling)
    return setting if setting.members else None
