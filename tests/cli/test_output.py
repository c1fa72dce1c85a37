"""What the commands say, and how they end."""

import io
import json
from pathlib import Path

import numpy as np
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
SCAN = "theta,a,b\n" + "".join(f"{t / 10},{90 - 9 * t},{10 + 9 * t}\n" for t in range(9))


@pytest.fixture
def run(command, coin):
    jbpe.save(coin, "coin.npz")
    Path("scan.csv").write_text(SCAN)
    Path("shots.csv").write_text("outcome,count\nheads,300\ntails,700\n")
    return command


def write_runs(heads, names=("heads", "tails"), shots=10):
    rows = "".join(f"r{run},{n},{shots - n}\n" for run, n in enumerate(heads))
    Path("runs.csv").write_text(f"run,{','.join(names)}\n{rows}")


def test_one_run_in_full(run):
    said = run("estimate coin.npz shots.csv")
    assert said.out.splitlines() == [
        "1000 shots",
        "  θ = 0.3 ± 0.014 (mean ± std), MAP 0.3",
        "  95% credible region: [0.272, 0.329]",
        "  variance: 100% shot noise, 0% calibration; more shots would help most",
    ]
    assert said.err == "Read shots.csv: one row a count\n"


def test_a_dozen_runs_get_a_paragraph_each_and_more_a_line(run):
    write_runs([0, *[4] * 11])
    paragraphs = run("estimate coin.npz runs.csv").out.split("\n\n")
    assert [text.split(":")[0] for text in paragraphs] == [f"run r{i}" for i in range(12)]
    assert ["warning: the posterior piles up" in text for text in paragraphs[:2]] == [True, False]
    write_runs([0, 10, *[4] * 11])
    *lines, warning = run("estimate coin.npz runs.csv --plot series.svg").out.splitlines()
    assert [line.endswith("(!)") for line in lines] == [True] * 2 + [False] * 11
    assert warning.startswith("(!) warning in 2 of 13 runs: the posterior piles up")
    assert Path("series.svg").exists()


def test_the_allan_table_is_that_of_python(run, smooth):
    jbpe.save(smooth, "smooth.npz")
    write_runs(ups := [5000, 5100, 4800], ("0", "1"), 10_000)
    expected = jbpe.allan_deviation(jbpe.estimate(smooth, [[n, 10_000 - n] for n in ups]))
    found = json.loads(run("estimate smooth.npz runs.csv --allan --json").out)["allan"]
    np.testing.assert_allclose(found["deviation"], expected.deviation)
    np.testing.assert_allclose(found["shot_noise"], expected.shot_noise)
    assert run("estimate smooth.npz runs.csv --allan").out.endswith(f"\n\n{expected}\n")


class Lab(io.RawIOBase):
    """Standard input that delivers its lines one by one, and then is interrupted."""

    def __init__(self, *lines):
        self.lines = list(lines)

    def readable(self):
        return True

    def readinto(self, buffer):
        if not self.lines:
            raise KeyboardInterrupt
        line = self.lines.pop(0)
        buffer[: len(line)] = line
        return len(line)


@pytest.mark.parametrize(
    ("lines", "status", "kept"),
    [
        ([b"heads\ntails\n", b"tails\ntails\n", b"heads\n"], 0, [0.5, 0]),
        ([b"heads\ntails\n", b"\0\n"], 1, [0.5]),
        ([b"heads\n"], 130, None),
        ([b"heads\n\0\n"], 1, None),
    ],
)
def test_a_live_stream_keeps_what_it_has_estimated(run, monkeypatch, lines, status, kept):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(Lab(*lines))))
    said = run("estimate coin.npz - --window 2 --json --csv a.csv", status).out
    if kept:
        assert [each["map"] for each in json.loads(said)["estimates"]] == kept
        assert len(Path("a.csv").read_text().splitlines()) == 1 + len(kept)
    else:
        assert not said
        assert not Path("a.csv").exists()


def test_calibrate_says_what_it_read_left_out_and_saved(run):
    said = run("calibrate scan.csv -o a.npz --method histogram --range 0.1 0.7").out.splitlines()
    assert said[0] == "Read 7 points, θ from 0.1 to 0.7, 2 outcomes, 700 shots"
    assert said[1].endswith("(a, b); 2 points lie outside --range")
    assert said[2:4] == ["  outcomes: a, b", f"Saved {jbpe.load('a.npz')!r} to a.npz"]
    assert said[4:] == ["  model: that of the histogram method"]


