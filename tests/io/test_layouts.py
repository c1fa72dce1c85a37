import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jbpe

THETA, COUNTS = [-0.5, 1.25], [[3, 1], [1, 3]]
SHOTS = np.array([[0, 0, 1, 0], [1, 1, 0, 1]])
CLEAN = "theta,outcome,count\n-0.5,0,3\n-0.5,1,1\n1.25,0,1\n1.25,1,3\n"


def read(tmp_path, content, **options):
    path = tmp_path / "scan.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jbpe.read_calibration(path, **options)


def assert_is_the_scan(data):
    assert (data.theta.tolist(), data.counts.tolist()) == (THETA, COUNTS)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN, {}),
        ("outcome,theta\n" + "0,-0.5\n1,1.25\n" * 3 + "1,-0.5\n0,1.25\n", {}),
        ("theta,g,r\n-0.5,3,1\n1.25,1,3\n", {}),
        ("theta,a,b,kelvin\n-0.5,3,1,4\n1.25,1,3,4\n", {"wide": ["a", "b"]}),
        ("theta,probability,shots\n-0.5,0.25,4\n1.25,0.75,4\n", {}),
        ("theta,expectation\n-0.5,-0.5\n1.25,0.5\n", {"total": 4}),
        (CLEAN.replace("theta", "Detuning (MHz)"), {"columns": {"theta": "detuning"}}),
        (json.dumps({"-0.5": {"0": 3, "1": 1}, "1.25": {"1": 3, "0": 1}}), {}),
        (
            json.dumps([{"theta": t, "counts": dict(enumerate(n))} for t, n in zip(THETA, COUNTS)]),
            {},
        ),
    ],
)
def test_text_layouts(tmp_path, content, options):
    assert_is_the_scan(read(tmp_path, content, **options))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("# 20 µs at 4 °C\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "   ", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", " # good\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("theta,outcome,count", " Theta , OUTCOME,Count "),
        "Rabi scan, second attempt\n\n" + CLEAN,
        CLEAN.replace("count\n", "count\nrad,,counts\n"),
        '// sweep 2\n```json\n{"-0.5": {"0": 3, "1": 1}, "1.25": {"1": 3, "0": 1}}\n```\n',
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("-", "−"),
        CLEAN.replace(",3\n", ",3.0\n").replace(",1\n", ",1e0\n"),
        CLEAN.replace("1.25,1,", "1.2500000000000002,+1.0,"),
    ],
)
def test_ordinary_variations(tmp_path, content):
    assert_is_the_scan(read(tmp_path, content))


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run7").update(arrays)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path, arrays: np.savez(path, **arrays)),
        ("a.mat", savemat),
        ("a.h5", write_hdf5),
    ],
)
def test_array_files(tmp_path, name, write):
    write(tmp_path / name, {"theta": THETA, "shots": SHOTS})
    assert_is_the_scan(jbpe.read_calibration(tmp_path / name))


def test_python_objects():
    assert_is_the_scan(jbpe.read_calibration({"theta": THETA, "shots": SHOTS}))
    assert_is_the_scan(jbpe.read_calibration({"theta": THETA, "counts": COUNTS}))
    frame = pd.DataFrame({"theta": np.repeat(THETA, 4), "outcome": SHOTS.ravel()})
    assert_is_the_scan(jbpe.read_calibration(frame))
    assert_is_the_scan(jbpe.read_calibration(pd.crosstab(frame.theta, frame.outcome)))


def test_leading_zeros_survive(tmp_path):
    data = read(tmp_path, "theta,outcome\n0,0011\n0,11\n1,011\n1,0011\n")
    assert dict(zip(data.outcomes, data.counts.sum(axis=0))) == {"0011": 2, "011": 1, "11": 1}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("heads\ntails\nheads\n", {None: {"heads": 2, "tails": 1}}),
        ('{"heads": 2, "tails": 1}', {None: {"heads": 2, "tails": 1}}),
        ('{"measurementCounts": {"heads": 2}}', {None: {"heads": 2}}),
        ("heads,tails\n2,1\n", {None: {"heads": 2, "tails": 1}}),
        (
            "run,outcome,count\nb,heads,2\na,tails,1\nb,heads,3",
            {"b": {"heads": 5}, "a": {"tails": 1}},
        ),
    ],
)
def test_shots(tmp_path, coin, content, expected):
    (tmp_path / "shots").write_text(content)
    assert jbpe.read_shots(tmp_path / "shots", coin) == expected


