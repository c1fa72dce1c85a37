"""Simulated files that were once misread or refused, each with its right result."""

import json
import shutil
import sqlite3
import tracemalloc
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
FILES = Path(__file__).parents[1] / "fixtures" / "files"


def read(name, **options):
    return jbpe.read_calibration(FILES / name, **options)


@cache
def calibrated(name, **options):
    return jbpe.calibrate(read(name, **options))


@pytest.fixture
def lab(command):
    shutil.copytree(FILES, ".", dirs_exist_ok=True)
    return command


@pytest.fixture
def then(lab):
    def estimate(scan, shots, status=0, **options):
        jbpe.save(calibrated(scan, **options), "sensor.npz")
        said = lab(f"estimate sensor.npz {shots} --json", status)
        return said.err if status else json.loads(said.out)["estimates"][0]

    return estimate


@pytest.mark.parametrize(
    ("scan", "shots", "mean"),
    [
        ("folder_Oe", "shots_bare.csv", 500),
        ("hash_scan.csv", "hash_shots.csv", 0.5),
        ("slash_scan.csv", "slash_shots.json", 0.5),
        ("scan_V.csv", "shots_Volts.csv", 1.5),
        ("scan_V.csv", "unit_array.h5", 1.5),
    ],
)
def test_names_keep_their_units(then, scan, shots, mean):
    assert then(scan, shots)["mean"] == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize("unit", ["Oe", "dBm", "mbar", "Gauss", "kOhm", "mT", "_K"])
def test_a_files_name_has_a_whole_number_and_a_unit(tmp_path, unit):
    for value in (150, 270, 900):
        (tmp_path / f"q1_H_{value}{unit}.csv").write_text(f"reading\n{value / 7}\n{value / 6}\n")
    data = jbpe.read_calibration(tmp_path)
    assert (data.points.ravel().tolist(), data.name) == ([150, 270, 900], "H")
    assert data.unit == unit.strip("_")


@pytest.mark.parametrize(
    ("unit", "wanted", "value"),
    [
        ("Ohm", "kOhm", 0.002),
        ("Torr", "mTorr", 2000),
        ("Kelvin", "mK", 2000),
        ("Volts", "mV", 2000),
    ],
)
def test_spelt_units_convert(unit, wanted, value):
    scan = {"theta": [0, 1, 2], f"reading ({wanted})": [0.5, 1.7, 2.6]}
    sensor = jbpe.calibrate(jbpe.read_calibration(scan), "histogram")
    assert jbpe.read_shots({f"reading ({unit})": [2.0]}, sensor)[None].values == pytest.approx(
        value
    )


@pytest.mark.parametrize(
    ("name", "columns", "described"),
    [
        ("hash_point.csv", {}, "25 points, θ from -1.2 to 1.2, 25 readings"),
        ("slash_theta.json", {}, "Detuning from 0.3 to 2.7 rad/s"),
        ("wrapped_header.xlsx", {}, "Field from 0.3 to 2.7 mT"),
        ("daqmx.tdms", {"theta": "Dev1/ai0", "reading": "Dev1/ai1"}, "Dev1/ai0 from 0.3"),
        ("dbm.csv", {}, "25 readings with errors"),
        ("spelled-units.dat", {"theta": "Temperature"}, " Kelvin, "),
        ("two-signed-readings.csv", {"theta": "coil"}, "readings of 2 parts"),
        ("runs.db", {}, "θ from 40 to"),
        ("stepped-traces.h5", {"theta": "Data/Data", "reading": "signal"}, "12 points"),
    ],
)
def test_ordinary_scans(name, columns, described):
    assert described in repr(read(name, columns=columns))


def test_a_name_may_hold_a_slash_or_a_line_break(tmp_path):
    data = jbpe.read_calibration({"V (mV)": [0, 2, 4], "dI/dV (uS)": [0.37, 0.11, 0.83]})
    assert data.source_columns["reading"] == [("dI/dV", "uS")]
    (tmp_path / "a.csv").write_text('"Field\n(mT)","Sample #\n(V)"\n0,0.37\n2,0.11\n4,0.83\n')
    assert jbpe.read_calibration(tmp_path / "a.csv").source_columns == {
        "theta": [("Field", "mT")],
        "reading": [("Sample #", "V")],
    }


@pytest.mark.parametrize("unit", ["mins", "Minutes", "hrs", "Hours", "msec"])
def test_a_unit_of_time_counts_however_it_is_spelt(then, unit):
    expected, shots = (
        then("drift_scan.csv", "drift_shots_min.csv"),
        pd.read_csv("drift_shots_mins.csv"),
    )
    times = shots.pop("time (mins)") * {"h": 1 / 60, "H": 1 / 60, "m": 1, "M": 1}[unit[0]]
    shots[f"time ({unit})"] = times * (60_000 if unit == "msec" else 1)
    shots.to_csv("shots.csv", index=False)
    assert then("drift_scan.csv", "shots.csv")["std"] == pytest.approx(expected["std"], rel=1e-6)
    in_python = jbpe.estimate(
        calibrated("drift_scan.csv"), readings=shots["reading"], times=shots[f"time ({unit})"]
    )
    assert in_python.std == pytest.approx(expected["std"], rel=1e-6) and expected["std"] > 0.3