def test_calibrate_warns_of_a_scan_that_resolves_nothing(run, rng):
    ups = rng.integers(0, 1000, 12)
    Path("scan.csv").write_text(
        "theta,a,b\n" + "".join(f"{t},{n},{1000 - n}\n" for t, n in enumerate(ups))
    )
    assert "warning: the scan does not resolve" in run("calibrate scan.csv -o a.npz").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate coin.npz shots.csv --allan", "3 runs or more; got 1"),
        ("estimate coin.npz shots.csv --prior 0.3 0", "must be positive"),
        ("estimate coin.npz shots.csv --prior 0.3 1 --prior 0.3 1", "more often"),
        ("estimate coin.npz shots.csv --prior-range 2 3", "holds no θ"),
        ("estimate coin.npz shots.csv --window 5", "one shot a row"),
        ("estimate coin.npz shots.csv --window 0", "--window must be"),
        ("estimate coin.npz shots.csv --csv shots.csv", "overwrite an input"),
        ("estimate coin.npz shots.csv --csv a.png --plot a.png", "overwrite another output"),
        ("estimate coin.npz shots.csv --plot a.doc --csv a.csv", "must end in"),
        ("estimate scan.csv shots.csv", "scan.csv: not a jbpe calibration"),
        ("calibrate scan.csv -o a.npz --range 0 1 --range 0 1", "more often"),
        ("calibrate scan.csv -o a.npz --range 0.75 2", "runs from 0 to 0.8"),
        ("calibrate scan.csv -o .", "a folder"),
        ("check scan.csv --plot scan.csv", "overwrite an input"),
        ("recalibrate coin.npz scan.csv -o coin.npz", "overwrite an input"),
        ("recalibrate coin.npz scan.csv -o a.npz", "scan.csv: only a smooth"),
        ("simulate -o absent/a.csv", "does not exist"),
        ("simulate --runs 2", "needs --theta"),
        ("simulate --range 1 1", "must rise"),
        ("simulate --theta 1 --points 3", "choose one"),
        ("simulate --theta 1 --range 1 2", "choose one"),
        ("simulate --theta 1 2", "needs 1 value"),
        ("simulate --points 1", "at least 2"),
        ("simulate --shots 0", "at least 1"),
        ("simulate --sensor qubit --chi-t 1", "has no --chi-t"),
        ("simulate --sensor interferometer --points 8000", "points: 64,000,000 is over"),
        ("simulate --theta 1 --runs 60000000", "runs: 60,000,000 is over"),
        ("simulate --theta 1 --runs 9000000", "over the limit"),
        ("simulate --sensor iq-readout --shots 200000", "readings: 20,000,000 is over"),
    ],
)
def test_refusals_leave_no_file(run, line, cause):
    before = set(Path().iterdir())
    assert cause in run(line, status=1).err
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("", 0, "recalibrate"),
        ("--version", 0, jbpe.__version__),
        ("run --help", 0, "Hydra overrides"),
        ("calibrate scan.csv", 2, "--output"),
        ("recalibrate coin.npz scan.csv", 2, "--output"),
        ("calibrate scan.csv --out a.npz", 2, "see jbpe calibrate --help"),
    ],
)
def test_help_and_usage(run, line, status, said):
    found = run(line, status)
    assert said in (found.err if status else found.out)


def test_a_simulated_scan_says_so_and_names_its_columns(run):
    lines = run("simulate --sensor twisted --points 3 --shots 9 --seed 4").out.splitlines()
    assert lines[:2] == ["# simulated: the twisted sensor, seed 4", "theta,outcome,count"]
    assert sum(int(line.rsplit(",", 1)[1]) for line in lines[2:]) == 3 * 9
    lines = run(
        "simulate --sensor qubit-array --particles 2 --theta 1 --shots 3 --runs 2"
    ).out.split()
    assert lines[-7] == "run,reading1,reading2"
    assert [line[0] for line in lines[-6:]] == list("000111")
