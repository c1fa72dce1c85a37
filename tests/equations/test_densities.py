"""What each likelihood says beside its density: moments, information, distances and losses."""

from dataclasses import replace

import numpy as np
import pytest
from builders import identity_features
from scipy import integrate, special, stats

import jbpe
from jbpe.core.arrays import shared_fields
from jbpe.data.readings import Form
from jbpe.model import detector, link, student
from jbpe.model.censored import LEAST_KEPT, Censored, Censoring
from jbpe.model.detected import LEAST_VARIANCE, Detected
from jbpe.model.detector import NO_RAIL, Detector, Intervals
from jbpe.model.features import Expansion, FeatureMap
from jbpe.model.kernel import Kernel
from jbpe.model.letters import LetterShares
from jbpe.model.likelihoods import Batch, Categorical, Cells, Classified, QuasiLikelihood, Student
from jbpe.model.model import Model, log_likelihood
from jbpe.model.poisson import Rates
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.spline import Marginal, SplineCurves
from jbpe.model.student_noise import StudentNoise, correlation_spline
from jbpe.model.surface import RARE
from jbpe.model.tilted import ExponentialFamily, Tilted

X = np.linspace(0, 1, 201)
P = np.array([0.1 + 0.3 * X, 0.6 - 0.5 * X**2, 0.3 - 0.3 * X + 0.5 * X**2])
CENTRES = np.array([[0.0, 1.0], [2.0, -1.0], [3.0, 4.0]])
close = np.testing.assert_allclose


def slopes(table):
    return np.gradient(table, X, axis=1)[None]


def spline(mean, variance):
    return SplineCurves.through([X], Marginal(np.atleast_2d(mean), np.atleast_2d(variance + 0 * X)))


def flat_surface(mean, noise, error, features=None):
    kernel, size = Kernel(np.ones(1), 5.0, np.zeros(1, bool)), len(mean)
    constant = np.r_[mean, np.log(noise), np.log(error)]
    weights = np.zeros((1, 3 * size))
    return SparseGaussianProcess(kernel, np.zeros((1, 1)), weights, constant, features, 9.0, 1.0)


def single_rail(low=-NO_RAIL, high=NO_RAIL, step=0.0):
    return Detector(*np.array([[low], [high], [step], [0.1]]))


@pytest.fixture
def correlated():
    """Three features, of which the first two are correlated."""
    mean = np.array([2 * X, np.sin(3 * X), 1 - X])
    scale = np.array([0.3 + X / 5, 0.5 + 0 * X, 1 + X])
    correlation = np.array([[1 + 0 * X, 0.6 * X], [0.6 * X, 1 + 0 * X]])
    return Student(
        identity_features(3), mean, scale, correlation, 5.0, (-2.0, 3.0), 8.0, 0.1 + 0 * X, 20.0
    )


def test_counted_outcomes_have_bernoullis_moments_and_the_cross_entropy():
    table = Categorical(np.log(P))
    close(table.moments(), stats.bernoulli(P).stats())
    divergence = special.rel_entr(P[:, [30]], P).sum(axis=0)
    close(table.expected(np.array([30]))[0], -stats.entropy(P[:, 30]) - divergence)


def test_near_cells_are_their_fisher_information_apart(correlated):
    fisher = (slopes(P)[0] ** 2 / P).sum(axis=0)
    close(Categorical(np.log(P)).squared_distances(2), fisher[1:-1] * 0.01**2, rtol=1e-3)
    of_mean, of_scale = (slopes(x)[0] / correlated.scale for x in correlated.moments())
    fisher = (of_mean**2 + (of_scale / correlated.scale) ** 2 / 2).sum(axis=0)
    close(correlated.squared_distances(2), fisher[1:-1] * 0.01**2, rtol=1e-3)


def test_a_readings_distance_is_mahalanobis_and_its_loss_is_capped(correlated):
    z, cell = np.array([[1.0, 0.2, 2.0], [9.0, 1.0, 0.0]]), np.array([150, 40])
    expected = []
    for reading, at in zip(z, cell):
        matrix = np.eye(3)
        matrix[:2, :2] = correlated.correlation[..., at]
        white = (reading - correlated.mean[:, at]) / correlated.scale[:, at]
        expected.append(white @ np.linalg.solve(matrix, white))
    close(correlated.distances(z, np.array([0.2, 0.05]), cell), np.multiply(expected, [0.25, 4]))
    excess, variance = correlated.excess_loss(z, None, cell)
    close(excess, 4 * np.log1p(np.array([expected[0], 20]) / 5) - 2)
    close(variance, 3)


