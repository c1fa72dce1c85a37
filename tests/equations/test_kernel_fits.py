"""The steps of a fit on the kernel, against dense Gaussian processes and simulated truths."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from builders import groups_at, identity_features
from scipy import optimize, special, stats

import jbpe
from jbpe.calibration.kernel import (
    association,
    counts,
    curves,
    features,
    jitter,
    outliers,
    photons,
    search,
)
from jbpe.calibration.kernel import formula as on_kernel
from jbpe.calibration.kernel.censored import CensoredReadings
from jbpe.calibration.kernel.formula import with_formula
from jbpe.calibration.kernel.noise import smooth_variance
from jbpe.calibration.kernel.student import StudentReadings
from jbpe.calibration.lab_formula import LabFormula, understood
from jbpe.model.detector import NO_RAIL, Detector
from jbpe.model.features import Expansion, linear
from jbpe.model.kernel import Kernel
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.model.surface import SurfaceScan

pytestmark = pytest.mark.usefixtures("quick_search")
KERNEL = Kernel(np.array([0.5, 1.1]), 5.0, np.zeros(2, bool))
POINTS = np.random.default_rng(1).random((400, 2))
BASIS = search.basis_of(KERNEL, POINTS, 1e3, np.random.default_rng(2))
CURVES = np.c_[np.sin(3 * POINTS[:, 0]), POINTS[:, 1] ** 2, POINTS[:, 0] * POINTS[:, 1]]
close = np.testing.assert_allclose
groups = partial(groups_at, POINTS)


def test_the_kernel_maximises_the_dense_evidence(rng):
    points, precision = POINTS[:50], rng.uniform(0.5, 2, 50)
    rough = replace(KERNEL, lengths=np.array([0.2, 0.6]), shape=1.0)
    values = rng.multivariate_normal(np.zeros(50), rough(points, points), 3)
    values += rng.normal(0, 0.05 / np.sqrt(precision), (3, 50))
    root = np.sqrt(precision / precision.mean())
    y = (values - np.average(values, axis=1, weights=precision)[:, None]) * root

    def loss(x):
        kernel = Kernel(np.exp(x[:2]), float(np.exp(x[2])), KERNEL.wraps)
        matrices = search.RATIOS[:, None, None] * kernel(points, points) * np.outer(root, root)
        matrices = matrices[:44] + np.eye(50)
        squares = (y.T * np.linalg.solve(matrices, y.T)).sum(axis=1)
        log = -(np.linalg.slogdet(matrices)[1][:, None] + 50 * np.log(squares)) / 2
        return -special.logsumexp(log, axis=0).sum()

    start = search.first_kernel(KERNEL.wraps)
    found, ratio = search.best_kernel(Problem(points, values, precision), start, 40, rng)
    x = np.log([*found.lengths, found.shape])
    assert abs(optimize.approx_fprime(x, loss, 1e-5)).max() < 0.25
    close(found.lengths, rough.lengths, rtol=0.35)
    assert 0.3 < ratio * 0.05**2 / precision.mean() < 4


def test_the_centres_leave_out_little_of_the_kernel():
    features_at_points = BASIS(POINTS)
    left_over = KERNEL(POINTS, POINTS) - features_at_points @ features_at_points.T
    assert 0.3 < left_over.max() / (search.LEFT_OVER / 1e3) <= 1


def test_left_out_residuals_and_errors_are_those_of_fits_without_the_point(rng):
    precision = rng.uniform(0.5, 2, 400)
    values = rng.normal([7, 0.1] * CURVES[:, :2], [0.7, 0.01] / np.sqrt(precision)[:, None]).T
    whole = curves.KernelCurves.through(BASIS, Problem(POINTS, values, precision, UNKNOWN))
    point = int(whole.fitted.leverage[0].argmax())
    weights = precision * curves.weights_of(np.arange(400) != point)
    without = curves.KernelCurves.through(BASIS, Problem(POINTS, values, weights, UNKNOWN)).fitted
    miss = (values - without.mean)[:, point]
    close(whole.left_out_residual[:, point], miss, rtol=0.03)
    close(whole.left_out_error[:, point], without.variance[:, point], rtol=0.05)
    close(whole.noise_factor * precision[0] / whole.precision[:, 0], [0.49, 1e-4], rtol=0.15)
    close((whole.error_off_lattice / whole.left_out_error), 1, rtol=0.01)


def test_noise_that_follows_theta_is_recovered(rng):
    truth = np.exp(3 * POINTS[:, 0]) * np.array([[1], [50], [0.01]])
    squares = truth * rng.chisquare(1, truth.shape)
    ratio = np.log(smooth_variance(squares, POINTS, np.ones(400), BASIS) / truth)
    assert abs(ratio.mean(axis=1)).max() < 0.2
    assert ratio.std() < 0.25


@pytest.mark.parametrize("parts", [5, 60])
def test_features_have_white_noise_and_keep_the_signal(rng, parts):
    mixing, sizes = rng.normal(size=(3, parts)), rng.uniform(0.01, 0.1, parts)
    mapping = features.whitened(groups(rng.normal(CURVES @ mixing, sizes)), Expansion(), BASIS)
    matrix = mapping.weights[0]
    close((matrix.T * sizes**2 @ matrix)[:3, :3], np.eye(3), atol=0.25)
    kept = mixing @ matrix @ np.linalg.inv(matrix.T * sizes**2 @ matrix) @ matrix.T @ mixing.T
    close(np.diag(kept), ((mixing / sizes) ** 2).sum(axis=1), rtol=0.03)
    assert (np.diff((CURVES @ mixing @ matrix).std(axis=0)[:3]) < 0).all()


def test_only_planted_outliers_are_suspects(rng):
    values = rng.normal(CURVES, 0.02)
    values[[7, 90, 333], [0, 1, 2]] += [0.3, -0.2, 3]
    assert outliers.suspects(groups(values).problem(), BASIS).nonzero()[0].tolist() == [7, 90, 333]


def test_repeats_split_the_noise_into_single_and_shared(rng):
    visits = np.repeat(rng.normal(CURVES, 0.02), 4, axis=0)
    fit = StudentReadings(identity_features(3)).fit(groups(rng.normal(visits, 0.03), 4), BASIS)
    close(fit.noise.mean() * fit.averaged, 0.03**2, rtol=0.08)
    close(fit.shared.mean() * fit.averaged, 0.02**2, rtol=0.2)
    close(np.mean(fit.curves.left_out_residual**2 / fit.left_out_variance), 1, rtol=0.25)
    ratio = fit.surface(POINTS).error.T / (fit.shared + fit.curves.left_out_error)
    close(np.quantile(ratio, [0.1, 0.9]), 1, rtol=0.05)


def test_heavy_tails_average_as_their_variance(rng):
    values = CURVES + 0.05 * rng.normal(size=(400, 3)) / np.sqrt(rng.chisquare(6, (400, 1)) / 6)
    fit = StudentReadings(identity_features(3)).fit(groups(values), BASIS)
    assert 4.5 < fit.nu < 10
    close(fit.noise.mean() * fit.averaged, (values - CURVES).var(), rtol=0.1)
    error = np.mean((fit.curves.fitted.mean.T - CURVES) ** 2) / fit.curves.fitted.variance.mean()
    assert 0.5 < error < 1.6


def test_a_jitter_of_theta_is_recovered(rng, monkeypatch):
    # Student's weights shrink residuals.
    monkeypatch.setattr(
        "jbpe.calibration.kernel.student.tails_about_curves", lambda *_: (200.0, 1.0)
    )
    x, y = (POINTS + rng.normal(size=(400, 2)) * [0.03, 0]).T
    values = rng.normal(
        np.sin(3 * x[:, None] + np.outer(y, [1, 1, -1, -1]) + [0, 1.6, 0, 1.6]), 0.04
    )
    found = jitter.jitter_of([StudentReadings(identity_features(4)).fit(groups(values), BASIS)])
    assert found.variances[0] == pytest.approx(np.var(x - POINTS[:, 0]), rel=0.15)
    assert found.variances[1] < 0.01**2
    steady = groups(rng.normal(CURVES, 0.01))
    assert jitter.jitter_of([StudentReadings(identity_features(3)).fit(steady, BASIS)]) is None


@pytest.mark.parametrize("excess", [0.0, 0.04])
def test_counts_have_binomial_noise_and_what_their_points_share(rng, excess):
    p = 0.3 + 0.4 * CURVES[:, 0]
    frequency = rng.binomial(200, rng.normal(p, excess)) / 200
    rows = groups(np.c_[frequency, 1 - frequency], weight=200.0)
    fit = counts.FreeCounts().fit(rows, BASIS)
    close(fit.noise[0], p * (1 - p), rtol=0.08)
    close(fit.shared.mean(), excess**2, rtol=0.2)
    close(fit.error_factor, [1 / (1 - p), 1 / p], rtol=0.1)


@pytest.mark.parametrize(("dispersion", "flicker"), [(1, 0), (3, 0), (1, 0.01)])
@pytest.mark.parametrize("repeats", [1, 3])
def test_the_dispersion_and_flicker_of_photons(rng, dispersion, flicker, repeats):
    rate = np.repeat(20 + 200 * CURVES, repeats, axis=0)
    light = 2 * rate * (1 + np.sqrt(flicker) * rng.normal(size=rate.shape))
    rows = groups(dispersion * rng.poisson(light / dispersion) / 2, repeats, weight=2.0)
    found = photons._dispersion(rows, BASIS)
    assert found[0] == pytest.approx(dispersion, rel=0.25 if flicker else 0.12)
    assert found[1] == pytest.approx(flicker, rel=0.35)


def test_a_flicker_is_shared_by_the_photons_of_a_point(rng):
    rate = 50 + 100 * CURVES[:, :1]
    light = 3 * rate * rng.normal(1, 0.1, rate.shape)
    observed = photons.PhotonCounts(identity_features(1), 1.0, 0.01)
    fit = observed.fit(groups(rng.poisson(light) / 3, weight=3.0), BASIS)
    close(fit.noise, rate.T, rtol=0.12)
    close(fit.shared, 0.01 * fit.noise**2)
    close(fit.precision, 1 / (rate / 3 + 0.01 * rate**2).T, rtol=0.25)


def test_the_signal_behind_a_rail_is_recovered(rng):
    signal = 8 * CURVES[:, :2]
    detector = Detector(np.full(2, -NO_RAIL), np.array([7.0, 5.0]), np.zeros(2), np.zeros(2))
    parts = rng.normal(signal, 1).clip(max=detector.high)
    fit = CensoredReadings(identity_features(2), detector, parts).fit(groups(parts), BASIS)
    just_beyond = abs(signal - detector.high - 0.5) < 0.5
    assert abs((fit.curves.fitted.mean.T - signal)[just_beyond].mean()) < 0.15
    assert np.median(fit.noise) == pytest.approx(1, rel=0.2)
    assert 0 <= fit.shared.mean() < 0.1


def test_a_right_formula_has_the_error_of_least_squares(rng):
    theta, design = rng.random((60, 3)), rng.normal(size=(3, 4))

    def formula(theta, a):
        return a[0] + a[1] * (theta @ design)

    scan = jbpe.Readings(theta, rng.normal(formula(theta, [0.3, 1.2]), 0.01))
    calibration = jbpe.calibrate(scan, formula=formula, guess=[0, 1], drift=False)
    slopes = np.c_[np.ones(240), (theta @ design).ravel()]
    covariance = 0.01**2 * np.linalg.inv(slopes.T @ slopes)
    close(calibration.formula.errors, np.sqrt(np.diag(covariance)), rtol=0.2)
    _, noise, error = calibration.model.responses[0](theta)
    assert (error / noise).sum() == pytest.approx(2, rel=0.3)  # the leverages of two parameters


def test_one_bad_point_leaves_residuals_noise_but_a_pattern_does_not(rng):
    expected = rng.uniform(200, 400, (60, 9))
    counted = 1.0 * rng.poisson(expected)
    counted[7] *= 0.2
    assert association._is_noise(counted, expected)
    pattern = 1 + 0.2 * np.outer(rng.normal(size=60), np.linspace(-1, 1, 9))
    assert not association._is_noise(1.0 * rng.poisson(expected * pattern), expected)


def test_the_kernel_is_searched_on_a_guess_of_the_signal_beyond_a_rail(rng):
    signal = 80 * POINTS[:, :1]
    detector = Detector(np.full(1, -NO_RAIL), np.array([60.0]), np.zeros(1), np.zeros(1))
    parts = rng.normal(signal, 2).clip(max=60)
    behind, rows = CensoredReadings(identity_features(1), detector, parts), groups(parts)
    (searched,) = behind.searched(rows, BASIS).values
    assert (
        abs(np.corrcoef(searched, signal[:, 0])[0, 1]) > 0.99 > np.corrcoef(parts.T, signal.T)[0, 1]
    )
    close(behind._variance(rows, *behind._off_rails(rows, BASIS)), 4, rtol=0.2)


@pytest.fixture(scope="module")
def formula_beside_kernel():
    """Readings a + b x and c y, with features that are 3 times as large, and 5 off."""
    design = np.zeros((60, 2, 3))
    design[:, 0, 0], design[:, 0, 1], design[:, 1, 2] = 1, POINTS[:60, 0], POINTS[:60, 1]

    def formula(theta, a):
        return jnp.stack([a[0] + a[1] * theta[:, 0], a[2] * theta[:, 1]], axis=1)

    lab = LabFormula(understood(formula, [0, 1, 1], None), lambda x: x, [(2,)], 1, False)
    scaled = linear(Expansion(), np.full(2, 5.0), 3 * np.eye(2))

    def fitted(bend):
        wrong = bend * np.sin(3 * POINTS[:60])
        values = np.random.default_rng(0).normal(design @ [1, 2, -1] + wrong, [0.01, 0.05])
        rows = groups_at(POINTS[:60], scaled(values))
        fit = StudentReadings(scaled).fit(rows, BASIS)
        scan = SurfaceScan(
            (60, 2), rows.point, rows.point, rows.weight, rows.points, fit.precision, np.r_[2.0, 3]
        )
        free = replace(fit.surface, scan=scan)
        (surface,), parameters, notes = with_formula(lab, [fit], [free])
        return SimpleNamespace(fit=fit, surface=surface, parameters=parameters, notes=notes)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jbpe.calibration.kernel.formula.COPIED_POINTS", 200)
        yield design, fitted


def test_a_formula_that_holds_is_weighted_least_squares_on_the_kernel(formula_beside_kernel):
    design, fitted = formula_beside_kernel
    found = fitted(0.0)
    weight = 3 / np.sqrt(found.fit.left_out_variance.T)
    white = (design * weight[..., None]).reshape(120, 3)
    means = 5 + found.fit.curves.values.T / 3
    best, (squares,), *_ = np.linalg.lstsq(white, (means * weight).ravel())
    covariance = squares / 120 * np.linalg.inv(white.T @ white)
    assert found.parameters.fits and not found.notes
    close(found.parameters.values, best, rtol=1e-6)
    close(found.parameters.covariance, covariance, atol=1e-12)
    mean, _, error = found.surface(POINTS[:60])
    close(mean, 3 * (design @ best - 5), atol=1e-3)
    expected = 9 * np.einsum("nja,ab,njb->nj", design, covariance, design)
    close(np.median(error / expected, axis=0), 1, rtol=0.1)
    gain = found.surface.formula.gain.reshape(3, -1)
    close(
        gain * found.fit.left_out_variance.T.ravel() @ gain.T * squares / 120, np.eye(3), atol=1e-6
    )


def test_a_wrong_formula_has_the_error_of_its_correction(formula_beside_kernel):
    design, fitted = formula_beside_kernel
    found = fitted(0.3)
    assert not found.parameters.fits and "corrects it" in found.notes[0]
    truth = 3 * (design @ [1, 2, -1] + 0.3 * np.sin(3 * POINTS[:60]) - 5)
    mean, _, error = found.surface(POINTS[:60])
    assert 0.3 < np.mean((mean - truth) ** 2 / error) < 2
    close(found.surface.scan.factor, [2, 3], rtol=0.2)  # the noise is as the free fit found it
    assert not len(found.surface.formula.step)


@pytest.mark.unannotated
def test_a_formula_holds_within_three_errors_of_the_free_fits_left_out_squares(
    formula_beside_kernel, monkeypatch
):
    design, fitted = formula_beside_kernel
    monkeypatch.setattr(on_kernel.FormulaSetting, "surface", lambda *_: "with formula")

    found = fitted(0.1)
    fit = found.fit
    residual = fit.curves.values - 3 * (design @ found.parameters.values - 5).T
    excess = (residual**2 - fit.curves.left_out_residual**2) / fit.left_out_variance
    sigmas = excess.mean() / stats.sem(excess, None, ddof=0)
    for factor in (0.99, 1.01):
        monkeypatch.setattr(on_kernel, "WORSE", factor * sigmas)
        assert fitted(0.1).parameters.fits == (factor > 1)


@pytest.mark.parametrize(("factor", "is_dropped"), [(0.99, False), (1.01, True)])
@pytest.mark.unannotated
def test_a_correction_that_predicts_worse_than_the_free_fit_is_dropped(
    formula_beside_kernel, monkeypatch, factor, is_dropped
):
    def correction(setting, _):
        return SimpleNamespace(left_out_residual=-factor * setting.free.curves.left_out_residual)

    monkeypatch.setattr(on_kernel.FormulaSetting, "surface", lambda *_: "corrected")
    monkeypatch.setattr(on_kernel.FormulaSetting, "correction", correction)
    _, fitted = formula_beside_kernel
    assert (fitted(0.3).surface != "corrected") == is_dropped