def test_a_clock_that_cannot_be_the_scans(then):
    Path("ticks.csv").write_text("time (ticks),reading\n7200,0.8\n")
    assert "'ticks' is not a known unit of time" in then("drift_scan.csv", "ticks.csv", 1)
    assert "before the scan" in then("drift_scan.csv", "drift_shots_restart.csv")["warnings"][-1]
    assert "before the scan" not in str(then("drift_scan.csv", "drift_shots_min.csv")["warnings"])
    assert "time zone" in then("drift_scan_local.csv", "drift_shots_aware.csv", 1)
    assert then("drift_scan_local.csv", "drift_shots_local.csv")["std"] > 0.3


def test_dates_are_used_unless_day_and_month_could_be_confused(tmp_path, caplog):
    def first_time(data):
        return np.datetime64(int(data.stamps.seconds[0]), "s")

    assert first_time(read("day-first.csv")) == np.datetime64("2021-03-25T10:00:00")
    assert first_time(read("dates.h5")) == np.datetime64("2026-07-01T12:00:00")
    text, path = (FILES / "day-first.csv").read_text(), tmp_path / "a.csv"
    path.write_text(text.replace("25/03/2021-", "3/25/2021 ").replace(":00,", ":00 PM,"))
    assert first_time(jbpe.read_calibration(path)) == np.datetime64("2021-03-25T22:00:00")
    path.write_text(text.replace("25/03", "05/03"))
    assert jbpe.read_calibration(path).stamps is None and "day and month" in caplog.text


def test_frames_and_arrays_go_the_way_of_files():
    sensor = calibrated("err_scan.csv")
    expected = jbpe.estimate(sensor, readings=[48.0] * 4, errors=[10.0] * 4)
    frame = pd.DataFrame({"reading (V)": [0.048] * 4, "error (V)": 0.01, "error (uV)": 1e4})
    array = xr.DataArray([0.048] * 4, attrs={"units": "V"})
    packed = xr.DataArray([48] * 4, attrs={"units": "V", "scale_factor": 1e-3})
    for readings in (frame[["reading (V)"]], frame["reading (V)"], array, packed):
        for errors in (frame["error (V)"], frame[["error (uV)"]], 0.01):
            posterior = jbpe.estimate(sensor, readings=readings, errors=errors)
            assert (posterior.mean, posterior.std) == pytest.approx((expected.mean, expected.std))
    assert (expected.mean, expected.std) == pytest.approx((0.507, 0.05), abs=0.012)
    scan = jbpe.Readings(range(4), frame["reading (V)"] * np.arange(4), frame["error (uV)"])
    np.testing.assert_allclose(scan.errors, 0.01)


@pytest.mark.parametrize("decode_cf", [False, True])
def test_packed_integers_are_unpacked(decode_cf):
    with xr.open_dataset(FILES / "packed.nc", decode_cf=decode_cf) as dataset:
        assert jbpe.read_calibration(dataset).values[0] == pytest.approx(0.89553)


def test_a_suffix_is_a_unit(lab):
    sensor = calibrated("suffix_scan.csv")
    jbpe.save(sensor, "sensor.npz")
    lab("recalibrate sensor.npz suffix_ref_T.csv -o today.npz")
    shots = jbpe.read_shots("suffix_shots.csv", sensor)[None]
    for updated in (jbpe.load("today.npz"), jbpe.recalibrate(sensor, read("suffix_ref_T.csv"))):
        assert jbpe.estimate(updated, shots).mean == pytest.approx(0.491, abs=0.02)


def test_marks_for_no_value(lab, then):
    assert "missing value" in lab("calibrate fill_scan.h5 -o a.npz", 1).err
    said = lab("calibrate sentinel.csv -o a.npz", 1).err
    assert "lone far value -999" in said and said.strip().endswith("--missing-value -999.0")
    posterior = then("sentinel.csv", "sentinel-shot.csv", missing_value=-999)
    assert (posterior["mean"], posterior["std"]) == pytest.approx((3.9, 0.5), abs=0.2)
    assert read("sentinel.csv", missing_value=np.nan).points.min() == -999