def test_a_very_precise_reading_counts_as_several_of_half_the_scale(correlated):
    z = np.array([[1.0, 0.9, 0.4]])
    found, weight = correlated.weighted(z, np.array([0.1 / 12**0.5]))
    sharper = replace(correlated, scale=correlated.scale / 2)
    loss = sharper.weighted(z, None)[0] + sharper.half_log_determinant
    close(found + correlated.half_log_determinant, 3 * loss)
    close(weight, 12)


def test_a_reading_is_familiar_up_to_its_reach_and_the_gaps_between_landmarks():
    x = np.linspace(0, 1, 601)  # every fifth mean is a landmark, and the means are 0.1 apart
    density = Student(
        identity_features(1), 120 * x[None], 2 + 0 * x[None], np.ones((1, 1, 601)), 5, (0, 1), 8
    )
    beyond = np.array([[8.39], [8.41]])
    assert density.is_familiar(120 + 2 * beyond).tolist() == [True, False]


def test_the_quasi_likelihood_sums_runs_and_has_the_information_of_bits():
    quasi = QuasiLikelihood(
        identity_features(3), P, (P * (1 - P)) ** 0.5, np.ones((1, 1, 201)), 9, (0, 1), 8
    )
    bits, repeats = np.array([[1.0, 0, 1], [0, 0, 1], [1, 1, 0]]), np.array([2.0, 1, 3])
    found = quasi.summed(Batch(bits, np.array([0, 0, 1]), repeats, None), 2)
    close(found, [[2, 1, 0], [0, 0, 3]] @ np.c_[quasi.weighted(bits, None)[0], np.ones(3)])
    close(quasi.fisher(slopes)[:, 0, 0], (slopes(P)[0] ** 2 / (P * (1 - P))).sum(axis=0))
    assert quasi.expected(np.array([70])).argmax() == 70


def test_cells_report_the_moments_of_their_centres():
    reported = Cells(identity_features(2), CENTRES, np.log(P), 3.0).reported()
    covariance = np.cov(CENTRES.T, aweights=P[:, 60], bias=True)
    scale = np.sqrt(np.diag(covariance))
    close(reported.mean[:, 60], P[:, 60] @ CENTRES)
    close(reported.scale[:, 60], scale)
    close(reported.correlation[..., 60], covariance / np.outer(scale, scale), atol=1e-3)


def test_cells_sum_runs_and_know_the_spread_of_their_loss():
    cells = Cells(identity_features(2), CENTRES, np.log(P), 3.0)
    z = CENTRES[[2, 0, 2]] + 0.1
    found = cells.summed(Batch(z, np.array([0, 1, 1]), np.array([1.0, 2, 3]), None), 2)
    close(found, [[0, 0, 1], [2, 0, 3]] @ np.c_[np.log(P), np.ones(3)])
    excess, variance = cells.excess_loss(z[:1], None, np.array([60]))
    close(excess, -stats.entropy(P[:, 60]) - np.log(P[2, 60]))
    close(variance, np.cov(np.log(P[:, 60]), aweights=P[:, 60], bias=True))


def test_a_classifiers_likelihood_is_its_posterior_over_its_prior(rng):
    first, second, bias = rng.normal(size=(2, 5)), rng.normal(size=(5, 4)), rng.normal(size=5)
    network = FeatureMap(Expansion(), np.array([0.5, -1]), (first, second), (bias, np.ones(4)))
    prior, z = np.array([0.1, 0.2, 0.3, 0.4]), rng.normal(size=(3, 2))
    density = Classified(identity_features(2), CENTRES, np.log(P[:, :4]), network, np.log(prior))
    logits = np.maximum((z - [0.5, -1]) @ first + bias, 0) @ second
    close(np.exp(density.log_prob(z)), special.softmax(logits, axis=1) / prior)
    assert not network.is_linear and network.size == 4


