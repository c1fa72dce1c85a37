"""Exposures, errors of θ, lost parts and each shot's conditions, against known sensors."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")


def saved(calibration, tmp_path):
    jbpe.save(calibration, tmp_path / "saved.npz")
    return jbpe.load(tmp_path / "saved.npz")


def from_file(command, calibration, table, flags=""):
    jbpe.save(calibration, "sensor.npz")
    pd.DataFrame(table).to_csv("shots.csv", index=False)
    return json.loads(command(f"estimate sensor.npz shots.csv --json {flags}").out)["estimates"][0]


def rates(theta):
    return np.c_[0.5 + 6 * theta**2, 4 - 3 * theta]


@pytest.fixture(scope="module")
def photons():
    rng, theta = np.random.default_rng(0), np.linspace(0, 1, 300)
    seconds = rng.uniform(0.3, 30, 300)
    counts = rng.poisson(rates(theta) * seconds[:, None])
    table = {"theta": theta, "ch1": counts[:, 0], "ch2": counts[:, 1], "exposure (s)": seconds}
    return jbpe.calibrate(jbpe.read_calibration(table))


def test_photons_have_poissons_posterior(photons, tmp_path, command):
    counts, seconds = np.array([[0, 1], [3, 0], [9, 5]]), np.array([0.01, 0.5, 2.0])
    theta = np.linspace(0, 1, 2001)
    exact = stats.poisson.pmf(counts, rates(theta)[:, None] * seconds[:, None]).prod(axis=(1, 2))
    mean = np.average(theta, weights=exact)
    std = np.average((theta - mean) ** 2, weights=exact) ** 0.5
    posterior = jbpe.estimate(saved(photons, tmp_path), readings=counts, exposure=seconds)
    assert "Poisson" in photons.description and posterior.unseen_shots == 0
    assert (posterior.mean, posterior.std) == pytest.approx((mean, std), abs=0.1 * std)

    table = {"ch2": counts[:, 1], "ch1": counts[:, 0], "exposure (ms)": 1000 * seconds}
    belief = jbpe.start(photons)
    for reading, exposure in zip(counts, seconds):
        belief = jbpe.update(belief, reading, exposure=exposure)
    (window,) = jbpe.follow(photons, counts, 3, exposure=seconds)
    means = from_file(command, photons, table)["mean"], belief.posterior.mean, window.mean
    assert means == pytest.approx([posterior.mean] * 3)
    with pytest.raises(jbpe.InputError, match="need one too: exposure="):
        jbpe.estimate(photons, readings=counts)


def test_a_reference_of_photons_finds_an_offset(photons, rng):
    theta = np.linspace(0.2, 0.8, 8)
    reference = jbpe.Readings(theta, rng.poisson(3000 * rates(theta + 0.05)), exposure=3000)
    run = {"readings": [2000 * rates(np.array([0.55]))[0]], "exposure": 2000}
    assert jbpe.estimate(jbpe.recalibrate(photons, reference), **run).covers(0.5)
    assert not jbpe.estimate(photons, **run).covers(0.5)


def test_photons_that_come_in_bunches_count_for_less(rng):
    def read(theta, seconds):
        return 4 * rng.poisson((1 + 5 * theta @ [[1, 0.2, 0], [0, 1, 0.6]]) * seconds / 4)

    theta, truth = rng.random((200, 2)), rng.uniform(0.2, 0.8, (200, 2))
    seconds = rng.uniform(5, 50, (200, 1))
    scan = jbpe.Readings(theta, read(theta, seconds), exposure=seconds[:, 0])
    sensor = jbpe.calibrate(scan)
    posterior = jbpe.estimate(sensor, readings=read(truth, 200)[:, None], exposure=200)
    assert posterior.covers(truth).mean() == pytest.approx(0.95, abs=0.045)


def test_points_of_doubtful_theta_count_for_less(rng, tmp_path):
    true, sigma = np.linspace(0, 1, 40), np.tile([0.002, 0.05], 20)
    table = {"theta (T)": rng.normal(true, sigma), "theta_error (mT)": 1000 * sigma}
    table["reading"] = rng.normal(true + 0.3 * true**2, 0.002)
    sensor = saved(jbpe.calibrate(jbpe.read_calibration(table)), tmp_path)
    truth = np.linspace(0.2, 0.8, 7)
    posterior = jbpe.estimate(sensor, readings=np.tile(truth + 0.3 * truth**2, (100, 1)).T)
    # The twenty good points fix a quadratic to 0.001. Unweighted, all forty would give 0.01.
    assert posterior.covers(truth, 0.99).all() and (posterior.std < 0.003).all()


def test_an_error_that_the_scan_shares_never_averages_away(rng, command):
    true = np.linspace(0.3, 2.8, 40)
    ones = rng.binomial(20_000, 0.5 + 0.45 * np.cos(true))
    table = {"theta": rng.normal(true, 0.02), "theta_error": 0.02, "0": 20_000 - ones, "1": ones}
    pd.DataFrame(table).to_csv("scan.csv", index=False)
    command("calibrate scan.csv -o shared.npz --shared-theta-error 0.03")
    own = jbpe.estimate(jbpe.calibrate(jbpe.read_calibration("scan.csv")), [10**6, 10**6])
    shared = jbpe.estimate(jbpe.load("shared.npz"), [10**6, 10**6])
    assert own.covers(np.pi / 2, 0.99) and 0.02 / 40**0.5 < own.std < 0.012
    assert shared.std == pytest.approx(np.hypot(own.std, 0.03), rel=0.05)


@pytest.mark.parametrize("column", ["exposure", "theta_error", "error"])
def test_a_negative_record_is_refused_by_its_row(column):
    table = {"theta": [0, 1, 2], "reading": [4, 7, 9], column: [1, 1, -1]}
    with pytest.raises(jbpe.InputError, match=f"entry 3: {column} '-1'"):
        jbpe.read_calibration(table)
    argument = column if column == "exposure" else f"{column}s"
    with pytest.raises(jbpe.InputError, match=r"got -1 (at index \[2\]|in row 2)"):
        jbpe.Readings([0, 1, 2], [4, 7, 9], **{argument: [1, 1, -1]})


def line(theta, channels):
    return 1 - 0.3 / (1 + 4 * (np.linspace(-3, 3, channels) - theta[:, None]) ** 2)


@pytest.mark.parametrize("channels", [12, 80])
def test_a_spectrum_counts_by_the_channels_that_it_has(rng, tmp_path, command, channels):
    def read(theta, share):
        spectra = rng.normal(line(theta, channels), 0.01)
        return np.where(rng.random(spectra.shape) < share, np.nan, spectra)

    theta, truth = np.linspace(-2, 2, 200), rng.uniform(-1.7, 1.7, 150)
    names = [f"reading{i + 1}" for i in range(channels)]
    table = pd.DataFrame(read(theta, 0.08), columns=names).assign(theta=theta)
    scan = jbpe.read_calibration(table, skip_missing=True)
    sensor, spectra = saved(jbpe.calibrate(scan), tmp_path), read(truth, 0.2)
    posterior = jbpe.estimate(sensor, readings=spectra[:, None], skip_missing=True)
    slopes = (line(truth + 1e-6, channels) - line(truth, channels)) / 1e-6
    bound = 0.01 / np.sqrt((slopes**2 * ~np.isnan(spectra)).sum(axis=1))
    assert len(scan.values) == 200 and posterior.covers(truth).mean() > 0.89
    assert 0.95 < np.median(posterior.std / bound) < 1.35
    alone = from_file(command, sensor, dict(zip(names, spectra[:1].T)), "--skip-missing")
    assert (alone["mean"], alone["std"]) == pytest.approx((posterior.mean[0], posterior.std[0]))


def test_a_lost_quadrature_leaves_the_others_ambiguity(rng):
    theta = np.linspace(0, 3, 100)
    scan = jbpe.Readings(theta, rng.normal(np.c_[np.cos(theta), np.sin(theta)], 0.01))
    runs = np.tile(
        [[np.nan, np.sin(0.7)], [np.cos(0.7), np.nan], [np.cos(0.7), np.sin(0.7)]], (5, 1, 1)
    )
    sensor = jbpe.calibrate(scan)
    posterior = jbpe.estimate(sensor, readings=runs.swapaxes(0, 1), skip_missing=True)
    assert posterior.covers(0.7).all() and posterior[0].covers(np.pi - 0.7)
    assert posterior.std[1] == pytest.approx(0.01 / np.sin(0.7) / 5**0.5, rel=0.3)
    assert posterior.std[2] == pytest.approx(jbpe.estimate(sensor, readings=runs[:, 2]).std)


def decay(rate, delay):
    return 0.5 + 0.45 * np.exp(-rate * delay)


def test_each_reading_counts_at_its_own_delay(rng, command):
    points, delay = rng.uniform([0.2, 0], [2, 4], (400, 2)), np.tile([0.1, 0.7, 1.9, 3.8], 3)
    named = {"name": ("rate", "delay"), "unit": ("1/us", "us")}
    sensor = jbpe.calibrate(jbpe.Readings(points, rng.normal(decay(*points.T), 0.003), **named))
    shots = rng.normal(decay(0.8, delay), 0.003)
    posterior = jbpe.estimate(sensor, readings=shots, given={"delay": delay})
    (best,), ((variance,),) = optimize.curve_fit(
        lambda t, rate: decay(rate, t), delay, shots, 1, 0.003 + 0 * delay, absolute_sigma=True
    )
    assert posterior.mean == pytest.approx(best, abs=variance**0.5)
    assert 0.9 < posterior.std / variance**0.5 < 1.4
    (window,) = jbpe.follow(sensor, shots, 12, given={"delay": delay})
    filed = from_file(command, sensor, {"delay (ns)": 1000 * delay, "reading": shots})
    run = jbpe.read_shots(Path("shots.csv"), sensor)[None]
    means = window.mean, filed["mean"], jbpe.estimate(sensor, run, given=run.given).mean
    assert means == pytest.approx([posterior.mean] * 3)
    with pytest.raises(jbpe.InputError, match=r"delay = 5\.1 lies outside"):
        jbpe.estimate(sensor, readings=shots[:2], given={"delay": [0.5, 5.1]})


def test_each_outcome_counts_at_its_own_delay(rng):
    grid = np.stack(np.meshgrid(np.linspace(0.2, 2, 91), np.linspace(0, 4, 81), indexing="ij"), -1)
    p = decay(*grid.reshape(-1, 2).T)
    sensor = jbpe.from_likelihood(grid.reshape(-1, 2), [0, 1], np.c_[1 - p, p])
    delay, rate = rng.uniform(0, 4, 600), np.linspace(0.2, 2, 901)
    shots = 1 * (rng.random(600) < decay(0.8, delay))
    log = stats.bernoulli.logpmf(shots, decay(rate[:, None], delay)).sum(axis=1)
    mean = np.average(rate, weights=np.exp(log - log.max()))
    posterior = jbpe.estimate(sensor, outcomes=shots, given={"theta2": delay})
    assert posterior.mean == pytest.approx(mean, abs=0.05 * posterior.std)
