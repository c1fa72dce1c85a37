"""A calibration as a mean and a noise: what the referee, references and the grid read of it."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from builders import identity_features, task_of
from scipy import special, stats

import jbpe
from jbpe.calibration import (
    change,
    conforming,
    displacement,
    errors_in_theta,
    later_readings,
    methods,
    offsets,
    preview,
    recalibration,
    referee,
    reference,
    table,
    tabulation,
    widening,
)
from jbpe.calibration.change import Update
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.details import FitSummary, Widening
from jbpe.calibration.drift.history import History
from jbpe.calibration.drift.loadings import shifts
from jbpe.calibration.observation import (
    CountMoments,
    FeatureMoments,
    SurfaceMoments,
    moments_of_tables,
    observation_moments,
)
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Labels, Uncertainty
from jbpe.data.quantity import Quantity
from jbpe.data.readings import Form
from jbpe.grid import Grid
from jbpe.model.drift import Change, Loadings
from jbpe.model.features import Expansion, linear
from jbpe.model.kernel import Kernel
from jbpe.model.letters import LetterShares
from jbpe.model.likelihoods import Student
from jbpe.model.model import Model
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.student import Rows

pytestmark = pytest.mark.usefixtures("quick_search")
AXIS = np.linspace(1, 3, 21)
GRID = Grid((AXIS,), (0.0,))
close = np.testing.assert_allclose


def model_of(response, shape=()):
    """Of readings of that shape, for θ from 1 to 3."""
    return Model(np.ones(1), np.full(1, 2.0), np.zeros(1, bool), (response,), None, Form(shape))


def surface(mean, noise, error, *, is_counted=False, nu=9.0, averaged=1.0):
    """The mean bulges around the start of the range; noise and error are constant."""
    kernel, size = Kernel(np.ones(1), 5.0, np.zeros(1, bool)), len(mean)
    weights = np.r_[np.linspace(-0.1, 0.1, size) + 0.3 * (not is_counted), np.zeros(2 * size)]
    constant, features = (
        np.r_[mean, np.log(noise), np.log(error)],
        None if is_counted else identity_features(size),
    )
    return SparseGaussianProcess(
        kernel, np.zeros((1, 1)), weights[None], constant, features, nu, averaged
    )


def moments_of(*surfaces):
    model = Model(np.ones(1), np.full(1, 2.0), np.zeros(1, bool), surfaces, None)
    size = max(each.size for each in surfaces)
    means = [np.pad(f((GRID.points - 1) / 2).mean, ((0, 0), (0, size - f.size))) for f in surfaces]
    return SurfaceMoments(GRID, np.array(means), np.zeros((len(surfaces), 21)), model)


def test_a_mean_of_readings_has_their_variance_over_m_and_the_whole_error(rng):
    noise, error = np.array([0.2, 0.5]), np.array([0.01, 0.03])
    moments = moments_of(surface([1, 2], noise, error, averaged=1.6))
    at, vectors = moments.at_rest(0, np.full((3, 1, 1), 2.0)), rng.normal(size=(3, 1, 1, 2))
    shots = np.c_[[1.0, 4, 0]]
    white, volume = moments.of_mean(vectors, at, np.zeros((3, 1, 2)), shots, (2.0, 3.0))
    variance = 2 * noise * np.c_[[1, 1.45 / 4]] + 3 * error  # one reading has its scale alone
    close(white[:2, 0, 0], vectors[:2, 0, 0] / np.sqrt(variance))
    close(volume[:, 0], [*np.log(variance * shots[:2]).sum(axis=1), 0])
    close(moments.whiten(vectors, at), vectors / np.sqrt(noise + error))
    widened = replace(moments, widening=Widening(3.0, 5.0))
    white, _ = widened.of_mean(vectors, at, np.zeros((3, 1, 2)), shots, (1.0, 1.0))
    close(white[0], vectors[0] / np.sqrt(noise + error + 2 * (noise / 5 + error)))


def test_frequencies_on_a_surface_have_shot_noise_and_the_curves_error():
    error = np.array([1e-3, 2e-3, 4e-3])
    moments = moments_of(surface([0.3, 0.3, 0.4], np.ones(3), error, is_counted=True))
    at, shots = moments.at_rest(0, np.full((1, 1, 1), 2.0)), np.full((1, 1), 50.0)
    (p,) = at.mean[0]
    white, volume = moments.of_mean(np.ones((1, 1, 1, 3)), at, at.mean, shots, (1.0, 2.0))
    close(white[0, 0, 0] ** -2, p / 50 + 2 * error)
    usual = p + 0.02 * moments.mean[0].mean(axis=0)
    close(volume, np.log1p(100 * error / usual).sum() / 2)  # θ is one of two directions
    assert np.isinf(moments.nu_of_mean(np.ones(1))) and moments.dof.tolist() == [2]


def test_settings_of_fewer_curves_are_padded_with_curves_that_say_nothing():
    narrow, wide = surface([1], [0.2], [0.05], nu=4.0), surface([3, 4], [1, 1], [1, 1])
    moments, setting = moments_of(narrow, replace(wide, residual_dof=20.0)), np.array([1, 0, 1])
    theta = np.c_[[1.2, 2.0, 2.6]]
    shift = Loadings(np.ones((1, 1)), np.zeros(1), np.zeros((1, 2, 2)))
    at = moments.moved(shift, setting, theta - 0.1, np.full((3, 1), 0.1), tangents=False)
    x = (theta - 1) / 2
    close(at.mean, [wide(x).mean[0], [narrow(x).mean[1, 0], 0], wide(x).mean[2]])
    close(at.loadings[1, 0], [narrow.slopes(x)[1, 0, 0] / 2, 0])
    close(moments.whiten(np.ones((3, 1, 2)), at)[1, 0], [2, 0])
    close(moments.nu_of_mean(np.array([0.5, 3, 100])), [4, 12, 20])


def test_a_probability_that_drift_has_pushed_through_zero_keeps_a_variance():
    moments = CountMoments(GRID, np.tile([0.2, 0.8, 0], (1, 21, 1)), np.zeros((1, 21)))
    at = moments.at_rest(0, GRID.points[:1])._replace(mean=np.array([[-0.04, 1.04, 0]]))
    close(moments.whiten(np.ones((1, 1, 3)), at)[0, 0], [0.004**-0.5, 1.056**-0.5, 0])
    white = moments.whiten(np.ones((1, 1, 3)), at, np.array([[0.0, 1.04, 0]]))
    close(white[0, 0, :2], [0.04**-0.5, 1.04**-0.5])


def test_tables_of_readings_are_whitened_by_their_covariance_times_k():
    correlation = np.dstack([[[1, 0.6], [0.6, 1]]] * 21)
    first = Student(
        identity_features(3),
        *np.c_[[[1, 2, 3], [0.5, 2, 3]]][..., None] + 0 * AXIS,
        correlation,
        7,
        (0, 1),
        8,
    )
    second = Student(
        identity_features(1), AXIS[None], np.full((1, 21), 0.1), np.ones((1, 1, 21)), 5, (0, 1), 8
    )
    readout = Readout(Form((3,)), np.zeros(3), np.ones(3), (first, second))
    error = np.full((2, 21), 0.02)
    uncertainty = Uncertainty(error, np.zeros((2, 0, 21)), error < 0, np.c_[[0.8, 0.5]] + 0 * error)
    moments = moments_of_tables(GRID, np.zeros((2, 0, 21)), readout, uncertainty)
    at = moments.at_rest(0, GRID.points[:1])
    (white,) = moments.whiten(np.eye(3)[None], at)
    covariance = 0.8 * np.array([[0.25, 0.6, 0], [0.6, 4, 0], [0, 0, 9]])
    close(white @ white.T, np.linalg.inv(covariance), atol=1e-12)
    close(moments.log_determinant(at), np.linalg.slogdet(covariance)[1] + 2 * np.log(1.025))
    assert (moments.dof.tolist(), moments.nu_of_mean(np.array([0.0, 3])).tolist()) == (
        [3, 1],
        [5, 15],
    )


def test_beyond_the_scan_a_table_goes_on_straight():
    p = 0.1 + 0.05 * GRID.points**2
    moments = CountMoments(GRID, np.c_[p, 1 - p][None], np.zeros((1, 21)))
    at = moments.at_rest(0, np.c_[[3.0, 3.5, 4.0]])
    close(np.diff(at.mean[:, 0]), 0.5 * at.tangents[0, 0, 0])


class Known:
    """A candidate whose curves and leverages are given, for the referee to judge."""

    allowance, degrees_of_freedom = 0.0, 4.0

    def __init__(self, data, leverage, has_left_out_error=False):
        self.task = task_of(data)
        self.history, self.has_left_out_error = self.task.history, has_left_out_error
        points = self.task.frame.to_unit(data.points)
        self.judged_leverages = [Leverage(points, np.full(len(points), leverage), 1.5)]


@pytest.mark.unannotated
@pytest.mark.parametrize(("has_left_out_error", "noise"), [(False, 0.1), (True, 0.1), (True, 2.0)])
def test_the_referees_score_is_students_density_of_a_least_squares_estimate(
    rng, has_left_out_error, noise
):
    theta, slopes, h, nu = np.repeat(AXIS[::4], 3), np.array([30.0, -10, 5]), 0.2, 6.0
    values = rng.normal(np.outer(theta, slopes) + np.repeat(rng.normal(size=(6, 3)), 3, 0), noise)
    candidate = Known(jbpe.Readings(theta, values), h, has_left_out_error)
    (verdict,) = referee.judge([candidate])
    cells = np.ones((1, 21))
    tables = (np.ones((1, 21, 3)), cells[..., None, None], 0 * cells)
    vars(verdict)["_moments"] = FeatureMoments(
        GRID, (GRID.points * slopes)[None], 0.1 * cells, *tables, nu
    )

    table = values.reshape(6, 3, 3)[1:-1]  # the ends are not judged
    residual = 1.5 * (table.mean(axis=1) - np.outer(AXIS[4:-4:4], slopes)) / (1 - h)
    variance = max(table.var(axis=1, ddof=1).mean(), 1) / 3 + 0.1
    harder = 1 if has_left_out_error else 1 / (1 - h) / (1 + h)
    fisher = 4 * slopes @ slopes / variance  # of θ over its range of 2
    step = 2 * residual @ slopes / variance / (fisher + 12)
    explained = step**2 * (fisher + 12) / harder
    scale = (3 * nu + (residual**2).sum(axis=1) / variance / harder - explained) / (3 * nu + 2)
    noise_of_estimate = stats.t(3 * nu + 2)
    log = noise_of_estimate.logpdf(np.sqrt(explained / scale)) + np.log(fisher / scale + 12) / 2
    close(verdict.score.log_posterior, log - 1 / (18 - 4))
    close(verdict.score.error[:, 0], 2 * step)
    close(verdict.score.reach, explained / scale / noise_of_estimate.ppf(0.975) ** 2)
    close(verdict.widening, [np.quantile(verdict.score.reach, 0.975), 3])
    close(abs(verdict.visits.between - verdict.visits.theta), 0.2)


@pytest.mark.unannotated
def test_a_large_scan_is_judged_on_as_many_points_as_its_rows_afford(monkeypatch):
    monkeypatch.setattr(referee, "MOST_ROWS", 90)
    theta = np.repeat(np.arange(52.0), 3)
    candidate = Known(jbpe.Readings(theta, theta), 0.0)
    assert len(referee.visits_of(candidate.task, [candidate]).point) == 30


@pytest.mark.unannotated
@pytest.mark.parametrize(("missed", "is_too_little"), [(12, False), (13, True)])
def test_regions_cover_too_little_by_a_binomial_test(missed, is_too_little):
    verdict = referee.Verdict(None, None)
    reach = np.where(np.arange(200) < 2 * missed, 1.1, 0.9)  # two visits a point
    vars(verdict)["score"] = referee.Score(np.zeros(100), reach, np.zeros((200, 1)))
    assert (stats.binom(100, 0.05).sf(missed - 1) < 0.003) == is_too_little
    assert verdict.covers_too_little == is_too_little


@pytest.mark.unannotated
def test_a_head_start_and_a_margin_shift_the_comparison():
    def verdict(score, allowance):
        found = referee.Verdict(SimpleNamespace(allowance=allowance), None)
        vars(found)["score"] = referee.Score(np.full(9, score), np.ones(9), np.zeros((9, 1)))
        return found

    assert [verdict(-0.5, 1.0).beats(verdict(0.0, 0.35), by) for by in (0.1, 0.2)] == [True, False]
    found = Leverage(np.c_[[0.0, 0.5]], np.array([0.3, 0.4]), 2.0).at(np.c_[[0.5, 0.6]])
    close(found[1:], [[0.4, 0], [2, 1]])


def test_a_references_point_has_its_own_mean_and_with_eight_readings_its_noise(rng):
    density = Student(
        identity_features(1), AXIS[None], np.full((1, 21), 0.5), np.ones((1, 1, 21)), 1e9, (0, 1), 8
    )
    point, cells = np.repeat([0, 1, 2], [40, 7, 40]), np.array([2, 9, 15])
    z = rng.normal(AXIS[cells[point]] + 0.2, np.array([0.3, 0.3, 0.8])[point])
    rows = Rows(GRID.points[cells], point, np.ones((1, 1)))
    seen = reference._of_features(density, rows, z[:, None], cells)
    first, few, last = np.split(z, [40, 47])
    close(seen.observed[0], [first.mean(), few.mean(), last.mean()], rtol=1e-5)
    close(seen.observed[1, [0, 2]], np.log([first.var(), last.var()]) + 2 / 40, atol=1e-4)
    close(seen.shots[0], [40, 7, 40 * 0.25 / last.var()], rtol=1e-3)
    close(2 / seen.shots[1, [0, 2]], 2 / 40 + reference.NOISE_ERROR)
    assert seen.shots[1, 1] == 0
    close(
        [seen.curves[1], seen.one_shot[0], seen.one_shot[1]],
        np.c_[[np.log(0.25), 0.25, 2]] + 0 * AXIS,
    )


def test_a_references_errors_count_against_the_noise_that_the_scan_found():
    features = linear(Expansion(), np.zeros(1), np.full((1, 1), 4.0))
    density = Student(features, AXIS[None], AXIS[None], np.ones((1, 1, 21)), 9, (0, 1), 8)
    close(reference._over_usual(density, np.array([0.5, 0.25]), np.array([0, 10])), [4, 0.25])


@pytest.fixture
def qubit():
    p, error = 0.1 + 0.25 * AXIS, 1e-3 * AXIS[None]
    exact = jbpe.from_likelihood(AXIS, ["u", "d"], np.c_[p, 1 - p])
    uncertainty = Uncertainty(error, np.stack([error] * 2, axis=1), error < 0)
    return replace(exact, method="smooth", uncertainty=uncertainty)


@pytest.mark.parametrize(("overdispersion", "shared"), [((0.0,), 0.0), ((0.1,), 1.2e-3)])
def test_the_part_of_the_error_that_is_scatter_is_set_apart(qubit, overdispersion, shared):
    qubit = qubit.detailing(fits=[FitSummary(7.0, overdispersion)])
    counts = jbpe.CalibrationData([1.5, 2, 2.5], ["d", "u"], [[10, 30], [0, 0], [15, 5]])
    found = reference.compare(qubit, 0, counts, 0)
    p, error = 0.1 + 0.25 * AXIS, 1e-3 * AXIS
    close(found.error[0], np.maximum(error - shared, 0.05 * error) * p * (1 - p))
    close([found.observed[0], found.shots[0]], [[0.75, 0.25], [40, 20]])
    close([found.overdispersion, *found.length], [shared, 0.7 * 2 / 7])


@pytest.mark.parametrize(("lost", "is_refused"), [(9, False), (11, True)])
def test_a_reference_may_have_a_tenth_of_unknown_outcomes(qubit, lost, is_refused):
    counts = jbpe.CalibrationData([1.5, 2], ["u", "d", "x"], [[50 - lost, 0, lost], [20, 30, 0]])
    if is_refused:
        with pytest.raises(jbpe.InputError, match="other outcomes"):
            reference.history_of(qubit, counts)
    else:
        found = reference.history_of(qubit, counts)
        close(np.c_[found.values, found.weight], [[1, 0, 41], [0.4, 0.6, 50]])


@pytest.mark.parametrize(("squares", "excess"), [(0.0, 1), (12.0, 3)])
def test_updated_curves_bring_their_own_error_and_that_of_a_misfit(qubit, squares, excess):
    setting = reference.compare(
        qubit, 0, jbpe.CalibrationData([1, 3], ["u", "d"], [[5, 5], [9, 1]]), 0
    )
    p = 0.3 * AXIS - 0.32  # below zero at the first cell
    update = change.Update(p[None], np.full((1, 21), 1e-4), 0.1, 0.0, squares, 4)
    found = recalibration._updated(
        qubit, {0: setting._replace(overdispersion=0.002)}, {0: update}, np.zeros(1)
    )
    close(found.likelihood[:, 0], np.r_[0.003 / 1.023, p[1:]])
    p = found.likelihood[:, 0]
    close(found.uncertainty.overall[0], excess * 1e-4 / (p * (1 - p)) + 0.002)
    close(found.uncertainty.by_outcome[0, 1], found.uncertainty.overall[0])
    wide = update._replace(variance=np.ones((1, 21)))
    close(recalibration._probabilities(wide, 20.0)[0, 0], 0.005 / 1.025)


@pytest.mark.parametrize(
    ("size", "squares", "shift", "spread", "is_too_large"),
    [
        (0.24, 0.0, -0.29, 0.029, False),
        (0.26, 0.0, 0.0, 0.031, True),
        (0.1, 30.0, 0.0, 0.0, True),
        (0.1, 0.0, -0.31, 0.0, True),
    ],
)
def test_a_recalibration_in_words(qubit, size, squares, shift, spread, is_too_large):
    update = change.Update(np.ones((1, 21)), np.ones((1, 21)), size, -0.05, squares, 4)
    note, warnings = recalibration._in_words(qubit, {0: update}, np.r_[shift], np.r_[spread])
    assert f"moved by {size:.1%} of the signal (contrast -5.0%)" in note
    assert ("does not fix an offset" in note) == (spread > 0.03)
    assert len(warnings) == is_too_large


@pytest.mark.parametrize(
    ("chance", "is_moved_whole", "notes", "drift"),
    [
        (2e-6, False, (), "old followed"),
        (2e-6, True, (), "old followed"),
        (5e-7, False, ("changed",), "old followed forgotten followed"),
        (5e-7, True, ("moved",), "old forgotten"),
    ],
)
def test_the_curves_change_only_where_drift_cannot_explain_a_reference(
    qubit, monkeypatch, chance, is_moved_whole, notes, drift
):
    scripted = {
        "history_of": lambda *_: None,
        "follow_references": lambda drift, *_: (f"{drift} followed", chance),
        "forgotten": lambda drift: f"{drift} forgotten",
        "_is_moved_whole": lambda _: is_moved_whole,
        "_moved": lambda calibration, _: replace(calibration, notes=("moved",)),
        "_changed": lambda calibration, _: replace(calibration, notes=("changed",)),
    }
    for name, step in scripted.items():
        monkeypatch.setattr(recalibration, name, step)
    counts = jbpe.CalibrationData([1, 3], ["u", "d"], [[5, 5], [9, 1]])
    found = jbpe.recalibrate(replace(qubit, drift="old"), counts)
    assert (found.notes, found.drift) == (notes, drift)


def test_a_pure_change_of_contrast_is_reported_at_its_size():
    curves = np.array([np.sin(AXIS), np.log(0.1 + 0 * AXIS) + AXIS])
    seen, middle = np.array([0, 7, 20]), curves.mean(axis=1, keepdims=True)
    observed = (middle + np.c_[[0.9, 1.3]] * (curves - middle))[:, seen]
    one_shot, shots = 0.01 * np.array([AXIS, AXIS]), np.full((2, 3), 1e9)
    setting = reference.ReferenceSetting(
        curves, one_shot, 1e-14 * one_shot, GRID.points[seen], observed, shots, 0.0, np.ones(1), 1
    )
    found = change.update_curves(GRID, setting, np.zeros(1), 0.15)
    close([found.change, found.contrast], [0.1, -0.1], rtol=1e-4)  # log σ² is no signal
    flat = setting._replace(curves=0 * curves)
    close(change._height(flat), np.sqrt(0.02) / 2)
    beyond = change._shifted(GRID, setting, np.array([[3.4]]))
    close([beyond.curves[1, 0] - curves[1, -1], beyond.unknown[1, 0]], [0.4, 0.2**2])
    surprising = setting._replace(
        observed=observed + np.array([0.04, 0.001, 9]), shots=np.full((2, 3), 10.0)
    )
    there = change._shifted(GRID, setting, setting.points)._replace(curves=observed)
    close(np.diagonal(change._noise(surprising, there)[0]) * 10, [0.02, 0.017, 0.03])


def test_an_offset_that_only_one_parameter_can_have_is_found_alone():
    def log_evidence(x):
        return stats.norm.logpdf(x, [0.0, 0.04], [3e-4, 2e-3]).sum(keepdims=True)

    found = offsets.offsets(log_evidence, 2)
    prior = stats.cauchy.pdf(0, scale=0.03) / (1 - 2 * stats.cauchy.sf(0.3, scale=0.03))
    odds = 0.3 / 0.7 * prior / stats.norm.pdf(0, 0, 3e-4)
    close(found.weights[found.shares[:, 0] != 0].sum(), odds / (1 + odds), rtol=0.25)
    close([found.mean[1], found.spread[1]], [0.04, 2e-3], rtol=0.15)


def test_the_draws_of_an_offset_sum_to_its_evidence(rng):
    _, log = offsets._draws(
        lambda x: np.log([1.0, 1 + 30 * abs(x[1])]), np.array([False, True]), rng
    )
    x = np.linspace(-0.3, 0.3, 6001)
    expected = np.average(1 + 30 * abs(x), weights=stats.cauchy.pdf(x, scale=0.03))
    close(np.exp(special.logsumexp(log, axis=0)), [1, expected], rtol=0.1)


@pytest.mark.parametrize("jitter", [0.0, 0.02])
def test_a_displacement_is_the_dense_posterior_averaged_over_its_sizes(rng, monkeypatch, jitter):
    cells, slopes = np.ones((1, 21)), np.array([1.0, -2.0, 0.5])
    tables = (np.full((1, 21, 3), 10.0), cells[..., None, None], 0 * cells)
    moments = FeatureMoments(GRID, (GRID.points * slopes)[None], 0 * cells, *tables, np.inf)
    point = np.repeat(np.arange(3), 2)
    theta, weight = np.c_[[1.4, 2.0, 2.9]][point], rng.uniform(1, 3, 6)
    values = rng.normal((theta + 0.1) * slopes, 0.1 / weight[:, None] ** 0.5)
    history = History(np.arange(6.0), theta, point, 0 * point, values, weight)
    monkeypatch.setattr(displacement, "STEPS", 1)
    shift = shifts(np.array([jitter]), (1, 3)) if jitter else None
    found, is_explained = displacement.changed(moments, None, shift, history)

    levels = np.diag(abs(slopes) * AXIS.std())[[1, 0, 2]]
    design = np.vstack([np.c_[2 * slopes, (x - 2) * slopes, levels.T] for x in theta[:, 0]])
    noise = np.diag(np.repeat(0.01 / weight, 3))
    noise += jitter * np.kron(point[:, None] == point, np.outer(slopes, slopes))
    residual, rows = (values - theta * slopes).ravel(), []
    for offset, p in zip(displacement.OFFSETS, displacement.OFFSET_PRIOR):
        for size, q in zip(change.CHANGES, change.CHANGE_PRIOR):
            prior = np.diag([offset**2, *[size**2] * 4])
            whole = noise + design @ prior @ design.T
            gain = prior @ design.T @ np.linalg.inv(whole)
            second = prior - gain @ design @ prior + np.outer(gain @ residual, gain @ residual)
            rows.append(
                (
                    p * q * stats.multivariate_normal(cov=whole).pdf(residual),
                    gain @ residual,
                    second,
                )
            )
    evidence, means, seconds = map(np.array, zip(*rows))
    mean = np.average(means, axis=0, weights=evidence)
    close(found.mean, mean, atol=1e-9)
    close(found.covariance + np.outer(mean, mean), np.average(seconds, 0, evidence), atol=1e-9)
    assert is_explained == bool(jitter)  # after one step, the test is of the curves as they were


def test_the_levels_of_counts_keep_their_sum():
    p = np.array([0.1 + 0.1 * AXIS, 0.7 - 0.2 * AXIS, 0.2 + 0.1 * AXIS]).T
    found = displacement._loadings(CountMoments(GRID, p[None], np.zeros((1, 21))))
    close(found.offset.sum(axis=2)[:, 0] + found.gain, 0, atol=1e-12)


@pytest.mark.unannotated
def test_a_visit_scores_its_theta_and_its_repeats_show_the_noise(rng, monkeypatch):
    moments = moments_of(surface([1, 2], [0.2, 0.5], [0.05, 0.5]))
    monkeypatch.setattr(errors_in_theta, "observation_moments", lambda _: moments)
    point, weight = np.repeat([0, 1], 4), rng.uniform(1, 2, 8)
    theta, values = np.c_[[1.5, 2.5]][point], rng.normal(size=(8, 2))
    history = History(np.arange(8.0), theta, point, 0 * point, values, weight)
    visits, visit, share = errors_in_theta._visits(None, history, np.c_[1.0:9])
    at, precision = moments.at_rest(0, theta), weight[:, None] / [0.25, 1]
    scores = (precision * (values - at.mean) * at.tangents[:, 0]).sum(axis=1)
    close(visits.score[:, 0], np.bincount(point, scores))
    close(
        visits.information.ravel(), np.bincount(point, (precision * at.tangents[:, 0] ** 2).sum(1))
    )
    close(visits.variance[:, 0], [2.5, 6.5])
    means = np.array([np.average(values[point == i], 0, weight[point == i]) for i in (0, 1)])
    close(share, (precision * (values - means[visit]) ** 2).sum() / 12)
    assert errors_in_theta._visits(None, history.select(slice(6)), np.ones((6, 1)))[2] is None


def test_the_share_of_the_noise_is_the_upper_end_of_its_one_sigma_interval(rng):
    information, variance = rng.uniform(20, 90, 30), rng.uniform(0, 0.01, 30)
    score = rng.normal(0, np.sqrt(0.3 * information + information**2 * variance))
    columns = (score[:, None], variance[:, None], score[:, None], information[:, None, None])
    shares = errors_in_theta.NOISE_SHARES[:, None]
    width = np.sqrt(0.8 * (shares * information + information**2 * variance))
    log = stats.norm.logpdf(score, 0, width).sum(axis=1)
    expected = shares[log > log.max() - 0.5].max()
    assert errors_in_theta._noise(errors_in_theta.VisitScores(*columns), 6.0) == expected


def test_a_shift_counts_the_points_of_a_degree_of_freedom_even_if_they_are_no_whole_number():
    units, stated = np.repeat(np.linspace(0, 1, 50), 2)[:, None], np.full((100, 1), 0.3)
    visits = errors_in_theta.VisitScores(units, stated, 0 * stated, stated[..., None])
    close(errors_in_theta._shift_variance(units, visits, stated + 0.1, 15.0), 0.3 * 15 / 50)
    close(errors_in_theta._shift_variance(units, visits, stated + 0.1, 80.0), 0.3)


@pytest.mark.parametrize(("error", "cells"), [(1e-3, 1024), (1e-8, 4096), (1e-14, 16384)])
def test_the_grid_has_a_cell_and_a_half_for_the_narrowest_posterior(error, cells):
    """The steepest slope is 0.174, so an error of 10⁻⁸ leaves a width of 1 / 1740."""
    model = model_of(replace(surface([0], [1], [error]), weights=np.array([[0.3, 0, 0]])))
    names, bounds = Labels(np.zeros((1, 0), bool), (), None), (np.zeros(1), np.ones(1))
    found = tabulation.tabulate(model, names, GRID.points, (0.0,), [9.0], bounds, is_final=True)
    assert len(found.theta) == cells


@pytest.mark.parametrize(
    ("error", "shots", "is_unresolved"),
    [(0.02, 160.0, True), (0.02, 140.0, False), (0.009, 1e4, False)],
)
def test_a_curve_is_unresolved_where_it_is_far_less_sure_than_one_point(
    error, shots, is_unresolved
):
    model = model_of(surface([0], [1], [error]))
    names, bounds = Labels(np.zeros((1, 0), bool), (), None), (np.zeros(1), np.ones(1))
    found, _ = tabulation.on_grid(model, names, GRID, [shots], bounds)
    assert (found.uncertainty.unresolved == is_unresolved).all()


@pytest.mark.unannotated
def test_a_reference_is_brought_into_the_scans_order_and_units():
    wanted = {
        "reading": (Quantity("I", "V"), Quantity("Q", "V")),
        "exposure": (Quantity("exposure", "s"),),
    }
    calibration = SimpleNamespace(
        details=SimpleNamespace(columns=wanted), quantities=(Quantity("B", "mT"),)
    )

    def conformed(*errors, **more):
        given = jbpe.Readings([1.0, 2], [[3.0, 4], [5, 6]], *errors, name="B", unit="T", **more)
        given.source_columns = {
            "reading": (Quantity("Q", "mV"), Quantity("I", "kV")),
            "exposure": (Quantity("exposure", "ms"),),
        }
        return conforming.as_scanned(calibration, given)

    found = conformed([[0.1, 0.2], [0.3, 0.4]], theta_errors=[0.01, 0.02])
    close(found.theta, [1000, 2000])
    close(found.theta_errors.own.ravel(), [10, 20])
    close(found.values, [[4e3, 3e-3], [6e3, 5e-3]])
    close(found.errors, [[200, 1e-4], [400, 3e-4]])
    close(conformed(exposure=[5, 7]).exposure, [0.005, 0.007])


def test_a_recalibrated_noise_is_the_new_one_and_its_correlation_moves_with_theta():
    x = AXIS - 1
    correlation = np.array([[1 + 0 * x, x / 4], [x / 4, 1 + 0 * x]])
    letters = LetterShares(Expansion(2), np.zeros((3, 2)), np.array([0.01, 0.02]))
    tables = (np.zeros((2, len(x))), np.ones((2, len(x))), correlation)
    density = Student(identity_features(2), *tables, 9.0, (0.0, 1.0), 8.0, letters=letters)
    update = Update(np.array([x, 2 * x, 0 * x, x]), np.ones((4, len(x))), 0.6, 0, 0, 0)
    source = np.arange(len(x))[::-1]
    found = recalibration._moved_density(density, update, source)
    close(found.mean, [x, 2 * x])
    close(found.scale**2, [1 + 0 * x, np.exp(x)])
    close(found.correlation[0, 1], x[::-1] / 4)
    close(found.letters.error, [0.1, 0.11])


def test_a_displaced_model_is_shifted_scaled_and_offset():
    inner = surface([0.3, -1.0], [1.0, 1], [0.1, 0.1])
    model = model_of(inner, (2,))
    loadings = Loadings(np.c_[[1.0, 0]], np.array([0, 1.0]), np.array([[[0, 0.0]], [[1, 2.0]]]))
    (moved,) = model.displaced(Change(loadings, np.array([0.2, 0.3]), np.eye(2))).responses
    close(moved(np.c_[[0.4]]).mean, 1.3 * inner(np.c_[[0.5]]).mean + np.array([0.3, 0.6]))


@pytest.mark.parametrize(("last", "is_partial"), [(4.0, True), (5.9, False)])
def test_the_unscanned_part_of_a_period_begins_half_a_step_beyond_the_scan(last, is_partial):
    theta = np.arange(600) / 100
    exact = jbpe.from_likelihood(theta, [0, 1], np.full((600, 2), 0.5), period=6)
    points = np.r_[np.arange(0.5, last, 0.25), last]
    found = methods._within_scan(exact, jbpe.Readings(points, points))
    assert (found.scanned == ((theta > 0.375) & (theta < 4.125) | (not is_partial))).all()
    assert ("from 4 to 6.5 is ruled out" in str(found.notes)) == is_partial


@pytest.mark.parametrize("polynomials", [True, False])
def test_a_refit_of_a_folded_scan_takes_counts_as_the_lab_has_them(
    rng, calibrate_off_the_core, polynomials
):
    theta = np.linspace(-2, 7, 19)

    def counts(phase):
        up = 0.5 + 0.3 * np.cos(np.pi * theta / 3 + phase)
        return rng.multinomial(4000, np.c_[up, 1 - up])

    scan = jbpe.CalibrationData(theta, [0, 1], counts(0))
    calibration = (jbpe.calibrate if polynomials else calibrate_off_the_core)(scan, period=6)
    again = jbpe.with_model(calibration, jbpe.refit(calibration.model, counts(0.7)))
    up = np.exp(again.log_likelihood[0, 0])
    close(up, 0.5 + 0.3 * np.cos(np.pi * again.theta / 3 + 0.7), atol=0.02)


def sensor_of_parts(data):
    ones = np.ones((2, len(AXIS)))
    density = Student(identity_features(2), ones, ones, ones[None, :1], 9.0, (0.0, 1.0), 8.0)
    readout = Readout(data.form, np.zeros(2), np.ones(2), (density, density))
    exact = jbpe.from_likelihood(AXIS, [0, 1], ones.T / 2)
    return later_readings.with_readings(replace(exact, readout=readout), data)


def test_each_setting_has_the_factors_of_its_own_parts(rng):
    theta, labels = np.tile(np.linspace(0, 1, 60), 2), np.repeat(["x", "y"], 60)
    parts = rng.normal(np.outer(theta, [1, -2]) + np.where(labels == "x", 0, 9)[:, None], 0.05)
    calibration = sensor_of_parts(jbpe.Readings(theta, parts, settings=labels))
    for factors, rows in zip(calibration.readout.factors, np.split(parts, 2), strict=True):
        close(factors.centre, rows.mean(axis=0))


@pytest.mark.unannotated
def test_a_reference_reading_weighs_by_its_error_and_nothing_beyond_the_scans_range():
    ones = np.ones((1, len(AXIS)))
    density = Student(
        identity_features(1), AXIS[None], ones, ones[None], 9.0, (0.0, 1.0), 8.0, 0.2 * ones[0]
    )
    readout = Readout(Form(()), np.array([-5.0]), np.array([5.0]), (density,))
    calibration = SimpleNamespace(readout=readout)
    given = jbpe.Readings([1, 2, 2, 3, 3], [1.5, -6, 2.5, 6, 3.5], [0.1, 0.2, 0.4, 0.2, 0.2])
    values, weight = reference._features(calibration, given, np.zeros(1, int))
    close(values[:, 0], [1.5, 0, 2.5, 0, 3.5])
    close(weight, [4, 0, 0.25, 0, 1])


def test_an_updated_noise_has_the_error_of_a_log_variance(qubit):
    ones = np.ones((1, len(AXIS)))
    density = Student(identity_features(1), ones, ones, ones[None], 9.0, (0.0, 1.0), 8.0)
    readout = Readout(Form(()), np.array([-5.0]), np.array([5.0]), (density,))
    old = replace(qubit, readout=readout)
    update = Update(np.r_[ones, AXIS[None]], np.r_[ones, 0.1 * ones], 0.0, 0.0, 0.0, 0)
    setting = SimpleNamespace(overdispersion=0.01)
    found = recalibration._updated(old, {0: setting}, {0: update}, np.zeros(1))
    close(found.uncertainty.overall, 0.1 / 2 + 0.01)  # the mean is flat, and so tells nothing


def test_a_recalibration_names_its_largest_change_and_the_offset_in_units_of_theta(rng):
    def scan(theta, shift=0.0, loss=0.0):
        up = 0.5 + np.outer(0.4 * np.cos((theta + shift) / 10), [1, 1 - loss])
        return jbpe.CalibrationData(
            theta, [0, 1], rng.multinomial(10**5, np.dstack([up, 1 - up])), ["x", "y"]
        )

    old = jbpe.calibrate(scan(np.linspace(0, 60, 40)))
    (note,) = jbpe.recalibrate(old, scan(np.linspace(5, 55, 9), 1.0, 0.1)).notes
    contrast, shift, spread = map(
        float, re.search(r"contrast (\S+)%.* by (\S+) ± (\S+)", note).groups()
    )
    assert contrast == pytest.approx(-10, abs=1) and 0.005 < spread < 0.1
    assert abs(shift) == pytest.approx(1, abs=0.1)


def test_an_outcomes_updated_error_holds_the_scatter_and_is_no_less_than_the_overall_one():
    p = np.array([0.1 + 0.1 * AXIS, 0.3 + 0 * AXIS, 0.6 - 0.1 * AXIS])
    exact, none = jbpe.from_likelihood(AXIS, [0, 1, 2], p.T), np.zeros((1, 3, len(AXIS)))
    old = replace(exact, uncertainty=Uncertainty(none[:, 0], none, none[:, 0] > 0))
    update = Update(p, np.c_[[0.002, 0.05, 0.002]] * p * (1 - p), 0.0, 0.0, 0.0, 0)
    setting = SimpleNamespace(overdispersion=0.01, shots=np.full((3, 2), 100.0))
    found = recalibration._updated(old, {0: setting}, {0: update}, np.zeros(1)).uncertainty
    close(found.by_outcome[0, :, 5], [0.012, 0.06, 0.012])  # the flat outcome tells nothing


def linear_moments(slopes, noise=0.1, error=0.0):
    """Straight lines in θ, a row of slopes for each setting."""
    cells = np.ones((len(slopes), 21))
    mean = np.array([GRID.points * each for each in slopes])
    tables = (np.full(mean.shape, 1 / noise), cells[..., None, None], 0 * cells)
    return FeatureMoments(GRID, mean, error * cells, *tables, np.inf)


def test_a_shift_moves_a_table_along_its_curve():
    shift = Loadings(np.full((1, 1), 2.0), np.zeros(1), np.zeros((1, 1, 2)))
    at = linear_moments([[1.0, -3]]).moved(shift, 0, np.full((1, 1), 1.5), np.full((1, 1), 0.2))
    close(at.mean, [[1.9, -5.7]])


def test_a_table_of_counts_has_no_volume_and_leaves_out_what_was_never_seen():
    exact = jbpe.from_likelihood(AXIS, list("abc"), np.c_[AXIS / 4, 1 - AXIS / 4, 0 * AXIS])
    moments = observation_moments(exact)
    assert not moments.mean[..., 2].any() and not moments.error.any()
    at, half = moments.at_rest(0, np.full((1, 1, 1), 2.0)), np.array([[[0.5, 0.5, 0]]])
    white, volume = moments.of_mean(half[None], at, half, np.full((1, 1), 0.5), (1.0, 1.0))
    close([(white**2).sum(), volume.item()], [0.5, 0])
    unsure = replace(moments, error=0.4 + moments.error)
    close(unsure.of_mean(half[None], at, half, np.full((1, 1), 0.5), (1.0, 1.0))[1], np.log(1.2))


def test_a_displacement_settles_where_the_references_of_both_settings_fit(rng):
    slopes = np.array([[1.0, -2.0, 0.5], [0.3, 1.0, 2.0]])
    moments, setting = linear_moments(slopes, 1e-3), np.arange(8) % 2
    theta = np.c_[[1.4, 1.4, 1.8, 1.8, 2.2, 2.2, 2.6, 2.6]]
    values = 0.8 * (theta - 2) * slopes[setting] + 2 * slopes[setting]
    history = History(np.arange(8.0), theta, np.arange(8) // 2, setting, values, np.full(8, 0.5))
    found, is_explained = displacement.changed(moments, None, None, history)
    again, _ = displacement.changed(moments, found, None, history)
    for each in (found, again):
        moved = moments.moved(each.loadings, setting, theta, np.tile(each.mean, (8, 1)))
        close(moved.mean, values, atol=1e-3)
    gram, dof = displacement._gram(moments, replace(found, mean=0 * found.mean), None, history)
    close(gram[0, 0], 0.5 * ((values - theta * slopes[setting]) ** 2).sum() / 1e-6)
    assert is_explained and dof == 24


@pytest.mark.unannotated
def test_each_setting_of_a_visit_adds_its_own_information(monkeypatch):
    monkeypatch.setattr(
        errors_in_theta, "observation_moments", lambda _: linear_moments([[1.0], [3.0]])
    )
    theta, setting = np.full((3, 1), 2.0), np.array([0, 1, 1])
    values, weight = np.c_[[2.1, 5.7, 99]], np.array([0.5, 0.25, 0])
    history = History(np.arange(3.0), theta, 0 * setting, setting, values, weight)
    visits, _, _ = errors_in_theta._visits(None, history, theta)
    close([visits.information.item(), visits.score.item()], [50 + 225, 5 - 22.5])


def test_the_preview_has_the_commonest_outcomes_and_each_settings_own_means(monkeypatch):
    monkeypatch.setattr(preview, "MOST_CURVES", 2)
    scan = jbpe.CalibrationData([0, 1, 2], list("abc"), [[0, 0, 1], [0, 0, 0], [6, 1, 3]])
    found = preview.preview(scan, None)
    close(found[1], [[0, 0.6], [1, 0.3]])
    data = jbpe.Readings([0, 0, 1, 1, 1], np.c_[1:6, 5:10], settings=list("xyxyy"))
    means, shots = preview.point_means(data, sensor_of_parts(data).readout, 1)
    close(np.r_[means, [shots]], [[2, 4.5], [6, 8.5], [1, 2]])


def test_a_reading_is_out_of_range_if_any_part_is():
    readout = Readout(Form((2,)), np.zeros(2), np.ones(2), ())
    assert readout.within_range(np.array([[0.5, 0.5], [0.5, 2]])).tolist() == [True, False]


def test_a_recalibrations_warnings_name_any_large_change_and_the_settings_left_out():
    theta = np.indices((3, 3)).reshape(2, -1).T
    sensor = jbpe.from_likelihood(theta, [0, 1], np.full((9, 3, 2), 0.5), list("xyz"))
    small = Update(np.ones((1, 9)), np.ones((1, 9)), 0.01, 0.0, 0.0, 4)

    def said(other, shift=(0.0, 0.0)):
        return recalibration._in_words(sensor, {0: small, 2: other}, np.array(shift), np.zeros(2))

    note, (warning,) = said(small._replace(change=0.2))
    assert "20.0%" in note and warning.endswith("the settings y")
    assert len(said(small._replace(squares=30.0))[1]) == len(said(small, (0.0, 0.9))[1]) == 2


@pytest.mark.parametrize(
    ("parameters", "counted", "sums_to_one", "is_whole"),
    [
        (1, False, False, False),
        (1, True, True, False),
        (1, True, False, True),
        (2, False, False, True),
    ],
)
@pytest.mark.unannotated
def test_photons_and_several_parameters_are_recalibrated_whole(
    monkeypatch, parameters, counted, sums_to_one, is_whole
):
    moments = moments_of(surface([1], [1], [1]))
    vars(moments)["_surfaces"] = [SimpleNamespace(is_counted=counted, sums_to_one=sums_to_one)]
    for tables, expected in ((moments, is_whole), (linear_moments([[1.0]]), False)):
        monkeypatch.setattr(recalibration, "observation_moments", lambda _, x=tables: x)
        assert recalibration._is_moved_whole(SimpleNamespace(parameters=parameters)) == expected


def test_the_errors_of_updated_means_count_by_their_information(qubit):
    ones = np.ones((2, len(AXIS)))
    correlation = np.array([[ones[0], AXIS / 4], [AXIS / 4, ones[0]]])
    density = Student(identity_features(2), ones, ones, correlation, 9.0, (0.0, 1.0), 8.0)
    old = replace(qubit, readout=Readout(Form((2,)), np.zeros(2), np.ones(2), (density,)))
    noise, slopes, variance = np.c_[[0.5, 3.0]], np.c_[[1.0, 4.0]], np.c_[[0.01, 0.3, 0, 0]]
    update = Update(
        np.r_[slopes * AXIS, np.log(noise) * ones], variance + 0 * AXIS, 0.0, 0.0, 2.0, 0
    )
    setting = SimpleNamespace(overdispersion=0.0)
    found = recalibration._updated(old, {0: setting}, {0: update}, np.array([0.2]))
    expected = np.average(
        2 * variance[:2] / noise, weights=slopes**2 / noise
    )  # χ² is twice its dof
    close(found.uncertainty.overall, expected)
    close(found.readout.densities[0].correlation[0, 1, :-2], (AXIS[:-2] + 0.2) / 4)


@pytest.mark.parametrize(("outcomes", "curves"), [(2, 1), (3, 3)])
def test_two_outcomes_of_a_reference_are_one_curve(outcomes, curves):
    sums = np.arange(1.0, 2 * outcomes + 1).reshape(outcomes, 2)
    seen = reference._of_counts(np.full((outcomes, 5), -np.log(outcomes)), sums)
    close(seen.observed, (sums / sums.sum(axis=0))[:curves])


def test_a_references_strange_readings_are_left_out_and_its_errors_are_weights(qubit):
    ones = np.ones((1, len(AXIS)))
    density = Student(
        identity_features(1), AXIS[None], ones / 10, ones[None], 1e9, (0.0, 1.0), 8.0, ones[0] / 5
    )
    readout = Readout(Form(()), np.array([-50.0]), np.array([3.2]), (density,))
    sensor = replace(qubit, readout=readout)
    theta, errors = np.repeat([1.5, 2.5], [4, 20]), np.repeat([0.1, 0.4, 0.2], [1, 1, 22])
    values = np.r_[1.5, 1.67, 3.3, -20, np.full(20, 2.5)]  # one out of range, and one far off
    found = reference.compare(sensor, 0, jbpe.Readings(theta, values, errors), 0)
    close([found.observed[0, 0], found.shots[0, 0]], [1.51, 4.25], rtol=1e-5)
    assert found.points.tolist() == [[1.5], [2.5]]


def test_the_old_errors_length_goes_by_the_freedom_along_each_parameter():
    theta = np.indices((3, 3)).reshape(2, -1).T * [1, 5]
    exact, error = jbpe.from_likelihood(theta, [0, 1], np.full((9, 2), 0.5)), np.full((1, 9), 0.01)
    sensor = replace(exact, uncertainty=Uncertainty(error, np.stack([error] * 2, 1), error < 0))
    counts = jbpe.CalibrationData(theta[[0, 4]], [0, 1], [[1, 2], [3, 4]])
    for dof, along_each in ((16.0, 4), (1.0, 2**0.5)):
        found = reference.compare(
            sensor.detailing(fits=[FitSummary(dof, (0.0, 0.1))]), 0, counts, 0
        )
        close(found.length, reference.CORRELATION * np.array([2, 10]) / along_each)
        close(found.overdispersion, 0.01)


@pytest.mark.unannotated
def test_a_ring_has_no_ends_and_a_point_counts_if_any_candidate_keeps_it():
    data = jbpe.Readings(AXIS, AXIS)
    first, second = Known(data, 0.0), Known(data, 0.0)
    first.history = first.history._replace(weight=1.0 * (np.arange(21) > 5))
    second.history = second.history._replace(weight=1.0 * (np.arange(21) > 2))
    assert referee.visits_of(first.task, [first, second]).rows.tolist() == list(range(3, 20))
    ring = replace(first.task, periods=(2.1,))
    assert referee.visits_of(ring, [first, second]).rows.tolist() == list(range(3, 21))


@pytest.mark.unannotated
def test_a_points_visits_are_left_out_together_and_share_its_score(rng):
    theta, h = np.tile(np.repeat(AXIS[::5], 2), 2), 0.3
    values = rng.normal(3 * theta, 0.1)
    (verdict,) = referee.judge([Known(jbpe.Readings(theta, values), h)])
    vars(verdict)["_moments"] = linear_moments([[3.0]])
    residual = (values - 3 * theta).reshape(2, 5, 2).mean(axis=2)[:, 1:-1]
    expected = 1.5 * (residual + h / (1 - h) * residual.mean(axis=0))
    close(verdict._left_out[0].residual[:, 0], expected.ravel())
    close(verdict.score.error[:, 0], expected.ravel() / 3, rtol=0.01)
    (alone,) = referee.judge([Known(jbpe.Readings(theta[:10], 3 * theta[:10]), h)])
    (twice,) = referee.judge([Known(jbpe.Readings(theta, 3 * theta), h)])
    vars(alone)["_moments"] = vars(twice)["_moments"] = linear_moments([[3.0]])
    close(twice.score.log_posterior, alone.score.log_posterior, atol=0.15)


def test_a_known_likelihood_may_come_in_any_order_of_its_grid(rng):
    theta = np.indices((2, 3, 2)).reshape(3, -1).T[:, :2][::2] * [1, 0.5]
    theta = rng.permutation(theta)
    up = 0.1 + theta @ [0.5, 0.2]
    found = jbpe.from_likelihood(theta, [0, 1], np.c_[up, 1 - up])
    close(found.likelihood[:, 0], 0.1 + found.theta @ [0.5, 0.2])


@pytest.mark.parametrize(
    ("theta", "first_row", "period", "cause"),
    [
        ([0, 1], [1.1, -0.1], None, "non-negative"),
        ([0, 1], [0.5, 0.501], None, "sum to 1"),
        ([[0, 0], [0, 1], [1, 0], [1, 0]], [0.5, 0.5], None, "exactly once"),
        ([0, 1, 1], [0.5, 0.5], None, "exactly once"),
        ([[0, 0], [0, 1]], [0.5, 0.5], None, "two values of each|single"),
        ([[0, 0], [0, 1], [0.5, 0], [0.5, 1]], [0.5, 0.5], (0.5, None), "less than one period"),
    ],
)
def test_what_is_no_known_likelihood(theta, first_row, period, cause):
    table = np.r_[[first_row], np.full((len(theta) - 1, 2), 0.5)]
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.from_likelihood(theta, [0, 1], table, period=period)


def test_a_calibration_in_words():
    theta = np.indices((3, 4)).reshape(2, -1).T + np.array([1, 5])
    exact = jbpe.from_likelihood(theta, [0, 1], np.full((12, 2), 0.5))
    said = "exact, θ in [1, 3] x [5, 8], 12 grid points, 2 outcomes"
    assert repr(exact) == f"Calibration({said})" and f">{said}<" in exact._repr_html_()
    for size, kind in ((1, "readings of 1 part)"), (2, "readings of 2 parts)")):
        readout = Readout(Form((size,)), np.zeros(size), np.ones(size), ())
        assert repr(replace(exact, outcomes=(), readout=readout)).endswith(kind)
    cube = jbpe.from_likelihood(
        np.indices((2, 2, 2)).reshape(3, -1).T, [0, 1], np.full((8, 2), 0.5)
    )
    assert cube.has_grid and not replace(cube, method="smooth").has_grid
    assert exact.degrees_of_freedom == 1


def test_a_methods_tables_are_normalised_unless_they_diverged():
    names, likelihood = Labels(np.ones((1, 2), bool), (0, 1), None), np.array([[AXIS, 3 * AXIS]])
    found = table.assemble("network", names, GRID, AXIS, likelihood)
    close(found.likelihood, np.tile([0.25, 0.75], (21, 1)))
    close(found.prior, AXIS / 42)
    with pytest.raises(jbpe.InputError, match="diverged"):
        table.assemble("network", names, GRID, np.r_[np.nan, AXIS[1:]], likelihood)


@pytest.mark.parametrize(("parameters", "side"), [(1, 100), (2, 10)])
@pytest.mark.unannotated
def test_a_grid_is_as_fine_as_the_tables_of_all_outcomes_fit_in_memory(
    monkeypatch, parameters, side
):
    monkeypatch.setattr(tabulation.limits, "CELLS", 100.5 * 3 * 5 * tabulation.TABLE_COPIES)
    monkeypatch.setattr(tabulation, "on_grid", lambda *given: (given[2], None))
    model, names = (
        SimpleNamespace(responses=[None] * 3, form=None),
        SimpleNamespace(outcomes="abcde"),
    )
    points, periods = np.outer([0.0, 1], np.ones(parameters)), (0.0,) * parameters
    found = tabulation.tabulate(model, names, points, periods, [], None, is_final=False)
    assert found.shape == (side,) * parameters


def test_an_error_above_one_goes_into_students_scale(qubit):
    ones = np.ones((1, 21))
    density = Student(identity_features(1), ones, 3 * ones, ones[None], 9.0, (0.0, 1.0), 8.0)
    readout = Readout(Form(()), np.zeros(1), np.ones(1), (density,))
    errors = qubit.uncertainty._replace(overall=AXIS[None] - 0.5, dispersion=0.8 * ones)
    found = widening.with_error_in_scale(replace(qubit, readout=readout, uncertainty=errors))
    variance = found.readout.densities[0].scale ** 2
    close(variance * found.uncertainty.overall, 9 * errors.overall)
    close(variance * found.uncertainty.dispersion, 9 * 0.8)
    close(found.uncertainty.overall, errors.overall.clip(max=1))
    assert widening.with_error_in_scale(qubit) is qubit


def test_the_scans_one_exposure_is_kept_and_only_linear_features_get_factors(rng):
    theta, labels = np.tile(AXIS, 2), np.repeat(["x", "y"], 21)
    data = jbpe.Readings(theta, rng.poisson(9, (42, 2)), settings=labels, exposure=3.0)
    found = sensor_of_parts(data)
    assert found.details.exposure.constant == 3
    first, second = found.readout.densities
    shares = replace(second, features=replace(second.features, expansion=Expansion(shares=True)))
    bare = replace(found, readout=replace(found.readout, densities=(first, shares), factors=None))
    assert later_readings.with_readings(bare, data).readout.factors is None


def test_a_reference_binned_in_another_way_is_refused(qubit):
    counts = jbpe.CalibrationData([1.5, 2], ["u", "d"], [[1, 2], [3, 4]])
    counts.bins = np.array([0.0, 1, 2])
    assert reference._counts(replace(qubit, bins=counts.bins), counts, None).sum() == 10
    for sensor in (qubit, replace(qubit, bins=counts.bins + 1)):
        with pytest.raises(jbpe.InputError, match="binned in another way"):
            reference._counts(sensor, counts, None)


def test_a_reference_far_noisier_than_the_scan_is_reached_in_bounded_steps(rng):
    ones = np.ones((1, 21))
    density = Student(identity_features(1), AXIS[None], ones / 100, ones[None], 1e9, (0, 1), 8)
    z, rows = (
        rng.normal(2, 0.2, (400, 1)),
        Rows(GRID.points[[10]], np.zeros(400, int), np.ones((1, 1))),
    )
    seen = reference._of_features(density, rows, z, np.array([10]))
    close(seen.observed[:, 0], [z.mean(), np.log(z.var()) + 2 / 400], atol=0.02)
