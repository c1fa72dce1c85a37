"""`estimate`, `steps`, `update` and `follow` agree, whatever the data and the options."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jbpe
from jbpe.inference import steps

pytestmark = pytest.mark.usefixtures("quick_search")
KINDS = ("counts", "readings", "errors", "strings")
THETA, PHASES = np.arange(16) * np.pi / 8, np.array([0.0, 1.0])
ONES = np.array([k.bit_count() for k in range(64)])
STRINGS = [f"{k:06b}" for k in range(64)]


def response(kind, theta, a, count):
    """(d, S, ...), as a formula gives it."""
    up = a[0] + a[1] * jnp.cos(theta[:, None] + PHASES[:count])
    if kind == "strings":
        return up[..., None] ** ONES * (1 - up[..., None]) ** (6 - ONES)
    return jnp.stack([1 - up, up], axis=-1) if kind == "counts" else up


@cache
def calibrated(kind, formula, count, period):
    rng, labels = np.random.default_rng(0), ["x", "y"] if count == 2 else None
    truth = np.array(response(kind, THETA, [0.5, 0.3], count), float)
    if kind in ("counts", "strings"):
        table = rng.multinomial(80, truth / truth.sum(axis=-1, keepdims=True))
        outcomes = STRINGS if kind == "strings" else ["d", "u"]
        data = jbpe.CalibrationData(THETA, outcomes, table if labels else table[:, 0], labels)
    else:
        errors = rng.uniform(0.01, 0.03, truth.size)
        values, stated = rng.normal(truth.ravel(), errors), errors if kind == "errors" else None
        data = jbpe.Readings(np.repeat(THETA, count), values, stated, labels and labels * 16)

    def known(theta, a):
        return response(kind, theta, a, count)[:, slice(None) if labels else 0]

    options = {"formula": known, "guess": [0.45, 0.2]} if formula else {}
    return data, options, jbpe.calibrate(data, period=period, **options)


@settings(max_examples=1)
@example("strings", True, 2, None, True, 0)
@example("errors", True, 2, 2 * np.pi, False, 0)
@given(
    st.sampled_from(KINDS),
    st.booleans(),
    st.sampled_from([1, 2]),
    st.sampled_from([None, 2 * np.pi]),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_paths_agree(kind, formula, count, period, has_prior, seed):
    calibration, rng = calibrated(kind, formula, count, period)[2], np.random.default_rng(seed)
    prior = (lambda theta: 1 + np.sin(theta) / 2) if has_prior else None
    setting = rng.integers(0, count, 5)
    labels = [calibration.settings[s] for s in setting] if count > 1 else None
    if calibration.outcomes:
        indices = rng.integers(0, len(calibration.outcomes), 5)
        shots = [calibration.outcomes[i] for i in indices]
    else:
        indices = shots = [*rng.normal(0.6, 0.02, 4), 50.0]  # the last is unlike the scan's
    errors = rng.uniform(0.01, 0.05, 5) if kind == "errors" else None
    whole = jbpe.estimate(calibration, outcomes=shots, settings=labels, errors=errors, prior=prior)

    stream = zip(shots, labels) if labels else shots
    (followed,) = jbpe.follow(calibration, stream, 5, prior=prior, errors=errors)
    belief = jbpe.start(calibration, prior=prior)
    with jax.enable_x64(True):
        state = steps.start(model := steps.prepare(calibration, prior))
        for i in range(5):
            error = None if errors is None else errors[[i]]
            belief = jbpe.update(belief, shots[i], labels and labels[i], error)
            state = steps.update(model, state, indices[i], setting[i], error)
        stepped = steps.probability(model, state)
    for found in (followed.probability, belief.posterior.probability, stepped):
        np.testing.assert_allclose(found, whole.probability, atol=1e-9)
    assert belief.posterior.unseen_shots == whole.unseen_shots


def test_check_takes_a_formula_and_a_prior():
    data, options, calibration = calibrated("errors", True, 1, None)
    report = jbpe.check(data, **options, prior=lambda theta: theta < 3)
    np.testing.assert_allclose(report.calibration.formula.values, calibration.formula.values)
    found = report.held_out["smooth"]
    assert found.covered[found.theta[:, 0] < 2.9].mean() > 0.7
    assert not found.covered[found.theta[:, 0] > 3].any()


def test_errors_that_cannot_be_used_are_refused(coin):
    with pytest.raises(jbpe.InputError, match="leave out the errors"):
        jbpe.update(jbpe.start(coin), "heads", error=0.1)
    with pytest.raises(jbpe.InputError, match="ran out"):
        next(jbpe.follow(calibrated("errors", True, 1, None)[2], [0.5, 0.5], 2, errors=[0.1]))
