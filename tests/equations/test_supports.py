"""From a density to its peaks, draws, regions and warnings, against Gaussians and plain sums."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import jbpe
from jbpe.calibration.observation import FeatureMoments
from jbpe.calibration.table import Uncertainty
from jbpe.grid import FLAT, Grid
from jbpe.inference import (
    blurring,
    diagnostics,
    drawn,
    peaks,
    quadratic,
    regions,
    report,
    sampling,
    sparse_posterior,
    target,
    truncated,
)
from jbpe.inference.batching import host_tables
from jbpe.inference.drawn import DrawnSupport
from jbpe.inference.known import Known
from jbpe.inference.run_means import MeanShots, RunMeans
from jbpe.inference.support import MixedSupport
from jbpe.inference.target import Mixture, Slope

RUN, FLAT_AXES = np.zeros(1, int), np.zeros(2, bool)
COVARIANCE = 1e-4 * np.array([[4, 1.5], [1.5, 2]])
close = np.testing.assert_allclose


class Peaks(NamedTuple):
    """A target that is a sum of Gaussians of one covariance."""

    weights: list
    centres: list
    covariance: np.ndarray = COVARIANCE
    wraps: np.ndarray = FLAT_AXES

    def _each(self, x):
        steps = target.shortest(x[..., None, :] - np.array(self.centres), self.wraps)
        log = stats.multivariate_normal(cov=self.covariance).logpdf(steps)
        return steps, np.log(self.weights) + np.reshape(log, steps.shape[:-1])

    def log_density(self, runs, x):
        return special.logsumexp(self._each(x)[1], axis=-1) + 0 * runs[:, None]

    def rough(self, runs, x):
        return self.log_density(runs, x[None])

    def slope(self, runs, x):
        (steps, log), precision = self._each(x), np.linalg.inv(self.covariance)
        downhill = -steps[np.arange(len(x)), log.argmax(axis=1)] @ precision
        return Slope(-2 * log.max(axis=1), downhill, np.tile(precision, (len(x), 1, 1)))


def mixture(weights, centres, covariance=COVARIANCE):
    covariances = np.tile(covariance, (1, len(weights), 1, 1))
    return Mixture(np.array([weights], float), np.array([centres], float), covariances)


def test_a_damped_step_is_marquardts_along_the_coordinates_that_are_free():
    precision, downhill = np.array([[40.0, 10], [10, 20]]), np.array([3.0, -5])
    x = np.array([[0.5, 0.5], [0.0, 0.0], [1.0, 1.0]])
    slope = Slope(np.zeros(3), np.tile(downhill, (3, 1)), np.tile(precision, (3, 1, 1)))
    found = peaks._damped_step(x, slope, np.full(3, 0.5), FLAT_AXES)
    free = np.linalg.solve(precision + 0.5 * np.diag([40, 20]) + FLAT * np.eye(2), downhill)
    close(found, [free, [3 / 72, 0], [0, -5 / 42]])


def test_climbs_that_close_in_on_each_other_follow_the_better():
    x = np.array([[[0.0, 0], [1, 0], [0.5, 0.5]]] * 2)
    aims = np.array([[[0.4, 0], [0.54, 0], [0.5, 0.5]], [[0.4, 0], [0.56, 0], [0.5, 0.5]]])
    found = peaks._ahead(x, aims, np.array([5.0, 2, 1, 5, 2, 1]), FLAT_AXES)
    assert found.tolist() == [1, 1, 2, 3, 4, 5]


def test_starts_are_the_best_probes_that_lie_apart():
    (starts,) = peaks._starts(Peaks([1.0], [[0.4, 0.6]], 0.01 * np.eye(2)), RUN)
    distances = np.linalg.norm(starts[:, None] - starts, axis=2)[np.triu_indices(6, 1)]
    least = peaks.APART * (2 / 3) ** 1.5
    assert least < distances.min() < 1.2 * least
    assert (np.diff(np.linalg.norm(starts - [0.4, 0.6], axis=1)) > 0).all()


@pytest.mark.parametrize(("height", "first"), [(0.9, 700), (1.1, 200)])
def test_a_parabola_gives_the_height_of_a_peak_between_two_probes(height, first):
    class Line:
        def rough(self, runs, x):
            centres, widths = np.array([200.3, 700]) / 1023, np.array([1e-4, 1e-2])
            return ([height, 1] - ((x - centres) / widths) ** 2 / 2).max(axis=1)[None]

    starts = peaks._starts_on_a_line(Line(), RUN)
    assert np.rint(1023 * starts.ravel()).tolist() == [first, 900 - first]


def test_a_climb_down_a_curved_valley_recovers_from_steps_that_overshoot():
    class Valley:
        wraps = FLAT_AXES

        def slope(self, runs, x):
            residual = np.c_[np.arctan(40 * (x[:, 0] - 0.4)), x[:, 1] - x[:, 0] ** 2] * 300
            jacobian = np.zeros((len(x), 2, 2))
            jacobian[:, 0, 0] = 40 / (1 + (40 * (x[:, 0] - 0.4)) ** 2)
            jacobian[:, 0, 1], jacobian[:, 1, 1] = -2 * x[:, 0], 1
            downhill = -300 * np.einsum("apj,aj->ap", jacobian, residual)
            return Slope((residual**2).sum(axis=1), downhill, 9e4 * jacobian @ jacobian.mT)

    x, slope = peaks._climbed(Valley(), RUN, np.array([[[0.5, 0.9]]]), may_merge=False)
    close(x, [[0.4, 0.16]], atol=1e-4)
    assert slope.squares < peaks.SETTLED**2 * 1.01


def test_a_faint_peak_gets_no_draws_and_proposals_land_by_their_density():
    centres = [[0.3, 0.6], [0.7, 0.35]]
    for weight, count in ((1e-5, 2), (1e-7, 1)):
        assert peaks.find_peaks(Peaks([1, weight], centres, COVARIANCE), RUN).weights.shape == (
            1,
            count,
        )
    found = peaks.landed(Peaks([0.8, 0.2], centres), RUN)
    is_first = found.centres[0, :, 0] < 0.5
    close(found.centres[0], np.where(is_first[:, None], *centres), atol=1e-3)
    close(found.weights[0], np.where(is_first, 4, 1) / np.where(is_first, 4, 1).sum(), rtol=1e-2)
    close(
        np.linalg.inv(found.covariances[0, 0]), np.linalg.inv(COVARIANCE) + peaks.SHORT * np.eye(2)
    )


def test_proposals_start_at_the_best_probes_and_so_pass_over_a_negligible_peak():
    found = peaks.landed(Peaks([1, 1e-100], [[0.3, 0.6], [0.7, 0.35]]), RUN)
    close(found.centres[0], np.tile([0.3, 0.6], (peaks.NEAREST, 1)), atol=1e-3)


def test_a_draws_weight_is_its_density_over_that_of_the_defensive_mixture():
    truth, proposal = Peaks([1.0], [[0.5, 0.05]]), mixture([0.9, 0.1], [[0.5, 0.05], [0.45, 0.1]])
    (x,), (weights,), (log,), (shares,) = sampling.weighed(truth, RUN, proposal, 256)
    counts = [180, 60]  # by the roots of the weights, beside 16 draws from the whole range
    each = [
        n * stats.multivariate_t(centre, COVARIANCE, df=sampling.NU).pdf(x)
        for n, centre in zip(counts, proposal.centres[0])
    ]
    is_inside = x[:, 1] > 0
    expected = is_inside * np.exp(truth.log_density(RUN, x[None])[0]) / (sum(each) + 16)
    assert 0 < np.count_nonzero(~is_inside) == np.isinf(log).sum()
    close(weights, expected / expected.sum(), atol=1e-14)
    close(shares, each / sum(each))
    radii = proposal.distances(x[None, :90], FLAT_AXES)[0][0, 0][is_inside[:90]]
    assert stats.kstest(radii / 2, stats.f(2, sampling.NU).cdf).pvalue > 0.3


def test_a_draw_that_goes_more_than_half_way_round_has_no_weight():
    ring = Peaks([1.0], [[0.5, 0.5]], np.diag([0.09, 1e-4]), np.array([True, False]))
    _, (weights,), _, _ = sampling.weighed(
        ring, RUN, mixture([1], ring.centres, ring.covariance), 2048
    )
    close(np.mean(weights[:1920] == 0), 2 * stats.t(sampling.NU).sf(0.5 / 0.3), atol=0.01)


def test_matched_moments_count_the_old_covariance_as_one_more_draw(rng):
    x, mass = rng.random((1, 5, 2)), rng.random((1, 1, 5))
    found = sampling._matched(mixture([1], [[0.2, 0.9]]), x, mass, FLAT_AXES)
    share = mass.ravel() / mass.sum()
    close(found.centres[0, 0], share @ x[0])
    expected = np.cov(x[0].T, aweights=share, bias=True) + share @ share * COVARIANCE
    close(found.covariances[0, 0], expected, rtol=1e-6)


def test_proposals_along_a_ridge_follow_the_flattened_weights():
    x = np.array([[[0.2, 0.2], [0.6, 0.6]]])
    weights = np.array([[3.0, 1]]) ** (1 / sampling.FLATTENING)
    found = sampling._along(Peaks([1.0], [[0.4, 0.4]]), RUN, x, weights)
    assert found.centres[0, :, 0].tolist() == [0.2] * 24 + [0.6] * 8
    added = np.linalg.inv(found.covariances[0, :2]) - np.linalg.inv(COVARIANCE)
    close(added, [4 * FLAT * np.eye(2), peaks.SHORT * np.eye(2)], atol=1e-6)
    close(found.weights, 1 / 32)


@pytest.mark.parametrize(
    ("sigmas", "mass", "count"), [(3.9, 0.3, 2), (3.5, 0.3, 1), (9.0, 0.011, 2), (9.0, 0.009, 1)]
)
def test_two_peaks_are_separate_if_a_nat_lies_between_them_and_both_hold_mass(sigmas, mass, count):
    """Half way between peaks 3.68 σ apart, the density is one nat lower."""
    centres = [[0.3, 0.5], [0.3 + 0.01 * sigmas, 0.5]]
    truth = Peaks([0.5, 0.5], centres, 1e-4 * np.eye(2))
    found = sampling._separate(truth, RUN, mixture([0.5, 0.5], centres), np.array([[0.7, mass]]))
    assert found.tolist() == [count]


@pytest.mark.parametrize(
    ("widths", "is_ridge"),
    [((0.051, 0.006), True), ((0.051, 0.007), False), ((0.049, 0.001), False)],
)
def test_a_ridge_is_long_and_eight_times_its_width(widths, is_ridge):
    truth = Peaks([1.0], [[0.5, 0.5]], np.diag(np.square(widths)))
    (draws,) = sampling._weighed_until_enough(
        truth, RUN, mixture([1], truth.centres, truth.covariance)
    )
    assert draws.ridge.tolist() == [is_ridge] and draws.weights.shape == (1, sampling.DRAWS)
    close(draws.mode, truth.centres)


@pytest.mark.parametrize(("wrong", "count"), [(5.0, 512), (100.0, 2048)])
def test_a_poor_proposal_is_mended_and_gets_more_draws(wrong, count):
    truth = Peaks([1.0], [[0.5, 0.5]])
    start = mixture([1], truth.centres, COVARIANCE * (wrong if wrong < 10 else wrong**-2))
    (draws,) = sampling._weighed_until_enough(truth, RUN, start)
    assert draws.weights.shape == (1, count)
    close(draws.shape.weights[0] @ draws.shape.centres[0], 0.5, atol=2e-3)


def test_a_quadratic_is_least_squares_with_its_rms_miss(rng):
    z, log = rng.normal(size=(1, 13, 2)), rng.normal(size=(1, 13))
    a, b = z[0].T
    design = np.c_[np.ones(13), a, b, -(a**2) / 2, -a * b, -(b**2) / 2]
    weights, (squares,), *_ = np.linalg.lstsq(design, log[0])
    level, gradient, curvature, miss = quadratic._regress(z, log)
    close(np.r_[level, gradient[0], curvature[0][np.triu_indices(2)]], weights, rtol=1e-6)
    close(miss, np.sqrt(squares / 7))
    points = quadratic._test_points(3)
    squares = np.sort((points**2).sum(axis=1))
    close(squares, np.r_[0, np.arange(0.5, 20) / 20] * stats.chi2(3).isf(quadratic.OUTERMOST))


@pytest.mark.parametrize(
    ("centre", "width", "start", "is_gaussian"),
    [
        (0.5, 0.01, 0.01, True),
        (0.5, 0.11, 0.11, False),  # too broad
        (0.5, 0.01, 0.021, False),  # far sharper than Laplace's
        (0.5, 0.01, 0.0009, False),
        (1.05, 0.01, 0.002, True),
        (1.07, 0.01, 0.002, False),  # too far beyond the range
    ],
)
def test_when_a_quadratic_stands_for_the_posterior(centre, width, start, is_gaussian):
    truth, peak = Peaks([1.0], [[0.4, centre]], width**2 * np.eye(2)), [0.4, min(centre, 1)]
    found, verdict = quadratic.fit_quadratics(
        truth, RUN, mixture([1], [peak], start**2 * np.eye(2))
    )
    assert verdict.tolist() == [is_gaussian]
    if is_gaussian:
        draws = found.draws(RUN, FLAT_AXES, 256)
        close(draws.mode, [peak])
        exact = stats.truncnorm(-centre / width, (1 - centre) / width, centre, width)
        close(draws.shape.centres[0, 0, 1], exact.mean(), atol=0.02 * exact.std())
        close(draws.shape.covariances[0, 0, 1, 1], exact.var(), rtol=0.06)
        assert (draws.peaks.tolist(), draws.ridge.tolist()) == ([1], [False])


def test_a_second_peak_or_a_skew_rules_the_quadratic_out():
    skewed = Peaks([0.7, 0.3], [[0.5, 0.5], [0.54, 0.5]])
    assert not quadratic.fit_quadratics(skewed, RUN, mixture([1], [[0.5, 0.5]]))[1]
    lone = Peaks([1.0], [[0.5, 0.5]])
    assert not quadratic.fit_quadratics(lone, RUN, mixture([0.9, 0.1], [[0.5, 0.5], [0.1, 0.1]]))[1]


def test_quantiles_between_two_ends_are_scipys_far_into_either_tail():
    low, high = np.array([[-1.0, 8.0, -12.0]]), np.array([[2.0, 9.0, -10.0]])
    quantile = np.array([0.3, 0.8, 0.1])
    z, mass = truncated._between(low, high, quantile)
    close(z, stats.truncnorm.ppf(quantile, low, high))
    close(mass, stats.norm.pdf(z) / stats.truncnorm.pdf(z, low, high))


def test_even_points_follow_the_golden_ratio_and_its_kin():
    golden, plastic = (5**0.5 + 1) / 2, 1.324717957244746
    close(target.even_points(3, 1)[:, 0], (0.5 + np.arange(1, 4) / golden) % 1)
    close(target.even_points(2, 2)[1], (0.5 + 2 / plastic ** np.array([1, 2])) % 1)
    directions, quantiles = target.even_directions(40, 3)
    close(np.sort(quantiles), np.arange(0.5, 40) / 40)
    close(directions.T @ directions / 40, np.eye(3) / 3, atol=0.05)


def support_of(theta, periods=(0.0, 0.0), shots=100.0):
    """Two features that are the two parameters, with noises of 0.1 and 0.3; a third is zero."""
    axes = (np.linspace(1, 3, 40, endpoint=not periods[0]), np.linspace(-1, 0, 21))
    grid, cells = Grid(axes, periods), np.ones((1, 40 * 21))
    precision = cells[..., None] / [0.1, 0.3, 0.1]
    x, y = grid.points.T
    mean = np.c_[np.sin(np.pi * x), y, np.cos(np.pi * x)] if periods[0] else np.c_[x, y, 0 * x]
    moments = FeatureMoments(
        grid, mean[None], 0 * cells, precision, cells[..., None, None], 0 * cells, np.inf
    )
    observed = np.array([[theta]], float)
    means = RunMeans(moments, None, (), MeanShots(observed, np.full((1, 1), shots), None))
    p = np.tile([0.5, 0.5], (len(x), 1))
    calibration = jbpe.from_likelihood(
        grid.points, ["a", "b"], p, period=[each or None for each in periods]
    )
    return DrawnSupport.of(calibration, means, Known())


def test_a_drawn_region_is_the_gaussians_ellipse():
    support, widths = support_of([2.0, -0.5, 0]), np.array([0.01, 0.03])
    reach = stats.chi2(2).ppf(0.9) ** 0.5 * widths
    close(np.squeeze(support.projections(0.9)), np.c_[[2, -0.5] - reach, np.add([2, -0.5], reach)])
    for factor in (0.97, 1.03):
        assert support.covers(np.array([[2.0, -0.5]]) + factor * reach / 2**0.5, 0.9) == (
            factor < 1
        )
    swapped = support.keep([1, 0])
    assert swapped.covers(np.array([[-0.45, 2.0]]), 0.9) and not swapped.covers(
        np.array([[-0.5, 2.05]]), 0.9
    )
    alone = support.keep([1])
    close(alone.projections(0.9)[0][0], [stats.norm(-0.5, 0.03).interval(0.9)], atol=0.003)
    values, mass = alone.marginal(0)
    close(mass[0], stats.norm(-0.5, 0.03).pdf(values) * np.diff(values[:2]), rtol=0.02)
    cells = support.calibration.grid.points
    squares = (((cells - [2, -0.5]) / widths) ** 2).sum(axis=1)
    close(support.probability[0], special.softmax(-squares / 2), atol=1e-9)


def test_a_drawn_posterior_reaches_across_the_seam():
    support = support_of([np.sin(np.pi * 2.998), -0.5, np.cos(np.pi * 2.998)], (2.0, 0.0))
    mean, covariance = support.spread
    close(mean, [[2.998, -0.5]], atol=5e-4)
    close(np.diag(covariance[0]) ** 0.5, [0.01 / np.pi, 0.03], rtol=0.05)
    assert support.covers(np.array([[1.001, -0.5]]), 0.95) and support.warnings() == [[]]


@pytest.mark.parametrize(
    ("observed", "shots", "phrase"),
    [
        ([2, -0.05, 0], 100.0, None),
        ([2, -0.02, 0], 100.0, "edge"),
        ([2, -0.02, 0], 0.2, None),  # so broad that it reaches the ends whatever θ is
        ([2, -0.5, 0.039], 100.0, None),
        ([2, -0.5, 0.041], 100.0, "fit no θ"),  # χ² of three passes 16.3 once in a thousand
    ],
)
def test_the_warnings_of_a_drawn_posterior(observed, shots, phrase):
    (warnings,) = support_of(observed, shots=shots).warnings()
    assert [phrase in each for each in warnings] == [True] * bool(phrase)


def test_a_lower_peak_has_a_smaller_ellipse_and_overlapping_stretches_merge():
    support = support_of([2.0, -0.5, 0])
    shape = mixture([0.8, 0.199, 0.001], [[0.3, 0.5], [0.6, 0.5], [0.9, 0.5]])
    ((low, high),) = support._ellipsoids(support._all[0]._replace(shape=shape), 0.95)
    reach = stats.chi2(2).ppf(0.95) - 2 * np.log([1, 0.8 / 0.199])
    close((high - low) / 2, np.sqrt(np.outer(reach, np.diag(COVARIANCE))))
    assert drawn._merged(np.array([[4.0, 0, 1, 6], [5, 3, 2, 7]])) == [(0, 3), (4, 5), (6, 7)]
    assert drawn._merged(np.array([[0.0, 1, 2.5], [3, 2, 4]])) == [(0, 4)]


def test_stretches_of_a_region_join_across_the_seam():
    ring = Grid((np.arange(8.0),), (8.0,))
    run, cell = np.array([0, 0, 0, 0, 1, 1, 2]), np.array([0, 1, 4, 7, 0, 6, 7])
    pieces = regions.pieces_of(ring, run, cell, np.arange(1.0, 8))
    assert pieces.mass.tolist() == [3, 7, 5, 6, 7]
    assert regions.intervals(ring, pieces) == [
        *[[(3.5, 4.5), (6.5, 9.5)], [(-0.5, 0.5), (5.5, 6.5)], [(6.5, 7.5)]]
    ]
    region = np.array([[1, 0, 0, 0, 1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]], bool).ravel()
    for period, masses in ((0.0, [1, 5, 22]), (5.0, [6, 22])):
        grid = Grid((np.arange(3.0), np.arange(5.0)), (0.0, period))
        assert regions.piece_masses(grid, region, np.arange(1.0, 16) * region).tolist() == masses


def test_a_region_may_need_cells_far_below_the_peak_if_they_are_large():
    log, volume = np.array([[0.0, -25, -26], [-1, 0, -1]]), np.array([1e-12, 1, 1])
    found = regions.masks(sparse_posterior.from_dense(log, volume), 0.5, 3)
    assert found.tolist() == [[True, True, False], [False, True, False]]


@pytest.mark.parametrize("has_error", [False, True])
def test_the_coarse_pass_keeps_just_the_cells_that_the_whole_grid_does(rng, has_error):
    theta = np.linspace(0, 1, 1001)
    p = 0.5 + 0.4 * np.sin(30 * theta**2) * rng.uniform(0.98, 1, 1001)
    calibration = jbpe.from_likelihood(theta, ["a", "b"], np.c_[p, 1 - p])
    error = 1e-6 * 10 ** (3 * rng.random(21).repeat(48)[None, :1001]) * has_error
    if has_error:
        uncertainty = Uncertainty(error, np.stack([error] * 2, axis=1), error < 0)
        calibration = replace(calibration, uncertainty=uncertainty)
    tables = host_tables(calibration, lambda x: np.exp(-60 * x))
    counts = 1.0 * rng.multinomial(np.geomspace(10, 1e7, 40).astype(int), [0.3, 0.7])
    counts[::2] = counts[::2].sum(axis=1, keepdims=True) * [0.95, 0.05]  # beyond any θ
    tiling = sparse_posterior.tile(tables)
    found = sparse_posterior.from_counts(tiling, counts[:, None], tables.volume)
    log, weight = counts @ np.log([p, 1 - p]), 1 / (1 + counts.sum(axis=1)[:, None] * error)
    log = weight * (log - log.max(axis=1, keepdims=True)) + np.log(weight) / 2 - 60 * theta
    run, cell = np.nonzero(log > log.max(axis=1, keepdims=True) - sparse_posterior.NEGLIGIBLE)
    assert (found.run.tolist(), found.cell.tolist()) == (run.tolist(), cell.tolist())
    close(found.mass, special.softmax(log, axis=1)[run, cell], rtol=1e-6)


def test_a_blur_wraps_with_a_period_and_far_tails_keep_their_order():
    ring = Grid((np.arange(64) / 64,), (1.0,))
    assert blurring.extended(ring).shape == (64,)
    apart = (ring.points[:, 0] + 0.48) % 1 - 0.5
    log = stats.norm.logpdf(apart, 0, 0.03)[None]
    (found,) = blurring.blurred(log, ring, ring, np.full((1, 1, 1), 0.04**2))
    is_near = abs(apart) < 0.25
    close(
        np.exp(found - found.max())[is_near],
        np.exp((apart[1] ** 2 - apart[is_near] ** 2) / 0.005),
        1e-3,
    )
    close(np.diff(found[abs(apart) > 0.42]), np.diff(log[0, abs(apart) > 0.42]))


@pytest.mark.parametrize(
    ("mass", "narrow", "at_edge", "count"),
    [
        ([1, 4, 14, 39, 30, 10, 1, 1], False, False, 1),
        ([1, 4, 14, 41, 28, 10, 1, 1], True, False, 1),
        ([20, 39, 31, 4, 3, 1, 1, 1], False, True, 1),  # over half the peak, and 1.5 times the mean
        ([1, 1, 1, 3, 5, 31, 39, 19], False, False, 1),
        ([18, 14, 12, 12, 11, 11, 11, 11], False, False, 1),
        ([1, 30, 32, 0.1, 0.1, 35, 1, 1], False, False, 2),
    ],
)
def test_the_shape_of_a_posterior_on_a_line_and_on_a_map(mass, narrow, at_edge, count):
    line = jbpe.from_likelihood(np.arange(8), ["a", "b"], np.full((8, 2), 0.5))
    sparse = sparse_posterior.from_dense(np.log([mass]), line.grid.volume)
    inside = regions.highest_density(sparse, 0.94, 8)
    pieces = regions.pieces_of(
        line.grid, sparse.run[inside], sparse.cell[inside], sparse.mass[inside]
    )
    found = diagnostics.shape_of_lines(line, sparse, pieces)
    assert np.ravel(found[:3]).tolist() == [narrow, at_edge, count]
    points = np.indices((5, 8)).reshape(2, -1).T
    plane = jbpe.from_likelihood(points, ["a", "b"], np.full((40, 2), 0.5))
    sparse = sparse_posterior.from_dense(np.log([np.tile(mass, 5)]), plane.grid.volume)
    assert np.ravel(diagnostics.shape_of_maps(plane, sparse)[:3]).tolist() == [
        narrow,
        at_edge,
        count,
    ]


@pytest.mark.parametrize(
    ("shots", "error", "is_ridge"),
    [
        ((7000, 90), 0.0, True),
        ((7000, 110), 0.0, False),
        ((3000, 50), 0.0, False),
        ((10**6, 90), 2e-4, False),
    ],
)
def test_a_ridge_on_a_grid_is_open_along_one_direction_and_sharp_across(shots, error, is_ridge):
    """Each setting's coin has an information of 4 over the range of its own parameter."""
    x = np.indices((21, 21)).reshape(2, -1).T / 20
    coins = jbpe.from_likelihood(x * [3, 0.1], ["a", "b"], np.dstack([x, 1 - x]), ["x", "y"])
    errors = np.full((2, 441), error)
    coins = replace(coins, uncertainty=Uncertainty(errors, np.stack([errors] * 2, 1), errors < 0))
    assert diagnostics.on_ridge(coins, np.array(shots), 220) == is_ridge


