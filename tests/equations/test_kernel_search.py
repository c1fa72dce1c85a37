"""The choices on the kernel: families of outcomes, features, outliers, jitter and dispersion."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from builders import groups_at, identity_features, task_of
from scipy import optimize, special, stats

import jbpe
from jbpe.calibration import offer
from jbpe.calibration.kernel import (
    association,
    candidate,
    counts,
    curves,
    features,
    jitter,
    observed,
    outliers,
    photons,
    planes,
    search,
    setting,
)
from jbpe.calibration.kernel.noise import smooth_variance
from jbpe.calibration.kernel.student import StudentReadings
from jbpe.model.bases import Prior
from jbpe.model.features import Expansion
from jbpe.model.fitting import Working
from jbpe.model.kernel import Kernel
from jbpe.model.regression import UNKNOWN, Curves, Problem

KERNEL = Kernel(np.array([0.5, 1.1]), 5.0, np.zeros(2, bool))
POINTS = np.random.default_rng(1).random((150, 2))
BASIS = search.basis_of(KERNEL, POINTS, 1e3, np.random.default_rng(2))
CURVES = np.c_[np.sin(3 * POINTS[:, 0]), POINTS[:, 1] ** 2, POINTS[:, 0] * POINTS[:, 1]]
close = np.testing.assert_allclose
groups = partial(groups_at, POINTS)


def test_a_step_of_the_association_model_is_newtons_unless_it_leaps(rng):
    outcomes = np.c_[np.log([0.2, 0.3, 0.4, 0.1]), [-1.0, 0, 0.5, 2]]
    counted, now = np.array([[12.0, 30, 45, 20]]), np.array([[4.5, 0.3]])
    design = np.c_[np.ones(4), outcomes[:, 1]]

    def gradient(x):
        return (counted[0] - np.exp(outcomes[:, 0] + design @ x)) @ design - [0, 0.01 * x[1]]

    newton = -np.linalg.solve(optimize.approx_fprime(now[0], gradient, 1e-7), gradient(now[0]))
    close(association._newton_step(counted, now, outcomes)[0], newton, rtol=1e-5)
    far = np.array([[-1.0, 0.0]])  # each cell expects less than one count
    after = association._expected(far + association._newton_step(counted, far, outcomes), outcomes)
    close(after.max(), np.exp(association.LONGEST_STEP))


def test_a_familys_scores_are_white_within_a_point_and_sorted_by_their_spread(rng):
    scores = rng.normal(size=(7, 2))
    p = special.softmax(rng.normal(0, [0.6, 0.2], (40, 2)) @ scores.T, axis=1)
    family = association.exponential_family(np.c_[np.zeros(40), 1e5 * p])
    white = family.scores[1:]
    within = np.mean([np.cov(white.T, aweights=each, bias=True) for each in p], axis=0)
    close(within, np.eye(2), atol=1e-3)
    between = np.cov((p @ white).T)
    assert abs(between[0, 1]) < 1e-4 and between[0, 0] > between[1, 1]
    central = np.linalg.norm(p @ white - (p @ white).mean(axis=0), axis=1).argmin()
    close(family.base, np.r_[0, p[central]], atol=1e-4)
    assert association.exponential_family(9.0 * p) is None
    assert association.exponential_family(1e5 * p[:, :3]) is None  # two scores would fit anything


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_residuals_are_noise_below_the_edge_of_a_random_matrix(factor):
    signs = np.outer(np.resize([1, -1], 36), np.resize([1, -1], 4))
    size = factor * association.NOISE_EDGE * (6 + 2) / 12  # the pattern's singular value is 12
    counted = 900 + 30 * size * signs
    assert association._is_noise(counted, np.full((36, 4), 900.0)) == (factor < 1)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_principal_components_are_the_covariances_eigenvectors(rng, shape):
    values = rng.normal(5, 1, shape)
    values[:, 0] = values[:, 1] + values[:, 2]
    variances, axes = features.principal(values)
    assert len(variances) == 3 and (np.diff(variances) < 0).all()
    close(axes * variances @ axes.T, np.cov(values.T, bias=True), atol=1e-12)
    close(axes.T @ axes, np.eye(3), atol=1e-12)
    assert features.components(np.ones(shape)).tolist() == [[0]] * shape[0]


def test_the_noise_of_parts_is_that_of_one_shot_with_its_point_left_out(rng, monkeypatch):
    monkeypatch.setattr(features, "CURVES_AT_ONCE", 2)
    weight = rng.uniform(1, 9, 300)
    rows = groups(
        rng.normal(np.repeat(CURVES, 2, 0), np.outer(weight**-0.5, [0.1, 1, 3])), 2, weight
    )
    close(features.noise(rows, BASIS), [0.1, 1, 3], rtol=0.1)
    constant = rows._replace(values=np.c_[rows.values, np.full(300, 1e9)])
    leading = features.leading(constant, Expansion()).values
    close(leading.var(axis=0), np.linalg.eigvalsh(np.corrcoef(rows.values.T))[::-1])


def test_many_parts_are_cut_to_those_above_the_edge_of_noise(rng):
    signals = np.c_[CURVES, CURVES[:, :2] ** 3, np.cos(5 * POINTS)]
    for count, kept in ((1, 4), (7, 7)):  # never fewer than two more than the parameters
        mixing = np.linalg.qr(rng.normal(size=(50, count)))[0].T
        values = rng.normal(
            np.linalg.qr(signals - signals.mean(axis=0))[0][:, :count] @ mixing, 0.015
        )
        assert features.whitened(groups(values), Expansion(), BASIS).size == kept


def test_a_lattice_bounds_the_kernels_length_by_its_step(rng):
    points = np.indices((5, 20)).reshape(2, -1).T / [4, 19]
    values = rng.normal(rng.normal(size=(30, 5)).repeat(20, axis=1) + points[:, 1], 0.01)
    start = Kernel(np.array([0.02, 0.5]), 5.0, np.array([False, False]))
    found, _ = search.best_kernel(Problem(points, values, np.ones(100)), start, 30, rng)
    assert 0.25 <= found.lengths[0] < 1 < found.lengths[1]
    close(search.first_kernel(np.array([True, False])).lengths, [0.2, 0.8])


def test_a_plane_that_is_left_out_is_predicted_as_by_a_dense_fit_without_it(rng):
    points = np.indices((6, 4)).reshape(2, -1).T / [5, 3]
    assert [plane.tolist() for plane in planes._inner_planes(points)] == [
        list(range(level, 24, 4)) for level in (1, 2)
    ]
    basis, precision = search.basis_of(KERNEL, points, 1e8, rng), rng.uniform(1, 2, 24)
    values = rng.normal(np.sin(points @ [2, 1]) + 0.5 * np.resize([0, 1, -1, 0], 24), 0.01)
    fit = Curves(Problem(points, values[None], precision, 1.0), Prior.of(basis))
    excess, expected = [], []
    for plane in planes._inner_planes(points):
        noise = 1 / precision[plane]
        without = np.linalg.inv(
            np.linalg.inv(fit.covariance(points[plane])[0]) - np.diag(1 / noise)
        )
        residual = fit.residuals[0, plane] + without @ (fit.residuals[0, plane] / noise)
        variance = noise + np.diag(without)
        excess.append((20**2 * residual**2 / variance - 1).sum())
        expected.append((np.diag(without) / variance).sum())
    fit.problem = fit.problem._replace(values=fit.fitted.mean + 20 * fit.residuals)
    clear = sum(excess) - abs(np.diff(excess)) / 2**0.5
    close(planes.understatement(fit), 1 + clear / sum(expected), rtol=1e-5)


def test_curves_whose_weights_are_alike_share_a_factorisation(rng):
    wiggle = np.resize([1.0, -1.0], 150)
    precision = np.exp(np.outer([0, 0, 0, 0.3, 0.4, 2], wiggle))
    working = Working(rng.normal(size=(6, 150)), precision * np.c_[1:7])

    def members(most_apart):
        fit = curves.KernelCurves.fit(BASIS, POINTS, working, UNKNOWN, most_apart)
        return [part.members.tolist() for part in fit.parts]

    assert members(6) == [[0, 1, 2, 3, 4], [5]] and members(0) == [[0, 1, 2, 3, 4, 5]]
    close(
        curves.KernelCurves.fit(BASIS, POINTS, working, UNKNOWN, 1).precision[5], 6 * precision[5]
    )


def test_one_wild_square_hardly_raises_the_noise_and_cannot_vouch_for_itself():
    squares = np.full((1, 150), 2.0)
    squares[0, 7] = 1e6
    found = smooth_variance(squares, POINTS, np.ones(150), BASIS)
    close(np.median(found), 2 * (149 + 64) / 150, rtol=0.1)
    assert found[0, 7] < 4


@pytest.mark.unannotated
@pytest.mark.parametrize(("nu", "used"), [(2.0, 6), (12.0, 12), (200.0, 30)])
def test_a_suspect_is_confirmed_by_an_f_test(nu, used):
    class Surface:
        size = 2

        def __call__(self, points):
            return np.ones((2, 2)), np.full((2, 2), 0.8), np.full((2, 2), 0.3)

    Surface.nu = nu
    miss = np.sqrt(stats.f(2, used).isf(0.005 / 50) * (0.8 / 4 + 0.3)) * np.c_[[0.99, 1.01]]
    left_out = groups_at(POINTS[:2], 1 + miss * [1, -1], weight=4.0)
    assert outliers.confirmed(Surface(), left_out, 50).tolist() == [False, True]


def test_a_suspect_stands_out_from_the_median_point_by_its_own_weight():
    weight = np.resize([1.0, 9.0, 4.0], 150)
    border = np.sqrt(stats.f(1, 30).isf(0.005 / 150)) / stats.norm.ppf(0.75)
    white = np.random.default_rng(0).choice([-1.0, 1.0], 150)
    white[[30, 31]] = 0.85 * border, 1.15 * border
    problem = Problem(POINTS, white[None] / weight**0.5, weight, UNKNOWN)
    assert np.flatnonzero(outliers.suspects(problem, BASIS)).tolist() == [31]


@pytest.mark.unannotated
def test_a_jitter_maximises_students_likelihood_of_the_left_out_residuals(rng, monkeypatch):
    slopes, variance = rng.normal(size=(300, 1, 3)), rng.uniform(0.5, 2, (3, 300))
    residual = rng.normal(0, 0.7 * variance.T**0.5) + rng.normal(0, 1.5, (300, 1)) * slopes[:, 0]
    residual /= np.sqrt(rng.chisquare(8, (300, 1)) / 8)
    fit = SimpleNamespace(
        points=np.zeros((300, 1)),
        leverage=np.zeros(300),
        curves=SimpleNamespace(left_out_residual=residual.T),
        left_out_variance=variance,
        surface=SimpleNamespace(slopes=lambda _: slopes, nu=10.0),
    )

    def loss(x):
        size, factor, nu = np.exp(x)
        shape = factor * variance.T[..., None] * np.eye(3) + size * slopes.mT @ slopes
        squares = (residual * np.linalg.solve(shape, residual[..., None])[..., 0]).sum(axis=1)
        log = stats.f(3, nu).logpdf(squares / 3) - np.log(squares) / 2
        return -(log - np.linalg.slogdet(shape)[1] / 2).mean()

    monkeypatch.setattr(jitter, "RAISES", [1.0])
    found = jitter.jitter_of([fit])
    close([*found.variances, *found[1:]], np.exp(optimize.minimize(loss, [0, 0, 2]).x), rtol=0.01)
    fit.leverage = np.full(300, 0.41)
    assert jitter.jitter_of([fit]) is None


@pytest.mark.parametrize(("missed", "raised"), [(7, 1.0), (8, 2**0.5)])
def test_a_jitter_is_raised_once_coverage_is_a_standard_error_short(missed, raised):
    """100 points of two parameters; the regions are those of Fisher's F with 4 + 5 - 2 degrees."""
    information, variances = np.diag([4.0, 10.0]), np.array([2.0, 0.9])
    border = 2 * stats.f(2, 7).ppf(0.95) * (4 + 3) / 7 * (0.25 + 2)
    error = np.outer(np.sqrt(border * np.where(np.arange(100) < missed, 1.3, 0.98)), [1, 0])
    gram = np.zeros((100, 3, 3))
    gram[:, 1:, 1:], gram[:, 1:, 0] = information, error @ information
    gram[:, 0, 0] = 3 + 4 * error[:, 0] ** 2
    close(jitter._covering(gram, variances, 4.0, np.full(100, 5)), raised * variances)


