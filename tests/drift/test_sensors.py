"""Simulated sensors that drift, from Python and through the command line."""

import json
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISE, STEP = 0.01, 0.002  # of a reading, and of the walk in a second
SWEEPS = np.tile(np.linspace(0, 1, 20), 15)
END, START = len(SWEEPS), pd.Timestamp("2026-03-01 10:00")
WALK = np.cumsum(np.random.default_rng(3).normal(0, STEP, 3000))


def response(theta):
    return 0.2 + 0.3 * theta + 0.5 * theta**2


def read(theta, second, seed=0):
    mean = response(np.asarray(theta)) + WALK[second]
    return mean + np.random.default_rng(seed).normal(0, NOISE, mean.shape)


def dates(seconds):
    return START + pd.to_timedelta(seconds, "s")


@pytest.fixture(scope="module")
def scan():
    return jbpe.Readings(SWEEPS, read(SWEEPS, np.arange(END)), times=np.arange(END))


@pytest.fixture(scope="module")
def wandering(scan):
    return jbpe.calibrate(scan)


def run_at(calibration, second, theta=0.5, m=10):
    times = second + np.arange(m)
    return jbpe.estimate(calibration, readings=read([theta] * m, times, second), times=times)


def test_the_posterior_follows_the_drift_and_widens_as_a_walk_does(wandering):
    assert "the sensor drifts, in the offset" in wandering.notes[-1]
    soon, later = run_at(wandering, END), run_at(wandering, END + 600)
    assert abs(soon.mean - 0.5) < 2 * soon.std < 0.025
    assert later.std == pytest.approx(STEP * 600**0.5 / 0.8, rel=0.5)  # 0.05 to 0.09 by seed
    assert later.drift_share > 0.98 and soon.warnings == later.warnings == []
    shot = soon.variance * (1 - soon.calibration_share - soon.drift_share)
    assert shot**0.5 == pytest.approx(NOISE / 10**0.5 / 0.8, rel=0.2)


def test_shots_without_times_are_told_what_was_assumed(wandering):
    untimed = jbpe.estimate(wandering, readings=[0.475] * 10)
    assert (
        "5 min (one scan's length) after" in untimed.warnings[0] or "300 s" in untimed.warnings[0]
    )
    timed = jbpe.estimate(wandering, readings=[0.475] * 10, times=2 * (END - 1) + np.arange(10))
    assert (untimed.mean, untimed.std) == pytest.approx((timed.mean, timed.std))
    belief = jbpe.update(jbpe.start(wandering), 0.475).posterior
    assert belief.std > 0.8 * timed.std and "no times" in belief.warnings[0]


def test_a_glitch_in_a_run_carries_no_weight(wandering):
    times = END + np.arange(10)
    values = np.r_[read([0.5] * 9, times[:9]), 0.95]
    found = jbpe.estimate(wandering, readings=values, times=times)
    assert found.unseen_shots == 1
    assert found.mean == jbpe.estimate(wandering, readings=values[:9], times=times[:9]).mean


def test_a_reference_at_one_theta_moves_the_state_on_and_is_saved(wandering, tmp_path):
    times = 2000 + np.arange(10)
    today = jbpe.recalibrate(
        wandering, jbpe.Readings([0.3] * 10, read([0.3] * 10, times), times=times)
    )
    jbpe.save(today, tmp_path / "today.npz")
    found, loaded = run_at(today, 2010), run_at(jbpe.load(tmp_path / "today.npz"), 2010)
    assert abs(found.mean - 0.5) < 2 * found.std < run_at(wandering, 2010).std / 2
    assert (loaded.mean, loaded.std) == (found.mean, found.std)
    assert today.model.drift.time == 2009 and wandering.model.drift.time == END - 1


def test_a_reference_that_drift_cannot_explain_changes_the_curves(wandering):
    theta, times = np.tile([0.1, 0.5, 0.9], 10), END + np.arange(30)
    faded = 0.475 + 0.8 * (read(theta, times) - 0.475)
    today = jbpe.recalibrate(wandering, jbpe.Readings(theta, faded, times=times))
    shots = 0.475 + 0.8 * (read([0.85] * 10, END + 30 + np.arange(10)) - 0.475)
    found = jbpe.estimate(today, readings=shots, times=END + 30)
    assert today.notes[-1].startswith("recalibrated") and abs(found.mean - 0.85) < 0.03


def test_rows_are_sorted_and_dates_are_seconds(scan, wandering, rng):
    order = rng.permutation(END)
    dated = jbpe.calibrate(jbpe.Readings(SWEEPS[order], scan.values[order], times=dates(order)))
    times = END + np.arange(10)
    found = jbpe.estimate(dated, readings=read([0.5] * 10, times, END), times=dates(times))
    expected = run_at(wandering, END)
    assert (found.mean, found.std) == pytest.approx((expected.mean, expected.std), abs=0.001)
    with pytest.raises(jbpe.InputError, match="are numbers, but the scan's were dates"):
        jbpe.estimate(dated, readings=[0.5], times=[3.0])


