"""Features whose mean follows θ, with Student noise: eq. (12)."""

from dataclasses import fields

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter

from jbpe.calibration.gp.regression import Curves, Marginal, Noise, Problem
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.densities import QuasiLikelihood, Student
from jbpe.calibration.readout.features import FeatureMap
from jbpe.calibration.readout.sample import ROWS_FOR_QUANTILES, Sample, spread_rows
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.response import (
    WEIGHT_FLOOR,
    Observations,
    Response,
    Tabulation,
    gradient,
)
from jbpe.grid import Grid
from jbpe.shapes import Axes, Points

ROUNDS = 3  # of reweighting
REPEATS_TO_SEE_SCATTER = 3  # readings at a point
WILD = 8.0  # scales: a residual counts for no more, at the start and towards a bad point
HEAVY_FREEDOM, LIGHT_FREEDOM = 8.0, 20.0
TIED_DISPERSION = 1.15  # a k above which the size of the noise is taken to repeat the mean
FEWEST_FOR_SANDWICH, DISPERSIONS = 300, (0.8, 3.0)  # readings, and the range of k
RESOLVED_CELL = 0.1  # F x (cell size)², below which a finite difference gives the score
KNOWN_CURVE = 0.05  # a c at which the mean is good to a quarter of the noise
PROBED_CELLS, NEGLIGIBLE_GAIN = 128, 1e-3  # and nats a reading
LEAST_DISPERSION = 0.01
LEAST_NOISE = 1e-6  # of a feature's spread: a noiseless scan still needs a width
LEAST_REACH = 8.0  # scales from the nearest mean, beyond which a reading is unlike the scan's


