"""The filter and the forecast, against the same Gaussian process written out densely."""

import allantools
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jbpe
from jbpe.calibration.drift.history import History, Linearised, growing_bins
from jbpe.calibration.drift.learning import basis_for
from jbpe.calibration.drift.references import advanced
from jbpe.grid import Frame, Grid
from jbpe.inference import blurring
from jbpe.inference.run_means import run_times_of
from jbpe.model import kalman
from jbpe.model.drift import STATES, TIMED, TREND, VISIT, Drift, Loadings, integrate_out

FRAME = Frame(np.array([2.0]), np.array([3.0]), np.array([False]))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_filter_gives_the_dense_evidence_and_predictions(rng):
    times, spans = np.cumsum(rng.exponential(1, 23)), np.array([0.7, 9.0, 1e9])
    sizes, design, y = np.array([2.0, 0.3, 5.0]), rng.normal(size=(23, 3)), rng.normal(size=23)
    rows = kalman.Observations(np.exp(-np.diff(times, prepend=0)[:, None] / spans), design, y)
    memory = np.exp(-abs(times[:, None] - times)[..., None] / spans)
    dense = np.einsum("iq,jq,ijq,q->ij", design, design, memory, sizes) + np.eye(23)
    state = kalman.advance(kalman.stationary(sizes[:, None]), sizes[:, None], rows, 23)
    precision = np.linalg.inv(dense)
    assert state.squares[0] == pytest.approx(y @ precision @ y)
    assert state.log_determinant[0] == pytest.approx(np.linalg.slogdet(dense)[1])
    left_out = kalman.leave_one_out(sizes[:, None], rows)[0]
    np.testing.assert_allclose(left_out, precision @ y / np.diagonal(precision))


def untaught(times, sizes):
    """Under one spectrum, before any row."""
    count, start = len(sizes), kalman.stationary(sizes.reshape(-1, 1))
    loadings = Loadings(np.zeros((count, 1)), np.zeros(count), np.ones((count, 1, 1)))
    state = (np.asarray(start.mean), np.asarray(start.covariance), np.ones(1))
    basis, names = basis_for(times, FRAME), ("a lever",) * count
    return Drift(
        loadings, basis, sizes.reshape(-1, 1), *state, 1.0, times[0], 1.0, names, "numbers"
    )


def test_a_forecast_of_two_levers_is_that_of_the_dense_process(rng):
    past, future = np.cumsum(rng.exponential(1, 40)), 55 + np.array([0, 0.4, 3, 11])
    theta, sizes = rng.uniform(2, 5, (40, 1)), rng.exponential(1, (2, STATES))
    h, y, shares = rng.normal(size=(40, 2)), rng.normal(size=40), np.array([0.1, 0.2, 0.3, 0.4])
    drift = untaught(past, sizes)
    history = History(past, theta, np.arange(40), np.zeros(40, int), y[:, None], np.ones(40))
    rows = Linearised(h * y[:, None], h[:, None] * h[..., None], y**2)
    drift = advanced(drift, history, rows, learn=False)[0]
    exposure = run_times_of(drift, future, np.zeros(4, int), 7 * shares, 1)
    found = drift.forecast(exposure, np.array([[[3.3]]]))

    t, visit = np.r_[past, future], np.r_[0:40, [40] * 4]
    x = (np.r_[theta[:, 0], [3.3] * 4] - 3.5) / 1.5
    shapes, ramp = (
        np.polynomial.chebyshev.chebvander(x, 11),
        (t - past[[0, -1]].mean()) / np.ptp(past),
    )
    kernels = [
        np.exp(-abs(t[:, None] - t)[..., None] / drift.basis.correlation_times) @ s[:TREND]
        + s[TREND] * np.outer(ramp, ramp)
        + s[VISIT] * (visit[:, None] == visit)
        + shapes * s[TIMED:] @ shapes.T
        for s in sizes
    ]
    seen = np.eye(40) + sum(np.outer(a, a) * k[:40, :40] for a, k in zip(h.T, kernels))
    cross = np.array([shares @ k[40:, :40] * a for a, k in zip(h.T, kernels)])
    prior = np.diag([shares @ k[40:, 40:] @ shares for k in kernels])
    np.testing.assert_allclose(found.mean[0, 0], cross @ np.linalg.solve(seen, y), rtol=1e-6)
    expected = prior - cross @ np.linalg.solve(seen, cross.T)
    np.testing.assert_allclose(found.variance[0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e6])
def test_integrating_out_the_drift_is_a_wider_gaussian(rng, unit):
    h, e, root = rng.normal(size=(5, 2)), rng.normal(size=5), rng.normal(size=(2, 2))
    h, root = h / unit, root * unit
    explained, more = integrate_out((e @ h)[None], (h.T @ h)[None], (root @ root.T)[None])
    wider = np.eye(5) + h @ root @ root.T @ h.T
    assert e @ e - explained[0] == pytest.approx(e @ np.linalg.solve(wider, e))
    assert more[0] == pytest.approx(np.linalg.slogdet(wider)[1])


def test_a_blur_adds_its_covariance():
    grid = Grid((np.linspace(0, 1, 60), np.linspace(-2, 2, 44)), (0.0, 0.0))
    wider, own = blurring.extended(grid), np.diag([0.002, 0.05])
    shift = np.array([[0.004, -0.01], [-0.01, 0.09]])
    log = stats.multivariate_normal([1.05, 0.4], own).logpdf(wider.points)[None]
    found = np.exp(blurring.blurred(log, wider, grid, shift[None])[0])
    expected = stats.multivariate_normal([1.05, 0.4], own + shift).pdf(grid.points)
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=1e-4)


def test_the_predicted_allan_deviation_is_that_of_the_simulated_sensor():
    times, sizes = np.arange(200_000.0), np.zeros((1, STATES))
    sizes[0, [3, 5]] = 0.3, 2.0
    drift = untaught(times[:300], sizes)
    sensor = jbpe.physics.drifting_fringe(
        sizes=np.sqrt([0.3, 2]), spans=drift.basis.correlation_times[[3, 5]]
    )
    series = np.asarray(sensor.wander(jax.random.key(0), times)).sum(axis=1)
    tau, measured, *_ = allantools.oadev(series, data_type="freq", taus=[8, 64, 512])
    np.testing.assert_allclose(drift.allan_variance(tau)[:, 0] ** 0.5, measured, rtol=0.08)
    moved = [np.mean((series[lag:] - series[:-lag]) ** 2) for lag in (8, 64, 512)]
    np.testing.assert_allclose(drift.wander(tau)[:, 0], moved, rtol=0.12)


@given(st.integers(1, 10**8))
def test_bins_cover_every_row_and_keep_the_latest_apart(rows):
    starts = growing_bins(rows)
    sizes = np.diff(starts, append=rows)
    assert starts[0] == 0 and sizes.min() >= 1 and len(starts) <= 1024
    assert (sizes[-500:] == 1).all()


@pytest.mark.parametrize(("flips", "slope"), [((1, 0), -0.3), ((0, 1), 0.7), ((-1, 1), 1.0)])
def test_flips_move_the_chance_of_each_atom(flips, slope):
    def binomial(p):
        return stats.binom.pmf(np.arange(8), 7, p)

    loadings = Loadings(
        np.zeros((1, 1)), np.zeros(1), np.zeros((1, 1, 8)), np.array([flips], float)
    )
    moved = loadings.move(binomial(0.3), np.zeros((1, 8)), 0, np.array([1e-4]))[0]
    np.testing.assert_allclose(moved, binomial(0.3 + 1e-4 * slope), atol=1e-7)