@pytest.mark.parametrize(
    ("mean", "std", "pieces", "form"),
    [
        (1234.5, 0.03, [(1234.4, 1234.6)], ".7g"),
        (0.5, 0.4, [(0.1, 0.1002), (0.9, 0.95)], ".5g"),
        (7.0, 0.0, [(7.0, 7.0)], ".2g"),
        (1e30, 1.0, [(1e30, 1.1e30)], ".17g"),
    ],
)
def test_an_estimate_has_two_digits_of_its_narrowest_width(mean, std, pieces, form):
    assert report._digits(mean, std, pieces) == form


class Valley(NamedTuple):
    """Rosenbrock's, on which undamped steps overshoot. It counts the steps taken."""

    calls: list
    wraps: np.ndarray = FLAT_AXES

    def slope(self, runs, x):
        self.calls.append(len(x))
        u, v = 4 * x.T - 2
        residual = np.c_[30 * (v - u**2), 3 * (1 - u)]
        jacobian = 4 * np.array([[-60 * u, 30 + 0 * u], [-3 + 0 * u, 0 * u]]).transpose(2, 0, 1)
        downhill = -np.einsum("nij,ni->nj", jacobian, residual)
        return Slope((residual**2).sum(axis=1), downhill, jacobian.mT @ jacobian)


