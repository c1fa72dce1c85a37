import csv
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jbpe
from jbpe.experiments import gather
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
        ("overwrite=no", "true or false"),
        ("sensor._target_=nowhere.sensor", "No module named 'nowhere'"),
        ("sensor._target_=jbpe.physics.ramsey sensor.particles=4", "argument 'particles'"),
        ("method=network +method.module.width=4", "needs a _target_"),
        ("method=network method.optimiser._target_=optax.adam", "'learning_rate'"),
        ("--config-dir . --config-name config", "config.yaml does not exist"),
        ("seed=0,1 -m hydra.sweep.subdir=one", "two jobs would share"),
    ],
)
def test_bad_overrides_name_their_cause(command, override, cause):
    assert cause in command(f"{SMALL} {override}", status=1).err.splitlines()[-1]


def test_claims_are_counted_and_formulas_stay_text(tmp_path):
    jobs = [
        gather.Job(str(i), [f"x={x}"], "done", claims=(Claim("c", i, i > 0),))
        for i, x in enumerate(["=1+1", "-2"])
    ]
    assert "holds in 1 of 2: c (0, 1)" in gather.write_summary(jobs, tmp_path)
    assert [row["x"] for row in table(tmp_path / "summary.csv")] == ["'=1+1", "-2"]


def swept(particles, seed, variance, method="a"):
    """A job whose statistics are the same at each of two θ, and fall as 1 / m."""
    m = np.array([10, 100])
    values = np.broadcast_to(variance / m, (2, 2, 2, 2))
    numbers = dict.fromkeys(["bias", "variance", "mse", "coverage"], values)
    numbers |= {"m": m, "fixed": 1, "particles": particles, "cramer_rao": np.array([0.1, 0.3])}
    overrides = [f"method={method}", f"sensor.particles={particles}", f"seed={seed}"]
    return gather.Job("0", overrides, "done", sweep=numbers)


def test_seeds_make_a_band_beside_the_three_bounds(tmp_path, pictures):
    jobs = [swept(n, seed, (1 + seed**2) / n) for n in (8, 2) for seed in (0, 1, 2)]
    gather.write_summary([*jobs, swept(2, 0, 7.0, "b")], tmp_path, "sensor.particles")
    panel = pictures[0].axes[1]
    lines = {line.get_label(): line.get_xydata() for line in panel.lines}
    n = np.array([2, 8])
    np.testing.assert_allclose(lines["method=a"], np.c_[n, 8 / 3 / n / 100])
    np.testing.assert_allclose(lines["method=b"], [[2, 0.07]])
    band = {tuple(point) for point in panel.collections[0].get_paths()[0].vertices.round(6)}
    assert band == {(2, 0.005), (2, 0.025), (8, 0.00125), (8, 0.00625)}
    gather.write_summary(jobs, tmp_path, "sensor.particles")
    lines = {line.get_label(): line.get_ydata() for line in pictures[-1].axes[1].lines}
    np.testing.assert_allclose(lines["SQL"], 1 / (100 * n))
    np.testing.assert_allclose(lines["Heisenberg limit"], 1 / (100 * n**2))
    np.testing.assert_allclose(lines["Cramér-Rao bound"], 0.002)
    with pytest.raises(jbpe.InputError, match=r"differ in sensor\.particles, seed"):
        gather.write_summary(jobs, tmp_path, "N")


def test_a_sweep_of_release_39d5ac7_is_gathered_redrawn_repeated_and_kept(command, pictures):
    """A second, shorter sweep has overwritten its first job."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "sweep-39d5ac7", "old")
    report = command("gather old", status=1).out
    assert "1 of 2 jobs are done" in report
    assert [row["status"] for row in table("old/summary.csv")] == ["done", "stale"]
    command("run redraw=old/0")
    command("run --config-dir old/0 --config-name config hydra.run.dir=new")
    with np.load("old/0/sweep.npz") as old, np.load("new/sweep.npz") as new:
        np.testing.assert_allclose(new["mse"], old["mse"], rtol=1e-6)
    line = "run --config-dir old/0 --config-name config hydra.run.dir=old/0"
    assert "other code" in command(line, status=1).err


def test_python_3_14_is_refused_in_words(command, monkeypatch):
    monkeypatch.setattr("jbpe.experiments.launch.sys", SimpleNamespace(version_info=(3, 14, 0)))
    assert "needs Python 3.11 to 3.13" in command(SMALL, status=1).err
