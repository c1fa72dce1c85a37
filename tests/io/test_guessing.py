"""Columns of unusual names get their roles unasked only where no rival is sensible."""

import io
from pathlib import Path

import numpy as np
import pytest

import jbpe

ROW, RNG = np.arange(30), np.random.default_rng(0)
EVEN, UNEVEN = 0.2 + 0.07 * ROW, np.sort(RNG.uniform(0, 2, 30))


def noisy(values, size=0.003):
    return values + RNG.normal(0, size, len(values))


FRINGE, SLOPE = noisy(np.cos(4 * EVEN)), noisy(np.sqrt(UNEVEN + 5 * EVEN))
PHOTONS = RNG.poisson(9000 * (2 + np.cos(4 * EVEN)))


@pytest.mark.parametrize(
    ("table", "roles"),
    [
        ({"out": FRINGE, "knob": EVEN}, "knob out"),
        ({"knob": UNEVEN, "out": SLOPE}, "knob out"),
        ({"Point #": ROW + 1, "knob": UNEVEN, "out": FRINGE}, "knob out"),
        ({"k": ROW, "knob": EVEN, "out": PHOTONS, "gate": 0 * ROW + 100}, "knob out"),
        ({"index": ROW, "Time (us)": EVEN, "out": FRINGE}, "Time out"),
        ({"Time (us)": EVEN, "I": SLOPE, "Q": FRINGE}, "Time I Q"),
        ({"Hall voltage": noisy(0.5 * ROW), "Field (mT)": ROW}, "Field Hall voltage"),
        (
            {"knob": EVEN, "Kerr angle": FRINGE, "Kerr angle err": UNEVEN},
            "knob Kerr angle Kerr angle err",
        ),
        ({"knob": EVEN, "knob std": UNEVEN, "out": FRINGE}, "knob out"),
        ({"P (mW)": EVEN, "out": FRINGE}, "P out"),
    ],
)
def test_the_only_sensible_roles_are_taken(table, roles):
    columns = jbpe.read_calibration(table).source_columns
    taken = (own.name for role in ("theta", "reading", "error") for own in columns.get(role, ()))
    assert " ".join(taken) == roles


@pytest.mark.parametrize(
    "table",
    [
        {"Signal": SLOPE, "Temperature": UNEVEN, "other": FRINGE},
        {"knob": EVEN, "out": FRINGE, "Error signal": noisy(0 * EVEN)},
        {"theta": EVEN, "photons": PHOTONS, "flag": ROW % 7 == 0},
        {"Time (us)": EVEN, "decay": SLOPE, "other": FRINGE},
        {"knob": noisy(np.tile(EVEN[:10], 3)), "out": (0.3 * FRINGE).round(1)},
        {"x": ROW // 5 * 0.1, "y": ROW % 5 * 0.1, "out": FRINGE},
        {"point": ROW, "Field": EVEN},
    ],
)
def test_a_rival_means_a_refusal(table):
    with pytest.raises(jbpe.InputError, match="COLUMN"):
        jbpe.read_calibration(table)


def test_a_column_is_judged_by_all_its_rows(monkeypatch):
    monkeypatch.setattr("jbpe.io.table.BLOCK_ROWS", 8)
    table = {"knob": EVEN, "out": FRINGE, "late": np.where(ROW < 20, 1.0, SLOPE)}
    with pytest.raises(jbpe.InputError, match="COLUMN"):
        jbpe.read_calibration(table)
    assert jbpe.read_calibration({"knob": ROW // 10 * 0.5, "out": FRINGE}).name == "knob"


def test_counts_of_outcomes_leave_out_a_counter():
    table = {"point": ROW, "theta": EVEN, "hit": PHOTONS, "miss": 30_000 - PHOTONS}
    assert jbpe.read_calibration(table).outcomes == ("hit", "miss")


@pytest.fixture
def refused(command, monkeypatch):
    rows = (f"{a:.4f},{b:.4f},{c:.4f},{'ge'[int(b > 0)]}" for a, b, c in zip(UNEVEN, FRINGE, SLOPE))
    Path("scan.csv").write_text("\n".join(["T (K),Signal (V),Field,state", *rows, ""]))

    def answered(answers, *, is_terminal, status):
        monkeypatch.setattr("sys.stdin", stdin := io.StringIO(answers))
        stdin.isatty = lambda: is_terminal
        return command("calibrate scan.csv -o a.npz --method histogram", status)

    return answered


def test_a_refusal_shows_the_columns_and_asks_nothing_of_a_pipe(refused):
    lines = refused("3\n2\n", is_terminal=False, status=1).err.splitlines()
    first = ", ".join(f"{x:.4f}".rstrip("0") for x in FRINGE[:3])
    assert lines[3].split(None, 6) == [
        *f"2 Signal V {round(FRINGE.min(), 4)} to {round(FRINGE.max(), 4)}".split(),
        first,
    ]
    assert lines[-1].endswith("histogram --theta-column COLUMN --reading-column COLUMN")


def test_a_terminal_is_asked(refused):
    said = refused("9\nfield\n2\n", is_terminal=True, status=0)
    assert "add: --theta-column Field --reading-column 'Signal (V)'" in said.err
    assert jbpe.load("a.npz").name == "Field"
    assert "--outcome-column state" in refused("3\n4\n", is_terminal=True, status=0).err
    refused("", is_terminal=True, status=1)


def test_a_guess_is_said_on_standard_error(command):
    Path("scan.csv").write_text("knob,out\n" + "".join(f"{a},{b}\n" for a, b in zip(EVEN, FRINGE)))
    said = command("calibrate scan.csv -o a.npz --method histogram")
    assert "took knob as theta, out as reading" in said.err


def test_the_detector_that_clicked_is_an_outcome():
    table = {"shot": ROW, "theta": ROW // 10, "detector": np.where(FRINGE > 0, "A", "B")}
    assert jbpe.read_calibration(table).outcomes == ("A", "B")
