import io
import json
from pathlib import Path

import numpy as np
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")


@pytest.fixture
def files(command, smooth):
    jbpe.save(smooth, "sensor.npz")
    Path("shots.csv").write_text("outcome,count\n0,50\n1,50\n")
    Path("scan.csv").write_text("theta,outcome,count\n0,0,9\n0,1,1\n1,0,5\n1,1,5\n2,0,1\n2,1,9\n")


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_from_scan_to_estimate(command):
    command("simulate --sensor qubit --points 60 --shots 500 -o scan.csv")
    command("simulate --sensor qubit --theta 1.1 --shots 400 --runs 2 --seed 1 -o shots.csv")
    said = command("calibrate scan.csv -o sensor.npz --plot fit.png").out
    assert "60 points, θ from 0 to 3.141592654, 2 outcomes, 30000 shots" in said
    runs = json.loads(command("estimate sensor.npz shots.csv --json --plot p.png").out)["estimates"]
    assert [(run["run"], run["shots"], run["level"]) for run in runs] == [
        (0, 400, 0.95),
        (1, 400, 0.95),
    ]
    for run in runs:
        ((low, high),) = run["intervals"]
        assert run["std"] == pytest.approx(400**-0.5, rel=0.2)
        assert abs(run["mean"] - 1.1) < 3 * run["std"]
        assert low < run["map"] < high
    assert "shot noise" in command("estimate sensor.npz shots.csv").out
    assert is_png("fit.png")
    assert is_png("p.png")


@pytest.mark.parametrize(
    ("sensor", "points", "truth", "method"),
    [
        ("ramsey", 300, [1.1], "histogram --pseudocount 0.5"),
        ("interferometer", 12, [2.1, 2.3], "smooth"),
        ("interferometer", 12, [2.1, 2.3], "network --hidden 16"),
    ],
)
def test_settings_and_two_parameters(command, sensor, points, truth, method):
    command(f"simulate --sensor {sensor} --points {points} --shots 4000 -o scan.csv")
    command(
        f"simulate --sensor {sensor} --theta {' '.join(map(str, truth))} --shots 900 -o shots.csv"
    )
    command(f"calibrate scan.csv -o sensor.npz --method {method} --plot fit.png")
    (run,) = json.loads(command("estimate sensor.npz shots.csv --json --plot p.png").out)[
        "estimates"
    ]
    np.testing.assert_allclose(run["mean"], truth, atol=0.005 if len(truth) == 1 else 0.15)
    assert "credible region" in command("estimate sensor.npz shots.csv").out


def test_standard_input(command, files, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"0\n1\n" * 50)))
    piped = command("estimate sensor.npz - --json").out
    assert piped == command("estimate sensor.npz shots.csv --json").out


def test_range_keeps_part_of_the_scan(command, files):
    command("calibrate scan.csv -o part.npz --method histogram --range -1e-3 1")
    assert jbpe.load("part.npz").theta[[0, -1]].tolist() == [0, 1]


def test_labels_stay_text_in_plots(command):
    Path("scan.csv").write_text("theta,$\\frac$,_b\n0,9,1\n1,5,5\n2,1,9\n")
    command("calibrate scan.csv -o sensor.npz --method histogram --plot fit.svg")
    assert "_b -->" in Path("fit.svg").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate shots.csv sensor.npz", "swapped"),
        ("estimate sensor.npz scan.csv", "like a scan"),
        ("estimate sensor.npz absent.csv", "absent.csv: cannot read"),
        ("estimate sensor.npz shots.csv --level 95", "level"),
        ("estimate sensor.npz shots.csv --plot shots.csv", "overwrite an input"),
        ("calibrate scan.csv -o ./scan.csv", "overwrite an input"),
        ("calibrate scan.csv -o absent/a.npz", "does not exist"),
        ("calibrate scan.csv -o a.npz --plot a.doc", "must end in"),
        ("calibrate scan.csv -o a.npz --range 5 6", "fewer than two points"),
        ("calibrate sensor.npz -o a.npz", "saved calibration"),
        ("simulate --particles 5", "even number"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, files, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (message,) = command(line, status=1).err.splitlines()
    assert cause in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
