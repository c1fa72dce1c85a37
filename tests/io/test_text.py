"""Text tables: what is guessed, what is said of it, and what is refused."""

import numpy as np
import pytest

import jbpe
from jbpe.io.request import Request
from jbpe.io.scans import read_scan

HEAD, BODY = "theta,outcome,count\n", "-0.5,0,3\n-0.5,1,1\n1.25,0,1\n1.25,1,4\n"
SPACED = BODY.replace(",", " ")


@pytest.fixture
def read(tmp_path):
    def with_notes(content, bins=None, **options):
        (path := tmp_path / "a").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        request = Request(**options)
        return read_scan(path, request, bins), request.notes

    return with_notes


@pytest.mark.parametrize(
    ("content", "options", "notes"),
    [
        (HEAD + BODY, {}, []),
        (HEAD + BODY[:-1], {}, ["row 5 has no end; if it is still being written, it may be cut"]),
        (HEAD + BODY + HEAD, {}, []),
        (HEAD + BODY.replace("\n", ",,\n"), {}, []),
        ("# a note\n\n" + HEAD + BODY, {}, []),
        (
            "count of runs: 3\nRabi\n" + HEAD + BODY,
            {},
            ["skipped the lines above the header in row 3"],
        ),
        ("theta,0.5\n" + HEAD + BODY, {}, ["skipped the lines above the header in row 2"]),
        (HEAD + "rad,-,counts\n" + BODY, {}, ["skipped the units in row 2"]),
        (HEAD + "# warm\n" + BODY, {}, ["skipped comment lines among the rows"]),
        (
            "# theta outcome count\n# by savetxt\n" + SPACED,
            {},
            ["skipped comment lines among the rows"],
        ),
        ("% x y n\n" + SPACED, {"columns": {"theta": 1, "outcome": 2, "count": 3}}, None),
        (
            BODY,
            {"columns": {"theta": 1, "outcome": 2, "count": 3}},
            ["no header, so the columns are numbered from 1"],
        ),
        ((HEAD + BODY).encode("utf-16-le"), {}, []),
        (
            ("#µ\n" + HEAD + BODY).encode("cp1252"),
            {},
            ["not UTF-8, so read as Windows-1252; --encoding names another"],
        ),
        (
            HEAD[:-1] + ",note\n" + BODY.replace("\n", ',"a, #b\nc"\n'),
            {},
            ["ignored columns: note"],
        ),
        (
            "," + HEAD + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
            {},
            ["ignored columns: (unnamed)"],
        ),
        (HEAD[:-1] + ",reading\n" + BODY.replace("\n", ",0.5\n"), {}, ["ignored columns: reading"]),
    ],
)
def test_long_tables_and_their_notes(read, content, options, notes):
    data, said = read(content, **options)
    assert (data.theta.tolist(), data.counts.tolist()) == ([-0.5, 1.25], [[3, 1], [1, 4]])
    said.remove("one row a count")
    assert notes in (said, None)


@pytest.mark.parametrize(
    ("content", "outcomes", "note"),
    [
        ("theta,count,shots\n0,1,4\n1,5,5\n", (0, 1), "count of outcome 1 against 0"),
        (
            "theta,expectation,shots\n0,-0.5,4\n1,1,5\n",
            (-1, 1),
            "expectation of outcome 1 against -1",
        ),
        (
            "theta,p_a,p_b,shots\n0,0.75,0.25,4\n1,0,1,5\n",
            ("a", "b"),
            "one column an outcome (a, b)",
        ),
        (
            "index,theta,a,b,shots\n0,0,3,1,4\n1,1,0,5,5\n",
            ("a", "b"),
            "one column an outcome (a, b)",
        ),
        (
            "theta,outcome,p,shots\n0,a,.75,4\n0,b,.25,4\n1,b,1,5\n",
            ("a", "b"),
            "one row a probability",
        ),
        ("theta;outcome;count\n0;0,5;3\n0;1,5;1\n1;1,5;5\n", (0.5, 1.5), "one row a count"),
    ],
)
def test_layouts_with_a_total(read, content, outcomes, note):
    data, said = read(content)
    assert (data.outcomes, data.counts.tolist(), said[0]) == (outcomes, [[3, 1], [0, 5]], note)