@pytest.mark.parametrize(("size", "found"), [(0.83, 1.0), (0.8, 0.8), (1.1, 1.0), (1.2, 1.2)])
def test_photons_are_poissons_unless_their_dispersion_is_clearly_another(size, found):
    """Pearson's squares are 0 and 2 x size, so their mean has an error of size / √300."""
    spread = np.sqrt(size * 30 / 4) * np.tile([1.0, -1, 0, 0], 75)[:, None]
    rows = groups(30 + spread, 2, 4.0)
    close(photons._dispersion(rows, BASIS), [found, 0], atol=1e-9)


def test_the_flicker_is_the_largest_within_half_a_nat_of_the_likeliest(rng):
    rate = np.repeat(10 + 300 * CURVES[:, :1] ** 2, 2, axis=0)
    rows = groups(rng.normal(rate, np.sqrt((1.5 * rate + 0.04 * rate**2) / 2)), 2, 2.0)
    _, flicker = photons._dispersion(rows, BASIS)
    fitted = np.repeat(curves.KernelCurves.through(BASIS, rows.problem()).fitted.mean[0], 2)
    fitted = np.maximum(fitted, 0.02 * rows.values.mean())
    pearson = 2 * rows.deviations[:, 0] ** 2 / fitted

    def profile(ratio):
        shape = 1 + ratio * 2 * fitted
        size = np.mean(pearson / shape)
        return stats.norm.logpdf(pearson**0.5, 0, np.sqrt(size * shape)).sum(), size

    ratios = photons.FLICKERS / (2 * fitted.mean())
    log, sizes = np.transpose([profile(ratio) for ratio in ratios])
    best = np.flatnonzero(log > log.max() - 0.5)[-1]
    assert best > log.argmax()
    close(flicker, sizes[best] * ratios[best])


