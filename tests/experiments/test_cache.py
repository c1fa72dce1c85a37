import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jbpe
from jbpe.experiments import provenance
from jbpe.experiments.cache import calibrate_once

MODULE = """
import flax.linen as nn, numpy as np, optax
TABLE = np.load("table.npy")
class Own(nn.Module):
    classes: int
    @nn.compact
    def __call__(self, x):
        from helper import bend
        return nn.Dense(self.classes)(bend(x * TABLE))
def descent():
    return optax.sgd(optax.linear_schedule(0.1, 0, {steps}))
"""


@pytest.fixture
def calls(monkeypatch, coin):
    """Training is only counted."""
    made = []
    monkeypatch.setattr(jbpe, "calibrate", lambda *_, **options: made.append(options) or coin)
    return made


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


def test_edited_code_does_not_find_the_old_entry(tmp_path, fringe_scan, monkeypatch, calls):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(jbpe.__file__).parent, tmp_path / "jbpe", ignore=ignored)
    monkeypatch.setattr(jbpe, "__file__", str(package / "__init__.py"))

    def entries_after(source, restart=True):
        with (package / source).open("a") as file:
            file.write("# edited")
        if restart:
            monkeypatch.setattr(provenance, "AT_START", provenance.package_digest())
        calibrate_once(tmp_path / "cache", fringe_scan, "network", 0, {})
        return len(list(tmp_path.glob("cache/*.npz")))

    sources = ["grid.py", "plots/style.py", "paper/classifier.py", "model/link.py", "io/store.py"]
    assert [*map(entries_after, sources)] == [1, 1, 2, 3, 4]
    assert entries_after("paper/training.py", restart=False) == 4  # while a sweep runs
    assert len(calls) == 5


def test_all_that_your_own_parts_compute_counts(
    tmp_path, fringe_scan, monkeypatch, write_module, calls
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    options = {"module": {"_target_": "mine.Own"}, "optimiser": {"_target_": "mine.descent"}}

    def trainings(bend="tanh", entry=1.0, steps=100, comment=""):
        np.save("table.npy", np.r_[np.arange(3000), entry, np.arange(3000)])
        write_module("helper", f"from jax.numpy import {bend} as bend")
        write_module("mine", MODULE.format(steps=steps) + comment)
        calibrate_once(tmp_path / "cache", fringe_scan, "network", 0, options)
        return len(calls)

    assert [trainings(), trainings(comment="# no change")] == [1, 1]
    assert [trainings(bend="sin"), trainings(entry=2.0), trainings(steps=200)] == [2, 3, 4]