class LocatedResponse(Response):
    """Its curves are the means of the features."""

    def __init__(
        self,
        whole: Sample,
        features: FeatureMap,
        values: Float[np.ndarray, "N r"],
        kept: Bool[np.ndarray, " d"],
    ) -> None:
        self.whole, self.features, self.values = whole, features, values
        sample, z = whole, values
        if not kept.all():
            sample, z = whole.select(np.flatnonzero(kept[whole.point])), values[kept[whole.point]]
        self.sample, self.z, shots, size = sample, z, sample.shots, z.shape[1]
        # A reading's variance over the usual one, as far as the lab has stated it.
        stated = np.ones(1) if sample.errors is None else sample.errors / np.median(sample.errors)
        stated = stated[:, None] ** 2
        worth = sample.means(np.broadcast_to(1 / stated, (len(z), 1)))[0] * shots
        repeated = np.median(shots) >= REPEATS_TO_SEE_SCATTER
        kind = Noise.AT_LEAST if repeated else Noise.UNKNOWN

        tamed = _tamed(sample, z)
        working = sample.means(tamed / stated) * shots / worth
        priors, first, choice = fit_curves(
            Problem(sample.points, working, worth, Noise.UNKNOWN), sample.wraps
        )
        self.informative = first.log_evidence - first.log_evidence_of_trend > noise.CLEAR_EVIDENCE
        mean, leverage = first.fitted.mean, first.leverage
        floor = (LEAST_NOISE * tamed.std(axis=0)) ** 2 + 1e-200
        variance = np.mean((tamed - mean.T[sample.point]) ** 2 / stated, axis=0) + floor
        variance = np.repeat(variance[:, None], len(shots), axis=1)
        del tamed  # of 10⁷ readings, each such array takes 160 MB
        self.log_variance = noise.Varying(np.log(variance[:, 0]), {})
        for number in range(ROUNDS):
            residual = z - mean.T[sample.point]
            squares = residual**2
            squares /= (1 - leverage / shots).T[sample.point]
            squares /= stated
            squares += floor
            # A warp that was drawn from the readings has fitted some of their noise too.
            spare = max(len(z) - leverage.sum(axis=1).max(), 2)
            squares *= spare / max(spare - priors.warpings[choice.priors[0].warp].cost, spare / 2)
            distance = (squares / variance.T[sample.point]).sum(axis=1)
            self.freedom, factor = noise.tails(distance, size, spare)
            if whole.is_string:  # no letter is wild, and a rare string is evidence
                self.freedom, factor = noise.FREEDOMS[1], 1.0
            pull = ((self.freedom + size) / (self.freedom + distance / factor))[:, None]
            squares *= pull
            if number == 1 or self.log_variance.curves:
                self.log_variance = noise.log_variances(sample, squares, self.log_variance)
            else:
                self.log_variance = noise.Varying(np.log(squares.mean(axis=0)), {})
            del squares, distance
            variance = np.exp(self.log_variance.at_points(len(shots)))
            # Fisher scoring of the Student likelihood, whose information is κ / σ².
            kappa = (self.freedom + size) / (self.freedom + size + 2)
            working = mean + sample.means(residual * (pull / stated)) * shots / worth / kappa
            precision = kappa * worth / variance
            self.curves: list[Curves] = []
            for j in range(size):
                problem = Problem(sample.points, working[[j]], precision[j], kind)
                used = np.flatnonzero(np.isfinite(choice.log_weight[:, j]))
                start = [choice.priors[i] for i in used]
                if number == ROUNDS - 1 and j < noise.MOST_CORRELATED and self.informative[j]:
                    self.curves.append(priors.curves(problem, start)[0])
                else:
                    bases = [priors.basis(prior) for prior in start]
                    self.curves.append(Curves(problem, bases, choice.log_weight[used, j]))
            mean = np.concatenate([curve.fitted.mean for curve in self.curves])
            leverage = np.concatenate([curve.leverage for curve in self.curves])

        residual /= np.sqrt(variance).T[sample.point]
        residual /= np.sqrt(stated)
        self.standard = residual
        self.correlation = noise.correlations(sample, self.standard * np.sqrt(pull))
        self.informative[list(self.log_variance.curves)] = True
        self.noise_factor = np.concatenate([curve.noise_factor for curve in self.curves])
        sharing = np.average(sample.shots_sharing_scatter, weights=shots)
        self.shared_scatter = np.zeros(
            size
        )  # ρ: the share of the noise that a point's readings share
        if repeated and sharing > 1:
            self.shared_scatter = np.clip((self.noise_factor - 1) / sharing, 0, 1)
        elif sample.errors is not None and features.is_linear and whole.parts.shape[1] == 1:
            explained = (np.median(sample.errors) * features.weights[0][0]) ** 2 / variance.mean(
                axis=1
            )
            doubt = 1 + 2 * np.sqrt(2 / len(z))  # a variance from N readings is known this well
            self.shared_scatter = np.clip(1 - doubt * explained, 0, 1)
        self.heavy_tailed = not repeated and self.freedom < HEAVY_FREEDOM
        self.least_surprise = float(np.mean(self.noise_factor) ** -0.5) if repeated else 0.0
        precision = precision / self.noise_factor[:, None]
        self.observations = Observations(sample.points, working, precision, mean, leverage, shots)
        self.one_shot = variance

    def _at(self, points: Points) -> Marginal:
        return Marginal(*map(np.concatenate, zip(*(curve(points) for curve in self.curves))))

    def on_grid(self, axes: Axes) -> Marginal:
        return Marginal(*map(np.concatenate, zip(*(c.on_grid(axes) for c in self.curves))))

    def surprise(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        whole, (mean, error) = self.whole, self._at(self.whole.points)
        variance = np.repeat(np.median(self.one_shot, axis=1)[:, None], len(kept), axis=1)
        variance[:, kept] = self.one_shot
        standard = self.values - mean.T[whole.point]
        standard /= np.sqrt(variance).T[whole.point]
        if whole.errors is not None:
            standard *= (np.median(whole.errors) / whole.errors)[:, None]
        own = self.noise_factor[:, None] / whole.shots
        spread = own + error / variance
        spread[:, kept] = own[:, kept] * (1 - self.observations.leverage)
        return whole.means(standard.clip(-WILD, WILD, out=standard)) / np.sqrt(spread)

    def tabulate(self, curves: Marginal, axes: Axes) -> Tabulation:
        """Eq. (12), unless the noise is tied to the mean, so that it would count evidence twice."""
        log_variance, pairs = self.log_variance.on_grid(axes), self.correlation.on_grid(axes).mean
        density = self._student(curves, np.exp(log_variance.mean), pairs)
        sandwich = self._score_dispersion(density, axes)
        found = self._tabulation(density, curves, log_variance, axes, sandwich)
        of_mean = (gradient(curves.mean, axes) / density.scale) ** 2
        is_tied = sandwich > TIED_DISPERSION and 2 * of_mean.sum() > found.fisher.sum()
        if not (is_tied or self.sample.is_string) or self.freedom < LIGHT_FREEDOM:
            return found
        if len(axes) == 1 and not self.sample.wraps[0] and found.overall.max() < KNOWN_CURVE:
            # Its integral runs along the curves, so they must be known all the way.
            quasi = QuasiLikelihood(*(getattr(density, f.name) for f in fields(density)))
            if _finds_itself(quasi):
                sandwich = self._score_dispersion(quasi, axes)
                return self._tabulation(quasi, curves, log_variance, axes, sandwich)
        # One noise for all θ leaves the mean as the only evidence, and k takes up the true noise.
        usual = (
            np.average(self.one_shot, axis=1, weights=self.sample.shots)[:, None] + 0 * curves.mean
        )
        weight = _floored((gradient(curves.mean, axes) ** 2).sum(axis=0) / usual)
        local = np.average(np.exp(log_variance.mean) / usual, axis=0, weights=weight)
        uniform = self._student(curves, usual, self.correlation.constant[:, None] + 0 * pairs)
        return self._tabulation(uniform, curves, Marginal(np.log(usual), 0 * usual), axes, local)

    def _student(
        self,
        curves: Marginal,
        variance: Float[np.ndarray, "r n"],
        pairs: Float[np.ndarray, "pairs n"],
    ) -> Student:
        # A scale that was estimated from few residuals gives heavier tails.
        size, spare = len(variance), max(len(self.z) - self.observations.leverage.sum(1).max(), 2)
        freedom = 1 / (1 / self.freedom + 1 / spare) if size == 1 else self.freedom
        # The curves' variance holds that doubt too, as ν / (ν - 2); the tails must not repeat it.
        repeated = max(1 - 2 / (len(self.z) - 1), 0.5) if size == 1 and len(self.z) > 1 else 1
        some = self.standard[spread_rows(len(self.standard), ROWS_FOR_QUANTILES)]
        distance, lab = (some**2).sum(axis=1), self.sample.errors
        loss = -(freedom + size) / 2 * np.log1p(distance / freedom)
        density = Student(
            self.features,
            curves.mean,
            scale=np.sqrt(variance + repeated * curves.variance),
            correlation=noise.correlation_matrices(pairs, size),
            freedom=freedom,
            usual_loss=(float(loss.mean()), float(loss.var())),
            reach=float(max(LEAST_REACH + np.sqrt(size), 2 * np.sqrt(np.quantile(distance, 0.99)))),
            stated_error=None if lab is None else np.full(variance.shape[1], np.median(lab)),
        )
        # A reading that states no error is as noisy as the scan's were.
        return density if lab is None else density.with_errors(np.sqrt(np.mean(lab**2)))

    def _tabulation(
        self,
        density: Student,
        curves: Marginal,
        log_variance: Marginal,
        axes: Axes,
        sandwich: float | Float[np.ndarray, " n"],
    ) -> Tabulation:
        """Eq. (9) for readings: each curve's error counts by what that curve tells of θ."""
        variance, none = np.exp(log_variance.mean), 0 * curves.mean
        of_mean = gradient(curves.mean, axes) ** 2 / variance
        slopes = np.concatenate([of_mean, gradient(log_variance.mean, axes) ** 2 / 2], axis=1)
        weight = _floored(slopes.sum(axis=0))
        mean_error = np.average(np.r_[curves.variance / variance, none], 0, weight)
        noise_error = np.average(np.r_[none, log_variance.variance / 2], 0, weight)
        shared = np.average(np.r_[self.shared_scatter[:, None] + none, none], 0, weight)
        overall = np.maximum(mean_error + noise_error + shared, 1 / len(self.z))
        # The scale holds the error of the means already, which is exact for one reading.
        widened = 1 + mean_error
        dispersion = np.maximum(1 - shared, LEAST_DISPERSION) * sandwich / widened
        fisher = slopes.sum(axis=1) / widened
        return Tabulation(overall / widened, fisher, density=density, dispersion=dispersion)

    def _score_dispersion(self, density: Student, axes: Axes) -> float:
        """k = Var(ℓ') / -⟨ℓ''⟩, which is 1 if the noise is as modelled: Huber's sandwich.

        Skewed noise, as that of bits, ties a feature's spread to its mean, which eq. (12) would
        count as two pieces of evidence.
        """
        sample, shape = self.sample, np.array([len(axis) for axis in axes])
        if len(self.z) < FEWEST_FOR_SANDWICH or sample.errors is not None or shape.min() < 3:
            return 1.0
        rows = spread_rows(len(self.z), ROWS_FOR_QUANTILES)
        z, points = self.z[rows], sample.points[sample.point[rows]]
        grid = Grid(tuple(axes), (0.0,) * len(axes))
        cells, fisher = grid.locate(points)[0], density.fisher(grid)
        index, scores = np.array(np.unravel_index(cells, grid.shape)), []
        for axis, step in enumerate(np.eye(len(axes), dtype=int)[..., None]):
            inner = index.clip(step, shape[:, None] - 1 - step)
            after, before = (np.ravel_multi_index(inner + s * step, grid.shape) for s in (1, -1))
            slope = (density.at_cells(z, after) - density.at_cells(z, before)) / (2 * axes[axis][1])
            own = fisher[cells, axis, axis]
            resolved = own * axes[axis][1] ** 2 < RESOLVED_CELL
            scores.append(
                np.array([slope**2, own])[:, resolved] / (own + own.mean() / 4 + 1e-300)[resolved]
            )
        squares, expected = np.concatenate(scores, axis=1)
        if len(squares) < FEWEST_FOR_SANDWICH or not expected.any():
            return 1.0
        excess = squares.sum() / expected.sum() - 1
        error = np.std(squares - expected) * np.sqrt(len(squares)) / expected.sum()
        return float(np.clip(1 + excess * max(0, 1 - (2 * error / excess) ** 2), *DISPERSIONS))

    def curves_of(self, predicted: Float[np.ndarray, "d D"]) -> Float[np.ndarray, "J d"]:
        return self.features(predicted).T

    def describe(self) -> dict[str, object]:
        return {
            "model": "student",
            "features": len(self.curves),
            "tail_freedom": self.freedom,
            "degrees_of_freedom": float(self.observations.leverage.sum(axis=1).max()),
            "scatter": self.shared_scatter.tolist(),
        }


def _floored(information: Float[np.ndarray, "J n"]) -> Float[np.ndarray, "J n"]:
    """Weights for the curves, which stay positive where all are flat."""
    weight = information + WEIGHT_FLOOR * information.mean(axis=1, keepdims=True)
    weight[0] += 1e-100
    return weight


def _finds_itself(density: Student) -> bool:
    """Are the readings that each θ gives on average likeliest at that θ?"""
    cells = spread_rows(density.mean.shape[1], PROBED_CELLS)
    log = density.expected(cells)
    return bool((log.max(axis=1) - log[np.arange(len(cells)), cells]).max() < NEGLIGIBLE_GAIN)


def _tamed(sample: Sample, z: Float[np.ndarray, "N r"]) -> Float[np.ndarray, "N r"]:
    """Values drawn in towards a running median, so that a wild one cannot steer the first fit."""
    if len(z) > ROWS_FOR_QUANTILES:
        low, high = np.quantile(z[spread_rows(len(z), ROWS_FOR_QUANTILES)], [0.005, 0.995], axis=0)
        return np.clip(z, low - (high - low) / 2, high + (high - low) / 2)
    if len(sample.wraps) > 1 and len(z) < 5 * len(sample.points):
        return z
    centre = median_filter(z, size=(5, 1), mode="mirror")
    # Where the signal outruns the noise, the median is the value itself; steps then set the room.
    usual = np.quantile([abs(z - centre)[1:], abs(np.diff(z, axis=0)) / 2], 0.8, axis=1)
    room = WILD * usual.max(axis=0)
    return np.where(room > 0, np.clip(z, centre - room, centre + room), z)
