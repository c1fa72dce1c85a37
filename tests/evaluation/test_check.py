import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jbpe
from jbpe.evaluation.holdout import hold_out
from jbpe.evaluation.sweep import sweep

pytestmark = pytest.mark.usefixtures("quick_search")


def test_a_good_scan_is_trusted(command):
    command("simulate --sensor qubit --points 60 --shots 500 -o scan.csv")
    report = json.loads(command("check scan.csv --json --method histogram --plot check.png").out)
    assert report["trusted"]
    assert report["sensitivity"]["median"] == pytest.approx(1, rel=0.1)  # F = 1
    assert report["residual_rms"] == pytest.approx(1, abs=0.25)
    assert report["holdout"].keys() == {"smooth", "histogram"}
    assert Path("check.png").stat().st_size > 10_000


def test_mirror_images_are_named(command):
    command("simulate --sensor qubit --range -3 3 --points 60 --shots 500 -o scan.csv")
    said = command("check scan.csv --method smooth").out
    assert "Take care" in said
    assert "looks like other values" in said


def test_two_parameters(command, monkeypatch):
    monkeypatch.setattr("jbpe.evaluation.holdout.FOLDS", 2)
    command("simulate --sensor interferometer --points 12 --shots 1000 -o scan.csv")
    report = json.loads(command("check scan.csv --json --method smooth --plot check.png").out)
    assert report["holdout"]["smooth"]["points"] == 100
    assert report["holdout"]["smooth"]["coverage"] > 0.87


def test_left_out_points_are_not_in_their_calibration(fringe_scan):
    # Kept in, each point would be its own best match in a histogram.
    found = hold_out(fringe_scan, "histogram")
    np.testing.assert_array_equal(np.sort(found.theta[:, 0]), fringe_scan.theta[1:-1])
    assert 0.02 < np.median(abs(found.error)) < 0.15


def test_sweep_against_the_binomial(coin):
    found = sweep([coin], lambda p: np.c_[p, 1 - p], [0.3], [20, 400], 20_000, seed=0)
    m = np.array([20, 400])
    expected = {"bias": 0, "error": (0.21 * m + 0.4**2) / (m + 2) ** 2}
    for name, truth in expected.items():
        mean, error = found[name][:, 0, 0]
        assert (abs(mean - truth) < 4 * error).all()
    np.testing.assert_allclose(found["bias"][1, 0, 0], np.sqrt(0.21 / m / 20_000), rtol=0.03)


@pytest.fixture(scope="module")
def report(fringe_scan):
    return jbpe.check(fringe_scan)


def test_the_best_sensitivity_is_no_ripple(report):
    # F = v² sin²θ / (1 - v² cos²θ) peaks at v², for a contrast v of 0.9.
    assert report.trusted
    assert report.numbers["sensitivity"]["best"] == pytest.approx(1 / 0.9, rel=0.08)


def test_each_doubt_withdraws_trust(report, simulate, fringe):
    calibration, found = report.calibration, report.held_out["smooth"]
    missing = found._replace(covered=np.arange(len(found.covered)) % 4 > 0)
    coarse = calibration.uncertainty._replace(unresolved=~calibration.uncertainty.unresolved)
    warnings = {
        "hold only 74%": {"held_out": {"smooth": missing}},
        "too small": {"held_out": {}},
        "too coarse": {"calibration": replace(calibration, uncertainty=coarse)},
        "a doubt": {"calibration": replace(calibration, notes=("a doubt",))},
        "misses the scan": {"data": simulate(lambda t: fringe(t + 0.3), report.data.theta, 200)},
    }
    for reason, change in warnings.items():
        (given,) = (changed := replace(report, **change)).reasons
        assert reason in given
        assert not changed.trusted


def test_readings(rng):
    theta = np.linspace(0, 2.5, 40)
    report = jbpe.check(jbpe.Readings(theta, np.cos(theta + 0.3) + rng.normal(0, 0.02, 40)))
    assert report.trusted
    assert report.numbers["sensitivity"]["best"] == pytest.approx(0.02, rel=0.3)


def test_a_fast_fringe_loses_fewer_points():
    data = jbpe.read_calibration(Path(__file__).parents[1] / "fixtures/cases/fast-fringe.csv")
    report = jbpe.check(data)
    assert report.numbers["holdout"]["smooth"]["points"] < len(data.points) / 2
    # Each left-out point is found, on its own fringe or on one that looks the same.
    error = report.held_out["smooth"].error[:, 0]
    assert (np.std(error) > 5, np.median(abs(error - np.rint(error))) < 0.3) == (True, True)
    assert "say little" not in report.verdict


def test_the_report_in_words(report):
    numbers, said = report.numbers, repr(report)
    held_out, best = numbers["holdout"]["smooth"], numbers["sensitivity"]
    assert said.startswith("This calibration can be trusted")
    assert f"Residuals are {numbers['residual_rms']:.2f} times" in said
    assert f"at best {best['best']:.3g} / √m, at θ = {best['best_theta']:.4g}." in said
    assert f"Beyond m ≈ {numbers['useful_shots']:,} " in said
    for shown in (said, report._repr_html_()):
        assert f"{held_out['coverage']:.0%} of 58" in shown
        assert f"{held_out['median_error']:.3g}" in shown
    # The fit has about 4 degrees of freedom, and the scan 12,000 shots.
    assert 1500 < numbers["useful_shots"] < 6000
    assert best["best_theta"] == pytest.approx(np.pi / 2, abs=0.4)


@pytest.mark.parametrize(("misses", "trusted"), [(6, True), (7, False)])
def test_coverage_may_fall_short_by_chance(report, misses, trusted):
    found = report.held_out["smooth"]
    changed = found._replace(covered=np.arange(58) >= misses)
    assert replace(report, held_out={"smooth": changed}).trusted == trusted


def test_a_bad_point_is_named_and_not_held_against_the_scan(fringe_scan):
    counts = fringe_scan.counts[::3].copy()
    counts[4] = [200, 0]
    report = jbpe.check(jbpe.CalibrationData(theta := fringe_scan.theta[::3], [0, 1], counts))
    assert report.numbers["bad_points"] == pytest.approx([theta[4]])
    assert report.numbers["holdout"]["smooth"]["points"] == 17
    assert f"left out: {theta[4]:.8g}" in repr(report)
    assert report.trusted


@pytest.mark.parametrize(("error", "little"), [(0.1, False), (0.5, True)])
def test_an_error_of_a_fifth_of_the_range_says_little(report, error, little):
    """One shot gives about 1.15, of a range of π."""
    known = report.calibration.uncertainty
    poor = replace(
        report.calibration, uncertainty=known._replace(overall=0 * known.overall + error)
    )
    assert ("say little" in replace(report, calibration=poor).verdict) == little
