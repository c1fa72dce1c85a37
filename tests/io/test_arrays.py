"""Named arrays: which axis is θ, what a row is, and what is refused."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.io import savemat

import jbpe

THETA, COUNTS = [0.0, 0.5, 2.0], np.array([[9, 1], [6, 4], [2, 8]])
SHOTS = np.array([[0] * 9 + [1], [0] * 6 + [1] * 4, [0] * 2 + [1] * 8])
VALUES = np.arange(24.0).reshape(3, 4, 2) ** 1.5
ROWS, REPEATED = VALUES.reshape(12, 2), np.repeat(THETA, 4)


def assert_is_the_scan(data):
    assert (data.theta.tolist(), data.counts.tolist()) == (THETA, COUNTS.tolist())


def hdf5(tmp_path, arrays, attributes=()):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(arrays)
        for name, own in dict(attributes).items():
            file[name].attrs.update(own)
    return path


@pytest.mark.parametrize(
    ("source", "options", "theta", "values"),
    [
        ({"reading": VALUES}, {}, REPEATED, ROWS),
        ({"reading": VALUES.swapaxes(0, 1)}, {}, REPEATED, ROWS),
        ({"shots": VALUES}, {}, REPEATED, ROWS),
        ({"reading": VALUES[..., 0]}, {}, THETA, VALUES[..., 0]),
        ({"reading": VALUES @ [1, 1j]}, {}, REPEATED, ROWS @ [1, 1j]),
        ({"reading": VALUES, "theta": [0, 0, 1]}, {}, [0, 0, 1], VALUES),
        ({"Q": VALUES[..., 1], "I": VALUES[..., 0]}, {"reading": ["I", "Q"]}, REPEATED, ROWS),
        ({"reading2": VALUES[:, 0, 1], "reading1": VALUES[:, 0, 0]}, {}, THETA, VALUES[:, 0]),
        (
            {"theta": [0, 0, 1], "reading1": VALUES[..., 0], "reading2": VALUES[..., 1]},
            {},
            [0] * 8 + [1] * 4,
            ROWS,
        ),
    ],
)
def test_readings(source, options, theta, values):
    data = jbpe.read_calibration({"theta": THETA} | source, columns=options)
    np.testing.assert_array_equal(data.theta, theta)
    np.testing.assert_array_equal(data.values, values)


def test_errors_follow_their_readings():
    errors = 1 + VALUES[..., 0]
    data = jbpe.read_calibration({"theta": THETA, "reading": VALUES, "error": errors})
    np.testing.assert_array_equal(data.errors, errors.ravel())


@pytest.mark.parametrize(
    "source",
    [
        {"theta": np.c_[THETA], "shots": SHOTS[None], "gain": 3.0},
        {"theta": THETA, "counts": COUNTS[:, ::-1], "outcomes": [1, 0]},
        {"theta": THETA, "probability": COUNTS / 10, "shots": [10, 10, 10]},
        {"theta": THETA, "count": COUNTS[:, 1], "shots": 10, "trace": np.ones((3, 7))},
        {"theta": THETA, "probability": COUNTS[:, 1] / 10, "shots": 10, "log": ["a", None, 1]},
        {"theta": THETA, "counts": [{0: a, 1: b} for a, b in COUNTS.tolist()], "name": "abc"},
        {t: {"counts": {0: a, 1: b}} for t, (a, b) in zip(THETA, COUNTS.tolist())},
        {"counts": {t: {0: a, 1: b} for t, (a, b) in zip(THETA, COUNTS.tolist())}},
        [{"theta": t, "g": a, "r": b} for t, (a, b) in zip(THETA, COUNTS.tolist())],
    ],
)
def test_counts(source):
    assert_is_the_scan(jbpe.read_calibration(source))


@pytest.mark.parametrize(
    "source",
    [
        {"theta": [[0, 5], [1, 6], [2, 4]], "counts": COUNTS},
        [
            {"theta": t, "counts": dict(enumerate(n))}
            for t, n in zip([(0, 5), (1, 6), (2, 4)], COUNTS)
        ],
    ],
)
def test_pairs_of_parameters(source):
    data = jbpe.read_calibration(source)
    assert (data.theta.tolist(), data.name) == ([[0, 5], [1, 6], [2, 4]], ("theta1", "theta2"))
    np.testing.assert_array_equal(data.counts, COUNTS)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"x": THETA, "y": THETA, "shots": SHOTS}, r"no column 'theta'; found x .*shots \(3x10"),
        ({"theta": THETA, "a": SHOTS, "b": SHOTS}, r"no column 'reading'; found theta \(3\), a"),
        ({"theta": THETA, "outcome": [0, 1]}, "differ in length"),
        ({"theta": THETA, "shots": SHOTS[:2]}, r"shape \(2, 10\), but theta has 3"),
        ({"theta": THETA, "shots": [[0, 1], [1], [0, 0, 1]]}, "ragged"),
        ({"theta": THETA, "shots": np.ma.masked_equal(SHOTS, 1)}, r"shots\[0, 9\]: .*missing"),
        ({"theta": THETA, "shots": np.zeros((3, 0))}, "points x shots"),
        ({"theta": THETA, "shots": np.where(SHOTS, None, 0)}, r"shots\[0, 9\]: .*missing"),
        ({"theta": THETA, "counts": COUNTS, "outcomes": [0, 1, 2]}, "points x 3 outcomes"),
        ({"theta": THETA, "probability": [0.1, 0.2, 0.3], "shots": "ten"}, "must be a number"),
        ({"theta": THETA, "reading1": VALUES[..., 0], "reading2": VALUES[:, :2, 0]}, "in shape"),
        ({"theta": THETA, "reading": VALUES, "error": np.ones((3, 2))}, "one value for each"),
        ({"theta": THETA, "reading": [[1, 2], [3, np.nan], [4, 5]]}, "entry 2: .*missing"),
        ({"theta": np.array(THETA) + 1j, "counts": COUNTS}, "theta .* is not a number"),
        ({"theta": THETA, "counts": [{0: 1}] * 2}, "theta and counts differ in length"),
        ([{"theta": 0, "counts": {0: 1}}, {"theta": 1}], "entry 2 has no dictionary"),
        (
            [{"theta": 0, "counts": {0: 1}}, {"theta": 1, "counts": {1: -2}}],
            "'count': -2.*negative",
        ),
        ([{"x": 0, "counts": {0: 1}}], "no column 'theta'; found x, counts"),
        ({"results": [{"data": {}}]}, "needs data.counts"),
        ({"results": [{"data": {"counts": {"0": 1}}, "header": {"memory_slots": 10**7}}]}, "bits"),
        ({"0.5": {}}, "no shots"),
        ([], "no shots"),
        (3.5, "source must be"),
        (pd.DataFrame([[0, 1, 2]], columns=["theta", "a", "a"]), "two columns of one name"),
        (pd.DataFrame({"theta": [0, 1], "outcome": [0, [1]]}), "a list, not a label"),
    ],
)
def test_refusals(source, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.read_calibration(source)


def test_qiskits_keys_are_padded_to_the_widest_register():
    results = [
        {"header": {"metadata": {"theta": t}, "memory_slots": slots}, "data": {"counts": counts}}
        for t, slots, counts in [(0, 3, {"0x1": 4, "0x2": 1}), (1, 2, {"10": 5})]
    ]
    data = jbpe.read_calibration({"results": results})
    assert (data.outcomes, data.counts.tolist()) == (("001", "010"), [[4, 1], [0, 5]])


@pytest.mark.parametrize("table", ["day/b", "day/b/shots"])
def test_one_table_of_an_hdf5_file(tmp_path, table):
    arrays = {"day/a/theta": [7, 8, 9], "day/a/shots": 1 - SHOTS, "theta": [4, 5, 6]}
    path = hdf5(tmp_path, arrays | {"day/b/theta": THETA, "day/b/shots": SHOTS})
    assert_is_the_scan(jbpe.read_calibration(path, table=table))


def test_a_group_takes_theta_from_above_and_an_array_leaves_its_neighbours(tmp_path):
    path = hdf5(tmp_path, {"day/theta": THETA, "day/q0/shots": 1 - SHOTS, "day/q1/shots": SHOTS})
    assert_is_the_scan(jbpe.read_calibration(path, table="day/q1"))
    path = hdf5(tmp_path, {"theta": THETA, "q0": 1 - SHOTS, "q1": SHOTS})
    assert_is_the_scan(jbpe.read_calibration(path, table="q1"))
    with pytest.raises(jbpe.InputError, match="no table 'q2'; choose with --table q0"):
        jbpe.read_calibration(path, table="q2")


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        ([0, 1, 4], {"scale_factor": 0.5}),
        ([-1, -0.5, 1], {"add_offset": 1, "_FillValue": -99}),
        ([4, 6, 12], {"scale_factor": 0.25, "add_offset": -1}),
    ],
)
def test_netcdfs_packing(tmp_path, stored, attributes):
    attributes = {"theta": attributes | {"units": np.bytes_(b"uT")}}
    data = jbpe.read_calibration(hdf5(tmp_path, {"theta": stored, "shots": SHOTS}, attributes))
    assert_is_the_scan(data)
    assert data.unit == "uT"


def test_fill_values_and_data_in_other_files_are_refused(tmp_path):
    path = hdf5(tmp_path, {"theta": [0, -99, 1], "shots": SHOTS}, {"theta": {"_FillValue": -99}})
    with pytest.raises(jbpe.InputError, match="missing value"):
        jbpe.read_calibration(path)
    with h5py.File(hdf5(tmp_path, {"shots": SHOTS}), "a") as file:
        file.create_dataset("theta", data=THETA, external=[(tmp_path / "raw", 0, 24)])
    with pytest.raises(jbpe.InputError, match="other files"):
        jbpe.read_calibration(path)


def test_matlabs_structs_and_complex_numbers(tmp_path):
    savemat(path := tmp_path / "a.mat", {"scan": {"theta": THETA, "raw": {"shots": SHOTS}}})
    assert_is_the_scan(jbpe.read_calibration(path))
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.rec.fromarrays(VALUES.T, names="real,imag")
        file.update({"theta": [THETA], "reading": pairs, "#refs#/a": [1, 2]})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(jbpe.read_calibration(path).values, ROWS @ [1, 1j])


@pytest.mark.parametrize(("limit", "size"), [("ROWS", 2), ("READING_VALUES", 8)])
def test_parquets_limits(tmp_path, monkeypatch, limit, size):
    pl.DataFrame({"theta": THETA, "g": COUNTS[:, 0], "r": COUNTS[:, 1]}).write_parquet(
        path := tmp_path / "a"
    )
    monkeypatch.setattr(f"jbpe.limits.{limit}", size)
    monkeypatch.setattr("jbpe.io.frames.from_frame", lambda _: pytest.fail("it was unpacked"))
    with pytest.raises(jbpe.InputError, match=f"over the limit of {size}"):
        jbpe.read_calibration(path)


def test_calibrate_names_the_arrays_that_it_did_not_use(command):
    np.savez("a.npz", theta=THETA, shots=SHOTS.T, gain=3.0)
    said = command("calibrate a.npz -o b.npz --method histogram").out
    assert "along axis 2; shots is 3 rows of 10 shots; ignored arrays: gain" in said
    Path("a.zip").write_bytes(b"PK\x05\x06" + bytes(18))
    assert "holds no arrays" in command("calibrate a.zip -o b.npz", status=1).err
