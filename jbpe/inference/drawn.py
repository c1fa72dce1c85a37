"""The support of weighted draws, for where θ has no grid or too coarse a one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri, ndtr, softmax

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError
from jbpe.grid import Frame
from jbpe.inference import diagnostics, sampling
from jbpe.inference.known import Known
from jbpe.inference.report import Interval
from jbpe.inference.run_means import RunMeans, Shares
from jbpe.inference.support import Marginals, Spread, Support, reduced
from jbpe.inference.target import Draws, Mixture, select, shortest
from jbpe.inference.unknowns import Unknowns

RUNS_AT_ONCE, KEPT_RUNS = 128, 4096  # the draws of more runs are made anew for each summary
MARGINAL_VALUES = 1024
DRAWS_A_SAMPLE = 8
AT_EDGE = 1.2  # σ: a peak this near an end of the range is at least half as high there
BROAD = 0.2  # of the range: such a std reaches the ends whatever θ is
FEW = "the posterior's shape is hard to draw from, so its summaries are rough ({} draws in effect)"


class DrawnSummary(NamedTuple):
    """Of each run, over all its unknowns, each from 0 to 1."""

    joint_mode: Float[np.ndarray, "runs all"]
    mode: Float[np.ndarray, "runs all"]  # of the marginal of the parameters that are kept
    mean: Float[np.ndarray, "runs all"]
    covariance: Float[np.ndarray, "runs all all"]
    effective: Float[np.ndarray, " runs"]  # draws
    peaks: Int[np.ndarray, " runs"]
    ridge: Bool[np.ndarray, " runs"]


@dataclass(frozen=True, eq=False)
class DrawnSupport(Support):
    unknowns: Unknowns
    kept: tuple[int, ...]  # places among the unknowns

    @classmethod
    def of(cls, calibration: Calibration, means: RunMeans, known: Known) -> "DrawnSupport":
        unknowns = Unknowns(means, known)
        view = reduced(calibration, unknowns.free) if known.given else calibration
        return cls(view, unknowns, tuple(range(len(unknowns.free))))

    def __len__(self) -> int:
        return len(self.unknowns)

    def take(self, rows: Int[np.ndarray, " rows"]) -> "DrawnSupport":
        return replace(self, unknowns=self.unknowns.take(rows))

    def keep(self, axes: list[int]) -> "DrawnSupport":
        kept = tuple(self.kept[axis] for axis in axes)
        support = DrawnSupport(reduced(self.calibration, axes), self.unknowns, kept)
        if "_all" in vars(self):  # the draws are the same
            vars(support)["_all"] = self._all
        return support

    @property
    def is_on_grid(self) -> bool:
        return False

    def _draw(self) -> Iterator[Draws]:
        for first in range(0, len(self.unknowns), RUNS_AT_ONCE):
            runs = np.arange(first, min(first + RUNS_AT_ONCE, len(self.unknowns)))
            for draws in sampling.draw(self.unknowns, runs):
                if not np.isfinite(draws.log).any(axis=1).all():
                    raise InputError("prior must be positive somewhere in the scan")
                yield draws

    @cached_property
    def _all(self) -> list[Draws]:
        return list(self._draw())

    def _collect(self, summary: Callable[[Draws], tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """Each of its results, for all runs in their order."""
        if not len(self.unknowns):
            raise InputError("there is no run to estimate")
        blocks = self._all if len(self.unknowns) <= KEPT_RUNS else self._draw()
        runs, *columns = map(np.concatenate, zip(*((d.runs, *summary(d)) for d in blocks)))
        return [column[np.argsort(runs)] for column in columns]

    @cached_property
    def frame(self) -> Frame:
        return Frame(*(x[list(self.kept)] for x in self.unknowns.frame))

    def _shape(self, draws: Draws) -> Mixture:
        weights, centres, covariances = draws.shape
        kept = np.array(self.kept)
        return Mixture(weights, centres[..., kept], covariances[..., kept[:, None], kept])

    def _log_density(
        self, draws: Draws, x: Float[np.ndarray, "#R n P"] | None = None
    ) -> np.ndarray:
        """At the draws, or at x. Where parameters are integrated out, the mixture stands in."""
        if len(self.kept) < draws.points.shape[2]:
            x = draws.points[..., self.kept] if x is None else x
            return self._shape(draws).log_density(x, self.frame.wraps)
        return (
            draws.log
            if x is None
            else self.unknowns.log_density(draws.runs, x[..., np.argsort(self.kept)])
        )

    def _threshold(self, draws: Draws, level: float) -> Float[np.ndarray, "R 1"]:
        """The log-density at the border of the highest-density region."""
        log = self._log_density(draws)
        order = np.argsort(-log, axis=1)
        rows = np.arange(len(log))[:, None]
        last = (np.cumsum(draws.weights[rows, order], axis=1) < level).sum(axis=1, keepdims=True)
        return log[rows, order[rows, last.clip(max=log.shape[1] - 1)]]

    def _summarise(self, draws: Draws) -> DrawnSummary:
        wraps = self.unknowns.wraps
        weights = draws.weights[:, None]
        mean = weights @ draws.points
        if wraps.any():
            circular = np.angle(weights @ np.exp(2j * np.pi * draws.points)) / (2 * np.pi) % 1
            mean = np.where(wraps, circular, mean)
        steps = shortest(draws.points - mean, wraps)
        covariance = (steps.mT * weights) @ steps
        mode = draws.mode
        if len(self.kept) < len(wraps):
            highest = self._log_density(draws, self._shape(draws).centres).argmax(axis=1)
            mode = draws.shape.centres[np.arange(len(mean)), highest]
        return DrawnSummary(
            draws.mode, mode, mean[:, 0], covariance, draws.effective, draws.peaks, draws.ridge
        )

    @cached_property
    def _summary(self) -> DrawnSummary:
        return DrawnSummary(*self._collect(self._summarise))

    def _theta(self, x: Float[np.ndarray, "*rows all"]) -> Float[np.ndarray, "*rows P"]:
        return self.frame.low + x[..., list(self.kept)] * self.frame.span

    @property
    def mode(self) -> Float[np.ndarray, "runs P"]:
        return self._theta(self._summary.mode)

    @cached_property
    def spread(self) -> Spread:
        kept, span = np.array(self.kept), self.frame.span
        covariance = self._summary.covariance[:, kept[:, None], kept] * np.outer(span, span)
        return self._theta(self._summary.mean), covariance

    @cached_property
    def _peak(self) -> Float[np.ndarray, "runs all"]:
        return self.unknowns.theta(self._summary.joint_mode[:, None])[:, 0]

    @cached_property
    def shares(self) -> Shares:
        of_all = self.unknowns.means.shares(self._peak, self.unknowns.free)
        return Shares(*(part[:, list(self.kept)] for part in of_all))

    def covers(self, theta: Float[np.ndarray, "runs P"], level: float) -> Bool[np.ndarray, " runs"]:
        x = self.frame.to_unit(theta)
        is_in_range = (self.frame.wraps | (abs(x - 0.5) <= 0.5 + 1e-9)).all(axis=1)
        x = np.where(self.frame.wraps, x % 1, x.clip(0, 1))[:, None]

        def of(draws: Draws) -> tuple[np.ndarray]:
            return (self._log_density(draws, x[draws.runs]) >= self._threshold(draws, level),)

        (is_in_region,) = self._collect(of)
        return is_in_range & is_in_region[:, 0]

    def _on_grid(self, level: float) -> list[np.ndarray]:
        """The probabilities, and the region: never less than the likeliest cell."""
        if self.calibration.parameters > 2:
            raise InputError(
                "a posterior of three parameters or more has no grid; use sample(), covers(), "
                "marginal(), or keep() one or two parameters"
            )
        points = self.calibration.grid.points

        def of(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
            log = self._log_density(draws, self.frame.to_unit(points)[None])
            least = np.minimum(self._threshold(draws, level), log.max(axis=1, keepdims=True))
            return softmax(log.clip(-1e250), axis=1), log >= least

        return self._collect(of)

    @cached_property
    def probability(self) -> Float[np.ndarray, "runs n"]:
        return self._on_grid(diagnostics.LEVEL)[0]

    def region(self, level: float) -> Bool[np.ndarray, "runs n"]:
        return self._on_grid(level)[1]

    def marginal(self, axis: int) -> Marginals:
        """On the calibration's grid, if it has one; else over the stretch that the runs reach."""
        if len(self.kept) == len(self.unknowns.means.moments.grid.axes) <= 2:
            return super().marginal(axis)
        ends = np.concatenate([np.ravel(of_run) for of_run in self.projections(1 - 1e-6)[axis]])
        edges = np.linspace(ends.min(), ends.max(), MARGINAL_VALUES + 1)
        wraps = self.frame.wraps[[axis]]
        x = (edges - self.frame.low[axis]) / self.frame.span[axis]

        def of(draws: Draws) -> tuple[np.ndarray]:
            weights, centres, covariances = self._shape(draws)
            steps = shortest((x - centres[..., axis, None])[..., None], wraps)[..., 0]
            below = ndtr(steps / np.sqrt(covariances[..., axis, axis, None]))
            mass = np.einsum("rk,rkn->rn", weights, np.diff(below).clip(0))
            return (mass / mass.sum(axis=1, keepdims=True),)

        return (edges[1:] + edges[:-1]) / 2, self._collect(of)[0]

    def sample(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "runs count P"]:
        def of(draws: Draws) -> tuple[np.ndarray]:
            size = 32 * (max(draws.points.shape[1], DRAWS_A_SAMPLE * count) // 32)
            samples = []
            for row in np.arange(len(draws.runs))[:, None]:
                proposal = select(draws.proposal, row)
                x, weights, *_ = sampling.weighed(self.unknowns, draws.runs[row], proposal, size)
                samples.append(rng.choice(x[0], count, p=weights[0]))
            return (np.array(samples),)

        return self._theta(self._collect(of)[0])

    def projections(self, level: float) -> list[list[list[Interval]]]:
        def of(draws: Draws) -> tuple[np.ndarray, ...]:
            intervals = np.empty((len(self.kept), len(draws.runs)), object)
            pieces = (
                self._pieces(draws, level)
                if len(self.kept) == 1
                else self._ellipsoids(draws, level)
            )
            for row, (low, high) in enumerate(pieces):
                for axis, (start, span, wraps) in enumerate(zip(*self.frame)):
                    ends = np.array([low[:, axis], high[:, axis]])
                    intervals[axis, row] = _merged(
                        start + span * (ends if wraps else ends.clip(0, 1))
                    )
            return tuple(intervals)

        return [of_run.tolist() for of_run in self._collect(of)]

    def _pieces(self, draws: Draws, level: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For one parameter: each draw within the region stands for the stretch around it."""
        within = self._log_density(draws) >= self._threshold(draws, level)
        x = draws.points[..., self.kept]
        for values, inside, used, mode in zip(
            x, within, np.isfinite(draws.log), draws.mode[:, self.kept]
        ):
            values = mode + shortest(values[used] - mode, self.frame.wraps)
            order = np.argsort(values[:, 0])
            edges = np.r_[
                values[order[:1]], (values[order[1:]] + values[order[:-1]]) / 2, values[order[-1:]]
            ]
            yield edges[:-1][inside[used][order]], edges[1:][inside[used][order]]

    def _ellipsoids(self, draws: Draws, level: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each component of the mixture, as far as it stands above the region's border."""
        shape = self._shape(draws)
        height = shape.distances(shape.centres[:, :1], self.frame.wraps)[1][..., 0]
        reach = chdtri(len(self.kept), 1 - level) - 2 * (height.max(axis=1, keepdims=True) - height)
        widths = np.sqrt(reach.clip(0)[..., None] * np.einsum("rkpp->rkp", shape.covariances))
        for centres, half_widths, used, mode in zip(
            shape.centres, widths, reach > 0, draws.mode[:, self.kept]
        ):
            centres = mode + shortest(centres[used] - mode, self.frame.wraps)
            yield centres - half_widths[used], centres + half_widths[used]

    @property
    def ambiguous(self) -> Bool[np.ndarray, " runs"]:
        """Whether a run has several peaks, or a ridge."""
        return (self._summary.peaks > 1) | self._summary.ridge

    def warnings(self) -> list[list[str]]:
        summary, count = self._summary, len(self)
        width = np.sqrt(np.einsum("rpp->rp", summary.covariance))
        to_end = 0.5 - abs(summary.joint_mode - 0.5)
        is_near_end = (to_end < AT_EDGE * width) & (width < BROAD) & ~self.unknowns.wraps
        shape = diagnostics.Shape(
            narrow=np.zeros(count, bool),
            at_edge=is_near_end.any(axis=1),
            peaks=np.where(summary.ridge, 1, summary.peaks),
            unresolved=np.zeros((count, 1)),
        )
        p_value = self.unknowns.means.p_value(self._peak)
        by_run = diagnostics.in_words(shape, np.ones((count, 1)), summary.ridge, p_value, "")
        for row in np.flatnonzero(summary.effective < sampling.FEWEST_EFFECTIVE):
            by_run[row].append(FEW.format(round(summary.effective[row])))
        return by_run


def _merged(ends: Float[np.ndarray, "2 pieces"]) -> list[Interval]:
    low, high = ends[:, np.argsort(ends[0])]
    high = np.maximum.accumulate(high)
    first = np.flatnonzero(np.r_[True, low[1:] > high[:-1]])
    return list(zip(low[first].tolist(), high[np.r_[first[1:] - 1, -1]].tolist()))
