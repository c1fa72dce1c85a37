"""The likelihood of a run's mean, and what is read from it, against dense Gaussians."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, special, stats

import jbpe
from jbpe.calibration.drift.loadings import shifts
from jbpe.calibration.observation import CountMoments, FeatureMoments, observation_moments
from jbpe.grid import Grid
from jbpe.inference import (
    belief,
    drifting,
    peaks,
    quadratic,
    routing,
    run_means,
    sampling,
    summaries,
)
from jbpe.inference.fit_of_counts import Statistic
from jbpe.inference.known import Known
from jbpe.inference.run_means import MeanShots, RunMeans
from jbpe.inference.stretches import Stretches, StretchMeans
from jbpe.inference.target import Mixture, Slope
from jbpe.inference.unknowns import Unknowns
from jbpe.model.drift import Change, Loadings

pytestmark = pytest.mark.usefixtures("quick_search")
GRID = Grid((np.linspace(1, 3, 21), np.linspace(-1, 0, 11)), (0.0, 0.0))
SLOPES = np.array([[1.0, 0.5, -0.3], [0.2, -2.0, 1.5]])
SIGMA, ERROR, SHOTS, NU = np.array([0.1, 0.2, 0.15]), 0.05, 6.0, 4.0
OBSERVED, THETA = np.array([1.95, 1.9, -1.3]), np.array([[2.03, -0.47], [2.3, -0.2]])
OFFSET, OFFSET_MEAN, OFFSET_VARIANCE = np.array([0.3, 0.1, 0.0]), 0.05, 0.04
NOISE = np.diag(SIGMA**2) * (1 / SHOTS + ERROR)
WHOLE = NOISE + OFFSET_VARIANCE * np.outer(OFFSET, OFFSET)
close = np.testing.assert_allclose


@pytest.fixture
def means():
    """A linear sensor of three features, whose level each run draws anew."""
    cells = np.ones((1, len(GRID.volume)))
    tables = (cells[..., None] / SIGMA, cells[..., None, None], 2 * np.log(SIGMA).sum() * cells)
    moments = FeatureMoments(GRID, (GRID.points @ SLOPES)[None], ERROR * cells, *tables, NU)
    loadings = Loadings(np.zeros((1, 2)), np.zeros(1), OFFSET[None, None])
    level = Change(loadings, np.array([OFFSET_MEAN]), np.array([[OFFSET_VARIANCE]]))
    run = MeanShots(OBSERVED[None, None], np.full((1, 1), SHOTS), None)
    return RunMeans(moments, None, (level,), run)


def residuals(theta):
    return OBSERVED - theta @ SLOPES - OFFSET_MEAN * OFFSET


def test_a_runs_mean_is_students_with_the_drift_integrated_out(means):
    dense = stats.multivariate_t(shape=WHOLE, df=NU * SHOTS).logpdf(residuals(THETA))
    close(np.diff(means.log_likelihood(THETA[None])[0]), np.diff(dense))
    squares = residuals(THETA[0]) @ np.linalg.solve(WHOLE, residuals(THETA[0]))
    close(means.p_value(THETA[:1]), stats.f(3, NU * SHOTS).sf(squares / 3))


def test_variances_and_shares_are_cramer_and_raos(means):
    def bound(covariance):
        return np.diag(np.linalg.inv(SLOPES @ np.linalg.solve(covariance, SLOPES.T)))

    close(means.variances(THETA[:1], [0, 1])[0], bound(WHOLE), rtol=1e-6)
    shot_noise = bound(np.diag(SIGMA**2) / SHOTS)
    close(means.shares(THETA[:1], [0, 1]).calibration[0], 1 - shot_noise / bound(WHOLE), rtol=1e-6)


def test_an_uncertain_stretch_of_the_curve_has_a_lower_density(means):
    moments = replace(means.moments, error=ERROR * GRID.points[None, :, 0])
    at = moments.at_rest(0, GRID.points[None, [0, -1]])
    shots, vectors = np.full((1, 1), SHOTS), np.zeros((1, 2, 1, 3))
    _, found = moments.of_mean(vectors, at, OBSERVED[None, None], shots, (1.0, 1.0))
    error = ERROR * np.array([1, 3])
    close(np.diff(found[0]), np.diff(2 * np.log1p(SHOTS * error) + np.log1p(error)))


def test_a_curved_mean_is_followed_between_the_cells():
    grid = Grid((np.linspace(0, 2, 41),), (0.0,))
    p = 0.1 + 0.15 * grid.points**2
    moments = CountMoments(grid, np.c_[p, 1 - p][None], np.zeros((1, 41)))
    at = moments.at_rest(0, np.array([[0.77]]))
    close([at.mean[0, 0], at.tangents[0, 0, 0]], [0.1 + 0.15 * 0.77**2, 0.3 * 0.77])


@pytest.mark.parametrize("observed", [[0.5, 0.5, 0.0], [0.2001, 0.4999, 0.3]])
def test_whitened_frequencies_square_to_their_deviance(observed):
    grid, p = Grid((np.linspace(0, 1, 5),), (0.0,)), np.array([0.2, 0.5, 0.3])
    moments = CountMoments(grid, np.tile(p, (1, 5, 1)), np.zeros((1, 5)))
    observed = np.array([observed])
    white = moments.whiten((observed - p)[:, None], moments.at_rest(0, grid.points[:1]), observed)
    close((white**2).sum(), 2 * special.rel_entr(observed, p).sum(), rtol=1e-6)


def test_stretches_are_one_joint_gaussian(means):
    values, shots = np.array([OBSERVED, [2.1, 1.5, -0.9]]), np.array([2.0, 4.0])
    offset, sharing = np.array([[0, -0.1], [0, 0.2]]), np.array([3.0, 1.5])
    lost = np.array([[0.0, 0, 0], [0.2, 0, 0.5]])
    stretches = Stretches(
        values[None, :, None],
        shots[None, :, None],
        offset[None],
        lost[None, :, None, None],
        sharing[None, :, None],
    )
    gaussian = replace(means, moments=replace(means.moments, nu=np.inf))
    found = StretchMeans.of(gaussian, stretches).log_likelihood(THETA[None])[0]
    covariance = np.diag(np.outer(1 / shots + ERROR * sharing, SIGMA**2).ravel())
    covariance += OFFSET_VARIANCE * np.outer(np.tile(OFFSET, 2), np.tile(OFFSET, 2))
    covariance += np.outer(lost, lost)
    left = values - (THETA[:, None] + offset) @ SLOPES - OFFSET_MEAN * OFFSET
    close(
        np.diff(found),
        np.diff(stats.multivariate_normal(cov=covariance).logpdf(left.reshape(2, 6))),
    )
    unmeasured = 4 * ((lost[1] / SIGMA) ** 2).sum()
    measured, _ = StretchMeans.of(means, stretches)._dof_and_nu
    close(measured, 6 - unmeasured / (1 + unmeasured))


def test_the_slope_of_the_density_is_its_finite_difference(means, rng):
    gaussian = replace(means, moments=replace(means.moments, nu=np.inf))
    target, run = Unknowns(gaussian, Known(gaussians={0: (2.4, 0.3)})), np.zeros(1, int)
    x, steps = np.array([[0.45, 0.6]]), np.array([[0, 0], [0.01, 0], [0, 0.01], [0.02, -0.01]])
    squares, (downhill,), (precision,) = target.slope(run, x)
    log = target.log_density(run, (x + steps)[None])[0]
    close(log - log[0], steps @ downhill - (steps @ precision * steps).sum(axis=1) / 2, atol=1e-9)
    left = residuals(np.array([1.9, -0.4]))
    close(squares, left @ np.linalg.solve(WHOLE, left) + (0.5 / 0.3) ** 2)
    probes = rng.random((12, 2))
    rough = target.rough(run, probes)[0]
    theta = [1, -1] + probes * [2, 1]
    plain = (
        -SHOTS * ((residuals(theta) / SIGMA) ** 2).sum(axis=1) - ((theta[:, 0] - 2.4) / 0.3) ** 2
    )
    close(np.diff(rough), np.diff(plain) / 2)


def test_only_a_glitch_is_left_out_of_its_runs_mean():
    z = np.array([[0.0, 0.1, 9, -0.1, 0.2, 5, 14, 9, 30]]).T
    kept = run_means.without_glitches(z, np.repeat([0, 1], [5, 4]), np.array([0.1]))
    assert np.flatnonzero(~kept).tolist() == [2]


class Gaussians(NamedTuple):
    """A target whose peaks are known."""

    peaks: Mixture
    wraps = np.zeros(2, bool)

    def log_density(self, runs, x):
        each = zip(*(part[0] for part in self.peaks))
        logs = [np.log(w) + stats.multivariate_normal(m, c).logpdf(x) for w, m, c in each]
        return special.logsumexp(logs, axis=0).reshape(x.shape[:2])

    def rough(self, runs, x):
        return self.log_density(runs, x[None])

    def slope(self, runs, x):
        nearest = self.peaks.distances(x[None], self.wraps)[0][0].argmin(axis=0)
        precision = np.linalg.inv(self.peaks.covariances[0, nearest])
        downhill = np.einsum("nab,nb->na", precision, self.peaks.centres[0, nearest] - x)
        return Slope(-2 * self.log_density(runs, x[None])[0], downhill, precision)


COVARIANCES = 1e-4 * np.array([[[4, 1.5], [1.5, 2]], [[9, -2], [-2, 5]]])
TWO_PEAKS = Mixture(
    np.array([[0.7, 0.3]]), np.array([[[0.3, 0.6], [0.7, 0.35]]]), COVARIANCES[None]
)
RUN = np.zeros(1, int)


def test_a_mixtures_density_is_scipys(rng):
    x = rng.random((1, 5, 2))
    found = TWO_PEAKS.log_density(x, Gaussians.wraps)
    close(found - np.log(2 * np.pi), Gaussians(TWO_PEAKS).log_density(RUN, x))


def test_peaks_are_found_with_their_weights_and_covariances():
    for found, truth in zip(peaks.find_peaks(Gaussians(TWO_PEAKS), RUN), TWO_PEAKS):
        close(found, truth, rtol=0.02)


def test_a_narrow_peak_between_the_probes_of_a_line_ranks_by_its_height():
    class Line:
        def rough(self, runs, x):
            centres, widths = np.array([200.5, 700]) / 1023, np.array([1e-4, 1e-2])
            return ([1, 0] - ((x - centres) / widths) ** 2 / 2).max(axis=1)[None]

    starts = peaks._starts_on_a_line(Line(), RUN)
    assert np.rint(1023 * starts.ravel()).tolist() in (
        [200, 201, 700],
        [201, 200, 700],
        [200, 700],
        [201, 700],
    )


def test_against_an_end_the_slope_sets_the_width():
    slope = Slope(np.zeros(1), np.array([[-300.0, 300.0]]), np.diag([10.0, 400.0])[None])
    found = peaks.laplace(np.array([[0.0, 0.0]]), slope, Gaussians.wraps, np.zeros((1, 1)))
    close(found[0], np.diag([1 / 300**2, 1 / 400]), rtol=1e-3)


def test_importance_weights_mend_a_wrong_proposal():
    wrong = Mixture(np.array([[0.4, 0.6]]), TWO_PEAKS.centres + 0.01, 2 * TWO_PEAKS.covariances)
    x, weights, _, shares = sampling.weighed(Gaussians(TWO_PEAKS), RUN, wrong, 4096)
    matched = sampling._matched(wrong, x, shares * weights[:, None], Gaussians.wraps)
    close(matched.weights, TWO_PEAKS.weights, atol=0.005)
    close(matched.centres, TWO_PEAKS.centres, atol=5e-4)
    close(matched.covariances, TWO_PEAKS.covariances, rtol=0.04)


def test_a_quadratic_recovers_a_gaussian_from_a_wrong_start():
    lone = Gaussians(Mixture(np.ones((1, 1)), TWO_PEAKS.centres[:, :1], COVARIANCES[None, :1]))
    start = Mixture(np.ones((1, 1)), lone.peaks.centres + 0.005, 2e-4 * np.eye(2)[None, None])
    found, is_gaussian = quadratic.fit_quadratics(lone, RUN, start)
    assert is_gaussian.all()
    close(found.mean, [[0.3, 0.6]])
    close(found.covariance, COVARIANCES[:1], rtol=1e-6)
    draws = found.draws(RUN, lone.wraps, 256)
    close(draws.log, lone.log_density(RUN, draws.points), atol=1e-5)
    close(draws.shape.covariances[0], COVARIANCES[:1], rtol=1e-5)


def test_the_chance_of_a_statistic_is_the_gamma_distributions():
    values = np.array([30.0, 55.0, 80.0])
    found = Statistic(values, np.full(3, 40.0), np.full(3, 100.0)).chance
    close(found, stats.gamma(16, scale=2.5).sf(values), rtol=0.04)


@pytest.fixture(scope="module")
def plane():
    """A linear sensor of three parameters, at two settings."""
    rng = np.random.default_rng(4)
    theta, mixing = np.tile(rng.uniform(0, [1, 2, 4], (150, 3)), (2, 1)), rng.normal(size=(2, 3, 5))
    setting = np.repeat([0, 1], 150)
    values = rng.normal(np.einsum("np,npj->nj", theta, mixing[setting]), 0.02)
    return jbpe.calibrate(jbpe.Readings(theta, values, settings=setting)), mixing


def test_a_drawn_posteriors_projections_and_marginals_are_a_gaussians(plane, monkeypatch):
    # The usual 256 draws place the border of a marginal's region only to a tenth.
    monkeypatch.setattr("jbpe.inference.sampling.DRAWS", 8192)
    calibration, mixing = plane
    run = np.tile(np.array([0.5, 1, 2]) @ mixing[0], (3, 1))
    posterior = jbpe.estimate(calibration, readings=run, settings=0)
    summary, reach = posterior.summary(0.9), np.sqrt(stats.chi2(3).ppf(0.9)) * posterior.std
    close([summary[f"high{i}"] - summary[f"low{i}"] for i in "123"], 2 * reach[:, None], rtol=0.05)
    values, mass = posterior.marginal(2)
    close([mass @ values, mass @ (values - 2) ** 2], [2, posterior.variance[2]], rtol=0.08)
    low, high = posterior.keep(1).intervals(0.9)[0]
    assert high - low == pytest.approx(2 * 1.645 * posterior.std[1], rel=0.03)


def test_the_gain_of_a_setting_is_that_of_a_gaussian(plane):
    calibration, mixing = plane
    before = jbpe.update(jbpe.start(calibration), np.array([0.5, 1, 2]) @ mixing[0], 0).posterior
    fisher = mixing @ mixing.mT / 0.02**2
    expected = np.linalg.slogdet(np.eye(3) + before.covariance @ fisher)[1] / 2
    close(belief._information_gains(before._support), expected, rtol=0.15)


def test_a_jitter_counts_as_so_much_shot_noise(smooth):
    found = drifting.displacement_error(smooth, shifts(np.array([0.01]), (1, 2)))
    close(found[0, 100:-100], 0.01 * smooth.fisher[0, 100:-100, 0, 0], rtol=0.2)


def test_runs_leave_the_grid_once_they_are_narrower_than_its_cells():
    theta = np.linspace(0, 1, 25)
    values = np.random.default_rng(0).normal(theta, 0.01)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values))
    found = routing._precision_in_cells(calibration)[:, 99]
    cell = np.ptp(calibration.theta[:2])
    moments = observation_moments(calibration)
    _, noise, error = (x.item() for x in moments.model.responses[0](np.full((1, 1), 0.5)))
    slope = moments.model.responses[0].slopes(np.full((1, 1), 0.5)).item()
    nu = calibration.readout.densities[0].nu
    close(
        found * (nu + 3) / (nu + 1),
        (slope * cell) ** 2 / (noise / routing.SHOTS_TRIED + error),
        rtol=0.02,
    )


def test_a_run_of_readings_with_a_prior_peaks_where_the_dense_density_does(plane):
    calibration, mixing = plane
    reading = np.array([0.5, 1, 2]) @ mixing[1]
    posterior = jbpe.estimate(calibration, readings=[reading], settings=1, prior={1: (1.03, 0.02)})

    def loss(theta):
        likelihood = jbpe.log_likelihood(calibration.model, theta, reading[None], settings=1)
        return ((theta[1] - 1.03) / 0.02) ** 2 / 2 - likelihood

    peak = optimize.minimize(loss, [0.5, 1, 2], method="Nelder-Mead").x
    close((posterior.map - peak) / posterior.std, 0, atol=0.1)


@pytest.mark.unannotated
@pytest.mark.parametrize("width", [1, 7, 60])
def test_the_search_by_stretches_finds_each_rows_maximum(rng, width):
    values = rng.normal(size=(5, 37 * width))
    index, top = summaries._highest(values)
    np.testing.assert_array_equal(index, values.argmax(axis=1))
    np.testing.assert_array_equal(top[:, 0], values.max(axis=1))
