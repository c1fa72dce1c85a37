"""Recalibration, widening and errors of θ, against dense Gaussians and quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration import change, comparison, displacement, errors_in_theta, offsets, reference
from jbpe.calibration.conforming import as_scanned
from jbpe.calibration.details import Details, Widening
from jbpe.calibration.widening import widened, with_widening
from jbpe.data.quantity import Quantity
from jbpe.grid import Frame, Grid

pytestmark = pytest.mark.usefixtures("quick_search")
AXIS = np.linspace(0, 2, 41)
GRID, SEEN, SHIFT, SIZE = Grid((AXIS,), (0.0,)), np.array([4, 15, 30]), 2, 0.15
close = np.testing.assert_allclose


@pytest.fixture
def setting():
    curves = np.array([np.sin(AXIS), 0.3 * AXIS**2])
    one_shot, error = 0.02 + 0.01 * curves**2, 1e-3 * (1 + curves**2)
    observed = 1.01 * curves[:, SEEN + SHIFT] + 0.02
    shots = np.array([[30.0, 50, 10], [20, 20, 40]])
    points, length = GRID.points[SEEN], np.array([0.6])
    return reference.ReferenceSetting(
        curves, one_shot, error, points, observed, shots, 0.01, length, 2
    )


def dense(setting, curve):
    """Eq. (26) on the cells that stay in range: the mean, two covariances and the noise."""
    mean, error = setting.curves[curve, SHIFT:], np.sqrt(setting.error[curve, SHIFT:])
    x, swing = AXIS[:-SHIFT], mean - setting.curves[curve].mean()
    old = np.outer(error, error) * np.exp(-(((x[:, None] - x) / 0.6) ** 2) / 2)
    moved = SIZE**2 * (np.ptp(setting.curves[curve]) ** 2 / 4 + np.outer(swing, swing))
    noise = setting.one_shot[curve, SEEN + SHIFT] * (1 / setting.shots[curve] + 0.01)
    return mean, old + moved, moved, np.diag(noise)


def test_the_evidence_for_a_change_is_a_gaussians(setting):
    expected = 3 * np.log(2 * np.pi)
    for curve, observed in enumerate(setting.observed):
        mean, prior, _, noise = dense(setting, curve)
        expected += stats.multivariate_normal(mean[SEEN], prior[SEEN][:, SEEN] + noise).logpdf(
            observed
        )
    found = change.log_evidence(GRID, setting, AXIS[[SHIFT]])
    close(found[change.CHANGES == SIZE], expected)


def test_the_updated_curves_are_the_gaussian_conditional(setting):
    found = change.update_curves(GRID, setting, AXIS[[SHIFT]], SIZE)
    squares, moves = 0, []
    for curve, observed in enumerate(setting.observed):
        mean, prior, moved, noise = dense(setting, curve)
        inverse = np.linalg.inv(prior[SEEN][:, SEEN] + noise)
        gain, residual = prior[:, SEEN] @ inverse, observed - mean[SEEN]
        close(found.mean[curve, :-SHIFT], mean + gain @ residual)
        close(found.variance[curve, :-SHIFT], np.diag(prior - gain @ prior[SEEN]))
        squares += residual @ inverse @ residual
        moves.append(moved[:, SEEN] @ inverse @ residual)
    close([found.squares, found.dof], [squares, 6])
    swing = (setting.curves - setting.curves.mean(axis=1, keepdims=True))[:, SHIFT:]
    weight = 1 / setting.one_shot[:, SHIFT:]
    power = (swing**2 * weight).sum()
    assert found.change == pytest.approx(
        np.sqrt((np.square(moves) * weight).sum() / power), rel=0.1
    )


def test_hypotheses_are_averaged_with_their_disagreement():
    first = change.Update(np.ones((1, 1)), np.full((1, 1), 0.5), 0.1, 0.2, 3.0, 4)
    second = change.Update(np.full((1, 1), 3.0), np.full((1, 1), 0.1), 0.3, 0.0, 99.0, 4)
    found = change.averaged([first, second], np.array([0.75, 0.25]))
    close([found.mean.item(), found.variance.item(), found.squares], [1.5, 0.4 + 0.75, 27])
    assert change.averaged([first, first], np.array([0.75, 0.25])).squares == 0


@pytest.mark.parametrize(("centre", "width"), [(0.05, 0.01), (0.002, 0.002), (0.0, 0.1)])
def test_the_posterior_of_an_offset_is_that_of_quadrature(centre, width):
    found = offsets.offsets(lambda x: -(((x - centre) / width) ** 2) / 2, 1)
    x = np.linspace(-offsets.MOST, offsets.MOST, 60_001)
    prior = stats.cauchy.pdf(x, scale=offsets.OFFSET_WIDTH)
    mass = prior / prior.sum() * np.exp(-(((x - centre) / width) ** 2) / 2)
    none = np.exp(-((centre / width) ** 2) / 2)
    if none > offsets.DECISIVE * mass.sum():
        mass[30_000] += none * (1 - offsets.OFFSET_PRIOR) / offsets.OFFSET_PRIOR
    mean = np.average(x, weights=mass)
    spread = np.sqrt(np.average((x - mean) ** 2, weights=mass))
    assert found.mean.item() == pytest.approx(mean, abs=0.2 * spread)
    assert found.spread.item() == pytest.approx(spread, rel=0.2)


@pytest.fixture(scope="module")
def line(quick_search, calibrate_off_the_core):
    """Its θ has a std of 0.02 from one reading."""
    theta = np.repeat(np.linspace(0, 1, 30), 8)
    values = np.random.default_rng(5).normal(1 + 2 * theta, 0.04)
    return calibrate_off_the_core(jbpe.Readings(theta, values), drift=False)


def test_a_reference_gives_each_points_mean_and_noise(line, rng):
    theta = np.repeat([0.2, 0.7], 2000)
    found = reference.compare(line, 0, jbpe.Readings(theta, rng.normal(1.1 + 2 * theta, 0.08)), 0)
    features = line.readout.densities[0].features
    close(found.observed[0], features(np.array([[1.5], [2.5]]))[:, 0], atol=0.1)
    close(found.observed[1], 2 * np.log(0.08 * abs(features.weights[0].item())), atol=0.15)
    close(found.shots[0], 2000 / 4, rtol=0.25)  # in the scan's readings


def test_a_recalibration_is_as_good_as_its_reference(line, rng):
    theta = np.repeat([0.1, 0.5, 0.9], 5)
    today = jbpe.recalibrate(line, jbpe.Readings(theta, rng.normal(1.2 + 2 * theta, 0.04)))
    posterior = jbpe.estimate(today, readings=rng.normal(2.2, 0.04, 5000))
    assert posterior.std == pytest.approx(0.02 / np.sqrt(15), rel=0.35)
    assert posterior.mean == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize("factor", [3.0, 400.0])
def test_a_widening_raises_the_variance_of_a_usual_visit(line, rng, factor):
    run = rng.normal(2, 0.04, 8)
    wider = with_widening(line, Widening(factor, 8.0))
    before, after = (calibration.uncertainty for calibration in (line, wider))
    scales = wider.readout.densities[0].scale / line.readout.densities[0].scale
    growth = (after.dispersion / 8 + after.overall) / (before.dispersion / 8 + before.overall)
    close(growth * scales**2, factor)
    if factor < 10:
        ratio = (
            jbpe.estimate(wider, readings=run).variance / jbpe.estimate(line, readings=run).variance
        )
        assert ratio == pytest.approx(factor, rel=0.03)


def test_an_error_is_added_to_each_outcome_too(smooth):
    wider = widened(smooth, np.full(smooth.uncertainty.overall.shape, 0.01)).uncertainty
    close(wider.by_outcome - smooth.uncertainty.by_outcome, 0.01, rtol=1e-4)


def test_references_fix_several_parameters_as_well_as_least_squares(rng):
    mixing, theta = rng.normal(size=(3, 12)), rng.uniform(0, [1, 2, 4], (600, 3))
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta @ mixing, 0.05)))
    offset, points = np.array([0.05, -0.1, 0.15]), theta[:16] / 2 + 0.2
    later = jbpe.Readings(points, rng.normal((points + offset) @ mixing, 0.05))
    truth = points.mean(axis=0)
    run = np.tile((truth + offset) @ mixing, (10_000, 1))
    found = jbpe.estimate(jbpe.recalibrate(calibration, later), readings=run)
    bound = 0.05 * np.sqrt(np.diag(np.linalg.inv(16 * mixing @ mixing.T)))
    close(found.std, bound, rtol=0.3)
    assert (abs(found.mean - truth) < 3 * bound).all()


def test_the_true_theta_is_drawn_from_its_posterior(rng):
    information, variance = np.array([[40.0, 10], [10, 5]]), np.array([0.04, 0.5])
    count, score = 40_000, np.array([3.0, -1.0])
    columns = (np.zeros(2), variance, score, information)
    visits = errors_in_theta.VisitScores(*(np.repeat(x[None], count, axis=0) for x in columns))
    draws = errors_in_theta._drawn_errors(visits, 0.5, rng)
    covariance = np.linalg.inv(information / 0.5 + np.diag(1 / variance))
    close(draws.mean(axis=0), covariance @ score / 0.5, atol=0.006)
    close(np.cov(draws.T), covariance, rtol=0.03)


def test_the_readings_own_share_of_the_noise_is_recovered(rng):
    fisher, variance = np.full(4000, 50.0), rng.uniform(0, 0.03, 4000)
    score = rng.normal(0, np.sqrt(0.8 * (0.3 * fisher + fisher**2 * variance)))
    columns = (0 * score[:, None], variance[:, None], score[:, None], fisher[:, None, None])
    found = errors_in_theta._noise(errors_in_theta.VisitScores(*columns), 800.0)
    assert found == pytest.approx(0.3, rel=0.15)


def test_errors_of_theta_average_over_the_points_of_a_degree_of_freedom():
    units, stated = np.linspace(0, 1, 50)[:, None], np.full((50, 1), 0.3)
    visits = errors_in_theta.VisitScores(units, stated, 0 * stated, stated[..., None])
    close(errors_in_theta._shift_variance(units, visits, stated + 0.1, 4.0), 0.3 * 4 / 50)


@pytest.mark.parametrize("period", [0.0, 2.05])
def test_shifted_curves_are_interpolated_and_are_unknown_beyond_the_scan(setting, period):
    points = np.array([-0.4, 0.02, 1.234, 2.3])
    shifted = change._shifted(Grid((AXIS,), (period,)), setting, points[:, None])
    inside = points % period if period else points.clip(0, 2)
    close(shifted.one_shot, [np.interp(inside, AXIS, row) for row in setting.one_shot])
    assert shifted.unknown.any(axis=0).tolist() == [not period, False, False, not period]


def test_a_references_errors_of_theta_are_converted_with_its_theta(rng):
    theta = rng.random((20, 2))
    scan = jbpe.Readings(theta, rng.normal(theta, 0.01), name=("B", "x"), unit=("mT", "mm"))
    named = {"name": ("x", "B"), "unit": ("m", "uT"), "shared_theta_error": [1e-5, 7.0]}
    given = jbpe.Readings(theta, theta, theta_errors=theta / 10, **named)
    like = SimpleNamespace(quantities=scan.quantities, details=Details())
    converted = as_scanned(like, given)
    close(converted.theta, theta[:, ::-1] * [1e-3, 1e3])
    close(converted.theta_errors.own, converted.theta / 10)
    close(converted.theta_errors.shared, [0.007, 0.01])


def test_a_period_need_not_start_at_zero(setting):
    ring = Grid((AXIS + 0.7,), (2.05,))
    shifted = change._shifted(ring, setting, np.c_[[0.2, 2.9]])
    close(shifted.curves, [np.interp([1.55, 0.15], AXIS, row) for row in setting.curves])


def test_curves_of_two_parameters_are_interpolated_along_each_axis(setting):
    grid = Grid((np.arange(3.0), np.arange(4.0)), (0.0, 0.0))
    table = np.array([[1.0, 10], [-2, 0.5]]) @ grid.points.T + 9
    planes = setting._replace(curves=table, one_shot=table, error=table)
    close(change._shifted(grid, planes, np.array([[0.5, 2.2]])).curves, [[31.5], [9.1]])


def test_beyond_the_old_scan_half_of_the_extrapolation_is_error(setting):
    unseen = setting._replace(shots=np.full((2, 3), 1e-12))
    found = change.update_curves(GRID, unseen, np.array([0.3]), 0.0)
    slopes = np.diff(setting.curves[:, -2:])[:, 0] / 0.05
    close(found.variance[:, -1], setting.error[:, -1] + (0.3 * slopes / 2) ** 2)
    exact = setting._replace(shots=np.full((2, 3), 1e12), overdispersion=0.0)
    found = change.update_curves(GRID, exact, np.zeros(1), 0.0)
    close(found.variance[:, SEEN], change.LEAST_ERROR_LEFT * setting.error[:, SEEN])


def test_a_change_of_contrast_is_averaged_over_the_curves_by_their_information(setting):
    swing = setting.curves - setting.curves.mean(axis=1, keepdims=True)
    observed = (setting.curves + np.c_[[0.1, -0.2]] * swing)[:, SEEN]
    one_shot = np.c_[[0.01, 0.2]] + 0 * swing
    exact = setting._replace(
        observed=observed, one_shot=one_shot, error=1e-14 * one_shot, overdispersion=0.0
    )
    found = change.update_curves(GRID, exact._replace(shots=1e9 * setting.shots), np.zeros(1), SIZE)
    information = (swing**2 / one_shot).sum(axis=1)
    close(found.contrast, np.average([0.1, -0.2], weights=information), rtol=1e-4)


def test_the_first_hypothesis_says_how_many_values_were_seen():
    first = change.Update(np.zeros((1, 1)), np.zeros((1, 1)), 0.0, 0.0, 30.0, 4)
    found = change.averaged(
        [first, first._replace(mean=np.full((1, 1), 6.0), dof=40)], np.r_[0.5, 0.5]
    )
    assert (found.variance.item(), found.squares, found.dof) == (9, 30, 4)


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("t", [0.99, 1.01])
def test_a_richer_model_wins_once_students_t_exceeds_one(rng, count, t):
    gain = rng.normal(size=count)
    gain += t * stats.sem(gain) - gain.mean()
    assert comparison.wins(gain + 3, np.full(count, 3.0)) == (t > 1)


def test_whitening_counts_at_least_one_degree_of_freedom():
    leverage = comparison.Leverage(np.zeros((2, 1)), np.array([0.9, 0.6]))
    assert [leverage.whitened(n, 9).growth for n in (2, 5)] == [1, 3.5]


@pytest.mark.unannotated
def test_a_reference_under_the_scans_own_headers_is_left_as_it_is():
    headers = {"theta": (Quantity("B", "T"),), "reading": (Quantity("I", "V"), Quantity("Q", "V"))}
    renamed = SimpleNamespace(quantities=(Quantity("B", "mT"),), details=Details(columns=headers))
    given = jbpe.Readings([1.0, 2], [[3.0, 4], [5, 6]], [0.1, 0.2], name="B", unit="T")
    given.source_columns = headers
    assert as_scanned(renamed, given) is given
    given.source_columns = headers | {"reading": headers["reading"][::-1]}
    found = as_scanned(renamed, given)
    assert (found.theta.tolist(), found.values.tolist()) == ([1, 2], [[4, 3], [6, 5]])
    given.source_columns = {"reading": (Quantity("I", "kV"), Quantity("Q", "V"))}
    found = as_scanned(renamed, given)
    close(found.theta, [1000, 2000])
    close(found.errors, np.array([0.1, 0.2]) * np.sqrt((1000**2 + 1) / 2))


def test_a_shift_is_named_by_its_standard_deviation(line):
    assert displacement.with_shift(line, np.array([0.09])).notes[-1].endswith("θ 0.3")


def test_errors_of_theta_in_a_reference_average_over_its_points(line):
    theta = np.linspace(0.2, 0.8, 9)
    later = jbpe.Readings(theta, 1 + 2 * theta, theta_errors=0.03, shared_theta_error=0.02)
    close(jbpe.recalibrate(line, later).jitter.covariance, 0.03**2 / 9 + 0.02**2)


def test_a_second_recalibration_replaces_the_first_ones_note_and_keeps_the_others(line):
    theta = np.linspace(0.2, 0.8, 5)
    later = jbpe.Readings(theta, 1 + 2 * theta)
    noted = line.noting(warnings=["a doubt"], notes=["a remark"])
    twice = jbpe.recalibrate(jbpe.recalibrate(noted, later), later)
    assert sorted(note[:8] for note in twice.notes) == ["a doubt", "a remark", "recalibr"]
    assert list(twice.warnings) == ["a doubt"]
    for points in ([0.5, 1.2], [[0.5, 0.1], [0.6, 0.7]]):
        with pytest.raises(jbpe.InputError):
            jbpe.recalibrate(line, jbpe.Readings(points, [2.0, 2.0]))


def test_imputed_theta_is_as_near_the_truth_as_its_posterior_is_wide(rng):
    stated = np.repeat(np.linspace(10, 30, 60), 3)
    truth = stated + np.repeat(rng.normal(0, 0.5, 60), 3)
    scan = jbpe.Readings(stated, rng.normal(truth, 0.2), theta_errors=0.5)
    pilot = jbpe.calibrate(jbpe.Readings(stated, scan.values), drift=False)
    found, variance = errors_in_theta.imputed(scan, pilot, 0)
    posterior = 1 / (1 / 0.5**2 + 3 / 0.2**2)
    # A draw errs by twice the variance of a mean; and all share the error of the curves.
    close(np.mean((found.theta - truth) ** 2), 2 * posterior + variance, rtol=0.4)
    close(variance, 0.5**2 * pilot.degrees_of_freedom / 60, rtol=0.35)
    assert found.theta_errors is None


def test_the_pilots_miss_follows_the_points_that_are_well_known(rng):
    units, variance = np.linspace(0, 1, 60)[:, None], np.resize([1e-4, 1.0], 60)
    frame, truth = Frame(np.zeros(1), np.ones(1), np.array([False])), np.sin(4 * units[:, 0])
    miss, dof = errors_in_theta._miss(units, rng.normal(truth, variance**0.5), variance, frame, rng)
    assert np.std(miss - truth) < 0.01 and 4 < dof < 12
    visits = errors_in_theta.VisitScores(units, units, 5 * units, np.full((60, 1, 1), 2.0))
    close(visits.less(units).score, 3 * units)


def test_imputed_errors_move_each_row_of_readings_and_each_visit_of_counts():
    moves = np.c_[[0.1, -0.2, 0.3]]
    close(errors_in_theta._moved(jbpe.Readings([1, 2, 1], [5, 6, 7]), moves).theta, [1.1, 1.8, 1.3])
    counts = jbpe.CalibrationData([1, 2, 1], [0, 1], [[1, 2], [3, 4], [5, 6]])
    moved = errors_in_theta._moved(counts, moves)
    close(np.c_[moved.theta, moved.counts], [[1.1, 1, 2], [1.3, 5, 6], [1.8, 3, 4]])


@pytest.mark.parametrize(("odds", "may_have_none"), [(2.7, False), (3.3, True)])
def test_no_offset_is_on_offer_only_past_a_bayes_factor_of_three(odds, may_have_none):
    found = offsets.offsets(lambda x: np.log([1.0 if x.any() else odds]), 1)
    none = found.weights[found.shares[:, 0] == 0].sum()
    close(none, may_have_none * 0.7 * odds / (0.7 * odds + 0.3), atol=0.01)