def test_photons_in_words():
    found = photons.PhotonCounts(identity_features(1), 3.04, 0.1).in_words
    assert found == "; Poisson noise, with 3 times its variance, and a flicker"
    assert photons.PhotonCounts(identity_features(1), 1.0, 0.0).in_words == "; Poisson noise"


@pytest.mark.parametrize(
    ("change", "may"),
    [
        ({}, True),
        ({"values": np.arange(8.0) + 0.5}, False),
        ({"values": np.arange(8.0) + 0.5, "exposure": 2.0}, True),
        ({"values": np.arange(8) - 1}, False),
        ({"values": np.eye(8, 4)}, False),  # bits
        ({"errors": 1.0}, False),
        ({"monitor": np.ones(8)}, False),
        ({"theta": np.arange(8) % 5}, False),
    ],
)
def test_which_readings_may_be_photons(change, may):
    scan = jbpe.Readings(**{"theta": np.arange(8), "values": np.arange(8)} | change)
    assert photons.may_count_photons(task_of(scan)) == may


@pytest.mark.parametrize(("shots", "is_strained"), [(100.0, True), (400.0, False)])
def test_counts_need_a_link_where_an_outcome_is_seldom_expected(shots, is_strained):
    p = 0.01 + 0.5 * CURVES[:, 1]
    rows, free = groups(np.c_[p, 1 - p, 0 * p], weight=shots), counts.FreeCounts()
    assert free.is_strained(rows, free.fit(rows, BASIS)) == is_strained


