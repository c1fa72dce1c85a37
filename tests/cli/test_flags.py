"""Each flag changes what it says it changes."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jbpe
from jbpe.io.request import ROLES

pytestmark = pytest.mark.usefixtures("quick_search")


@pytest.fixture
def estimate(command, coin):
    jbpe.save(coin, "coin.npz")
    Path("shots.csv").write_text("outcome,count\nheads,300\ntails,700\n")
    return lambda flags: json.loads(command(f"estimate coin.npz {flags} --json").out)


def test_level(estimate):
    ((low, high),) = estimate("shots.csv --level 0.6827")["estimates"][0]["intervals"]
    assert high - low == pytest.approx(2 * np.sqrt(0.21 / 1000), rel=0.04)


def test_priors(estimate):
    width = np.sqrt(0.21 / 1000)
    (gaussian,) = estimate(f"shots.csv --prior 0.32 {width}")["estimates"]
    assert gaussian["mean"] == pytest.approx(0.31, abs=1e-3)
    assert estimate("shots.csv --prior-range 0.35 0.9")["estimates"][0]["map"] == pytest.approx(
        0.35, abs=1e-3
    )


def test_windows_csv_and_allan(command, estimate):
    shots = (["heads"] * 10 + ["tails"] * 30) * 5 + ["heads"] * 3
    Path("stream.csv").write_text(
        "time,outcome\n" + "".join(f"{i / 2},{s}\n" for i, s in enumerate(shots))
    )
    said = command("estimate coin.npz stream.csv --window 10 --csv a.csv --plot a.png")
    assert "the last 3 shots" in said.err
    assert said.out.count("piles up") == 1
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [(float(r["time"]), float(r["map"])) for r in rows[3:5]] == [(17.25, 0), (22.25, 1)]
    allan = estimate("stream.csv --window 10 --allan")["allan"]
    assert (allan["tau"][2], allan["deviation"][2]) == (20, pytest.approx(0, abs=1e-9))


def test_standard_input_is_answered_as_it_comes(estimate):
    line = [sys.executable, "-m", "jbpe", "estimate", "coin.npz", "-", "--window", "4"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "cp1252"}
    with subprocess.Popen(line, env=environment, **pipes) as process:
        for shots, mode in (("heads\n" * 3 + "tails\n", "0.75"), ("heads\ntails\n" * 2, "0.5")):
            process.stdin.write(shots)
            process.stdin.flush()
            said = process.stdout.readline()
            assert f"MAP {mode};" in said
            assert "theta =" in said


def test_a_runs_name_stays_text(command, estimate):
    Path("runs.json").write_text(json.dumps({"=a\x1b[2J\nb": {"heads": 3}, "c": {"tails": 2}}))
    said = command("estimate coin.npz runs.json --csv a.csv --plot a.svg").out
    assert "\x1b" not in said + Path("a.svg").read_text()
    assert Path("a.csv").read_text().splitlines()[1].startswith("'=a\\x1b[2J\\nb,")


@pytest.mark.parametrize(
    ("flags", "holds"),
    [
        ("--period 3.5", lambda c: c.grid.periods == (3.5,)),
        ("--name B --unit nT", lambda c: (c.name, c.unit) == ("B", "nT")),
        ("--pseudocount 1e6", lambda c: np.allclose(c.likelihood, 0.5, atol=1e-3)),
        ("--setting-column s", lambda c: c.settings == ("x",)),
        ("--theta2-column s2", lambda c: c.parameters == 2),
        ("--wide a", None),
    ],
)
def test_calibrates_flags(command, flags, holds):
    rows = "".join(f"{t},{9 - 2 * t},{1 + t},x,{t % 2}\n" for t in range(4))
    Path("scan.csv").write_text("theta,a,b,s,s2\n" + rows)
    line = "calibrate scan.csv -o a.npz --method histogram --wide a b"
    command(f"{line} {flags}", status=0 if holds else 1)
    assert holds(jbpe.load("a.npz")) if holds else not Path("a.npz").exists()


@pytest.mark.parametrize(
    "flag", ["--seed 1", "--hidden 5", "--epochs 3", "--batch-size 7", "--learning-rate 0.1"]
)
def test_the_networks_flags(command, flag):
    Path("scan.csv").write_text("theta,a,b\n0,9,1\n1,5,5\n2,2,8\n")
    line = "calibrate scan.csv --method network --hidden 4 --epochs 2 --batch-size 10"
    command(f"{line} -o a.npz")
    command(f"{line} -o b.npz {flag}")
    assert not np.allclose(jbpe.load("a.npz").likelihood, jbpe.load("b.npz").likelihood, 0, 1e-6)


# Each value is wrong in its own way, so a command that dropped the flag would not say so.
LAYOUT = {
    **{f"--{role.replace('_', '-')}-column absent": "no column 'absent'" for role in ROLES},
    "--wide g absent": "no column 'absent' for --wide",
    "--total 0": "total must be",
    "--encoding morse": "unknown encoding",
    "--table a": "holds one table",
}
SCAN = LAYOUT | {
    "--range 5 6": "fewer than two points",
    "--period -1": "period must be",
    "--seed -1": "seed must be",
    "--name a --name b": "name must be",
    "--unit a --unit b": "unit must be",
    "--bins 1": "bins must be",
    "--round-theta -1": "--round-theta must be",
}


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("calibrate scan.csv -o a.npz", SCAN),
        ("check scan.csv", SCAN),
        ("recalibrate coin.npz scan.csv -o a.npz", LAYOUT),
        ("estimate coin.npz scan.csv", LAYOUT),
    ],
)
def test_every_command_passes_on_the_shared_flags(command, estimate, line, flags):
    Path("scan.csv").write_text("theta,g,r\n0,9,1\n1,5,5\n2,1,9\n")
    for flag, cause in flags.items():
        assert cause in command(f"{line} {flag}", status=1).err, flag


def test_a_reading_column_is_given_once_for_each_part(command):
    rows = "".join(f"{i % 3},{i % 7},{i % 5},{i % 3 + 0.1 * (i % 2)}\n" for i in range(60))
    Path("scan.csv").write_text("theta,T,Q,I\n" + rows)
    line = "calibrate scan.csv -o a.npz --method histogram --reading-column I --reading-column Q"
    assert "one row a reading (I, Q); ignored columns: T" in command(line).out


def test_an_encoding_and_named_columns(command):
    Path("scan.csv").write_text("угол,z,n\n0,0.5,4\n1,-0.75,8\n", "cp1251")
    flags = "--encoding cp1251 --theta-column угол --expectation-column z --total-column n"
    assert (
        "угол from 0 to 1, 2 outcomes, 12 shots"
        in command(f"calibrate scan.csv -o a.npz {flags}").out
    )


@pytest.mark.parametrize(
    "flag",
    [
        "--particles 4",
        "--chi-t 0.1",
        "--depolarisation 0.5",
        "--detection-variance 1",
        "--seed 1",
        "--range 1 2",
        "--shots 7",
        "--points 4",
    ],
)
def test_simulates_flags(command, flag):
    line = "simulate --sensor twisted --points 3"
    plain, changed = (command(f"{line} {extra}").out.split("\n", 1)[1] for extra in ("", flag))
    assert plain != changed


def test_readings_from_scan_to_recalibration(command):
    command("simulate --sensor iq-readout --points 20 --shots 60 -o scan.csv")
    command("simulate --sensor iq-readout --points 3 --shots 500 --seed 2 -o reference.csv")
    command("simulate --sensor iq-readout --theta 1.2 --shots 300 --runs 2 --seed 1 -o shots.csv")
    assert "1200 readings of 2 parts" in command("calibrate scan.csv -o a.npz --plot a.png").out
    assert "recalibrated" in command("recalibrate a.npz reference.csv -o b.npz").out
    runs = json.loads(command("estimate b.npz shots.csv --json").out)["estimates"]
    assert all(abs(run["mean"] - 1.2) < 3 * run["std"] < 0.6 for run in runs)
    calibration = jbpe.load("b.npz")
    second = jbpe.estimate(calibration, jbpe.read_shots("shots.csv", calibration)[1])
    assert second.mean == pytest.approx(runs[1]["mean"])


def test_a_damaged_entry_in_the_compile_cache_is_replaced(tmp_path):
    script = "import jax, jbpe.compilation as c; c.keep_compiled_code(); jax.jit(abs)(-1.0)"
    line = [sys.executable, "-c", script]

    def sizes():
        subprocess.run(
            line, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}, check=True
        )
        return {entry: entry.stat().st_size for entry in tmp_path.rglob("*-cache")}

    for entry in sizes():
        entry.write_bytes(entry.read_bytes()[:20])
    assert min(sizes().values()) > 20