def test_rounded_shares_are_good_to_their_last_digit(read):
    assert read("theta,a,b,c\n0,.33,.33,.33\n1,0,.67,.33\n", total=3)[0].counts.tolist() == [
        [1, 1, 1],
        [0, 2, 1],
    ]
    assert read("theta,expectation\n0,-0.33\n1,0.33\n", total=3)[0].counts.tolist() == [
        [2, 1],
        [1, 2],
    ]
    with pytest.raises(jbpe.InputError, match=r"row 2: .*cannot come from counts"):
        read("theta,expectation\n0,-0.34\n1,0.33\n", total=3)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("theta1,theta2,outcome\nns,V,\n0,0,1\n1,1,0\n", (("theta1", "theta2"), ("ns", "V"))),
        ("theta (us),outcome\nns,\n0,1\n1,0\n", ("θ", "us")),
    ],
)
def test_a_row_of_units_names_those_of_theta(read, content, named):
    data = read(content)[0]
    assert (data.name, data.unit) == named


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1 234,5;−2,25e1", [1234.5, -22.5]),
        ("1,250;2,500", [1.25, 2.5]),
        ("(1+2j);3-1j", [1 + 2j, 3 - 1j]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    rows = "".join(f"{t};{cell}\n" for t, cell in enumerate(cells.split(";")))
    assert read("theta;reading\n" + rows)[0].values.tolist() == values


@pytest.mark.parametrize(
    ("outcomes", "measured"),
    [
        (np.arange(40) / 7, True),
        (np.arange(6) / 7 + 0.01, True),
        (np.arange(40) * 3 + 1000, True),
        (np.arange(40) % 4 / 7, False),
        (np.arange(10) + 0.5, False),
        (np.arange(120) % 30, False),
    ],
)
def test_numbers_that_hardly_repeat_are_measured_values(read, outcomes, measured):
    data, said = read("theta,outcome\n" + "".join(f"{i % 2},{x}\n" for i, x in enumerate(outcomes)))
    assert isinstance(data, jbpe.Readings) == measured == ("taken as measured values" in said)
    if measured:
        np.testing.assert_allclose(data.values, outcomes)


def test_readings_keep_their_settings_and_repeat_only_if_told(read):
    content = "theta,setting,reading,count\n0,b,0.5,2\n1,a,0.25,1\n0,a,2,1\n1,b,3,1\n"
    assert read(content)[0].values.tolist() == [0.5, 0.25, 2, 3]
    data = read(content, columns={"count": "count"})[0]
    assert data.values.tolist() == [0.5, 0.5, 0.25, 2, 3]
    assert [data.settings[i] for i in data.setting_of_row] == list("bbaab")


@pytest.mark.parametrize(("far", "low", "high"), [([], 0, 99), ([-1e6, 1e6], -42, 141)])
def test_bins_are_even_over_all_but_far_outliers(read, far, low, high):
    """Beside outliers they reach half as far again as the middle 90%, to either side."""
    rows = "".join(f"{i % 2},{x}\n" for i, x in enumerate([*range(100), *far]))
    data = read("theta,outcome\n" + rows, bins=3)[0]
    np.testing.assert_allclose(data.bins, np.linspace(low, high, 4)[1:-1], atol=0.5)
    np.testing.assert_allclose(data.outcomes, np.linspace(low, high, 7)[1::2], atol=0.5)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("theta,count,shots\n0,5,4\n1,1,5\n", {}, "row 2: .*more than the shot total"),
        ("theta,a,b,shots\n0,3,1,4\n1,1,3,5\n", {}, "row 3: .*do not add up"),
        ("theta,a,b\n0,0.5,0.25\n1,0.5,0.5\n", {"total": 4}, "row 2: .*do not add up"),
        ("theta,a,b\n0,3,1\n1,1,3\n", {"wide": ["a", "c"]}, "no column 'c' for --wide"),
        ("theta,state,hits\n" + "0,0,3\n0,1,1\n1,0,1\n1,1,3\n", {}, "pass --wide"),
        ("theta,outcome,shots\n0,0,3\n0,1,1\n1,0,7\n", {}, "--count-column shots"),
        ("theta,outcome,outcomes\n0,0,3\n", {}, "--outcome-column 2 or --outcome-column 3"),
        (HEAD + BODY, {"columns": {"setting": "s"}}, "no column 's'"),
        (HEAD + BODY, {"columns": {"setting": 4}}, "no column '4'"),
        (HEAD + BODY, {"columns": {"angle": "theta"}}, "columns must map"),
        (HEAD + BODY, {"wide": "ab"}, "wide must be a list"),
        (HEAD + BODY, {"table": "a"}, "leave out --table"),
        (HEAD + BODY, {"encoding": "morse"}, "unknown encoding"),
        (b"theta,\xff\n", {"encoding": "utf-8"}, "not valid utf-8"),
        (HEAD + BODY + "2,1,3,4\n", {}, "row 6: 4 fields"),
        (HEAD + BODY + HEAD + "2,1,x\n", {}, "row 7: count 'x'"),
        ("theta,a,b\n0,0.5,0.48\n1,0.5,0.5\n", {"total": 100}, "row 2: .*do not add up"),
        (HEAD + BODY + '2,"1,3\n', {}, "never closed"),
        (HEAD + BODY + "2,1,2e15\n", {}, "row 6: .*over the limit"),
        (HEAD + BODY + "x,1,2\n", {}, "row 6: theta 'x' is not a number"),
        (HEAD + BODY + ",1,2\n", {}, "row 6: theta '' is a missing value"),
        (HEAD + BODY + "2,#N/A,2\n", {}, "row 6: .*missing value"),
        ("theta;reading\n0;1.5\n1;2,5\n", {}, "row 3: .*a comma where other rows have a point"),
        ("theta\treading\n0\t1,500\n1\t2,500\n", {}, "row 2: .*ambiguous"),
        ("theta,a,b\n0,3,1\n1,1,3\n", {"bins": 4}, "needs a column of real-valued"),
        ("theta,reading1,reading2\n0,3,1\n1,1,3\n", {"bins": 4}, "one real value a shot"),
        ("theta,outcome\n0,2.5\n1,2.5\n", {"bins": 4}, "nothing to bin"),
        (HEAD + "0,2.5,0\n1,3.5,0\n", {"bins": 4}, "no shots"),
        ("Rabi\nscan\n", {}, "no column 'theta'; found Rabi"),
        pytest.param("[" * 100_000, {}, "nested too deeply", id="deep"),
        ('{"a": 1,\n"b": }', {}, "row 2: not valid JSON"),
        ('{"0": {"a": 1, "b": 2, "b": 3}}', {}, "key 'b' stands twice"),
    ],
)
def test_refusals(read, content, options, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("limit", "content"),
    [("OUTCOMES", HEAD + BODY), ("JSON_BYTES", "{ }"), ("CELLS", HEAD + "0,0,1\n1,0,1\n")],
)
def test_a_limit_is_checked_before_the_table_is_built(read, monkeypatch, limit, content):
    monkeypatch.setattr(f"jbpe.limits.{limit}", 1)
    monkeypatch.setattr("jbpe.io.scans.CalibrationData", lambda *_: pytest.fail("it was built"))
    with pytest.raises(jbpe.InputError, match="over the limit of 1"):
        read(content)


