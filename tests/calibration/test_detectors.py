"""Detectors that clip, round or jitter; knees; and bad points that hide each other."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.inference import steps

pytestmark = pytest.mark.usefixtures("quick_search")
CASES = Path(__file__).parents[1] / "fixtures" / "cases"
LINE = np.linspace(0, 1, 50)


def coverage(rng, read, repeats, m, low=0.03, scans=2):
    hits, theta = [], np.repeat(LINE, repeats)
    for _ in range(scans):
        calibration, truth = (
            jbpe.calibrate(jbpe.Readings(theta, read(theta))),
            rng.uniform(low, 0.99, 100),
        )
        runs = read(np.outer(truth, np.ones(m)))
        hits.append(jbpe.estimate(calibration, readings=runs).covers(truth))
    return np.mean(hits)


@pytest.fixture(scope="module")
def clipped():
    theta = np.repeat(LINE, 6)
    scan = jbpe.Readings(theta, np.random.default_rng(0).normal(theta, 0.03).clip(max=0.7))
    return scan, jbpe.calibrate(scan)


def test_coverage_where_the_detector_clips(rng):
    assert 0.88 < coverage(rng, lambda t: rng.normal(t, 0.03).clip(max=0.7), 20, 20, 0.75) < 1


def test_coverage_with_twelve_codes(rng):
    assert coverage(rng, lambda t: np.round(rng.normal(12 * t, 0.1)), 1, 200) > 0.9


def test_a_run_of_one_code_gets_about_that_code(rng):
    calibration = jbpe.calibrate(jbpe.Readings(LINE, np.round(rng.normal(12 * LINE, 0.1))))
    ((low, high),) = jbpe.estimate(calibration, readings=[5] * 200).intervals()
    assert 4.3 < 12 * low < 4.9 and 5.1 < 12 * high < 5.7


def test_coverage_with_noise_along_the_curve(rng):
    def read(t):
        return np.exp(1j * rng.normal(1 + 5 * t, 0.15)) + rng.normal(0, 0.03, (*t.shape, 2)) @ [
            1,
            1j,
        ]

    assert 0.9 < coverage(rng, read, 1, 1, scans=5) < 0.99


def test_a_clipped_run_allows_all_that_lies_beyond_the_rail(clipped, tmp_path):
    jbpe.save(clipped[1], tmp_path / "a")
    calibration = jbpe.load(tmp_path / "a")
    assert calibration.notes == ("the readings clip at 0.7; the fit allows for that",)
    belief = jbpe.start(calibration)
    for _ in range(20):
        belief = jbpe.update(belief, 0.7)
    for posterior in (jbpe.estimate(calibration, readings=[0.7] * 20), belief.posterior):
        assert posterior.mean == pytest.approx((0.755 + 1) / 2, abs=0.015)


def test_the_model_behind_a_detector_has_a_gradient_and_a_refit(clipped, rng):
    scan = clipped[0]
    calibration = jbpe.calibrate(scan)
    shots, model = np.array([0.7, 0.66, 0.7, 0.69]), calibration.model
    ends = [jbpe.log_likelihood(model, 0.68 + x, shots) for x in (-1e-4, 1e-4)]
    slope = jax.jit(jax.grad(jbpe.log_likelihood, 1))(model, 0.68, shots)
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-4, rel=0.01)
    again = jax.jit(jbpe.refit)(model, rng.normal(scan.theta + 0.1, 0.03).clip(max=0.7))
    found = jbpe.estimate(jbpe.with_model(calibration, again), readings=[0.5] * 30)
    assert found.mean == pytest.approx(0.4, abs=0.015)


def test_recalibration_behind_a_detector(clipped, rng):
    known = np.repeat([0.1, 0.4, 0.6, 0.9], 100)
    reference = jbpe.Readings(known, rng.normal(known + 0.06, 0.03).clip(max=0.7))
    updated = jbpe.recalibrate(clipped[1], reference)
    assert not updated.warnings
    assert jbpe.estimate(updated, readings=[0.5] * 30).mean == pytest.approx(0.44, abs=0.015)


@pytest.mark.parametrize(
    ("detector", "options", "said"),
    [
        (lambda x: x[:, 0].clip(0.2, 0.8), {}, "the readings clip at 0.2 and 0.8;"),
        (lambda x: x.clip([-9, 0.25], 9), {}, "the readings clip at 0.25 in part 2;"),
        (lambda x: 0.013 + np.round(x[:, 0] / 0.15) * 0.15, {}, "rounded to steps of 0.15"),
        (lambda x: x[:, 0], {"clip": (None, 5)}, "the readings clip at 5;"),
        (lambda x: x[:, 0].round(2), {"step": 0.01}, "steps of 0.01"),
        (lambda x: x[:, 0].round(3), {}, None),
        (lambda x: x[:, 0].clip(max=0.8), {"clip": (None, None)}, None),
        (lambda x: x[:, 0].clip(max=0.8), {"detector": False}, None),
        (lambda x: np.random.default_rng(0).poisson(2 * x[:, 0] ** 2 + 0.05), {}, None),
    ],
)
def test_what_is_found_or_stated(rng, detector, options, said):
    theta = np.repeat(LINE[::2], 4)
    values = detector(rng.normal(np.c_[theta, 1 - theta], 0.02))
    notes = jbpe.calibrate(jbpe.Readings(theta, values), **options).notes
    found = [note for note in notes if "the fit allows" in note]
    assert said in found[0] if said else not found


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"clip": (0, 0.5)}, "do not clip at 0 and 0.5"),
        ({"clip": (1, 0)}, "low must be below"),
        ({"clip": 3}, r"must be \(low, high\)"),
        ({"clip": ("a", 1)}, "must hold numbers"),
        ({"step": 0.1}, "not whole steps of 0.1"),
        ({"step": -1}, "zero or more"),
    ],
)
def test_a_wrong_statement_is_refused(clipped, options, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.calibrate(clipped[0], **options)


def test_a_rail_that_cannot_be_allowed_for_is_a_warning(clipped, rng):
    scan = clipped[0]
    scaled = jbpe.Readings(scan.theta, scan.values, monitor=rng.normal(1, 0.01, len(scan.theta)))
    assert "clip at 0.7, which the fit cannot allow for" in jbpe.calibrate(scaled).warnings[0]


def test_the_command_takes_a_stated_detector(command, clipped):
    np.savez("a.npz", theta=clipped[0].theta, reading=clipped[0].values)
    assert "clip at -1 and 0.7" in command("calibrate a.npz -o b --clip -1 0.7 --step 0").out


def test_a_reading_far_more_precise_than_the_scans(rng):
    calibration = jbpe.calibrate(jbpe.Readings(LINE, rng.normal(LINE, 0.02), np.full(50, 0.02)))
    found = jbpe.estimate(calibration, readings=[0.3], errors=[2e-4])
    assert found.mean == pytest.approx(0.3, abs=0.012)
    assert 0.02 / 50**0.5 < found.std < 0.008
    assert not found.warnings


@pytest.mark.parametrize("dead", [[17, 18], [26, 28], [38, 39]])
def test_two_dead_points_are_both_named(rng, dead):
    theta = np.linspace(0, 1, 40)
    p = stats.binom.pmf(np.arange(7), 6, 0.5 - 0.42 * np.cos(2.7 * theta[:, None] + 0.2))
    p[dead] = 0.99 * np.eye(7)[0] + 0.01 / 7
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, range(7), rng.multinomial(200, p)))
    named = np.rint(39 * np.array(calibration.bad_points))
    assert set(dead) <= set(named) and len(named) <= 3  # a chance point is allowed


def test_trailing_references_are_bad_points():
    scan = jbpe.read_calibration(CASES / "trailing-references.csv")
    assert jbpe.calibrate(scan).bad_points == pytest.approx([62, 63])


def test_a_quiet_floor_does_not_ring():
    scan, hits = jbpe.read_calibration(CASES / "quiet-floor.csv"), []
    for fold in (2,):
        out = np.isin(scan.theta, scan.theta[1:-1][fold::5])
        calibration = jbpe.calibrate(scan.select(~out))
        runs = jbpe.estimate(calibration, readings=scan.values[out, None])
        hits += runs.covers(scan.theta[out]).tolist()
    assert np.mean(hits) >= 0.9
    doubled = jbpe.with_model(calibration, jbpe.refit(calibration.model, 2 * scan.values[~out]))
    assert jbpe.estimate(doubled, readings=[2 * scan.values[99]]).mean == pytest.approx(99, abs=0.5)


def test_steps_and_the_table_agree_with_estimate_on_bitstrings(rng):
    def read(t):
        bits = rng.random((len(t), 10)) < 0.15 + 0.7 * t[:, None]
        return ["".join(row) for row in bits.astype(int).astype(str)]

    labels, index = np.unique(read(np.repeat(LINE[::2], 70)), return_inverse=True)
    counts = [np.bincount(row, minlength=len(labels)) for row in index.reshape(25, 70)]
    calibration = jbpe.calibrate(jbpe.CalibrationData(LINE[::2], labels.tolist(), counts))
    shots = [shot for shot in read(np.full(200, 0.7)) if shot in calibration.outcomes]
    posterior, model = jbpe.estimate(calibration, outcomes=shots), steps.prepare(calibration)
    state, columns = steps.start(model), [calibration.outcomes.index(shot) for shot in shots]
    for column in columns:
        state = steps.update(model, state, column)
    mean = float(steps.probability(model, state) @ calibration.theta)
    likeliest = calibration.theta[np.log(calibration.likelihood[:, columns]).sum(axis=1).argmax()]
    assert mean == pytest.approx(posterior.mean, abs=0.1 * posterior.std)
    assert likeliest == pytest.approx(posterior.mean, abs=posterior.std)


def test_check_says_how_much_of_the_range_is_clipped(clipped):
    report = jbpe.check(clipped[0])
    assert int(report.verdict.split("clips over ")[1][:2]) == pytest.approx(24, abs=3)
    assert report.numbers["sensitivity"]["best"] == pytest.approx(0.03, rel=0.2)


def test_coverage_beside_a_cusp(simulate):
    def qubit(t):
        up = 0.15 + 0.3 * t + 0.5 * np.maximum(t - 0.55, 0) ** 0.6
        return np.c_[1 - up, up]

    rng, truth, hits = np.random.default_rng(0), np.linspace(0.5, 0.6, 200), []
    for seed in range(4):
        calibration = jbpe.calibrate(simulate(qubit, np.linspace(0, 1, 60), 500, seed))
        hits.append(jbpe.estimate(calibration, rng.multinomial(2000, qubit(truth))).covers(truth))
    assert 0.85 < np.mean(hits) < 0.995