def test_the_scatter_of_counts_is_what_left_out_residuals_exceed_their_variance_by(rng):
    p = rng.normal(0.3 + 0.4 * CURVES[:, :1], 0.1)
    fit = counts.fit_means(groups(p, weight=200.0), BASIS, lambda m: 0.2 + 0 * m)
    close(np.mean(fit.curves.left_out_residual**2 / fit.left_out_variance), 1)
    close(fit.precision, 200 / 0.2)
    close(fit.surface.residual_dof * fit.degrees_of_freedom, 3 * 150)


def test_fitted_features_flatter_their_noise_by_the_parts_that_they_have(rng, monkeypatch):
    monkeypatch.setattr(
        "jbpe.calibration.kernel.student.tails_about_curves", lambda *_: (200.0, 1.0)
    )
    monkeypatch.setattr(
        "jbpe.calibration.kernel.student.smooth_variance",
        lambda squares, *_: squares.mean(axis=1, keepdims=True) + 0 * squares,
    )
    values = rng.normal(np.outer(POINTS[:, 0], np.ones(20)), 0.1)
    fit = StudentReadings(identity_features(20)).fit(groups(values), BASIS)
    _, _, leverage = fitted = fit.curves.fitted
    unbiased = np.mean((values.T - fitted.mean) ** 2 / (1 - leverage))
    dof = 150 - leverage.sum(axis=1).max()
    close(fit.noise.mean() * fit.averaged, unbiased * dof / (dof - 19), rtol=2e-3)
    close(fit.precision / fit.curves.precision, np.tile(fit.row_weight * 222 / 220, (20, 1)))