def test_damping_takes_a_climb_along_a_curved_valley():
    valley = Valley([])
    x, slope = peaks._climbed(valley, RUN, np.array([[[0.45, 0.75]]]), may_merge=False)
    close(x, [[0.75, 0.75]], atol=0.004)
    assert slope.squares < 1e-3 and len(valley.calls) > 4


def test_climbs_to_one_peak_merge_and_the_peak_is_counted_once(monkeypatch):
    one, slopes = Peaks([1], [[0.3, 0.6]]), []
    slope = Peaks.slope
    monkeypatch.setattr(
        Peaks, "slope", lambda *given: slopes.append(len(given[2])) or slope(*given)
    )
    assert peaks.find_peaks(one, RUN).weights.tolist() == [[1]] and slopes[:2] == [6, 1]
    slopes.clear()
    peaks.landed(one, RUN)
    assert slopes[:2] == [48, 48]


@pytest.mark.parametrize(("apart", "count"), [(0.9, 1), (1.1, 2)])
def test_peaks_within_a_sigma_are_one_and_the_higher_stays(monkeypatch, apart, count):
    centre, covariance = np.array([0.3, 0.6]), 1e-4 * np.eye(2)
    ends = np.array([centre + np.array([0.01 * apart, 0]), centre])
    one = Peaks([1], [centre], covariance)
    monkeypatch.setattr(peaks, "_starts", lambda *_: ends[None])
    monkeypatch.setattr(peaks, "_climbed", lambda *_, may_merge: (ends, one.slope(RUN, ends)))
    found = peaks.find_peaks(one, RUN)
    assert found.weights.shape == (1, count)
    close(found.centres[0, 0], centre)


