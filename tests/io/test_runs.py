"""Files of shots: runs, settings, readings, times and windows."""

import json
from pathlib import Path

import numpy as np
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.linspace(0.05, 0.95, 19)
P = np.stack([np.c_[THETA, 1 - THETA], np.c_[1 - THETA / 2, THETA / 2]], axis=1)
TWO_WAYS = jbpe.from_likelihood(THETA, ["01", "00"], P, ["x", "y"])
BITS = jbpe.from_likelihood(THETA, ["001", "011"], P[:, 0])
IQ = np.array([[0.1, 0.9], [0.3, 1.1], [0.2, 0.8]])


@pytest.fixture(scope="module")
def sensors():
    rng, theta = np.random.default_rng(0), np.repeat(np.linspace(0, 1, 8), 40)
    values = {
        "volts": rng.normal(theta, 0.2),
        "iq": rng.normal(np.c_[theta, 1 - theta], 0.2),
        "letters": [
            "".join(row) for row in np.where(rng.random((320, 5)) < theta[:, None], "r", "g")
        ],
    }
    found = {
        name: jbpe.calibrate(jbpe.Readings(theta, x), "histogram") for name, x in values.items()
    }
    binned = jbpe.CalibrationData(THETA, [0, 1], np.rint(100 * P[:, 0]), bins=[0.25])
    return found | {"ways": TWO_WAYS, "bits": BITS, "binned": jbpe.calibrate(binned, "histogram")}


@pytest.fixture
def read(command, sensors):
    def shots(name, source, **options):
        if isinstance(source, str):
            Path("shots").write_text(source)
        return jbpe.read_shots(
            "shots" if isinstance(source, str) else source, sensors[name], **options
        )

    return shots


@pytest.fixture
def estimate(command, sensors):
    def estimates(name, text, flags="", status=0):
        jbpe.save(sensors[name], "sensor.npz")
        Path("shots").write_text(text)
        said = command(f"estimate sensor.npz shots --json {flags}", status)
        return said.err if status else json.loads(said.out)["estimates"]

    return estimates


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("ways", {"y": {"01": 2}, "x": {"00": 1}}, {None: {"y": {"01": 2}, "x": {"00": 1}}}),
        (
            "ways",
            "run,setting,outcome\nb,y,00\na,x,01\nb,x,00\nb,y,00\n",
            {"b": {"y": {"00": 2}, "x": {"00": 1}}, "a": {"x": {"01": 1}}},
        ),
        ("bits", {"mon": {"001": 2}, "tue": {"011": 1}}, {"mon": {"001": 2}, "tue": {"011": 1}}),
        ("bits", [{"001": 2}, {"011": 1}], {0: {"001": 2}, 1: {"011": 1}}),
        ("bits", "001\n111\n001\n", {None: {"001": 2, 111: 1}}),
        ("bits", [{"001": 2}], {None: {"001": 2}}),
        ("bits", {"counts": [{"001": 2}, {"011": 1}]}, {0: {"001": 2}, 1: {"011": 1}}),
        ("bits", [{"outcome": "001", "count": 2}], {None: {"001": 2}}),
        ("bits", {"outcome": "001", "count": 2}, {None: {"001": 2}}),
        ("bits", {"0x1": 2, "0x3": 1}, {None: {"001": 2, "011": 1}}),
        ("bits", np.array([[0, 0, 1], [0, 1, 1], [0, 0, 1], [0, 0, 1]]), {0: {"001": 3, "011": 1}}),
        ("bits", [["001", "001"], ["011", "001"]], {0: {"001": 2}, 1: {"001": 1, "011": 1}}),
        ("bits", "time,outcome\nnoon,001\n", {None: {"001": 1}}),
        ("letters", "ggrgg\nrrrrg\nggrgg\n", {None: {"ggrgg": 2, "rrrrg": 1}}),
        ("binned", "0.1\n0.25\n7\n", {None: {0: 1, 1: 2}}),
    ],
)
def test_counted_shots(read, name, source, expected):
    assert read(name, source) == expected


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("volts", "0.1\n0.3\n0.2\n", {None: IQ[:, 0]}),
        ("volts", "Signal (V)\n0.1\n0.3\n0.2\n", {None: IQ[:, 0]}),
        ("volts", "outcome,count\n0.1,2\n0.3,1\n", {None: [0.1, 0.1, 0.3]}),
        ("volts", IQ[:, 0], {None: IQ[:, 0]}),
        ("volts", IQ, dict(enumerate(IQ))),
        ("iq", "0.1 0.9\n0.3 1.1\n0.2 0.8\n", {None: IQ}),
        (
            "iq",
            "run,reading2,reading1\nb,0.9,0.1\na,1.1,0.3\nb,0.8,0.2\n",
            {"b": IQ[::2], "a": IQ[1:2]},
        ),
        ("iq", IQ, {None: IQ}),
        ("iq", np.array([IQ, 2 * IQ]), {0: IQ, 1: 2 * IQ}),
    ],
)
def test_readings(read, name, source, expected):
    found = read(name, source)
    assert list(found) == list(expected)
    for run, values in zip(found.values(), expected.values()):
        np.testing.assert_array_equal(np.ravel(run.values), np.ravel(values))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ways", "run,setting,outcome\nb,y,00\na,x,01\nb,x,00\nb,x,01\nb,x,11\n"),
        ("letters", "run,outcome,count\nb,ggrgg,2\na,rrrrg,1\nb,grrgg,1\n"),
        ("binned", "run,outcome\nb,0.1\na,0.25\nb,0.2\n"),
        ("iq", "run,reading1,reading2\nb,0.1,0.9\na,0.3,1.1\nb,0.2,0.8\n"),
    ],
)
def test_the_command_and_python_agree(estimate, read, sensors, name, text):
    found = [(e["run"], e["shots"], e["unseen_shots"], e["mean"]) for e in estimate(name, text)]
    each = {run: jbpe.estimate(sensors[name], shots) for run, shots in read(name, text).items()}
    assert found == [
        (run, p.shots, p.unseen_shots, pytest.approx(p.mean)) for run, p in each.items()
    ]