def test_a_steady_sensor_pays_nothing(rng):
    values = rng.normal(response(SWEEPS), NOISE)
    timed = jbpe.calibrate(jbpe.Readings(SWEEPS, values, times=np.arange(END)))
    plain = jbpe.calibrate(jbpe.Readings(SWEEPS, values), drift=False)
    found = jbpe.estimate(timed, readings=[0.5, 0.51], times=1e6)
    assert found.std == jbpe.estimate(plain, readings=[0.5, 0.51]).std and found.drift_share == 0


def test_noise_that_carries_over_is_found_without_times(rng):
    def noise(shape):
        return lfilter([0.006], [1, -0.8], rng.standard_normal(np.prod(shape))).reshape(shape)

    theta = np.repeat(np.linspace(0, 1, 25), 20)
    calibration = jbpe.calibrate(jbpe.Readings(theta, response(theta) + noise(500)))
    found = jbpe.estimate(calibration, readings=response(0.5) + noise((20, 30)))
    lags = abs(np.subtract.outer(*[np.arange(30)] * 2))
    assert found.std.mean() == pytest.approx(0.01 * np.mean(0.8**lags) ** 0.5 / 0.8, rel=0.3)
    assert "more closely" not in str(found.warnings)


def test_few_readings_that_share_their_noise_are_not_told_to_scan_more_closely(rng):
    theta = np.repeat(np.linspace(0, 1, 60), 3)
    values = response(theta) + np.repeat(rng.normal(0, 0.02, 60), 3) + rng.normal(0, NOISE, 180)
    found = jbpe.estimate(jbpe.calibrate(jbpe.Readings(theta, values)), readings=[0.5])
    assert "take several sweeps" in found.warnings[0]


@pytest.mark.parametrize("arrange", [np.sort, lambda x: np.repeat(x[:, :4], 5, axis=1)])
def test_sorted_or_repeated_rows_are_no_drift(arrange, rng):
    theta = np.linspace(0, 1, 25)
    values = arrange(rng.normal(response(theta)[:, None], NOISE, (25, 20)))
    assert jbpe.calibrate(jbpe.Readings(np.repeat(theta, 20), values.ravel())).model.drift is None


def test_a_wandering_phase_in_counts_at_two_settings(rng, tmp_path):
    def counts(theta, seconds, shots):
        p = 0.5 + 0.45 * np.sin(2 * (theta + 2 * WALK[seconds])[:, None] + [-1, 0.4])
        return np.stack([ups := rng.binomial(shots, p), shots - ups], axis=-1)

    table, rows = counts(SWEEPS, np.arange(END), 400), np.ndindex(END, 2, 2)
    lines = [f"{i},{SWEEPS[i]},{'ab'[s]},{'ud'[k]},{table[i, s, k]}" for i, s, k in rows]
    (tmp_path / "scan.csv").write_text("\n".join(["time,theta,setting,outcome,count", *lines]))
    calibration = jbpe.calibrate(jbpe.read_calibration(tmp_path / "scan.csv"))
    assert "in the zero of θ" in calibration.notes[0]
    seconds = np.array([END, END + 400])
    runs = counts(np.full(2, 0.5), seconds, 10**5)[..., [*map("ud".index, calibration.outcomes)]]
    found = jbpe.estimate(calibration, runs, times=seconds)
    assert found.covers(0.5).all() and found.std[0] < 0.02
    assert found.std[1] == pytest.approx(2 * STEP * 400**0.5, rel=0.35)


def test_a_stream_with_references_from_file_to_plot(command, scan):
    columns = {"time": dates(np.arange(END)), "theta": SWEEPS, "reading": scan.values}
    pd.DataFrame(columns).to_csv("scan.csv", index=False)
    seconds = END + np.arange(630)
    known = np.where((seconds - END) % 210 < 10, 0.3, np.nan)
    values = read(np.nan_to_num(known, nan=0.6), seconds)
    pd.DataFrame({"time": dates(seconds), "theta": known, "reading": values}).to_csv("stream.csv")
    assert "the sensor drifts" in command("calibrate scan.csv -o sensor.npz").out
    result = command("estimate sensor.npz stream.csv --window 20 --json --allan --plot series.png")
    found = json.loads(result.out)
    mean, std = (np.array([each[key] for each in found["estimates"]]) for key in ("mean", "std"))
    assert (np.diff(std.reshape(3, 10)) > 0).all() and (std[9::10] > 3 * std[::10]).all()
    assert np.mean(abs(mean - 0.6) < 2 * std) > 0.85 and "30 rows with a θ" in result.err
    assert (found["allan"]["tau"][0], found["allan"]["tau_unit"]) == (20, "s")
    assert found["allan"]["drift"][0] == pytest.approx(STEP * (20 / 3) ** 0.5 / 0.9, rel=0.3)
    assert Path("series.png").stat().st_size > 10_000

    followed = jbpe.follow(jbpe.load("sensor.npz"), values, 20, times=dates(seconds), theta=known)
    np.testing.assert_allclose([(p.mean, p.std) for p in followed], np.c_[mean, std], rtol=1e-6)
    Path("plain.csv").write_text("time,reading\n1,0.5\n2,0.5\n")
    assert "the scan's were dates" in command("estimate sensor.npz plain.csv", 1).err


