"""Files as labs save them. Those in fixtures/cases are synthetic."""

import json
import re
import shlex
import shutil
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.io import savemat

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
CASES = Path(__file__).parents[1] / "fixtures" / "cases"
THETA, COUNTS = [0.0, 0.5, 2.0], np.array([[9, 1], [6, 4], [2, 8]])
SHOTS = np.array([[0] * 9 + [1], [0] * 6 + [1] * 4, [0] * 2 + [1] * 8])
LONG = {"theta": np.repeat(THETA, 2), "outcome": [0, 1] * 3, "count": COUNTS.ravel()}


@pytest.fixture
def lab(command, smooth):
    shutil.copytree(CASES, ".", dirs_exist_ok=True)
    jbpe.save(smooth, "sensor.npz")
    return command


def estimates(lab, arguments):
    return json.loads(lab(f"estimate {arguments} --json").out)["estimates"]


def assert_is_the_scan(data):
    assert (data.theta.tolist(), data.counts.tolist()) == (THETA, COUNTS.tolist())


def test_two_qubits_are_two_tables(lab):
    line = "calibrate two-qubits.npz --theta-column delay --probability-column prob --total 1000"
    choices = re.findall(r"--table \w+", lab(f"{line} -o q.npz", status=1).err)[:2]
    assert choices == ["--table q0", "--table q1"]
    means = []
    for choice in choices:
        lab(f"{line} -o q.npz {choice}")
        means.append(estimates(lab, "q.npz ninety-percent.csv")[0]["mean"])
    assert means == pytest.approx([0.48, 2.66], abs=0.1)


@pytest.mark.parametrize(
    ("line", "advice", "said"),
    [
        ("two-sweeps.h5", r"--table sweep1/data", "2000 shots"),
        ("one-counter.csv", r"--reading-column count$", "31 readings"),
        ("mitigated.csv", r"--reading-column .*", "31 readings with errors"),
        ("read-back.csv", r"--round-theta [\d.]+", "31 points"),
    ],
)
def test_a_refusals_advice_works(lab, line, advice, said):
    flags = re.search(advice, lab(f"calibrate {line} -o a.npz", status=1).err.strip())[0]
    assert said in lab(f"calibrate {line} -o a.npz {' '.join(shlex.split(flags))}").out
    if "read-back" in line:
        (found,) = estimates(lab, "a.npz read-back-shots.csv")
        assert (found["mean"], found["std"]) == pytest.approx((0.99, 0.02), abs=0.02)


@pytest.mark.parametrize(
    ("name", "options", "described"),
    [
        (
            "no-header.txt",
            {"columns": {"theta": "1", "probability": 2}, "total": 1000},
            "31 points, θ",
        ),
        ("unnamed-index.csv", {"columns": {"theta": "1"}}, "31 points, θ"),
        ("iq-complex.npz", {}, "3100 readings of 2 parts"),
        ("averaged.csv", {}, "41 readings"),
        ("qiskit-result.json", {"columns": {"theta": "xval"}}, "31 points, xval"),
        ("scalar-total.mat", {}, "3 points"),
        ("with-notes.mat", {}, "2 points"),
        ("beside-raw-traces.h5", {}, "2 points"),
    ],
)
def test_ordinary_files(name, options, described):
    assert described in repr(jbpe.read_calibration(CASES / name, **options))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("thousands.csv", "row 2: .*ambiguous"),
        ("declares-too-much.h5", "over the limit"),
    ],
)
def test_refused_scans(name, cause):
    tracemalloc.start()
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.read_calibration(CASES / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("line", "runs"),
    [
        ("hash-in-names.csv", {"sample #1": 100, "sample #2": 100}),
        ("run-names.csv", {"1.1": 90, "1.10": 90, "#2": 10}),
        ("rows-like-header.csv", {None: 100}),
        ("shots-as-count.csv --count-column shots", {None: 200}),
        ("numbered-shots.csv --outcome-column 2", {None: 100}),
    ],
)
def test_runs_and_their_shots(lab, line, runs):
    assert {e["run"]: e["shots"] for e in estimates(lab, f"sensor.npz {line}")} == runs
    if "--" in line:
        name, flags = line.split(" ", 1)
        assert flags.split()[0] in lab(f"estimate sensor.npz {name}", status=1).err


