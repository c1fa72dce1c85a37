"""Each row of the tables of misread files, with its right result. The files are synthetic."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
CASES = Path(__file__).parents[1] / "fixtures" / "cases"


@pytest.fixture(scope="module")
def calibrated():
    found = {}

    def of(scan):
        if scan not in found:
            found[scan] = jbpe.calibrate(jbpe.read_calibration(CASES / scan), drift=False)
        return found[scan]

    return of


@pytest.fixture
def lab(command):
    shutil.copytree(CASES, ".", dirs_exist_ok=True)
    return command


@pytest.fixture
def then(lab, calibrated):
    def estimate(scan, shots, status=0):
        jbpe.save(calibrated(scan), "sensor.npz")
        said = lab(f"estimate sensor.npz {shots} --json", status)
        return None if status else json.loads(said.out), said.err

    return estimate


def advised(said):
    return shlex.split(said.split("Try: jbpe ")[1])


@pytest.mark.parametrize(
    ("scan", "shots", "means", "size", "said"),
    [
        ("scan_mV.csv", "s_V.csv", [0.774], 20, "converted reading from V to mV"),
        ("scan_err.csv", "s_err_mV.csv", [0.280], 20, "converted error from mV to V"),
        ("scan_IQ.csv", "s_QI.csv", [0.199], 20, ""),
        ("scan_IQ.csv", "s_QI.csv --reading-column Q --reading-column I", [0.199], 20, "order"),
        ("scan_2q.csv", "s_2q_appended.csv", [0.064], 200, ""),
        ("scan_bits.csv", "s_wide_rep.csv", [0.126, 0.126], 1000, ""),
        ("state_coord.nc", "s_01.json", [0.10], 1000, ""),
        ("scan_V.csv", "s_trunc.csv", [0.248], 3, "row 5 has no end"),
        ("scan_V.csv", "s_missing.h5 --skip-missing", [0.30], 3, "skipped 3 of 6"),
        ("scan_V.csv", "s_series.csv", [0.302], 20, "pandas"),
        ("scan_V.csv", "s_div0.xlsx --skip-missing", [0.30], 2, "skipped 1 of 3"),
        *(
            ("scan_V.csv", x, [0.302], 20, "")
            for x in ("s_reading.npz", "s_v.npy", "s_reading.mat")
        ),
        ("scan_V.csv", "s.csv.gz", [0.28], 20, ""),
        ("scan_V.csv", "s_runs.npz", [0.311, 0.293], 10, ""),
        ("scan_V.csv", "s_nan.csv --skip-missing", [0.28], 40, "skipped 1 of 41"),
        ("scan_V.csv", "s_blank.csv --skip-missing", [0.28], 20, "skipped 1 of 21"),
        ("scan_V.csv", "s_rep_units.csv", [0.28], 40, ""),
        ("qiskit.json", "qiskit_get_counts.json", [0.25], 100, ""),
    ],
)
def test_shots(then, scan, shots, means, size, said):
    found, notes = then(scan, shots)
    assert [run["mean"] for run in found["estimates"]] == pytest.approx(means, abs=0.012)
    assert {(run["shots"], run["unseen_shots"]) for run in found["estimates"]} == {(size, 0)}
    assert said in notes


@pytest.mark.parametrize(
    ("shots", "place"),
    [
        ("s_missing.h5", "entry 3"),
        ("s_div0.xlsx", "row 3"),
        ("s_nan.csv", "row 22"),
        ("s_blank.csv", "row 22"),
        ("nat.parquet", "row 2"),
    ],
)
def test_a_missing_value_is_refused_with_a_way_on(then, lab, shots, place):
    said = then("scan_V.csv", shots, status=1)[1]
    assert f"{place}: " in said and advised(said)[-1] == "--skip-missing"
    assert "skipped" in lab(" ".join(advised(said))).err


def test_missing_values_in_python(calibrated, caplog):
    sensor, shots = (
        calibrated("scan_V.csv"),
        np.ma.masked_equal([[0.3, 9, 0.32], [0.5, 0.5, 0.5]], 9),
    )
    for refused in (
        lambda: jbpe.read_shots(shots, sensor),
        lambda: jbpe.estimate(sensor, readings=shots),
    ):
        with pytest.raises(jbpe.InputError, match="skip_missing=True"):
            refused()
    assert jbpe.read_shots(shots, sensor, skip_missing=True)[0].values.tolist() == [0.3, 0.32]
    assert "skipped 1 of 6" in caplog.text
    found = jbpe.estimate(sensor, readings=shots, skip_missing=True)
    assert found.mean[0] == pytest.approx(jbpe.estimate(sensor, readings=[0.3, 0.32]).mean)
    assert found.warnings == [["skipped 1 missing reading(s)"], []]


@pytest.mark.parametrize("unit", ["mA", "dBm", "ADC", "10**10**10"])
def test_units_that_do_not_convert(then, unit):
    Path("s.csv").write_text(f"reading ({unit})\n0.3\n")
    assert f"in {unit}, which does not convert to V" in then("scan_V.csv", "s.csv", 1)[1]


def test_a_frame_and_a_reference_are_matched_by_name_and_unit(rng):
    theta = np.repeat(np.linspace(0, 2, 11), 4)
    i, q = rng.normal([theta, 3 - theta**2], 0.02)
    sensor = jbpe.calibrate(jbpe.read_calibration({"B (mT)": theta, "I (V)": i, "Q (V)": q}))
    shots = pd.DataFrame({"Q (mV)": [2750.0] * 3, "I (V)": [0.5] * 3})
    assert jbpe.estimate(sensor, readings=shots).mean == pytest.approx(0.5, abs=0.02)
    same = {"B (G)": 10 * theta, "Q (mV)": 1000 * q, "I (uV)": 1e6 * i}
    updated = jbpe.recalibrate(sensor, jbpe.read_calibration(same))
    assert jbpe.estimate(updated, readings=shots).mean == pytest.approx(0.5, abs=0.02)
    assert not updated.warnings


def test_qiskits_memory_keeps_its_order(then):
    found = then("qiskit.json", "qiskit_memory.json --window 1")
    first, second, third = (run["mean"] for run in found[0]["estimates"])
    assert first < 0.5 < second == third


@pytest.mark.parametrize(
    ("shots", "tau"), [("time.nc", r"τ \(s\).*\n240 "), ("ms.csv", r"τ \(ms\).*\n20 ")]
)
def test_times_keep_their_unit(then, lab, shots, tau):
    then("scan_V.csv", "s_V.csv")
    rows = "".join(f"{5 * i},{0.3 + 0.05 * np.sin(i * i)}\n" for i in range(64))
    Path("ms.csv").write_text("time (ms),reading\n" + rows)
    assert re.search(tau, lab(f"estimate sensor.npz {shots} --window 4 --allan").out)


@pytest.mark.parametrize(
    "name",
    [
        *("nc3.nc", "v4.mat", "userblock.h5", "structarr.mat", "softlink.h5"),
        *("hidden.xlsx", "compound.h5", "cplx_i.csv"),
    ],
)
def test_scans_of_44_readings(name):
    data = jbpe.read_calibration(CASES / name)
    assert (len(data.points), len(data.values)) == (11, 44)
    assert data.values[2].real == pytest.approx(0.032, abs=1e-3)


@pytest.mark.parametrize("name", ["missing_value.h5", "valid_range.h5", "default_fill.h5"])
def test_fill_values_are_missing(name):
    with pytest.raises(jbpe.InputError, match="missing value"):
        jbpe.read_calibration(CASES / name)
    values = jbpe.read_calibration(CASES / name, skip_missing=True).values
    assert 41 <= len(values) < 44 and abs(values).max() < 1.1


def test_other_scans(caplog):
    def read(name, **columns):
        return jbpe.read_calibration(CASES / name, columns=columns)

    assert read("unsigned.h5").values[-1] == pytest.approx(1.02)
    assert read("offset.xlsx", theta=2, reading=3).values[0] == pytest.approx(0.0062865, abs=1e-6)
    for name in ("char73.mat", "cell73.mat"):
        assert (read(name).outcomes, read(name).counts[0].tolist()) == (("e", "g"), [2, 1])
    assert (len(read("sparse.mat").points), read("sparse.mat").counts.sum()) == (3, 15)
    assert read("two-columns.csv").values[1] == 1.02845753
    assert "took freq_MHz as theta, volts as reading" in caplog.text
    assert read("commented-header.dat").quantities == (("gate", "mV"),)
    assert read("two-signals.csv", theta=1, reading="Signal2").source_columns["error"] == [
        ("Error2", "")
    ]
    assert read("zero-errors.csv").errors is None and "ignored its errors" in caplog.text


def test_the_only_way_on_is_a_finished_command(lab):
    said = lab("calibrate nested.json -o a.npz --method histogram", status=1).err
    assert "needs a shot total" in said and said.strip().endswith("--reading-column p")
    assert "30 readings" in lab(" ".join(advised(said))).out