def test_steps_wrap_around_a_period_and_stop_at_an_end():
    x = np.array([[1.25, 1.25], [-0.25, -0.25]])
    close(target.within_range(x, np.array([True, False])), [[0.25, 1], [0.75, 0]])
    close(target.within_range(x, FLAT_AXES), [[1, 1], [0, 0]])


def test_proposals_along_a_ridge_are_spread_evenly_over_the_draws():
    x = np.c_[np.linspace(0.2, 0.8, 3 * sampling.COMPONENTS), np.full(3 * sampling.COMPONENTS, 0.6)]
    found = sampling._along(Peaks([1], [[0.3, 0.6]]), RUN, x[None], np.ones((1, len(x))))
    close(found.centres[0], x[1::3])
    close(found.weights, 1 / sampling.COMPONENTS)


def test_a_drawn_posterior_stays_within_the_range():
    support = support_of([2.995, -0.5, 0])
    assert support.covers(np.array([[2.999, -0.5]]), 0.9)
    assert not support.covers(np.array([[3.002, -0.5]]), 0.9)
    assert support.projections(0.9)[0][0][0][1] == 3 and not support.ambiguous
    nearest = np.linalg.norm(support.calibration.grid.points - [3, -0.5], axis=1).argmin()
    assert np.flatnonzero(support_of([2.98, -0.5, 0], shots=1e6).region(0.9)).tolist() == [nearest]