def test_spellings_of_bitstrings(lab):
    lab("calibrate two-bits.json -o a.npz")
    assert estimates(lab, "a.npz two-bits-hex.json")[0]["mean"] == pytest.approx(2.01, abs=0.02)
    assert "leading zeros" in lab("estimate a.npz two-bits-unpadded.json", status=1).err


@pytest.mark.parametrize("flags", ["", "--bins 20"])
def test_outliers(lab, flags):
    lab(f"calibrate outliers.npz -o a.npz {flags}")
    (found,) = estimates(lab, "a.npz outliers-shots.txt")
    assert abs(found["mean"] - 1) < 0.12 > 2 * found["std"]


def test_the_only_setting_is_used(lab):
    lab("calibrate one-setting.csv -o a.npz")
    assert estimates(lab, "a.npz ninety-percent.csv")[0]["mean"] == pytest.approx(0.48, abs=0.04)


def test_labels_of_pandas_objects_decide(smooth):
    expected = jbpe.estimate(smooth, [20, 80]).mean
    shots = pd.Series([0] * 20 + [1] * 80)
    for counts in (shots.value_counts(), pl.Series(shots.tolist()).value_counts(sort=True)):
        assert jbpe.estimate(smooth, counts).mean == expected
    table = pd.DataFrame({1: [80, 5, 7], 0: [20, 6, 1]}, index=["a", "b", "c"])
    assert jbpe.estimate(smooth, table).mean[0] == pytest.approx(expected)
    swapped = pd.DataFrame(COUNTS[::-1, ::-1], index=THETA[::-1], columns=["e", "g"])
    assert_is_the_scan(jbpe.CalibrationData(THETA, ["g", "e"], swapped))


def test_a_matrix_of_counts_is_in_the_calibrations_order():
    calibration = jbpe.from_likelihood([0, 1], [-1, 0, 1], [[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]])
    runs = jbpe.read_shots({"counts": [[1, 2, 3], [4, 5, 6]]}, calibration)
    assert runs[1] == {-1: 4, 0: 5, 1: 6}


def test_values_are_binned_once():
    data = jbpe.CalibrationData(THETA, [0, 1], COUNTS, bins=[12.5])
    calibration = jbpe.calibrate(data, "histogram")
    (counts,) = jbpe.read_shots(np.array([3.0, 20, 21, 30]), calibration).values()
    assert jbpe.estimate(calibration, counts).mean == jbpe.estimate(calibration, [1, 3]).mean


def test_an_outcome_may_be_called_p():
    calibration = jbpe.from_likelihood([0, 1], ["S", "P"], [[0.2, 0.8], [0.7, 0.3]])
    assert jbpe.read_shots({"S": 30, "P": 70}, calibration) == {None: {"S": 30, "P": 70}}


@pytest.mark.parametrize(
    "source",
    [
        {"theta": THETA, "probability": COUNTS / 10, "shots": 10},
        {"theta": THETA, "counts": COUNTS.T},
        {"theta": THETA, "counts": COUNTS, "shots": None},
        pl.DataFrame(LONG).lazy(),
        pd.DataFrame(LONG).set_index("theta", drop=False),
        xr.DataArray(SHOTS.T, {"theta": THETA}, ["shot", "theta"]),
    ],
)
def test_python_sources(source):
    assert_is_the_scan(jbpe.read_calibration(source))


def test_named_axes_decide_for_a_square_array():
    shots = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]])
    theta = xr.DataArray(THETA, dims="theta", attrs={"long_name": "Field", "units": "uT"})
    data = jbpe.read_calibration(xr.DataArray(shots.T, {"theta": theta}, ["shot", "theta"]))
    assert (data.counts[:, 1].tolist(), data.name, data.unit) == ([0, 1, 2], "Field", "uT")


def test_a_grid_of_two_parameters(rng):
    shots = rng.integers(0, 2, (4, 4, 50))
    data = jbpe.read_calibration({"theta1": range(4), "theta2": range(4), "shots": shots})
    assert data.counts[:, 1].tolist() == shots.sum(axis=2).ravel().tolist()