@pytest.fixture
def clipping():
    """Its mean rises through a rail at 2."""
    tails = (1e5, (0.0, 1.0), 8.0, 0.1 + 0 * X)
    tables = (4 * X[None], 0.5 + 0 * X[None], np.ones((1, 1, 201)))
    return Censored(identity_features(1), *tables, *tails, detector=single_rail(high=2.0))


def test_behind_a_rail_a_stated_error_widens_a_reading_or_repeats_it(clipping):
    log, weight = clipping.weighted(np.array([[1.2], [2.0]]), np.array([0.2, 0.05]))
    close(log[0], stats.norm.logpdf(1.2, 4 * X, 1.0), atol=1e-3)
    close(log[1], 4 * stats.norm.logsf(2, 4 * X, 0.5), rtol=1e-3, atol=1e-3)
    close(weight, [0.25, 4])


def test_equal_readings_behind_a_rail_are_summed_as_often_as_they_came(clipping):
    z, repeats = np.array([[2.0], [1.0], [2.0], [2.0]]), np.array([1.0, 2, 3, 1])
    found = clipping.summed(Batch(z, np.array([0, 0, 0, 1]), repeats, None), 2)
    close(found, [[4, 2], [1, 0]] @ np.c_[clipping.log_prob(z[:2]), np.ones(2)])


def test_a_censored_gaussian_has_its_textbook_information(clipping):
    z = (2 - 4 * X) / 0.5
    density, below = stats.norm.pdf(z), stats.norm.cdf(z)
    share = below - z * density + density**2 / stats.norm.sf(z)
    close(clipping.fisher(slopes)[:, 0, 0], share * (4 / 0.5) ** 2, atol=0.1)
    assert (clipping.is_on_rails() == (4 * X > 3)).all()
    mirrored = replace(clipping, mean=-clipping.mean, detector=single_rail(low=-2.0))
    assert (mirrored.is_on_rails() == clipping.is_on_rails()).all()
    close(clipping.reported().scale[0, 0], 0.5 * 1.01**0.5, rtol=3e-3)


def test_beyond_a_rail_nothing_is_gained_and_a_coarse_code_is_familiar(clipping):
    assert clipping.information_gain(np.eye(201)[[120, 190]].mean(axis=0)) == pytest.approx(0)
    coded = replace(clipping, detector=single_rail(high=2.0, step=6.0))
    assert coded.is_familiar(np.array([[-23.0], [-25.0]])).tolist() == [True, False]


@pytest.mark.parametrize("nu", [3.0, 30.0])
def test_normal_scores_are_students_quantiles(nu):
    t = np.array([-2.5, 0.3, 1.4])
    found = detector.normal_score(t, nu)
    close(found, stats.norm.ppf(stats.t.cdf(t, nu)), rtol=0.06 / nu)
    close(detector.student_score(found, nu), t)


def test_an_exact_reading_has_students_density_and_a_signal_its_nearest_code():
    z = np.array([0.3, -4.0])
    found = detector.log_probability(Intervals(z, z), np.full(2, 0.2), np.array(1.3), 4.0)
    close(found, stats.t(4, 0.2, 1.3).logpdf(z))
    close(single_rail(-1.0, 9.0, 0.5).reported(np.c_[[0.84, 0.86, -3]]), np.c_[[0.6, 1.1, -1]])


def test_a_gaussian_between_two_rails_has_the_moments_of_quadrature():
    signal = flat_surface([0.4], [0.3], [0.06])
    mean, noise, error = (x.item() for x in Detected(signal, single_rail(-0.5, 0.7))(X[:1, None]))
    gaussian = stats.norm(0.4, 0.6)
    first, second = (gaussian.expect(lambda x, n=n: np.clip(x, -0.5, 0.7) ** n) for n in (1, 2))
    floor = LEAST_VARIANCE * 0.36 * (gaussian.cdf(-0.5) + gaussian.sf(0.7))
    close([mean, noise + error, noise / error], [first, second - first**2 + floor, 5], rtol=1e-6)