def test_any_flipped_bit_is_found_or_harmless(lab):
    assert "damaged" in lab("estimate damaged_wrong.npz counts_shots.csv", 1).err
    sensor = jbpe.from_likelihood([0, 1, 3], ["g", "e"], [[0.2, 0.8], [0.5, 0.5], [0.7, 0.3]])
    jbpe.save(sensor, "whole.npz")
    whole, refused = Path("whole.npz").read_bytes(), 0
    for place in np.random.default_rng(0).integers(8 * len(whole), size=600):
        damaged = bytearray(whole)
        damaged[place // 8] ^= 1 << place % 8
        Path("a.npz").write_bytes(damaged)
        try:
            loaded = jbpe.load("a.npz")
        except jbpe.InputError:
            refused += 1
        else:  # such as a date in the archive's directory
            jbpe.save(loaded, "again.npz")
            with np.load("whole.npz") as first, np.load("again.npz") as second:
                np.testing.assert_equal(dict(second), dict(first))
    assert refused > 400


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_labelled_axis_is_a_setting_or_is_chosen_from(as_frame):
    with xr.open_dataset(FILES / "qubits-iq.nc") as dataset:
        source = dataset.to_dataframe() if as_frame else FILES / "qubits-iq.nc"
        second = np.c_[dataset.I[1], dataset.Q[1]]
    every, one = (jbpe.read_calibration(source, select=x) for x in ({}, {"qubit": "q2"}))
    assert (every.settings, one.settings) == (("q1", "q2", "q3"), None)
    np.testing.assert_array_equal(every.values[every.setting_of_row == 1], second)
    np.testing.assert_array_equal(one.values, second)
    with pytest.raises(jbpe.InputError, match="has no 'q9' to select; it has q1, q2, q3"):
        jbpe.read_calibration(source, select={"qubit": "q9"})


def test_an_axis_of_numbers_is_no_repeat_either(lab, rng):
    axes = {"theta": [0, 1, 2.5], "power": [0.1, 0.3], "shot": range(40)}
    scan = xr.DataArray(rng.integers(0, 2, (3, 2, 40)), axes, name="outcome")
    scan.to_netcdf("scan.nc", engine="scipy")
    assert "--select power=LABEL" in lab("calibrate scan.nc -o a.npz", 1).err
    assert (
        "120 shots" in lab("calibrate scan.nc -o a.npz --method histogram --select power=0.3").out
    )
    assert jbpe.read_calibration(scan, columns={"setting": "power"}).counts.shape == (3, 2, 2)


@pytest.mark.parametrize(
    "line",
    [
        "counts-beside-matrix.h5",
        "counts-beside-matrix.h5 --theta-column x",
        "stepped-traces.h5",
        "row-number.txt",
        "stepped-traces.h5 --table Traces",
    ],
)
def test_no_command_is_offered_that_could_be_wrong(lab, line):
    said = lab(f"calibrate {line} -o a.npz", 1).err
    assert "Try:" not in said and said.split()[-1] in ("COLUMN", "TABLE")


def test_wide_lists_beside_a_matrix():
    data = read("counts-beside-matrix.h5", wide=["bright", "dark"])
    assert (data.name, data.outcomes, data.counts[0].tolist()) == ("x", ("bright", "dark"), [1, 75])


@pytest.mark.parametrize("name", ["limit_many.h5", "limit_big.nc"])
def test_a_limit_is_named_before_the_memory_is_taken(name):
    tracemalloc.start()
    with pytest.raises(jbpe.InputError, match="over the limit"):
        read(name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("table", "columns", "expected"),
    [
        ("results-1-1", {}, lambda b: 0.5 * b),
        (2, {}, lambda b: np.c_[np.cos(b), np.sin(b)]),
        (3, {}, lambda b: np.exp(1j * b)),
        (4, {"theta": "field", "reading": "trace"}, lambda b: np.cos(np.outer(b, np.r_[1:2:5j]))),
        (5, {}, lambda b: 0.5 * b),
    ],
)
def test_runs_that_qcodes_wrote(table, columns, expected):
    """By QCoDeS 0.58: a number, two numbers, a complex one, a trace a point, and whole arrays."""
    before = {path.name: path.stat().st_mtime_ns for path in FILES.glob("qcodes*")}
    data = read("qcodes.db", table=table, columns=columns)
    assert (data.name, data.unit) == ("Coil field", "mT")
    np.testing.assert_allclose(data.values, expected(np.linspace(0.3, 2.7, 13)), atol=0.01)
    assert before == {path.name: path.stat().st_mtime_ns for path in FILES.glob("qcodes*")}


def test_a_database_that_is_still_being_written(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a b?.db")) as database:
        database.executescript('PRAGMA journal_mode=WAL; CREATE TABLE "a""b" (theta, reading)')
        database.executemany('INSERT INTO "a""b" VALUES (?, ?)', [(0, 0.3), (1, None), (2, 0.9)])
        database.commit()
        data = jbpe.read_calibration(tmp_path / "a b?.db", skip_missing=True)
    assert (data.theta.tolist(), data.values.tolist()) == ([0, 2], [0.3, 0.9])