def test_the_marginal_of_a_kept_parameter_is_in_its_own_units_and_samples_follow_it(rng):
    support = support_of([2.0, -0.5, 0])
    first = support.keep([0])
    values, mass = first.marginal(0)
    assert len(values) == drawn.MARGINAL_VALUES and len(support.marginal(0)[0]) == 40
    close([mass.sum(), mass[0] @ (values - 2) ** 2], [1, 1e-4], rtol=0.03)
    samples = support.sample(600, rng)[0]
    close(samples.std(axis=0), [0.01, 0.03], rtol=0.1)
    assert len(np.unique(samples[:, 0])) > 450


def test_a_kept_parameter_peaks_at_its_heavier_mode_and_a_ridge_is_ambiguous():
    first = support_of([2.0, -0.5, 0]).keep([0])
    shape = mixture([0.2, 0.8], [[0.3, 0.5], [0.6, 0.5]])
    draws = first._all[0]._replace(shape=shape)
    assert first._summarise(draws).mode[0, 0] == 0.6
    for change in ({"peaks": np.array([2])}, {"ridge": np.array([True])}):
        support = support_of([2.0, -0.5, 0])
        vars(support)["_summary"] = support._summary._replace(**change)
        assert support.ambiguous and len(support.warnings()[0]) == 1