def test_regular_rows_are_split_in_bulk(read, monkeypatch):
    monkeypatch.setattr("jbpe.io.delimited._irregular_block", lambda *_: pytest.fail("row by row"))
    data = read("theta,outcome\n0.12345,01\n0.12345,1\n-1.5e-3,01\n")[0]
    assert (data.theta.tolist(), data.counts.tolist()) == ([-1.5e-3, 0.12345], [[1, 0], [1, 1]])


@pytest.mark.parametrize(
    ("content", "options", "counts"),
    [
        ("theta,g,e\n0,3,1\n0,1,1\n1,1,2\n1,0,2\n", {}, [[2, 4], [4, 1]]),
        ("theta,left,right\n0,3,1\n1,1,2\n1,0,2\n2,1,1\n", {}, [[3, 1], [1, 4], [1, 1]]),
        ("theta,outcome\n0,a\n0,b\n1,a\n1,b\n", {}, [[1, 1], [1, 1]]),
        (
            "theta,count,p,shots\n0,1,0.75,4\n1,3,0.5,4\n",
            {"columns": {"probability": "p"}},
            [[1, 3], [2, 2]],
        ),
        ("theta,outcome,shot,shots\n0,a,1,1\n0,a,2,2\n1,b,1,3\n", {}, [[2, 0], [0, 1]]),
    ],
)
def test_tables_that_only_look_doubtful(read, content, options, counts):
    assert read(content, **options)[0].counts.tolist() == counts


@pytest.mark.parametrize(
    ("points", "counts"), [(range(24), 50), (range(0, 24, 2), 50), (range(24), 1)]
)
def test_one_outcome_a_point_is_refused_only_if_they_take_turns(read, points, counts):
    def scan(outcome):
        return read(HEAD + "".join(f"{t},{outcome(i)},{counts}\n" for i, t in enumerate(points)))[0]

    assert len(scan(lambda i: i < len(points) / 2).theta) == len(points)
    if len(points) * counts < 1000:
        assert len(scan(lambda i: i % 2).theta) == len(points)
    else:
        with pytest.raises(jbpe.InputError, match="--round-theta 2,"):
            scan(lambda i: i % 2)


def test_rows_and_lines_may_reach_their_limits(read, monkeypatch):
    monkeypatch.setattr("jbpe.limits.ROWS", 5)
    monkeypatch.setattr("jbpe.limits.LINE_CHARACTERS", len(HEAD) - 1)
    assert read(HEAD + BODY)[0].counts.sum() == 9
    for content in (HEAD + BODY + "2,1,1\n", HEAD + BODY[:-1] + " " * 12 + "\n"):
        with pytest.raises(jbpe.InputError, match="over the limit"):
            read(content)
    with pytest.raises(jbpe.InputError, match="rows: 6 is over"):
        jbpe.read_calibration([{"theta": t, "outcome": t % 2} for t in range(6)])
