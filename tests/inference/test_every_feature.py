"""Every feature with every other: `estimate`, `update`, `follow` and `log_likelihood` agree."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
POINTS = {1: 48, 2: 90, 3: 130}
MIXING = np.array([[0.8, 0.1, 0.3, 0.2], [0.1, 0.7, -0.2, 0.4], [-0.2, 0.2, 0.7, 0.3]])
TRUTH, OFFSET = np.array([0.43, 0.58, 0.36]), 0.03
ATOMS, NOISE, RAIL, SHOTS = 5, 0.004, 0.72, 8


class Sensor(NamedTuple):
    kind: str  # "counts", "readings" or "clipped"
    parameters: int
    has_formula: bool
    drifts: bool

    def signal(self, theta, a=(0.5, 0.8)):
        """(d, channels): one channel more than parameters."""
        count = self.parameters
        mixed = (theta.reshape(-1, count) - 0.5) @ MIXING[:count, : count + 1]
        return a[0] + a[1] * mixed * (1 - 0.5 * mixed)

    def formula(self, theta, a):
        return self.expected(self.signal(theta, a), jnp)

    def expected(self, signal, xp=np):
        if self.kind != "counts":
            return signal
        k, p = np.arange(ATOMS + 1), xp.clip(signal, 0.01, 0.99)[..., None]
        return special.comb(ATOMS, k) * p**k * (1 - p) ** (ATOMS - k)

    def read(self, rng, theta, wander=0.0):
        expected = self.expected(self.signal(theta) + wander)
        if self.kind == "counts":
            return rng.multinomial(2000, expected)
        return rng.normal(expected, NOISE).clip(max=RAIL if self.kind == "clipped" else None)

    def scan(self, rng, theta, times, offset=0.0, wander=0.0):
        values, times = self.read(rng, theta + offset, wander), times if self.drifts else None
        theta = theta[:, 0] if self.parameters == 1 else theta
        if self.kind != "counts":
            return jbpe.Readings(theta, values, times=times)
        channels = list(range(values.shape[1]))
        return jbpe.CalibrationData(theta, range(ATOMS + 1), values, channels, times=times)


@cache
def calibrated(sensor):
    rng, count = np.random.default_rng(0), POINTS[sensor.parameters]
    theta, times = rng.random((count, sensor.parameters)), np.arange(count, dtype=float)
    wander = sensor.drifts * 0.02 * np.sin(times[:, None] / 7)
    known = {"formula": sensor.formula, "guess": [0.45, 0.7]} if sensor.has_formula else {}
    detector = {"clip": (None, RAIL)} if sensor.kind == "clipped" else {}
    scan = sensor.scan(rng, theta, times, wander=wander)
    return jbpe.calibrate(scan, **known, **detector)


def run_of(sensor, rng, theta):
    """Shots with their settings, and the same run as `log_likelihood` takes it."""
    if sensor.kind != "counts":
        readings = sensor.read(rng, np.tile(theta, (SHOTS, 1)))
        return list(readings), None, readings
    counts = rng.multinomial(SHOTS, sensor.expected(sensor.signal(theta))[0])
    settings, outcomes = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
    return outcomes.tolist(), settings.tolist(), counts


@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@example(Sensor("clipped", 3, True, False), False, True)
@example(Sensor("counts", 3, True, False), True, True)
@example(Sensor("clipped", 2, False, True), False, True)
@example(Sensor("counts", 2, False, False), True, False)
@example(Sensor("readings", 1, False, False), True, True)
@given(
    st.builds(
        Sensor,
        st.sampled_from(["readings", "clipped", "counts"]),
        st.sampled_from([1, 2, 3]),
        st.booleans(),
        st.booleans(),
    ),
    st.booleans(),
    st.booleans(),
)
def test_the_paths_agree(tmp_path_factory, sensor, is_recalibrated, is_saved):
    calibration, rng, count = calibrated(sensor), np.random.default_rng(1), sensor.parameters
    offset = OFFSET * (is_recalibrated and not sensor.drifts)
    if is_recalibrated:
        points = rng.uniform(0.2, 0.8, (12, count))
        reference = sensor.scan(rng, points, POINTS[count] + np.arange(12.0), offset)
        calibration = jbpe.recalibrate(calibration, reference)
    shots, labels, run = run_of(sensor, rng, TRUTH[:count] + offset)
    whole = jbpe.estimate(calibration, outcomes=shots, settings=labels)
    assert (abs(whole.mean - TRUTH[:count]) < 4 * whole.std).all()
    if is_saved:
        jbpe.save(calibration, path := tmp_path_factory.mktemp("saved") / "sensor.npz")
        calibration = jbpe.load(path)

    (followed,) = jbpe.follow(calibration, zip(shots, labels) if labels else shots, len(shots))
    belief = jbpe.start(calibration)
    for shot, label in zip(shots, labels or [None] * len(shots)):
        belief = jbpe.update(belief, shot, label)
    # A belief on a grid has no times, and takes a drift for calibration error.
    for other, slack in ((followed, 1e-6), (belief.posterior, 0.5 if sensor.drifts else 1e-3)):
        np.testing.assert_allclose((other.mean - whole.mean) / whole.std, 0, atol=slack)
        np.testing.assert_allclose(other.std, whole.std, rtol=slack)

    def loss(steps):
        return -jbpe.log_likelihood(calibration.model, whole.map + steps * whole.std, run)

    peak = optimize.minimize(loss, np.zeros(count), method="Powell", options={"xtol": 0.01}).x
    np.testing.assert_allclose(peak, 0, atol=1.0 if sensor.drifts else 0.5)


def test_a_belief_is_as_sharp_as_an_estimate(rng, monkeypatch):
    monkeypatch.setattr("jbpe.inference.record.RECENT", 5)
    theta = np.linspace(2, 7, 30)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(3 * theta, 1e-5)))
    readings, belief = rng.normal(3 * 4.321, 1e-5, 27), jbpe.start(calibration)
    for reading in readings:
        belief = jbpe.update(belief, reading)
    whole = jbpe.estimate(calibration, readings=readings)
    assert belief.posterior.std == pytest.approx(whole.std, rel=1e-6) and whole.std < 2e-6
    assert belief.posterior.mean == pytest.approx(whole.mean, abs=1e-9)


def test_errors_beside_a_run_from_a_file_count(rng, tmp_path):
    theta, errors = np.linspace(0, 1, 40), rng.uniform(0.01, 0.03, 40)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, errors), errors))
    (tmp_path / "shots.csv").write_text("reading\n0.4\n0.6\n")
    run = jbpe.read_shots(tmp_path / "shots.csv", calibration)[None]
    assert jbpe.estimate(calibration, run, errors=[0.01, 1]).mean == pytest.approx(0.4, abs=0.02)
