import csv
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jbpe
from jbpe.experiments import cache, gather
from jbpe.experiments.cache import calibrate_once
from jbpe.experiments.claims import Claim

pytestmark = pytest.mark.usefixtures("quick_search")
SMALL = "run figure=sweep scale=quick method=histogram figure.m=[30,100]"


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def launch_with_a_failing_job(particles, launcher):
    line = f"{SMALL} sensor.particles={particles} -m hydra.sweep.dir=all hydra/launcher={launcher}"
    done = subprocess.run(
        [sys.executable, "-m", "jbpe", *line.split()], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "even number" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_job_of_submitit_reports_its_failure(command):
    launch_with_a_failing_job("3", "submitit_local")
    assert "even number of particles" in command("gather all", status=1).out


def test_a_multirun_with_a_failing_job_is_gathered(command):
    launch_with_a_failing_job("3,4", "joblib hydra.launcher.n_jobs=2")
    assert "failed     sensor.particles=3  a twin-Fock" in command("gather all", status=1).out
    rows = table("all/summary.csv")
    assert [(row["sensor.particles"], row["status"]) for row in rows] == [
        ("3", "failed"),
        ("4", "done"),
    ]
    assert 1 / 3 < float(rows[1]["variance"]) * 100 * 12 < 3  # F = N (N / 2 + 1)
    assert Path("all/summary.png").exists()
    shutil.rmtree("all/0")
    assert "never started sensor.particles=3" in command("gather all", status=1).out


def test_the_seed_decides_the_numbers(command, monkeypatch):
    monkeypatch.setattr("jbpe.experiments.figures.sweep.draw", lambda *_: None)
    found = []
    for index, seed in enumerate([1, 1, 2]):
        command(f"{SMALL} seed={seed} cache=null hydra.run.dir={index}")
        with np.load(f"{index}/sweep.npz") as numbers:
            found.append(numbers["mse"])
    assert (found[0] == found[1]).all()
    assert (found[0] != found[2]).all()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("sensor.particels=4", "sensor.particels"),
        ("+sensor.particels=4", "particels"),
        ("+method.epochs=4", "no option 'epochs'"),
        ("+training.size=4", "no key 'size'"),
        ("+sede=4", "unknown key 'sede'"),
        ("sensor=noon", "twin-fock"),
        ("scale=fast", "paper or quick"),
        ("figure.sequences=0", "figure.sequences must be"),
        ("figure.sequences=many", "figure.sequences"),
        ("figure.m=[]", "must not be empty"),
        ("figure.m=[1", "at input '[1'"),
        ("redraw=nowhere", "no saved numbers"),
    ],
)
def test_bad_overrides_name_their_cause(command, override, cause):
    assert cause in command(f"{SMALL} {override}", status=1).err.splitlines()[-1]


def test_the_cache_trains_once_and_mends_itself(tmp_path, fringe_scan, monkeypatch):
    calls, calibrate = [], jbpe.calibrate
    monkeypatch.setattr(jbpe, "calibrate", lambda *a, **k: calls.append(k) or calibrate(*a, **k))

    def get(pseudocount):
        return calibrate_once(tmp_path, fringe_scan, "histogram", 0, {"pseudocount": pseudocount})

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(get, [1] * 4)
    assert len(calls) == 1
    assert all((other.likelihood == first.likelihood).all() for other in others)
    next(tmp_path.glob("*.npz")).write_bytes(b"PK\x03\x04 cut short")
    assert (get(1).likelihood == first.likelihood).all()
    assert (get(2).likelihood != first.likelihood).any()
    assert len(calls) == 3


def test_claims_are_counted_and_formulas_stay_text(tmp_path):
    jobs = [
        gather.Job(str(i), [f"x={x}"], "done", claims=(Claim("c", i, i > 0),))
        for i, x in enumerate(["=1+1", "-2"])
    ]
    assert "holds in 1 of 2: c (0, 1)" in gather.write_summary(jobs, tmp_path)
    assert [row["x"] for row in table(tmp_path / "summary.csv")] == ["'=1+1", "-2"]


@pytest.mark.parametrize("source", ["grid.py", "data/counts.py", "model/link.py"])
def test_edited_code_does_not_find_the_old_entry(tmp_path, fringe_scan, monkeypatch, source):
    package = shutil.copytree(Path(jbpe.__file__).parent, tmp_path / "jbpe")
    monkeypatch.setattr(jbpe, "__file__", str(package / "__init__.py"))
    monkeypatch.setattr(cache, "_code", cache._code.__wrapped__)
    for edit, entries in [("", 1), ("", 1), ("# edited", 2)]:
        (package / source).write_bytes((package / source).read_bytes() + edit.encode())
        calibrate_once(tmp_path / "cache", fringe_scan, "histogram", 0, {})
        assert len(list(tmp_path.glob("cache/*.npz"))) == entries


def test_python_3_14_is_refused_in_words(command, monkeypatch):
    monkeypatch.setattr("jbpe.experiments.launch.sys", SimpleNamespace(version_info=(3, 14, 0)))
    assert "needs Python 3.11 to 3.13" in command(SMALL, status=1).err