def test_repeats_keep_the_bias_of_rounding_and_average_the_rest_away():
    codes = np.arange(-3, 4) * 1.5

    def squared_bias(x):
        chances = np.diff(stats.norm.cdf(np.r_[codes, 6] - 0.75, x, 0.3))
        return (chances @ codes - x) ** 2 / 1.5

    bias = integrate.quad(squared_bias, -0.75, 0.75)[0]
    rounded = Detected(flat_surface([0.4], [0.09], [0.01]), single_rail(step=1.5))
    _, noise, error = (x.item() for x in rounded(X[:1, None]))
    close([noise, error], [0.09 + 1.5**2 / 12 - bias, 0.01 + bias], rtol=1e-6)


def noise_of(log_variance, size=1, **options):
    pairs = correlation_spline([X], np.zeros((size * (size - 1) // 2, 201)), size)
    shared = options.pop("shared", np.zeros(size))
    return StudentNoise(
        identity_features(size), log_variance, pairs, 9.0, (0, 1), 8.0, shared, **options
    )


@pytest.mark.parametrize(("step", "kept"), [(0.0, 1.0), (0.6, 0.25 / 0.28), (6.0, LEAST_KEPT)])
def test_a_code_passes_on_its_share_of_the_curves_error(step, kept):
    noise = noise_of(spline(np.log(0.25) + 0 * X, 0.0), readings=10**6)
    limits = single_rail(step=step)
    behind = Censoring(**shared_fields(noise, StudentNoise), detector=limits, shape_error=0.02)
    errors = behind.errors(Marginal(X[None], 0.01 + 0 * X[None]), [X])
    of_shape = 0.02 * min(step, 1) ** 4  # a step of 2σ or more leaves only the codes' shares
    close(errors.overall / errors.dispersion, (0.04 + of_shape) * kept)


def test_the_error_of_the_noises_shape_counts_as_far_as_readings_are_on_a_rail():
    noise = noise_of(spline(np.log(0.25) + 0 * X, 0.0), readings=10**6)
    limits = single_rail(low=0.6)
    behind = Censoring(**shared_fields(noise, StudentNoise), detector=limits, shape_error=0.02)
    scale = behind.at(Marginal(X[None], 0 * X[None]), X[:, None]).scale[0]
    on_rail, passed = stats.norm.cdf(0.6, X, 0.5), stats.norm.sf(0.6 - 0.5, X, 0.5)
    close(scale**2, 0.25 * (1 + 0.02 * on_rail * passed), rtol=1e-6)


def test_the_errors_of_mean_and_noise_count_by_their_information():
    noise = noise_of(spline(3 * X, 0.08), readings=10**6, shared=np.array([0.2]))
    curves = Marginal(2 * np.exp(1.5 * X[None]), 0.1 * np.exp(3 * X[None]))
    of_mean, of_noise = 9 / 13.5, 4.5 / 13.5  # μ'² / σ² and ½ (log σ²)'², over their sum
    errors = noise.errors(curves, [X])
    widened = 1 + 0.1 * of_mean
    close(errors.overall[1:-1], (0.3 * of_mean + 0.04 * of_noise) / widened, rtol=1e-3)
    close(errors.dispersion[1:-1], (1 - 0.2 * of_mean) / widened, rtol=1e-3)
    close(errors.fisher[0, 1:-1], 13.5 / widened, rtol=1e-3)
    jittering = replace(noise, along_curve=(0.7, 0.2)).errors(curves, [X])
    close(jittering.dispersion[1:-1] / errors.dispersion[1:-1], 0.7 + 0.2 * 9, rtol=1e-3)


@pytest.mark.parametrize(
    ("size", "readings", "share"), [(1, 11, 0.8), (1, 3, 0.5), (1, 2, 0.5), (1, 1, 1), (2, 11, 1)]
)
def test_students_tails_do_not_repeat_the_error_of_the_scale(size, readings, share):
    """A Student of ν = n - 1 has ν / (ν - 2) times the variance of its scale."""
    ones = np.ones((size, 201))
    noise = noise_of(SplineCurves.through([X], Marginal(0 * ones, ones)), size, readings=readings)
    close(noise.at(Marginal(ones, 3 * ones), X[:, None]).scale ** 2, 1 + 3 * share)


def test_a_letters_own_error_widens_its_bound():
    letters = LetterShares(Expansion(2), np.array([[0.2, 0.5], [0.1, 0.0]]), np.full(2, 1e-4))
    shots, none = np.full((1, 1), 400.0), np.zeros((1, 1))
    found = letters.chance(np.array([[0.4, 0.5]]), shots, none + 1, none).item()
    close(found, 4 * np.exp(-(0.1**2) / 2 / (0.22 / 400 + 1e-4 + 0.1 / 1200)))
    assert letters.chance(np.array([[0.3, 0.5]]), shots, none + 1, none).item() == 1


def test_a_rate_is_no_surer_than_its_error_where_the_curve_dips_below_zero():
    inner = flat_surface([-0.3, -0.3, 2.0], np.ones(3), [1e-4, 9.0, 9.0], identity_features(3))
    density = Rates(inner, np.array([3.0, 5.0, 1.0])).at(X[:1, None])
    close(density.mean[:, 0], [0.01, RARE * 5, 2], rtol=1e-6)
    close(density.scale**2, density.mean)
    assert density.is_familiar(np.array([[0, 1, 90.0], [1, -1, 1]])).tolist() == [True, False]
    assert not np.any(density.excess_loss(np.ones((2, 3)), None, np.zeros(2, int)))


def test_a_surface_of_counts_is_normalised_and_errs_by_a_share_of_each_probability():
    surface = flat_surface([0.6, 0.2, -0.01], np.ones(3), [0.006, 0.004, 0.001])
    table, errors = surface.on_grid([X])
    close(np.exp(table.log_probability[:, 9]), [0.75, 0.25, 0], atol=1e-8)
    close(errors.by_outcome[:2, 9], np.array([0.01, 0.02]) / (1 + RARE))
    close(errors.dispersion, 1)


def test_a_surface_of_readings_has_a_gaussians_loss_and_reaches_eight_scales_beyond_it():
    density = flat_surface(np.ones(4), np.ones(4), np.ones(4), identity_features(4)).at(X[:1, None])
    close(density.usual_loss, [-stats.chi2(4).mean() / 2, stats.chi2(4).var() / 4])
    close(density.reach, 8 + 2)


def test_a_family_of_two_scores_matches_both_means_and_shares_their_errors():
    base, scores = np.array([0.2, 0.5, 0.3]), CENTRES * 3
    p = np.array([0.5, 0.1, 0.4])
    covariance = np.cov(scores.T, aweights=p, bias=True)
    inner = flat_surface(p @ scores, np.ones(2), [0.02, 0.3])
    found = Tilted(inner, ExponentialFamily(base, scores))(X[:1, None])
    close(found.mean[0], p, atol=1e-4)
    close(found.error[0], np.mean([0.02, 0.3] / np.diag(covariance)) * p, rtol=1e-3)


def test_a_lone_count_of_a_rare_outcome_stands_for_four_sigma_at_most():
    softness, now = link.start(np.array([[0.3]]), 0.7, np.array([[1e-3, 1e-3, 0.0]]))
    observed, shots = np.array([[0.1, 0.1, 0.0]]), np.array([[10.0, 5000, 1]])
    values, precision = link.linearise(now, softness, observed, shots)
    sigmas = (values - now.mean) * np.sqrt(precision)
    close(sigmas[0, :2], [link.LARGEST_RESIDUAL, 0.099 / np.sqrt(0.001 * 0.999 / 5000)])
    close(link.probability(now.mean, softness)[0][0, 2], link.START_MARGIN * 0.21)


def test_an_outlier_is_drawn_in_to_eight_usual_steps_from_the_running_median():
    z = np.c_[np.arange(20.0), np.resize([0.0, 1, -1], 20)]
    z[9] = [500, -500]
    rows = student.Rows(X[:20, None], np.arange(20), np.ones((1, 1)))
    trimmed = student.winsorised(rows, z)
    assert np.flatnonzero((trimmed != z).any(axis=1)).tolist() == [9]
    assert trimmed[9].tolist() == [10 + 8 * 0.5, -1 - 8 * 1]  # half of the steps 1 and 2
    scattered = student.Rows(np.c_[X[:20], X[:20]], np.arange(20), np.ones((1, 1)))
    assert (student.winsorised(scattered, z) == z).all()


def test_a_large_scan_is_cut_off_half_its_range_beyond_its_ends():
    z = np.linspace(2, 6, 30_000)[:, None]
    z[[1, 2]] = [[-50], [50]]
    rows = student.Rows(X[:, None], np.arange(30_000) % 201, np.ones((1, 1)))
    close(student.winsorised(rows, z)[1:3, 0], [4 - 0.99 * 4, 4 + 0.99 * 4], atol=2e-3)


def test_the_first_variance_weighs_readings_by_their_stated_errors():
    rows = student.Rows(X[:2, None], np.array([0, 0, 1]), np.c_[[1.0, 4, 2]])
    z = np.c_[[1.0, 5, 6]]
    variance, floor = student.first_variance(rows, z, np.array([[2.0, 3]]))
    close(variance, (1 + 9 / 4 + 9 / 2) / 3)
    close(floor, z.var() * student.LEAST_NOISE**2)
    close(rows.effective_shots, [1.25, 0.5])
    squares = student.squared_residuals(rows, z, np.zeros((1, 2)), np.zeros(1), 9.0)
    close(squares[:, 0], 2 * np.array([1, 25 / 4, 18]))  # a warp takes half the freedom at most


def test_one_noise_for_all_theta_leaves_the_true_noise_to_the_dispersion():
    noise = noise_of(spline(X, 0.3), readings=10**6, uniform=np.full((1, 1), 2.0))
    curves = Marginal(3 * X[None], 0 * X[None])
    close(noise.at(curves, X[:, None]).scale ** 2, 2)
    errors = noise.errors(curves, [X])
    close(errors.dispersion, np.exp(X) / 2)
    close(errors.overall, 1e-6)
    close(errors.fisher[0], 9 / 2)


def test_a_reading_without_an_error_is_as_noisy_as_the_scans_rms():
    noise = noise_of(spline(0 * X, 0.0), readings=10**6, stated_error=(0.2, 0.5))
    density = noise.at(Marginal(X[None], 0 * X[None]), X[:, None])
    close(density.scale, 2.5)
    close(density.effective_shots(np.array([0.25]), 1), 4)


def test_an_outcome_that_was_never_seen_stays_impossible_in_its_family():
    base, scores = np.array([0.25, 0.0, 0.75]), np.c_[[-1.0, 0.0, 2.0]]
    tilted = Tilted(flat_surface([1.25], [1.0], [0.1]), ExponentialFamily(base, scores))
    assert tilted.seen.tolist() == [True, False, True]
    close(tilted(X[:1, None]).mean[0], base, atol=1e-9)


def test_a_signal_is_clipped_only_where_all_its_parts_are(clipping):
    two = replace(clipping, mean=np.array([4 * X, 0 * X]), scale=np.full((2, 201), 0.5))
    assert not two.is_on_rails().any()
    batch = Batch(np.full((2, 1), 1.2), np.zeros(2, int), np.ones(2), np.array([0.2, 0.1]))
    close(
        clipping.summed(batch, 1)[0, :-1], clipping.weighted(batch.z, batch.errors)[0].sum(axis=0)
    )


def test_each_code_of_a_rounded_part_has_the_mass_of_its_own_interval(clipping):
    coded = replace(clipping, detector=single_rail(step=1.0))
    values, p = (x[:, 0, 60] for x in coded._bins)
    for code in (0.1, 1.1, 2.1):
        expected = np.diff(stats.norm.cdf([code - 0.5, code + 0.5], 1.2, 0.5))
        close(p[np.isclose(values, code)].sum(), expected, atol=1e-4)


def test_a_rail_above_passes_what_the_same_rail_below_does():
    noise = noise_of(spline(np.log(0.25) + 0 * X, 0.0), readings=10**6)

    def scale(mean, **rail):
        fields = shared_fields(noise, StudentNoise)
        behind = Censoring(**fields, detector=single_rail(**rail), shape_error=0.02)
        return behind.at(Marginal(mean[None], 0.1 + 0 * X[None]), X[:, None]).scale

    close(scale(X, high=0.6), scale(-X, low=-0.6))


def test_one_repeated_reading_in_each_run_counts_as_often():
    cells = Cells(identity_features(2), CENTRES, np.log(P), 3.0)
    found = cells.summed(Batch(CENTRES[:2], np.arange(2), np.array([1.0, 2]), None), 2)
    close(found[:, :-1], np.log(P[:2]) * np.c_[[1, 2]])
    in_cells = replace(identity_features(2), cells=CENTRES)
    assert in_cells(CENTRES[[2, 0]] + 0.1).tolist() == [[0, 0, 1], [1, 0, 0]]
    surface = flat_surface([0.2, 0.3, 0.5], np.ones(3), np.ones(3), in_cells)
    close(np.exp(surface.at(X[:1, None]).log_prob(CENTRES))[:, 0], [0.2, 0.3, 0.5])


def test_a_students_expected_loss_is_that_of_its_cross_entropy(correlated):
    def gaussian(cell):
        matrix = np.eye(3)
        matrix[:2, :2] = correlated.correlation[..., cell]
        scale = correlated.scale[:, cell]
        return correlated.mean[:, cell], matrix * np.outer(scale, scale)

    (mean, covariance), (other, wider) = gaussian(40), gaussian(170)
    second = covariance + np.outer(mean - other, mean - other)
    expected = -(np.trace(np.linalg.solve(wider, second)) + np.linalg.slogdet(wider)[1]) / 2
    close(correlated.expected(np.array([40]))[0, 170], expected)


def test_a_students_information_counts_its_scale_and_its_tails():
    scale = np.exp(X)[None]
    density = Student(
        identity_features(1), 3 * X[None], scale, np.ones((1, 1, 201)), 5.0, (0.0, 1.0), 8.0
    )
    close(density.fisher(slopes)[:, 0, 0], (9 / scale[0] ** 2 + 2) * 6 / 8)
    excess, _ = density.excess_loss(density.mean[:, :1], None, np.zeros(1, int))
    assert excess == 0


def test_a_surface_of_three_parts_reaches_beyond_their_usual_distance():
    close(
        flat_surface(np.ones(3), np.ones(3), np.ones(3), identity_features(3))
        .at(X[:1, None])
        .reach,
        8 + 3**0.5,
    )
    close(Expansion(pooling=3)(np.ones((1, 4))), [[3, 1]])


def test_a_family_reaches_a_mean_far_from_its_base_in_few_steps():
    k = np.arange(201.0)
    family = ExponentialFamily(stats.binom.pmf(k, 200, 0.5), k[:, None] - 100)
    close(family.with_mean(np.c_[[-80.0, 60]]).mean[:, 0], [-80, 60], atol=0.01)
    assert np.isfinite(family._member(np.c_[[-40.0, 40]]).mean).all()


def test_a_model_reads_each_reading_at_its_setting_and_with_its_error():
    first = replace(flat_surface([1.0], [0.2], [0.05], identity_features(1)), stated_error=0.5)
    second = replace(first, constant=first.constant + np.array([3, 0, 0]))
    model = Model(np.zeros(1), np.ones(1), np.zeros(1, bool), (first, second), None, Form(()))
    readings, errors = np.array([1.2, 3.7]), np.array([0.5, 1.0])
    each = [
        f.at(X[:1, None]).log_prob(readings[[i], None], errors[[i]])
        for i, f in enumerate((first, second))
    ]
    close(log_likelihood(model, 0.3, readings, settings=[0, 1], errors=errors), np.sum(each))
    for given in ({}, {"settings": [0, 2]}, {"settings": 0, "errors": np.ones(3)}):
        with pytest.raises(jbpe.InputError, match="must be"):
            log_likelihood(model, 0.3, readings, **given)
    unstated = replace(model, responses=(first, replace(second, stated_error=None)))
    with pytest.raises(jbpe.InputError, match="leave out the errors"):
        log_likelihood(unstated, 0.3, readings, settings=0, errors=0.5)


def test_a_table_is_impossible_once_any_parameter_is_out_of_range():
    theta = np.indices((3, 3)).reshape(2, -1).T
    model = jbpe.from_likelihood(theta, [0, 1], np.full((9, 2), 0.5)).model
    assert (
        log_likelihood(model, [1, 2.1], [1, 1]) == -np.inf < log_likelihood(model, [1, 2], [1, 1])
    )
