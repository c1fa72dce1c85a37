"""Everyday calibration curves, beside what a lab's own fit gives. The files are synthetic."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
CURVES = Path(__file__).parents[1] / "fixtures" / "curves"
MEASURED = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not MEASURED.exists(), reason="the measured scans are absent")


def calibrated(name):
    return jbpe.calibrate(jbpe.read_calibration(CURVES / f"{name}.csv"))


def runs(name):
    """The true θ, which names each run, and its one reading."""
    rows = [line.split(",") for line in (CURVES / f"{name}-shots.csv").read_text().split()[1:]]
    readings = np.array([row[1:] for row in rows], float)
    truth = np.array([row[0].split(":")[-1] for row in rows], float)
    return truth, readings if readings.shape[1] == 1 else readings[:, None]


def test_a_scans_spacing_is_no_rounding():
    calibration = calibrated("even-line")
    posterior = jbpe.estimate(calibration, readings=[108.855])
    assert posterior.mean == pytest.approx(22.997, abs=0.004)
    assert 0.003 < posterior.std < 0.008
    assert calibration.description.startswith("a straight line in θ; noise 0.001")
    assert not calibration.notes
    scan = jbpe.read_calibration(CURVES / "even-line.csv")
    assert jbpe.calibrate(scan, step=0).description == calibration.description
    assert not posterior.warnings


def test_a_steep_end_is_no_noise():
    calibration = calibrated("cryostat")
    posterior = jbpe.estimate(calibration, readings=[1626.246])
    assert posterior.mean == pytest.approx(4.2, abs=0.003)
    assert posterior.std == pytest.approx(0.005, rel=0.25)
    assert "in log θ" in str(calibration)
    assert "% of the signal" in str(calibration)


def test_true_errors_make_no_result_worse():
    scan = jbpe.read_calibration(CURVES / "uneven-errors.csv")
    stated = jbpe.estimate(jbpe.calibrate(scan), readings=[6.297866137], errors=[2e-5])
    bare = jbpe.calibrate(jbpe.Readings(scan.theta, scan.values))
    assert stated.mean == pytest.approx(20, abs=1e-4)
    assert stated.std == pytest.approx(2e-4, rel=0.25)
    # Without errors, the fit finds the noise of the nearby standards, which is 1.5e-5.
    assert stated.std < 1.1 * 2 / 1.5 * jbpe.estimate(bare, readings=[6.297866137]).std
    assert len(stated.intervals()) == 1


def test_precision_is_the_sensors():
    truth, readings = runs("fine-noise")
    posterior = jbpe.estimate(calibrated("fine-noise"), readings=readings)
    assert np.std(posterior.mean - truth) == pytest.approx(5e-6, rel=0.2)
    assert np.median(posterior.std) == pytest.approx(5e-6, rel=0.2)
    assert 0.91 <= posterior.covers(truth).mean() <= 0.99


def test_plates_are_batches_and_no_drift():
    calibration = calibrated("plates")
    (interval,) = jbpe.estimate(calibration, readings=[1.2]).intervals()
    assert interval == pytest.approx((8.5, 11.9), abs=0.3)
    assert "6 batches" in calibration.notes[0]
    assert calibration.drift is None


def test_loads_that_nobody_logged_are_a_draw_for_each_visit():
    truth, readings = runs("poses")
    posterior = jbpe.estimate(calibration := calibrated("poses"), readings=readings)
    assert posterior.covers(truth).mean() >= 0.85
    assert np.median(posterior.std) < 0.25  # the range is 1.9
    assert calibration.drift is None


def test_a_linear_cell_needs_few_points():
    scan = jbpe.read_calibration(CURVES / "six-axis.csv")
    theta, values = scan.theta, scan.values
    calibration = jbpe.calibrate(jbpe.Readings(theta[:30], values[:30]))
    weights = np.linalg.lstsq(np.c_[values[:30], np.ones(30)], theta[:30])[0]
    plain = np.c_[values[30:], np.ones(10)] @ weights - theta[30:]
    inside = ((theta[30:] > theta[:30].min(0)) & (theta[30:] < theta[:30].max(0))).all(axis=1)
    error = jbpe.estimate(calibration, readings=values[30:, None]).mean - theta[30:]
    assert np.linalg.norm(error[inside]) < 1.1 * np.linalg.norm(plain[inside])
    assert jbpe.calibrate(jbpe.Readings(theta[:9], values[:9])).description == "a linear map in θ"
    with pytest.raises(jbpe.InputError, match="6 parameters need at least 8 points"):
        jbpe.calibrate(jbpe.Readings(theta[:7], values[:7]))


@pytest.mark.usefixtures("whole_lattice")
def test_six_standards():
    def binding(theta, floor, height, half):
        return floor + height * theta / (theta + half)

    standards, ratios = np.array([0, 1.5, 4, 9, 22, 45]), []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values, run = rng.normal(binding(standards, 0.4, 0.6, 6), 0.01), rng.normal(0.7, 0.01, 3)
        a, covariance = curve_fit(binding, standards, values, [0.3, 0.5, 5])
        noise = ((binding(standards, *a) - values) ** 2).sum() / 3
        along = np.array([1, 6 / (6 + a[2]), -6 * a[1] / (6 + a[2]) ** 2])
        std = np.sqrt(noise / 3 + along @ covariance @ along) * (6 + a[2]) ** 2 / (a[1] * a[2])
        both = [{"formula": binding, "guess": [0.3, 0.5, 5]}, {}]
        scan = jbpe.Readings(standards, values)
        ratios.append(
            [jbpe.estimate(jbpe.calibrate(scan, **o), readings=run).std / std for o in both]
        )
    with_formula, without = np.median(ratios, axis=0)
    assert 0.9 < with_formula < 1.6  # three degrees of freedom give Student's tails
    assert without < 3 * with_formula


@needs_data
def test_the_load_cell():
    run, load, deflection = np.loadtxt(MEASURED / "nist-load-cell.csv", delimiter=",", skiprows=1).T
    calibration = jbpe.calibrate(jbpe.Readings(load[run == 1], deflection[run == 1]))
    posterior = jbpe.estimate(calibration, readings=deflection[run == 2, None])
    assert np.median(abs(posterior.mean - load[run == 2])) <= 300
    assert np.median(posterior.std) <= 600
    assert posterior.covers(load[run == 2]).mean() >= 0.85


@needs_data
@pytest.mark.parametrize("stated", [False, True])
def test_the_thermometer(stated):
    table = np.loadtxt(MEASURED / "resistance-thermometer.csv", delimiter=",", skiprows=1)
    (ohms, errors, kelvin, _), out = table.T, np.arange(len(table)) % 5 == 4
    scan = jbpe.Readings(kelvin[~out], ohms[~out], errors[~out] if stated else None)
    posterior = jbpe.estimate(
        jbpe.calibrate(scan), readings=ohms[out, None], errors=errors[out, None] if stated else None
    )
    assert np.median(abs(posterior.mean - kelvin[out])) <= 0.5e-3
    assert np.median(posterior.std) <= 1.5e-3
    assert posterior.covers(kelvin[out]).mean() >= 0.85
