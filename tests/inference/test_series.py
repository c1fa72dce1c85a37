import re

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jbpe


@pytest.fixture(scope="module", params=[None, 2 * np.pi])
def fringes(request, simulate):
    def likelihood(theta):
        weights = 1.05 + np.cos(np.outer(theta, [1, 4, 9]))
        return weights / weights.sum(axis=1, keepdims=True)

    data = simulate(likelihood, np.arange(120) * np.pi / 60, 3000)
    return jbpe.calibrate(data, period=request.param), likelihood


@settings(max_examples=9)
@given(st.sampled_from([300, 5000, 10**7]), st.integers(0, 99))
def test_the_coarse_pass_agrees_with_the_whole_grid(fringes, m, seed):
    (calibration, likelihood), rng = fringes, np.random.default_rng(seed)
    counts = rng.multinomial(m, likelihood(np.r_[0, rng.uniform(0, 6.2, 19)]))
    batch, grid = jbpe.estimate(calibration, counts), calibration.grid
    for run in (0, 5, 19):
        alone = jbpe.estimate(calibration, counts[run])
        assert batch.std[run] == pytest.approx(alone.std, rel=1e-5)
        assert batch.mean[run] == pytest.approx(alone.mean, abs=1e-5)
        assert (batch.map[run], batch.warnings[run]) == (alone.map, alone.warnings)
        for level in (0.95, 0.5):
            falling = np.sort(alone.probability)[::-1]
            plain = alone.probability >= falling[np.searchsorted(falling.cumsum(), level)] * (
                1 - 1e-9
            )
            assert (batch.region(level)[run] == plain).all()
            low, high = np.transpose(batch.intervals(level)[run])[..., None]
            above = (calibration.theta - low) % (grid.periods[0] or 100)
            assert ((above <= high - low).sum(axis=0) == plain).all()


def test_a_peak_of_one_cell_is_not_lost():
    theta = np.linspace(0, 1, 4001)
    p = 0.1 + 0.8 * theta
    p[3005] = 0.3
    calibration = jbpe.from_likelihood(theta, [1, 0], np.c_[p, 1 - p])
    batch = jbpe.estimate(calibration, np.tile([30_000, 70_000], (20, 1)))
    assert batch._support._tiling is not None
    assert np.mean(batch.intervals()[3], axis=1) == pytest.approx([0.25, theta[3005]], abs=1e-3)


def test_a_narrow_peak_on_a_logarithmic_grid():
    theta = np.geomspace(1e-10, 1, 2000)
    calibration = jbpe.from_likelihood(theta, [1, 0], np.c_[theta, 1 - theta])
    assert jbpe.estimate(calibration, [100, 10**10]).std == pytest.approx(1.0e-9, rel=0.02)


def test_results_are_copies(coin):
    posterior = jbpe.estimate(coin, [[3, 7], [1, 1]])
    for values in (posterior.theta, posterior.mean, posterior.map):
        values *= 2
    assert (coin.theta[-1], posterior.mean[0]) == (1, pytest.approx(4 / 12, abs=1e-4))


def test_windows_and_their_summary(coin):
    shots = ["heads"] * 3 + ["tails"] * 6 + ["heads"]
    series = jbpe.estimate(coin, outcomes=shots, window=4, times=np.arange(10) * 2)
    table = pd.DataFrame(series.summary())
    assert table[["run", "time", "shots", "map"]].values.tolist() == [
        [0, 3, 4, 0.75],
        [1, 11, 4, 0],
    ]
    assert (series.left_over, len(series), series[1].times) == (2, 2, 11)
    assert [p.map for p in jbpe.follow(coin, iter(shots), 4)] == [0.75, 0]


def test_printing_does_not_mislead(fringes):
    calibration, likelihood = fringes
    assert "one of 2 ranges" in repr(
        jbpe.estimate(calibration, np.rint(9000 * likelihood([2.0])[0]))
    )
    theta = np.arange(360) * np.pi / 180 - np.pi
    p = np.c_[1 + np.cos(theta), 1 - np.cos(theta), 1 + np.sin(theta), 1 - np.sin(theta)] / 4
    phase = jbpe.from_likelihood(theta, range(4), p, period=2 * np.pi)
    # The region crosses the seam, and the mean lies just beyond it.
    assert re.search(r"θ = 3.1[5-9].*\[3.0.*, 3.2", repr(jbpe.estimate(phase, [0, 200, 97, 103])))


def test_plots_keep_the_users_name_and_settings(fringe_scan, tmp_path):
    jbpe.save(jbpe.calibrate(fringe_scan, "histogram", name="<B>", unit="uT"), tmp_path / "a")
    calibration, before = jbpe.load(tmp_path / "a"), dict(mpl.rcParams.copy())
    one, many = (jbpe.estimate(calibration, n) for n in ([5, 9], [[5, 9], [7, 7], [8, 3]]))
    assert calibration.plot(Figure().add_subplot()).get_xlabel() == "<B> (uT)"
    assert one.plot(Figure().add_subplot()).get_xlabel() == "<B> (uT)"
    assert many.plot(Figure().add_subplot()).get_ylabel() == "<B> (uT)"
    assert dict(mpl.rcParams.copy()) == before
    for shown in (calibration, one, many):
        assert "&lt;B&gt;" in shown._repr_html_()