def test_bits_keep_their_order():
    data = jbpe.read_calibration({"theta": [0, 1], "shots": [[[0, 0, 1]] * 4, [[0, 1, 1]] * 4]})
    assert data.outcomes == ("001", "011")


def test_matlab_73_is_stored_by_column(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.update({"theta": [THETA], "shots": np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]]).T})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert jbpe.read_calibration(path).counts[:, 1].tolist() == [0, 1, 2]


def test_a_large_struct_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"s": {"theta": THETA, "x": np.zeros(9000)}}, do_compression=True)
    monkeypatch.setattr("jbpe.limits.TEXT_BYTES", 50_000)
    with pytest.raises(jbpe.InputError, match=r"bytes in s.*over the limit"):
        jbpe.read_calibration(tmp_path / "a.mat")


def test_spreadsheets_and_parquet(tmp_path):
    pl.DataFrame(LONG).write_parquet(tmp_path / "a.parquet")
    assert_is_the_scan(jbpe.read_calibration(tmp_path / "a.parquet"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(LONG).to_excel(book, sheet_name="day 1", index=False)
        pd.DataFrame(LONG)[:4].to_excel(book, sheet_name="day 2", index=False)
    with pytest.raises(jbpe.InputError, match="--table day1 or --table day2"):
        jbpe.read_calibration(tmp_path / "a.xlsx")
    assert_is_the_scan(jbpe.read_calibration(tmp_path / "a.xlsx", table="day1"))


def test_a_header_behind_a_hash(tmp_path):
    (path := tmp_path / "a.dat").write_text(
        "#Data:\n#Delay (s)\tSignal\tError\n1\t0.5\t0.1\n2\t0.7\t0.2\n"
    )
    data = jbpe.read_calibration(path, columns={"theta": 1, "reading": 2})
    assert (data.name, data.unit, data.errors.tolist()) == ("Delay", "s", [0.1, 0.2])


def test_a_fault_in_json_lines_has_its_row(tmp_path):
    (path := tmp_path / "a").write_text('{"theta": 0}\n{"theta": 1}\n{"theta": }\n')
    with pytest.raises(jbpe.InputError, match="row 3"):
        jbpe.read_calibration(path)


def test_an_optical_frequency_keeps_its_points():
    data = jbpe.CalibrationData(4.29e14 + np.arange(3), [0, 1], COUNTS)
    assert data.counts.tolist() == COUNTS.tolist()


def test_standard_input_is_not_overwritten(lab, monkeypatch):
    with Path("averaged.csv").open() as file:
        monkeypatch.setattr("sys.stdin", file)
        assert "overwrite" in lab("calibrate - -o averaged.csv", status=1).err


def test_padding_wide_digits_and_a_total(tmp_path, smooth):
    (path := tmp_path / "a").write_text("0\n   \n０\n1\n", "utf-8")
    assert jbpe.read_shots(path, smooth) == {None: {0: 2, 1: 1}}
    path.write_text("run,outcome,count\na,0,9\na,1,1\nTotal,1,10\n")
    with pytest.raises(jbpe.InputError, match="a sum, not a run"):
        jbpe.read_shots(path, smooth)


def test_huge_strings_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["theta"] = THETA
        file.create_dataset("outcome", (3,), "S900000000")
    with pytest.raises(jbpe.InputError, match=r"bytes in outcome.*over the limit"):
        jbpe.read_calibration(tmp_path / "a.h5")


def test_a_matlab_string_does_not_matter(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    # An object, as MATLAB saves it: its name, its type system, its class, and a reference.
    reference = matrix(
        13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4))
    )
    string = matrix(
        17, *(element(1, text) for text in (b"operator", b"MCOS", b"string")), reference
    )
    savemat(path := tmp_path / "a.mat", {"theta": THETA, "shots": SHOTS})
    path.write_bytes(path.read_bytes() + string)
    assert_is_the_scan(jbpe.read_calibration(path))


def test_no_traceback_for_a_huge_network_or_an_empty_sweep(lab):
    line = "calibrate two-bits.json -o a.npz --method network --hidden 100000 100000"
    assert "narrower layers" in lab(line, status=1).err
    Path("sweep").mkdir()
    Path("sweep/multirun.yaml").touch()
    assert "sweep" in lab("gather sweep", status=1).err