def test_a_region_across_the_seam_is_one_stretch():
    support = support_of([np.sin(np.pi * 2.999), -0.5, np.cos(np.pi * 2.999)], (2.0, 0.0))
    width = 0.01 / np.pi
    for each, sigmas in ((support, 2.146), (support.keep([0]), 1.645)):
        ((low, high),) = each.projections(0.9)[0][0]
        close([low, high], 2.999 + sigmas * width * np.array([-1, 1]), atol=0.2 * width)
    close(target.shortest(np.array([[0.8, 0.8]]), np.array([True, False])), [[-0.2, 0.8]])


def test_runs_of_several_supports_keep_their_order():
    first, second = support_of([1.5, -0.5, 0]), support_of([2.5, -0.5, 0])
    both = MixedSupport(first.calibration, (first, second), np.array([1, 0]))
    close(both.take(np.array([1, 0])).spread[0][:, 0], [1.5, 2.5], atol=1e-3)
    assert isinstance(both.take(np.array([0])), DrawnSupport) and not both.is_on_grid


@pytest.mark.parametrize(("mean", "mode"), [([0.41, 0.9], [0.41, 0.9]), ([0.41, 1.1], [0.4, 1.0])])
def test_a_quadratics_mode_is_its_mean_unless_that_lies_beyond_an_end(mean, mode):
    found = quadratic.Quadratics(
        np.array([[0.4, 1.0]]), np.zeros(1), np.array([mean]), 9 * COVARIANCE[None]
    )
    close(found.draws(RUN, FLAT_AXES, 64).mode, [mode])
    ring = found.draws(RUN, np.array([False, True]), 64)
    close(ring.mode, np.array([mean]) % 1)
    close(ring.shape.covariances[0, 0], 9 * COVARIANCE)


