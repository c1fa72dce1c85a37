import numpy as np
import pytest

import jbpe


def test_a_cubic_is_reproduced_at_twice_the_density():
    x = np.arange(6)
    data = jbpe.CalibrationData(x, [0, 1], np.c_[10 + x**3, 190 - x**3])
    calibration = jbpe.calibrate(data, "histogram")
    np.testing.assert_allclose(calibration.theta, np.arange(11) / 2)
    np.testing.assert_allclose(calibration.likelihood[:, 0], (10 + calibration.theta**3) / 200)


def test_empty_cells_and_negative_dips_are_floored():
    data = jbpe.CalibrationData(range(5), [0, 1], [[0, 9], [0, 9], [9, 0], [0, 9], [0, 9]])
    plain = jbpe.calibrate(data, "histogram").likelihood[:, 0]
    np.testing.assert_allclose(plain[0], 1e-12)
    assert 0 < plain[1] <= 1e-12
    padded = jbpe.calibrate(data, "histogram", pseudocount=0.5).likelihood[:, 0]
    assert padded[0] == pytest.approx(0.05)
    assert padded.min() > 0.01


def test_points_of_one_shot_are_pooled(rng, simulate, fringe):
    data = simulate(fringe, rng.uniform(0, np.pi, 20_000), shots=1, seed=1)
    calibration = jbpe.calibrate(data, "histogram")
    assert jbpe.estimate(calibration, [50, 50]).mean == pytest.approx(np.pi / 2, abs=0.1)
    assert jbpe.estimate(calibration, [50, 50]).std < 0.3
