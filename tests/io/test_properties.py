import csv
import json
from collections import Counter

import h5py
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
LABELS = ["0011", "011", "g", "a,b", 'say "up"', "$x_1", "=1+1", "é"]
rows = st.lists(
    st.tuples(st.integers(-20, 20), st.sampled_from(LABELS), st.integers(1, 10**9)), max_size=40
).map(lambda drawn: [(-21, "g", 1), (21, "011", 1), *drawn])


def write(path, header, table, delimiter=",", encoding="utf-8"):
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows([header, *table])
    return path


@given(rows, st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.randoms())
def test_what_was_written_is_read_in_any_order(tmp_path, table, delimiter, encoding, random):
    expected = Counter()
    for theta, outcome, count in table:
        expected[theta, outcome] += count
    random.shuffle(table)
    header = ["theta", "outcome", "count"]
    data = jbpe.read_calibration(write(tmp_path / "scan", header, table, delimiter, encoding))
    cells = np.argwhere(data.counts)
    assert {(data.theta[i], data.outcomes[k]): data.counts[i, k] for i, k in cells} == expected


@given(st.integers(0, 500), st.integers(1, 500), st.floats(0, 1))
def test_a_run_split_in_two(tmp_path, coin, heads, tails, share):
    first = np.rint(share * np.array([heads, tails])).astype(int)
    second = [heads, tails] - first
    table = [row for part in (first, second) for row in zip(coin.outcomes, part)]
    (counts,) = jbpe.read_shots(
        write(tmp_path / "shots", ["outcome", "count"], table), coin
    ).values()
    in_turn = jbpe.estimate(coin, second, prior=jbpe.estimate(coin, first).probability)
    whole = jbpe.estimate(coin, counts)
    np.testing.assert_allclose(in_turn.probability, whole.probability, atol=1e-12)


@given(
    st.sampled_from([(0, 1e-9), (2.87e9, 1e3), (-5, 0.1), (1e-6, 1e-9), (0, 1e12)]),
    st.integers(5, 95),
)
def test_shifting_and_scaling_theta(tmp_path, fringe_scan, units, ups):
    shift, scale = units
    table = [
        [shift + scale * t, *n] for t, n in zip(fringe_scan.theta.tolist(), fringe_scan.counts)
    ]
    data = jbpe.read_calibration(write(tmp_path / "scan", ["theta", "0", "1"], table))
    found, expected = (
        jbpe.estimate(jbpe.calibrate(scan, "histogram"), [100 - ups, ups])
        for scan in (data, fringe_scan)
    )
    assert (found.mean - shift) / scale == pytest.approx(expected.mean, abs=1e-6)
    assert found.std / scale == pytest.approx(expected.std, rel=1e-5)
    assert found.warnings == expected.warnings


def _as_text(path, columns, delimiter):
    write(path, list(columns), zip(*(c.tolist() for c in columns.values())), delimiter)


def _as_npz(path, columns, _):
    with path.open("wb") as file:
        np.savez(file, **columns)


def _as_hdf5(path, columns, _):
    with h5py.File(path, "w") as file:
        file.create_group("day/scan").update(columns)


WRITERS = [
    _as_text,
    _as_npz,
    _as_hdf5,
    lambda path, columns, _: pl.DataFrame(columns).write_parquet(path),
    lambda path, columns, _: path.write_text(
        json.dumps({k: v.tolist() for k, v in columns.items()})
    ),
    lambda path, columns, _: savemat(path, columns, appendmat=False),
]


@pytest.mark.parametrize("writer", WRITERS)
@given(
    parts=st.integers(1, 11),
    size=st.integers(3, 30),
    scale=st.sampled_from([1e-9, 1, 1e12]),
    delimiter=st.sampled_from(",;\t "),
    random=st.randoms(),
)
def test_readings_read_back_in_any_format(tmp_path, writer, parts, size, scale, delimiter, random):
    rng = np.random.default_rng(size)
    theta, values = scale * rng.random(size), rng.normal(0, scale, (size, parts))
    columns = [("theta", theta), *((f"reading{i + 1}", x) for i, x in enumerate(values.T))]
    random.shuffle(columns)
    writer(tmp_path / "scan", dict(columns), delimiter)
    data = jbpe.read_calibration(tmp_path / "scan")
    assert (data.theta.tolist(), data.parts.tolist()) == (theta.tolist(), values.tolist())


@given(rows)
def test_a_comment_does_not_change_what_is_read(tmp_path, table):
    # With it, the rows are split by another route.
    path = write(tmp_path / "scan", ["theta", "outcome", "count"], table)
    plain = jbpe.read_calibration(path)
    path.write_bytes(path.read_bytes() + b"# the end\n")
    commented = jbpe.read_calibration(path)
    assert (plain.outcomes, plain.counts.tolist()) == (
        commented.outcomes,
        commented.counts.tolist(),
    )
