"""The choices on the kernel: families of outcomes, features, outliers, jitter and dispersion."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

import jbpe
from jbpe.calibration import offer
from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel import (
    association,
    candidate,
    counts,
    curves,
    features,
    jitter,
    outliers,
    photons,
    planes,
    search,
)
from jbpe.calibration.kernel.noise import smooth_variance
from jbpe.calibration.kernel.student import StudentReadings
from jbpe.calibration.options import Options
from jbpe.calibration.task import Task
from jbpe.model.bases import Prior
from jbpe.model.features import Expansion, linear
from jbpe.model.fitting import Working
from jbpe.model.kernel import Kernel
from jbpe.model.regression import UNKNOWN, Curves, Problem

KERNEL = Kernel(np.array([0.5, 1.1]), 5.0, np.zeros(2, bool))
POINTS = np.random.default_rng(1).random((150, 2))
BASIS = search.basis_of(KERNEL, POINTS, 1e3, np.random.default_rng(2))
CURVES = np.c_[np.sin(3 * POINTS[:, 0]), POINTS[:, 1] ** 2, POINTS[:, 0] * POINTS[:, 1]]
close = np.testing.assert_allclose


def groups(values, repeats=1, weight=1.0):
    group = np.repeat(np.arange(150), repeats)
    return Groups(POINTS, np.arange(150), group, values, weight + np.zeros(len(group)))


def as_they_are(size):
    return linear(Expansion(), np.zeros(size), np.eye(size))


def task_of(data, **options):
    return Task(data, (0.0,) * data.points.shape[1], 0, False, Options(**options), None, None)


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
    left_out = Groups(POINTS[:2], np.arange(2), np.arange(2), 1 + miss * [1, -1], np.full(2, 4.0))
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
    found = photons.PhotonCounts(Options(), as_they_are(1), 3.04, 0.1).in_words
    assert found == "; Poisson noise, with 3 times its variance, and a flicker"
    assert photons.PhotonCounts(Options(), as_they_are(1), 1.0, 0.0).in_words == "; Poisson noise"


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
    rows, free = groups(np.c_[p, 1 - p, 0 * p], weight=shots), counts.FreeCounts(Options())
    assert free.is_strained(rows, free.fit(rows, BASIS)) == is_strained


def test_the_scatter_of_counts_is_what_left_out_residuals_exceed_their_variance_by(rng):
    p = rng.normal(0.3 + 0.4 * CURVES[:, :1], 0.1)
    fit = counts.fit_means(
        counts.FreeCounts(Options()), groups(p, weight=200.0), BASIS, lambda m: 0.2 + 0 * m
    )
    close(np.mean(fit.curves.left_out_residual**2 / fit.left_out_variance), 1)
    close(fit.precision, 200 / 0.2)
    close(fit.surface.residual_dof * fit.degrees_of_freedom, 3 * 150)


def test_fitted_features_flatter_their_noise_by_the_parts_that_they_have(rng):
    gaussian = Options(varying_noise=False, heavy_tails=False)
    values = rng.normal(np.outer(POINTS[:, 0], np.ones(20)), 0.1)
    fit = StudentReadings(gaussian, as_they_are(20)).fit(groups(values), BASIS)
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