def test_each_run_is_judged_gaussian_by_itself():
    class Three(Peaks):
        def log_density(self, runs, x):
            is_cut = (runs[:, None] == 2) & (x[..., 0] > 0.52)
            return np.where(is_cut, -np.inf, super().log_density(runs, x))

    wide = np.diag([1e-4, 1.1 * quadratic.WIDEST**2])
    start = Mixture(
        np.ones((3, 1)), np.full((3, 1, 2), 0.5), np.array([[COVARIANCE], [wide], [COVARIANCE]])
    )
    _, is_gaussian = quadratic.fit_quadratics(Three([1], [[0.5, 0.5]]), np.arange(3), start)
    assert is_gaussian.tolist() == [True, False, False]
    broad = Peaks([1], [[0.5, 0.5]], np.diag([1e-4, 0.9 * quadratic.WIDEST**2]))
    assert quadratic.fit_quadratics(broad, RUN, mixture([1], broad.centres, broad.covariance))[1]


class ByRun(NamedTuple):
    """Each run has its own target."""

    targets: list
    wraps: np.ndarray = FLAT_AXES

    def log_density(self, runs, x):
        x = np.broadcast_to(x, (len(runs), *x.shape[1:]))
        return np.array(
            [self.targets[run].log_density(RUN, each[None])[0] for run, each in zip(runs, x)]
        )

    def rough(self, runs, x):
        return self.log_density(runs, x[None])

    def slope(self, runs, x):
        each = [self.targets[run].slope(RUN, point[None]) for run, point in zip(runs, x)]
        return Slope(*map(np.concatenate, zip(*each)))


def test_runs_of_one_peak_and_of_two_are_each_drawn_once_with_their_own_peaks():
    centres = [[0.3, 0.6], [0.7, 0.35]]
    runs = ByRun(
        [Peaks([1.0], centres[:1]), Peaks([0.7, 0.3], centres), Peaks([0.995, 0.005], centres)]
    )
    blocks = list(sampling.draw(runs, np.arange(3)))
    assert [draws.runs.tolist() for draws in blocks] == [[0], [1, 2]]
    assert blocks[1].peaks.tolist() == [2, 1]  # half a percent is no second peak
    close(blocks[0].effective, sampling.DRAWS)


def test_a_run_whose_proposal_is_poor_does_not_hold_the_others_back():
    truth = Peaks([1.0], [[0.5, 0.5]])
    start = Mixture(
        np.ones((2, 1)), np.full((2, 1, 2), 0.5), np.array([[5 * COVARIANCE], [COVARIANCE]])
    )
    blocks = sampling._weighed_until_enough(truth, np.arange(2), start)
    assert [(draws.runs.tolist(), draws.weights.shape[1]) for draws in blocks] == [
        ([1], 256),
        ([0], 512),
    ]


def test_opposite_draws_make_the_mean_exact_and_the_rest_cover_the_range():
    truth = Peaks([1.0], [[0.5, 0.5]])
    (x,), *_ = sampling.weighed(truth, RUN, mixture([1], truth.centres), 256)
    close(x[:240].mean(axis=0), 0.5)
    close(x[240:], target.even_points(16, 2))
    radii = (truncated.standard_normal(400, 3) ** 2).sum(axis=1)
    assert stats.kstest(radii, stats.chi2(3).cdf).statistic < 0.03


def test_a_line_is_probed_for_the_peaks_of_the_run_that_has_most():
    class Line:
        def rough(self, runs, x):
            assert x.min() == 0 and x.max() == 1
            waves = np.cos(np.pi * np.outer([1, 4], x[:, 0])) - x[:, 0] / 1e3
            return np.where(x[:, 0] > 0.7, -np.inf, waves)

    starts = peaks._starts_on_a_line(Line(), np.arange(2))[..., 0]
    close([starts[0, 0], *starts[1, :2]], [0, 0, 0.5], atol=1e-3)


