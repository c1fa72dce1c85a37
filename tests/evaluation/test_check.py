import json
from pathlib import Path

import numpy as np
import pytest

from jbpe.evaluation.holdout import hold_out
from jbpe.evaluation.sweep import sweep


def test_a_good_scan_is_trusted(command):
    command("simulate --sensor qubit --points 60 --shots 500 -o scan.csv")
    report = json.loads(command("check scan.csv --json --method histogram --plot check.png").out)
    assert report["trusted"]
    assert report["sensitivity"]["median"] == pytest.approx(1, rel=0.1)  # F = 1
    assert report["residual_rms"] == pytest.approx(1, abs=0.25)
    assert report["holdout"].keys() == {"smooth", "histogram"}
    assert Path("check.png").stat().st_size > 10_000


def test_mirror_images_are_named(command):
    command("simulate --sensor qubit --range -3 3 --points 60 --shots 500 -o scan.csv")
    said = command("check scan.csv --method smooth").out
    assert "Take care" in said
    assert "looks like other θ" in said


def test_two_parameters(command):
    command("simulate --sensor interferometer --points 12 --shots 1000 -o scan.csv")
    report = json.loads(command("check scan.csv --json --method smooth --plot check.png").out)
    assert report["holdout"]["smooth"]["points"] == 100
    assert report["holdout"]["smooth"]["coverage"] > 0.87


def test_left_out_points_are_not_in_their_calibration(fringe_scan):
    # Kept in, each point would be its own best match in a histogram.
    found = hold_out(fringe_scan, "histogram")
    np.testing.assert_array_equal(np.sort(found.theta[:, 0]), fringe_scan.theta[1:-1])
    assert 0.02 < np.median(abs(found.error)) < 0.15


def test_sweep_against_the_binomial(coin):
    found = sweep([coin], lambda p: np.c_[p, 1 - p], [0.3], [20, 400], 20_000, seed=0)
    m = np.array([20, 400])
    expected = {"bias": 0, "error": (0.21 * m + 0.4**2) / (m + 2) ** 2}
    for name, truth in expected.items():
        mean, error = found[name][:, 0, 0]
        assert (abs(mean - truth) < 4 * error).all()
    np.testing.assert_allclose(found["bias"][1, 0, 0], np.sqrt(0.21 / m / 20_000), rtol=0.03)
