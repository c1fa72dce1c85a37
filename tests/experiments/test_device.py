import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from jbpe.experiments import device

ROOT = Path(__file__).parents[2]


def test_a_difference_or_a_nan_fails_its_check_alone():
    expected = dict.fromkeys(device.TOLERANCES, np.array([0.2, 0.5]))
    for name in expected:
        for wrong in ([0.2, 0.52], [0.2, np.nan]):
            checks = device.comparisons(expected | {name: np.array(wrong)}, expected)
            assert [text.startswith(name) for passed, text in checks if not passed] == [True]


def test_it_needs_no_install_and_nothing_for_files_plots_or_hydra(tmp_path):
    """Its refit takes half a minute to compile, so `make device` itself runs the rest."""
    for folder in ("jbpe", "experiments"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    script = """
import sys
for name in "hydra omegaconf filelock polars pint h5py xarray matplotlib jbpe.experiments".split():
    sys.modules[name] = None
from experiments import device
problem = device.Problem.simulated()
print(device.jbpe.estimate(problem.calibration, problem.runs[:9]).std.max(), device.jbpe.__file__)
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[0]) < 0.3
    assert str(tmp_path) in done.stdout