def test_a_climb_that_cannot_catch_up_is_given_up():
    truth = Peaks([1, np.exp(-peaks.HOPELESS)], [[0.3, 0.6], [0.7, 0.35]])
    starts = np.array([[[0.3, 0.6], [0.701, 0.35], [0.45, 0.6]]])
    x, _ = peaks._climbed(truth, RUN, starts, may_merge=False)
    close(x, [[0.3, 0.6], [0.701, 0.35], [0.3, 0.6]], atol=4e-4)
    pressing = Slope(np.zeros(2), np.array([[-0.5, 0.5], [0.5, -0.5]]), np.zeros((2, 2, 2)))
    held = peaks._held(np.array([[0.0, 1], [0, 1]]), pressing, FLAT_AXES)
    assert held.tolist() == [[True, True], [False, False]]


def test_only_stretches_at_both_ends_of_a_ring_are_joined():
    ring = Grid((np.arange(8.0),), (8.0,))
    pieces = regions.pieces_of(ring, np.zeros(2, int), np.array([2, 7]), np.ones(2))
    assert pieces.first.tolist() == [2, 7]
    whole = regions.pieces_of(ring, np.zeros(8, int), np.arange(8), np.ones(8))
    assert whole.mass.tolist() == [8]
    grid, region = Grid((np.arange(2.0), np.arange(5.0)), (0.0, 5.0)), np.arange(10) == 4
    assert regions.piece_masses(grid, region, 1.0 * region).tolist() == [1]


@pytest.mark.parametrize(
    ("outcomes", "shots", "is_ridge"),
    [(2, [1, 0], True), (3, [1, 0], False), (2, [1, 1], False), (2, [0, 0], False)],
)
def test_one_coin_leaves_a_ridge_of_two_parameters_however_few_its_shots(outcomes, shots, is_ridge):
    x = np.indices((3, 3)).reshape(2, -1).T
    flat = jbpe.from_likelihood(
        x, range(outcomes), np.full((9, 2, outcomes), 1 / outcomes), ["x", "y"]
    )
    assert diagnostics.on_ridge(flat, np.array(shots), 4) == is_ridge


@pytest.mark.parametrize(
    ("period", "first", "at_edge"), [(None, 3.1, True), (None, 2.9, False), (9, 9.0, False)]
)
def test_an_edge_is_that_of_the_scanned_stretch_and_a_ring_has_none(period, first, at_edge):
    """Over four cells, the first is 1.5 times the mean once it is 3 to the others' 5."""
    line = jbpe.from_likelihood(np.arange(8), ["a", "b"], np.full((8, 2), 0.5), period=period)
    line = replace(line, scanned=np.arange(8) > 3)
    log = np.r_[np.full(4, -np.inf), np.log([first, 3, 1, 1])]
    sparse = sparse_posterior.from_dense(log[None], np.ones(8))
    pieces = regions.pieces_of(line.grid, sparse.run, sparse.cell, sparse.mass)
    assert diagnostics.shape_of_lines(line, sparse, pieces).at_edge == at_edge


@pytest.mark.parametrize("error", [None, 1e-3])
def test_the_coarse_pass_visits_few_tiles_beyond_those_that_it_keeps(monkeypatch, error):
    theta = np.linspace(0.01, 0.99, 2048)
    coin = jbpe.from_likelihood(theta, ["a", "b"], np.c_[theta, 1 - theta])
    tables = host_tables(coin, lambda x: np.exp(-3000 * (x - 0.3) ** 2))
    tables = tables._replace(error=error and error * (1 + theta[None]))
    visited, nonzero, tiling = [], np.nonzero, sparse_posterior.tile(tables)
    assert tiling.log_prior.size == 2048
    monkeypatch.setattr(
        np, "nonzero", lambda wanted: visited.append(wanted.sum()) or nonzero(wanted)
    )
    found = sparse_posterior.from_counts(tiling, np.array([[[3300.0, 6700]]]), tables.volume)
    assert visited[0] <= len(np.unique(found.cell // sparse_posterior.TILE)) + 2


def test_the_tile_of_the_maximum_is_visited_however_the_prior_slights_it():
    theta = np.linspace(0.01, 0.99, 8 * sparse_posterior.TILE + 1)
    up = 0.5 - 0.4 * abs(theta - 0.5)  # its peak is the first cell of a tile
    coin = jbpe.from_likelihood(theta, ["a", "b"], np.c_[up, 1 - up])
    tables = host_tables(coin, lambda x: np.where(abs(x - 0.5) < 0.3, 1e-100, 1))
    tables = tables._replace(error=1e-3 * (1 + 9 * theta[None]))
    counts = np.array([[[4000.0, 0]]])
    found = sparse_posterior.from_counts(sparse_posterior.tile(tables), counts, tables.volume)
    log, weight = 4000 * np.log(up / 0.5), 1 / (1 + 4000 * tables.error[0])
    dense = weight * log + np.log(weight) / 2 + tables.log_prior
    close(found.log, (dense - dense.max())[found.cell], atol=1e-9)


def test_a_region_holds_its_level_where_most_mass_lies_far_below_the_peak():
    size, depth = 4000, regions.UNSEEN_IN_REGIONS + 1
    log = np.r_[0, np.full(size, -depth) - np.arange(size) / size]
    volume = np.r_[1, np.full(size, 0.1 * np.exp(depth) / size)]
    sparse = sparse_posterior.from_dense(log[None], volume)
    inside = regions.highest_density(sparse, 0.97, size + 1)
    assert 0.97 <= sparse.mass[inside].sum() < 0.9701