def test_a_parameter_that_is_a_sum_of_others_is_refused_by_their_names(rng):
    theta = rng.random((30, 3)) * [1, 1e3, 1]
    copied = np.c_[theta, 5 + 200 * theta[:, 0] - theta[:, 1]]
    with pytest.raises(jbpe.InputError, match="d only copies a, b, so"):
        candidate.require_independent(jbpe.Readings(copied, theta, name=tuple("abcd")))
    assert [candidate.fewest_points(n) for n in (1, 2, 6)] == [6, 12, 56]


@pytest.mark.parametrize(
    ("points", "parameters", "parts", "suits"),
    [(12, 2, 6, True), (11, 2, 2, False), (12, 2, 7, False), (80, 2, 33, False), (20, 3, 40, True)],
)
def test_the_kernel_needs_points_enough_for_its_parameters_and_parts(
    rng, points, parameters, parts, suits
):
    scan = jbpe.Readings(rng.random((points, parameters)), rng.normal(size=(points, parts)))
    assert offer._suits_kernel(task_of(scan)) == suits
    if parameters == 2:
        slanted = scan.replace(scan.theta @ [[1, 1], [0, 0.2]])
        assert not offer._suits_kernel(task_of(slanted))
        assert not offer._suits_kernel(
            replace(task_of(scan), data=scan.changed(values=rng.integers(0, 2, (points, 4))))
        )


def test_a_familys_scores_are_centred_on_its_base_and_white_within_a_point():
    expected = 500 * stats.binom.pmf(np.arange(6), 5, np.linspace(0.2, 0.6, 9)[:, None])
    family = association._standardised(expected, np.c_[3.0 + np.arange(6)], np.ones(6, bool))
    close(family.base, stats.binom.pmf(np.arange(6), 5, 0.4))
    close(family.base @ family.scores, 0, atol=1e-12)
    up = np.linspace(0.2, 0.6, 9)
    close(abs(np.diff(family.scores[:, 0])), np.mean(5 * up * (1 - up)) ** -0.5)


def test_the_first_scores_are_those_of_correspondence_analysis(rng, monkeypatch):
    monkeypatch.setattr(association, "SWEEPS", 0)
    counted = rng.uniform(1, 9, (8, 1)) * rng.uniform(1, 50, (8, 4)) * [1, 2, 5, 20]
    expected, scores = association._fit(counted, 1)
    close(expected, stats.contingency.expected_freq(counted))
    share = counted.sum(axis=0) / counted.sum()
    averaged = (counted / counted.sum(axis=0)).T @ (counted / counted.sum(axis=1)[:, None]) @ scores
    close(averaged / scores, np.mean(averaged / scores))  # reciprocal averaging keeps them
    close([share @ scores, share @ scores**2], [[0], [1]], atol=1e-12)
    assert (
        association.exponential_family(1e3 * stats.binom.pmf(range(3), 2, POINTS[:20, :1])) is None
    )


def test_off_a_lattice_the_error_is_probed_a_part_of_a_step_inwards(rng):
    points = np.indices((9, 7)).reshape(2, -1).T / [8, 6]
    basis = search.basis_of(replace(KERNEL, lengths=np.full(2, 0.2)), points, 1e6, rng)
    working = Working(rng.normal(size=(1, 63)), np.full((1, 63), 0.04))
    fit = curves.KernelCurves.fit(basis, points, working)
    vars(fit)["fitted"] = fit.fitted._replace(variance=fit.fitted.variance / 50)
    ((_, unit, plain),) = fit.parts
    inwards = points + np.where(points < 0.5, 0.3, -0.3) / [8, 6]
    ratio = stats.gmean(unit**2 * plain(inwards).variance / fit.left_out_error, axis=1)
    assert ratio > 1
    close(fit.error_off_lattice, ratio * planes.understatement(plain) * fit.left_out_error)


def test_logarithms_of_variances_are_followed_to_a_twentieth():
    found = curves.log_variances(BASIS, POINTS, np.exp(3 + CURVES.T))
    close(found.precision, 400)
    close(found.fitted.mean, 3 + CURVES.T, atol=0.06)
    rows = groups(CURVES)
    assert observed.affordable(rows, BASIS) == int(4e9 / 150 / len(BASIS.centres) ** 2)