def test_references_recalibrate_a_steady_sensor_in_an_endless_stream(smooth, rng):
    def known(row):
        return 1.5 if 500 <= row < 3500 else None

    ups = (int(rng.random() < 0.5 + 0.45 * np.cos((known(i) or 1.2) + 0.25)) for i in count())
    stream = jbpe.follow(smooth, ups, 500, theta=map(known, count()))
    before, after = next(stream), next(stream)
    assert not before.covers(1.2) and after.covers(1.2)


def test_a_monitor_takes_out_a_shared_gain(command):
    scan, later = (FIXTURES / f"cases/shared-drift{x}.csv" for x in ("", "-second-sweep"))
    command(f"calibrate {scan} --monitor-column reading2 -o sensor.npz")
    (theta, values, monitor), calibration = (
        np.loadtxt(later, delimiter=",", skiprows=1).T,
        jbpe.load("sensor.npz"),
    )
    found = jbpe.estimate(calibration, readings=values[:, None], monitor=monitor[:, None])
    assert found.covers(theta).mean() >= 0.9
    listed = command(f"estimate sensor.npz {later} --monitor-column reading2 --window 1 --json")
    np.testing.assert_allclose([e["mean"] for e in json.loads(listed.out)["estimates"]], found.mean)
    belief = jbpe.update(jbpe.start(calibration), values[50], monitor=monitor[50])
    assert belief.posterior.mean == pytest.approx(found.mean[50])
    with pytest.raises(jbpe.InputError, match="need one too"):
        jbpe.estimate(calibration, readings=[1.0])


def test_check_says_what_drifts_and_what_to_do(scan, monkeypatch):
    monkeypatch.setattr("jbpe.evaluation.holdout.FOLDS", 2)
    report = jbpe.check(scan)
    drift, white = report.numbers["drift"], (NOISE / 0.8) ** 2
    assert drift["levers"] == ["the offset"] and "take a reference every" in repr(report)
    assert drift["wander"] == pytest.approx(STEP * END**0.5 / 0.8, rel=0.3)
    assert drift["best_averaging"] == pytest.approx((3 * white) ** 0.5 / (STEP / 0.8), rel=0.3)
    assert report.numbers["later"]["coverage"] > 0.8 and report.trusted


def test_check_doubts_a_scan_whose_past_does_not_predict_its_future(rng):
    theta = np.tile(np.linspace(0, 1, 12), 8)
    values = rng.normal(theta + 0.2 * np.linspace(0, 1, 96) ** 3, 0.01)
    assert "of later points" in jbpe.check(jbpe.Readings(theta, values), drift=False).verdict


@pytest.mark.parametrize("lag", [0, 0.01])
def test_check_finds_hysteresis(lag, rng):
    up = np.linspace(0, 1, 20)
    theta, side = np.tile(np.r_[up, up[::-1]], 4), np.tile(np.repeat([1, -1], 20), 4)
    report = jbpe.check(jbpe.Readings(theta, rng.normal(response(theta - lag * side), NOISE)))
    assert ("hysteresis" in report.verdict) == (not report.trusted) == bool(lag)
    assert (report.numbers["hysteresis"] or 0) == pytest.approx(2 * lag * 0.8 / NOISE, rel=0.35)


def test_check_says_that_one_sweep_hides_drift(fringe_scan):
    assert "a second sweep would show it" in repr(jbpe.check(fringe_scan))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([1, 2], "each of the 3 rows"),
        ([1, np.nan, 2], "finite"),
        (np.array(["2026-01-01", "NaT", "2026-01-02"], "M8[s]"), r"index \[1\] is missing"),
        (["2026-01-01", None, "2026-01-02"], r"index \[1\] is missing"),
        (["2026-01-01", 5, "2026-01-02"], "all dates or all numbers"),
    ],
)
def test_bad_times_of_a_scan(times, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.Readings([0, 1, 2], [3, 5, 4], times=times)
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.CalibrationData([0, 1, 2], [0, 1], [[1, 2], [3, 4], [5, 0]], times=times)


def test_other_refusals(wandering, tmp_path):
    (tmp_path / "gap.csv").write_text("time,theta,reading\n1,0,0.1\n,1,0.5\n3,2,0.7\n")
    attempts = {
        "row 3: time '' is a missing": lambda: jbpe.read_calibration(tmp_path / "gap.csv"),
        "each of the 3 shots": lambda: jbpe.estimate(wandering, readings=[0.5] * 3, times=[1, 2]),
        "single θ": lambda: jbpe.calibrate(jbpe.Readings([1, 1], [2, 3], times=[0, 1])),
        "before the": lambda: jbpe.recalibrate(wandering, jbpe.Readings([0.5], [0.5], times=[9])),
        "had no monitor": lambda: jbpe.estimate(wandering, readings=[0.5], monitor=[1]),
        "not reach zero": lambda: jbpe.Readings([0, 1], [2, 3], monitor=[1, 0]),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(jbpe.InputError, match=cause):
            attempt()
