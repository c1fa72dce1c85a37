"""The referee's short cuts, against fits that really leave points out; and what it decides."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration import comparison, proposals, referee
from jbpe.calibration.options import Options
from jbpe.calibration.penalised import fit_penalised
from jbpe.calibration.smooth import selection
from jbpe.calibration.task import Task
from jbpe.core.terms.polynomial import Polynomial

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.linspace(3, 5, 40) ** 2


@pytest.fixture
def line(rng, monkeypatch):
    """A scan, and the verdict on a straight line alone."""

    def line_alone(*given, **named):
        offered = proposals.propose(*given, **named)
        form = partial(Polynomial, wraps=(False,), free_degree=1, degree=1, decay=1.0)
        forms = [proposals.Offer(form, 1.0)]
        return offered._replace(
            warps=offered.warps[:1], forms=forms, noises=offered.noises[:1], links=offered.links[:1]
        )

    monkeypatch.setattr("jbpe.calibration.setting.propose", line_alone)
    scan = jbpe.Readings(THETA, rng.normal(1 - 3 * THETA, 0.05))
    task = Task(scan, (0.0,), 0, False, Options(), None, None)
    return scan, referee.judge([fit_penalised(task)])[0]


def test_left_out_errors_are_those_of_fits_without_each_point(line):
    (scan, verdict), errors = line, []
    for index in range(1, 39):
        kept = np.arange(40) != index
        slope, level = np.polyfit(THETA[kept], scan.values[kept], 1)
        errors.append((scan.values[index] - level) / slope - THETA[index])
    np.testing.assert_allclose(verdict.score.error[:, 0], errors, rtol=5e-3)


def test_the_score_is_the_log_posterior_of_the_true_theta(line):
    scan, verdict = line
    design = np.c_[np.ones(40), THETA]
    hat = design @ np.linalg.pinv(design)
    residual, h = scan.values - hat @ scan.values, np.diagonal(hat)
    sigma = np.sqrt(residual @ residual / 38)
    width = sigma * np.sqrt(1 + h) / 3 / np.ptp(THETA)
    expected = stats.t.logpdf(residual / sigma / np.sqrt(1 - h), 38) - np.log(width) - 1 / 38
    assert verdict.score.log_posterior.mean() == pytest.approx(expected[1:-1].mean(), abs=0.03)
    assert np.corrcoef(verdict.score.log_posterior, expected[1:-1])[0, 1] > 0.99


def test_a_richer_model_must_win_by_more_than_the_standard_error():
    scatter, none = np.tile([1.0, -1.0], 50), np.zeros(100)  # whose mean is good to 0.1
    assert comparison.wins(scatter + 0.11, none)
    assert not comparison.wins(scatter + 0.09, none)
    assert comparison.wins(np.r_[-1e6, none[1:] + 0.5], none)  # one point cannot decide


@pytest.mark.parametrize(
    ("response", "name"),
    [(lambda x: x - 2 * x**2 + 0.5, "regression"), (lambda x: np.sin(130 * x), "smooth curve")],
)
def test_the_plainest_model_that_does_as_well_is_chosen(response, name, rng):
    x = np.linspace(0, 1, 120)
    calibration = jbpe.calibrate(jbpe.Readings(x, rng.normal(response(x), 0.01)))
    assert calibration.details.candidates[0]["name"] == name
    assert {row["name"] for row in calibration.details.candidates} == {
        "regression",
        "smooth curve",
    }


def test_regions_that_cover_too_little_are_widened_and_a_note_says_so(
    rng, monkeypatch, calibrate_off_the_core
):
    """The fit is made blind to scatter, so that its own error is too small."""
    monkeypatch.setattr(selection, "SHOTS_FOR_OVERDISPERSION", np.inf)
    fit = selection.fit_outcomes
    monkeypatch.setattr(selection, "fit_outcomes", lambda *given, **_: fit(*given, steady=True))
    x = np.linspace(0, 1, 60)
    p = 0.2 + 0.6 * x + rng.normal(0, 0.03, 60)
    scan = jbpe.CalibrationData(x, [0, 1], rng.multinomial(5000, np.c_[1 - p, p]))
    calibration = calibrate_off_the_core(scan, bad_points=False)
    truth = rng.uniform(0.2, 0.8, 400)
    p = 0.2 + 0.6 * truth + rng.normal(0, 0.03, 400)
    posterior = jbpe.estimate(calibration, rng.multinomial(5000, np.c_[1 - p, p]))
    assert "the calibration's error was raised" in calibration.notes[0]
    assert 0.85 < posterior.covers(truth).mean() < 0.995


def test_check_lists_the_plain_fit_and_distrusts_a_model_that_loses_to_it(rng, monkeypatch):
    monkeypatch.setattr("jbpe.evaluation.holdout.FOLDS", 3)
    theta = np.geomspace(1.5, 300, 12)
    scan = jbpe.Readings(theta, 5e3 * theta**-0.8 * rng.normal(1, 1e-3, 12))
    # A stated detector rules the plain fit out.
    good, forced = (jbpe.check(scan, clip=clip, bad_points=False) for clip in (None, (0, None)))
    assert good.trusted
    assert "* regression" in repr(good)
    assert "the plain fit finds left-out points better" in forced.verdict
    chosen, plain = forced.numbers["candidates"]
    assert plain["median_error"] < chosen["median_error"] / 3
    axes = good.plot().axes
    assert {ax.get_xscale() for ax in axes} == {"log"}
    assert axes[0].get_yscale() == "log"


def test_pieces_do_not_lose_to_a_polynomial_that_rings(rng):
    theta = np.linspace(0, 1, 120)
    current = np.tanh(6 * np.maximum(theta - 0.45, 0)) ** 2 * (1 + 0.08 * np.sin(45 * theta))
    scan = jbpe.Readings(theta, rng.normal(current, 3e-6 + 0.003 * current))
    assert "piece(s)" in jbpe.calibrate(scan).description