def test_a_few_wild_rows_do_not_shape_the_noise_of_features(rng):
    mixing = np.array([[1, 0.9, 0], [0, 0.3, 0], [0, 0, 1]]) * [0.01, 1, 100]
    noise = 0.02 * rng.normal(size=(600, 3)) @ mixing
    values = np.repeat(CURVES, 4, axis=0) @ mixing + noise
    values[[5, 300]] += 0.4 * mixing[2]
    mapping = features.whitened(groups(values, 4), Expansion(), BASIS)
    close(np.cov((noise @ mapping.weights[0]).T), np.eye(3), atol=0.25)
    close(mapping(values).mean(axis=0), 0, atol=1e-9)
    close(features.leading(groups(values + 9, 4), Expansion()).values.mean(axis=0), 0, atol=1e-9)


def test_a_residual_is_a_reading_less_the_fit_without_its_point(rng):
    rows = groups(rng.normal(CURVES, 0.1), weight=4.0)
    left_out = curves.KernelCurves.through(BASIS, rows.problem()).left_out_residual
    close(features.residuals(rows, BASIS), 2 * left_out.T)


def test_a_kernel_fit_has_the_freedom_of_its_most_detailed_curve_and_tails_to_match(rng):
    p = 0.3 + 0.4 * CURVES[:, :1]
    rows = groups(rng.normal(np.c_[p, 0.5 + 0 * p], 0.002), weight=1e5)
    fit = counts.FreeCounts().fit(rows, BASIS)
    close(fit.leverage, fit.curves.fitted.leverage[0])
    assert fit.surface.nu == fit.surface.residual_dof < fit.nu
    error = (fit.curves.error_off_lattice + fit.shared) / (1 - fit.curves.fitted.mean)
    close(np.median(fit.surface(POINTS).error.T / error, axis=1), 1, rtol=0.05)


def test_a_probability_keeps_a_share_of_its_usual_distance_from_zero_and_one():
    p = (2 * CURVES[:, 0] - 0.7).clip(0, 1)
    fit = counts.FreeCounts().fit(groups(np.c_[p, 1 - p], weight=50.0), BASIS)
    usual = np.c_[[p.mean(), 1 - p.mean()]]
    held = fit.curves.fitted.mean.clip(counts.RARE * usual, 1 - counts.RARE * (1 - usual))
    close(fit.error_factor, 1 / (1 - held))
    assert (held != fit.curves.fitted.mean).any()
    free = counts.FreeCounts()
    assert [free.can_show_outliers(groups(CURVES, weight=n)) for n in (1.0, 99.0)] == [False, True]
    searched = free.searched(groups(np.c_[p, 1 - p]), BASIS).values
    close(np.linalg.norm(searched, axis=0), 1)  # the roots of frequencies lie on a sphere