def test_dates_become_seconds(estimate):
    rows = ["a,1970-01-02T00:00:00", "a,1970-01-02 00:00:10", "b,1970-01-02T02:00:00+01:00"]
    text = "run,when,outcome\n" + "".join(f"{row},001\n" for row in rows)
    assert [e["time"] for e in estimate("bits", text, "--time-column when")] == [86405, 90000]
    assert "row 5: when 'noon' is not a date" in estimate(
        "bits", text + "b,noon,001\n", "--time-column when", 1
    )


def test_windows_run_on_across_blocks(estimate, monkeypatch, rng):
    monkeypatch.setattr("jbpe.io.text.BLOCK_CHARACTERS", 4000)
    shots = rng.choice(BITS.outcomes, 40_500)
    found = estimate("bits", "\n".join(shots), "--window 2700")
    assert [(e["run"], e["shots"]) for e in found] == [(run, 2700) for run in range(15)]
    expected = jbpe.estimate(BITS, outcomes=shots, window=2700).mean
    np.testing.assert_allclose([e["mean"] for e in found], expected)


@pytest.mark.parametrize(
    ("name", "text", "flags", "cause"),
    [
        ("bits", "outcome,count\n001,0\n", "", "no shots"),
        ("bits", "outcome,count\n001,2\n011,1\nTotal,3\n", "", "a sum, not an outcome"),
        ("bits", "reading\n0.5\n", "", "holds readings, but the calibration counts"),
        ("bits", "a,b\n3,4\n", "", "no column 'outcome'"),
        ("bits", "run,outcome\na,001\n", "--window 1", "has runs already"),
        ("bits", "outcome,count\n001,1\n011,2\n", "--window 1", "one shot a row"),
        ("bits", "001\n011\n", "--window 3", "2 shots do not fill one window of 3"),
        ("ways", "outcome\n01\n", "", "no setting is given"),
        ("ways", "setting,outcome\nz,01\n", "", "unknown setting z"),
        ("binned", "a,b\n3,4\n", "--wide a b", "must list the values"),
        ("iq", "a,b,c\n1,2,3\n", "", "no column 'reading'"),
        ("iq", "reading\n1\n2\n", "", "must have 2 parts"),
    ],
)
def test_refusals(estimate, name, text, flags, cause):
    assert cause in estimate(name, text, flags, status=1)


def test_errors_that_the_calibration_cannot_use_are_named(command, sensors):
    jbpe.save(sensors["volts"], "sensor.npz")
    for text, ignored in [("reading,error\n0.5,0.1\n", True), ("reading\n0.5\n", False)]:
        Path("shots").write_text(text)
        assert ("ignored its errors" in command("estimate sensor.npz shots").err) == ignored