def test_bins_are_saved_and_applied_to_later_shots(tmp_path, rng):
    theta = np.linspace(0, 1, 21)
    scan = {"theta": theta, "shots": rng.normal(theta[:, None], 0.3, (21, 3000))}
    assert jbpe.read_calibration(scan).values.tolist() == scan["shots"].ravel().tolist()
    jbpe.save(jbpe.calibrate(jbpe.read_calibration(scan, bins=12), "histogram"), tmp_path / "c")
    calibration, volts = jbpe.load(tmp_path / "c"), rng.normal(0.4, 0.3, 50)
    (counts,) = jbpe.read_shots(volts, calibration).values()
    expected = np.histogram(volts, np.r_[-np.inf, calibration.bins, np.inf])[0]
    assert [counts[outcome] for outcome in calibration.outcomes] == expected.tolist()
    assert jbpe.estimate(calibration, counts).mean == pytest.approx(volts.mean(), abs=0.03)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("theta,outcome\n", "no rows"),
        (CLEAN + "nan,1,3\n", "row 6: theta 'nan' is a missing"),
        (CLEAN + "2,1,-3\n", "row 6: count '-3' is negative"),
        (CLEAN + "2,1,2.5\n", "row 6: count '2.5' is not a whole"),
        (CLEAN + "2,,3\n", "row 6: outcome '' is a missing"),
        (CLEAN + "2,1\n", "row 6: .*ragged"),
        (CLEAN + "2,1,1.024\n", "row 6: .*ambiguous"),
        ("theta;outcome;count\n0;0;2.000\n1;1;4.000\n", "row 2: .*ambiguous"),
        ("theta,outcome\n" + "".join(f"{t},g\n{t},e\n" for t in range(5)), "lack its counts"),
        ("theta,outcome\nNaN,s\n1,p\n", "row 2: theta"),
        (CLEAN.replace("1.25", "-0.5"), "single θ"),
        (CLEAN.replace(",0,", ",1,"), "single outcome"),
        ("a,b,outcome\n0,1,0\n1,2,1\n", "found a, b, outcome; .*--theta-column"),
        (CLEAN.replace("count", "hits"), "--count-column"),
        ("theta1,theta2,theta7,outcome\n0,0,0,1\n", "up to 6 parameters"),
        ("theta,probability\n0,0.25\n1,0.5\n", "needs a shot total"),
        ("theta,probability,shots\n0,0.25,4\n1,0.61,4\n", "row 3: .*cannot come from counts"),
        ("theta,probability,shots\n0,0.25,4\n1,1.25,4\n", "row 3: .*outside 0 to 1"),
        ('{"0": {"0": 1, "0": 2}}', "stands twice"),
        ('{"0": {"0": 1', "not valid JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "NUL bytes"),
    ],
)
def test_bad_files_name_file_and_cause(tmp_path, content, cause):
    with pytest.raises(jbpe.InputError, match=f"scan.txt: .*{cause}"):
        read(tmp_path, content)


def test_a_file_of_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("jbpe.io.text.BLOCK_CHARACTERS", 1000)
    long = CLEAN + CLEAN.split("\n", 1)[1] * 499
    assert (read(tmp_path, long).counts == 500 * np.array(COUNTS)).all()
    with pytest.raises(jbpe.InputError, match="row 2002: count"):
        read(tmp_path, long + "1,1,x\n")


@pytest.mark.parametrize(("limit", "size"), [("ROWS", 3), ("CELLS", 3), ("LINE_CHARACTERS", 10)])
def test_limits(tmp_path, monkeypatch, limit, size):
    monkeypatch.setattr(f"jbpe.limits.{limit}", size)
    with pytest.raises(jbpe.InputError, match=f"over the limit of {size}"):
        read(tmp_path, CLEAN)