def test_binomial_outcomes_follow_their_mean_on_the_kernel(rng):
    p = 0.3 + 0.4 * CURVES[:, :1]
    rows = groups(rng.multinomial(400, stats.binom.pmf(range(6), 5, p)) / 400, weight=400.0)
    task = task_of(jbpe.CalibrationData(POINTS, range(6), 400 * rows.values.round(9) // 1))
    found = setting.by_kind_of_data(task, 0, rows, BASIS)
    assert isinstance(found, counts.TiltedCounts)
    fit = found.fit(rows, BASIS)
    close(fit.features(rows.values), rows.values @ found.family.scores)
    close(fit.response(fit.surface)(POINTS).mean @ np.arange(6), 5 * p[:, 0], atol=0.1)


def test_photons_are_counted_in_units_of_their_dispersion(rng):
    rate = 20 + 100 * CURVES[:, :2] * [1, 50]
    scan = jbpe.Readings(POINTS, 4 * rng.poisson(rate * 3 / 4), exposure=3.0)
    task = task_of(scan)
    rows = setting._rows(task, np.arange(150))
    found = photons.photon_counts(task, 0, rows, BASIS)
    close(found.dispersion, 4, rtol=0.2)
    close(found.values(rows.values), 3 * rows.values / found.dispersion)
    searched = found.searched(rows, BASIS).values
    close((searched**2).sum(axis=0), (rows.means**2 / rows.values.mean(axis=0)).sum(axis=1))


def test_a_flicker_acts_on_each_reading_of_a_point_by_itself():
    rate = np.repeat(50 + 100 * CURVES[:, :1], 2, axis=0)
    fit = photons.PhotonCounts(identity_features(1), 1.0, 0.01).fit(groups(rate, 2, 3.0), BASIS)
    close(fit.precision[0], 2 / (rate[::2, 0] / 3 + 0.01 * rate[::2, 0] ** 2), rtol=0.02)


def test_a_dead_point_is_no_dispersion_of_bright_photons(rng):
    counted = 1.0 * rng.poisson(2000, (450, 1))
    counted[7] = 0
    assert photons._dispersion(groups(counted, 3), BASIS)[0] < 3


def test_repeats_weigh_in_their_points_mean_by_students_weights_and_their_errors(rng):
    weight = np.resize([1.0, 4.0, 9.0], 450)
    values = rng.normal(np.repeat(CURVES[:, :1], 3, axis=0), 0.1 / weight[:, None] ** 0.5)
    values[4] += 1.0
    rows = groups(values, 3, weight)
    fit = StudentReadings(identity_features(1)).fit(rows, BASIS)
    relative = fit.row_weight / weight
    assert relative[4] < 0.1 and np.median(relative) == pytest.approx(1, abs=0.15)
    close(np.median(fit.noise) * fit.averaged, 0.01, rtol=0.2)
    efficiency = (fit.nu + 1) / (fit.nu + 3)
    share = np.bincount(rows.group, fit.row_weight) / 14
    close(fit.precision, fit.curves.precision * share / efficiency)


@pytest.mark.parametrize(
    ("size", "skewed", "is_strained"), [(2, True, True), (2, False, False), (3, True, False)]
)
@pytest.mark.unannotated
def test_cells_are_tried_for_few_features_whose_noise_is_far_from_gaussian(
    rng, size, skewed, is_strained
):
    mean, spread = 5 * CURVES.T[:size], np.exp(2 * CURVES.T[:size])
    noise = rng.exponential(size=(600, size)) - 1 if skewed else rng.normal(size=(600, size))
    rows = groups(np.repeat(mean.T, 4, axis=0) + np.repeat(spread.T, 4, axis=0) * noise, 4)
    fit = SimpleNamespace(
        curves=SimpleNamespace(fitted=SimpleNamespace(mean=mean)), noise=spread**2
    )
    found = StudentReadings(identity_features(size)).is_strained(rows, fit)
    assert found == is_strained


@pytest.mark.parametrize("bad_points", [True, False])
def test_only_a_confirmed_suspect_stays_out_of_a_settings_fit(rng, monkeypatch, bad_points):
    values = rng.normal(CURVES[:60, 0], 0.01) + 0.5 * (np.arange(60) == 7)
    task = task_of(jbpe.Readings(POINTS[:60], values), bad_points=bad_points)
    points = task.frame.to_unit(task.data.points)
    planted, seen = task.history.point[[7, 30]], []
    monkeypatch.setattr(outliers, "suspects", lambda *_: np.isin(np.arange(60), planted))

    def observed_of(task, index, rows, basis):
        seen.append(len(rows.points))
        return StudentReadings(identity_features(1))

    found, bad = setting.learn_setting(task, 0, observed_of)
    close(bad, points[planted[: 1 * bad_points]])
    assert len(found.rows.points) == 60 - bad_points and seen == [60, 58][: 1 + bad_points]


def test_curves_of_one_factorisation_keep_one_precision_and_a_factor_each(rng):
    task = task_of(jbpe.Readings(POINTS, rng.normal(CURVES, [0.01, 0.1, 1])))
    rows = setting._rows(task, np.arange(150))
    found = setting.KernelSetting(
        task, 0, np.arange(150), rows, StudentReadings(identity_features(3)), BASIS
    )
    scan, fit = found.surface.scan, found.fit
    assert scan.precision.shape == (1, 150)
    close(scan.factor[:, None] / scan.precision, fit.curves.noise_factor[:, None] / fit.precision)


@pytest.mark.parametrize(("levels", "expanded"), [(2, 0), (3, 3)])
def test_letters_beyond_bits_get_an_indicator_each(rng, levels, expanded):
    letters = rng.integers(0, levels, (150, 5))
    found = setting._expansion(task_of(jbpe.Readings(POINTS, letters)), groups(1.0 * letters))
    assert found.levels == expanded


@pytest.mark.parametrize("ratio", [1e-3, 1e2, 1e6])
def test_centres_leave_out_a_fiftieth_of_the_noise_and_never_much(rng, ratio):
    at_points = search.basis_of(KERNEL, POINTS, ratio, rng)(POINTS)
    left_over = 1 - (at_points**2).sum(axis=1)
    assert 0.2 < left_over.max() / min(0.02 / ratio, 1e-3) <= 1


@pytest.mark.unannotated
def test_the_kernels_notes_follow_its_worst_setting():
    def of(leverage, is_strained, allowance):
        fit = SimpleNamespace(leverage=np.full(3, leverage))
        seen = SimpleNamespace(is_strained=lambda *_: is_strained, allowance=allowance)
        return SimpleNamespace(fit=fit, observed=seen, rows=None)

    easy, hard = of(0.69, False, 0.0), of(0.71, True, 1.0)
    for settings in ([easy], [easy, hard]):
        found = candidate.GaussianProcess(None, settings, [])
        assert (
            found.is_barely_sampled == found.is_strained == found.allowance == (len(settings) == 2)
        )


def test_a_jitter_is_passed_on_in_the_units_of_theta(rng, monkeypatch):
    found = jitter.Jitter(np.array([0.01, 0.04]), 1.0, 9.0)
    monkeypatch.setattr(candidate, "jitter_of", lambda _: found)
    theta = np.indices((6, 5)).reshape(2, -1).T * [1, 10]
    scan = jbpe.Readings(theta, rng.normal(theta, 0.1))
    calibration = candidate.fit_kernel(task_of(scan)).calibration
    said = ("part of the noise is as if θ jittered: theta1 by 0.5, theta2 by 8",)
    assert calibration.notes == said
    close(calibration.jitter.covariance, np.diag([0.25, 64]))


def test_planes_that_are_predicted_as_well_as_expected_leave_the_error_alone(rng):
    points = np.indices((6, 4)).reshape(2, -1).T / [5, 3]
    basis = search.basis_of(KERNEL, points, 1e8, rng)
    fit = Curves(Problem(points, np.sin(points @ [2, 1])[None], np.ones(24), 1.0), Prior.of(basis))
    assert planes.understatement(fit).tolist() == [1]


@pytest.mark.unannotated
def test_a_jitter_needs_more_curves_than_parameters_and_every_setting_resolved(rng, monkeypatch):
    def fit(size, leverage=0.0):
        slopes = rng.normal(size=(100, 2, size))
        residual = np.einsum("np,npj->nj", rng.normal(0, 3, (100, 2)), slopes)
        return SimpleNamespace(
            points=np.zeros((100, 2)),
            leverage=np.full(100, leverage),
            curves=SimpleNamespace(left_out_residual=rng.normal(residual, 0.5).T),
            left_out_variance=np.ones((size, 100)),
            surface=SimpleNamespace(slopes=lambda _: slopes, nu=10.0),
        )

    covered = []
    monkeypatch.setattr(jitter, "_covering", lambda gram, sizes, *_: covered.append(gram) or sizes)
    assert jitter.jitter_of([fit(2)]) is jitter.jitter_of([fit(1), fit(1)]) is None
    assert jitter.jitter_of([fit(3), fit(3, 0.5)]) is None
    assert jitter.jitter_of([fit(1), fit(2)]) is not None
    wide = fit(4)
    found = jitter.jitter_of([wide])
    squares = (wide.curves.left_out_residual**2).sum(axis=0)
    close(covered[-1][:, 0, 0], squares / found.noise_factor)


def test_students_variance_is_that_of_the_weighted_squares_and_averages_as_the_plain_ones(rng):
    values = np.repeat(CURVES[:, :2], 2, axis=0) + rng.standard_t(4, (300, 2)) * [0.01, 0.3]
    rows, student = groups(values, 2), StudentReadings(identity_features(2))
    fit = student.fit(rows, BASIS)
    scale = np.median(fit.noise + fit.shared, axis=1) ** 0.5
    close(scale, [0.01, 0.3], rtol=0.25)
    residual = values - np.repeat(fit.curves.fitted.mean.T, 2, axis=0)
    distance = ((residual / scale) ** 2).sum(axis=1)
    close(fit.averaged, distance[distance < 128].mean() / 2, rtol=0.2)


@pytest.mark.parametrize(("size", "is_noise"), [(0.95, True), (1.05, False)])
def test_rare_cells_add_less_to_the_edge_of_noise(size, is_noise):
    expected = np.full((16, 9), 900.0)
    expected[:, 5:], expected[12:, 4] = 1e-9, 1e-9
    signs = np.outer(np.resize([1, -1], 16), [1, -1, 1, -1, 0, 0, 0, 0, 0])  # of singular value 8
    counted = np.rint(expected) + 30 * signs * size * association.NOISE_EDGE * (4 + 5**0.5) / 8
    assert association._is_noise(counted, expected) == is_noise
