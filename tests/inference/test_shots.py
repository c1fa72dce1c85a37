"""The ways in which shots are given to `estimate`, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.linspace(0.05, 0.95, 91)
P = np.stack([np.c_[THETA / 2, THETA / 2, 1 - THETA], np.c_[1 - THETA, THETA / 4, THETA * 0.75]], 1)
DIE = jbpe.from_likelihood(THETA, ["01", "10", "11"], P, ["a", "b"])
COUNTS = [[2, 1, 0], [0, 1, 3]]
OUTCOMES, SETTINGS = ["01", "11", "10", "11", "01", "10", "11"], list("abababb")


@pytest.fixture(scope="module")
def voltmeter():
    """Two settings, with gains of 1 and -2, and stated errors."""
    theta, gain = np.tile(np.linspace(0, 1, 40), 2), np.repeat([1, -2], 40)
    volts = gain * theta + np.random.default_rng(0).normal(0, 0.02, 80)
    return jbpe.calibrate(jbpe.Readings(theta, volts, np.full(80, 0.02), np.repeat(["a", "b"], 40)))


@pytest.mark.parametrize(
    "shots",
    [
        {"counts": {"b": {"11": 3, "10": 1}, "a": {"01": 2, "10": 1}}},
        {"counts": pd.DataFrame(COUNTS, ["a", "b"], DIE.outcomes).iloc[::-1, ::-1]},
        {"counts": pd.DataFrame(COUNTS, ["a", "b"], DIE.outcomes).T},
        {"outcomes": OUTCOMES, "settings": SETTINGS},
    ],
)
def test_every_form_gives_the_product_of_likelihoods(shots):
    weight = (P**COUNTS).prod(axis=(1, 2))
    posterior = jbpe.estimate(DIE, **shots)
    np.testing.assert_allclose(posterior.probability, weight / weight.sum(), atol=1e-14)
    assert posterior.shots == 7


def test_one_setting_for_all_shots_and_a_stream_of_pairs():
    expected = jbpe.estimate(DIE, [[0, 0, 0], [2, 2, 3]]).mean
    assert jbpe.estimate(DIE, outcomes=OUTCOMES, settings="b").mean == expected
    (only,) = jbpe.follow(DIE, zip(OUTCOMES, SETTINGS), 7)
    assert only.mean == jbpe.estimate(DIE, COUNTS).mean


def test_a_window_may_be_the_whole_stream(coin):
    series = jbpe.estimate(coin, outcomes=["heads", "tails", "tails", "tails"], window=4)
    assert (series.map.tolist(), series.left_over) == ([0.25], 0)
    assert repr(jbpe.estimate(coin, outcomes=["heads"] * 7, window=3)).endswith(
        "(2,); the last 1 shots fill no window)"
    )


def test_half_of_the_shots_may_be_unseen(coin):
    assert jbpe.estimate(coin, {"heads": 1, "tails": 2, "lost": 3}).unseen_shots == 3


def test_readings_count_by_their_gain_and_stated_error(voltmeter):
    given = {"readings": [0.4, -0.9], "settings": ["a", "b"]}
    even, lopsided = (jbpe.estimate(voltmeter, **given, errors=e) for e in (0.02, [0.02, 0.08]))
    assert even.mean == pytest.approx((0.4 + 4 * 0.45) / 5, abs=0.008)
    assert lopsided.mean == pytest.approx((4 * 0.4 + 0.45) / 5, abs=0.012)
    assert even.std == pytest.approx(0.02 / 5**0.5, rel=0.3)


def test_readings_one_by_one_and_in_windows(voltmeter):
    readings, settings = [0.4, -0.9, 77.0, -0.84, 0.43], list("ababa")
    belief = jbpe.start(voltmeter)
    for reading, setting in zip(readings, settings):
        belief = jbpe.update(belief, reading, setting)
    whole = jbpe.estimate(voltmeter, readings=readings, settings=settings)
    np.testing.assert_allclose(belief.posterior.probability, whole.probability, atol=1e-9)
    assert (belief.posterior.shots, belief.posterior.unseen_shots, whole.unseen_shots) == (5, 1, 1)
    assert "1 of 5 readings are unlike" in whole.warnings[0]
    series = jbpe.estimate(voltmeter, readings=readings, settings=settings, window=2)
    assert series.mean[1] == pytest.approx(
        jbpe.estimate(voltmeter, readings=[-0.84], settings="b").mean
    )


def test_the_steeper_setting_is_chosen_until_its_calibration_is_used_up(voltmeter):
    belief = jbpe.update(jbpe.start(voltmeter), 0.4, "a")
    assert jbpe.best_setting(belief) == "b"
    for _ in range(100):
        belief = jbpe.update(belief, -0.8, "b")
    assert jbpe.best_setting(belief) == "a"


def test_long_batches_of_readings_are_computed_a_block_at_a_time(voltmeter, rng, monkeypatch):
    given = {"readings": rng.uniform(0.2, 0.8, (7, 3)), "settings": "a"}
    whole = jbpe.estimate(voltmeter, **given)
    monkeypatch.setattr("jbpe.inference.statistics.KEPT_VALUES", 0)
    lazy = jbpe.estimate(voltmeter, **given)
    np.testing.assert_allclose(lazy.mean, whole.mean)
    np.testing.assert_allclose(lazy[2:5].std, whole.std[2:5])
    assert len(lazy[:0]) == 0


@pytest.mark.parametrize(
    ("shots", "cause"),
    [
        ({}, "one of counts"),
        ({"counts": COUNTS, "outcomes": OUTCOMES}, "one of counts"),
        ({"counts": COUNTS, "window": 2}, "go with readings="),
        ({"counts": [1, 2, 3]}, r"\(..., 2, 3\) for the calibration's settings, outcomes"),
        ({"counts": {"a": {"01": [1, 2]}}}, "one number for each outcome"),
        ({"counts": {"a": {"1": 5}}}, "1 is spelt 01"),
        ({"outcomes": ["1"], "settings": "a"}, "1 is spelt 01"),
        ({"readings": [0.3]}, "not readings"),
        ({"outcomes": OUTCOMES, "settings": ["a", "b"]}, "one for each of the 7"),
        ({"outcomes": OUTCOMES, "settings": "a", "window": 8}, "at least 8 shots"),
        ({"outcomes": OUTCOMES, "settings": "a", "window": 2, "times": [1]}, "each of the 7"),
        ({"counts": COUNTS, "prior": 0 * THETA}, "positive somewhere"),
    ],
)
def test_refused_shots(shots, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.estimate(DIE, **shots)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: jbpe.estimate(c, [3, 4]), "takes readings, not counts"),
        (lambda c: jbpe.estimate(c, readings=[[1, 2]] * 3, settings="a", window=1), "one stream"),
        (lambda c: jbpe.estimate(c, readings=[[1, 2]] * 3, settings="a", errors=[1] * 3), "errors"),
        (lambda c: jbpe.update(jbpe.start(c), [0.1, 0.2], "a"), "one reading; got 2"),
        (lambda c: jbpe.update(c, 0.1), "must be a Belief"),
        (lambda c: jbpe.best_setting(c), "must be a Belief"),
        (lambda c: jbpe.diffuse(c, 0.1), "must be a Belief"),
        (lambda c: jbpe.diffuse(jbpe.start(c), [0.1, 0.2]), "sigma"),
        (lambda c: jbpe.start("sensor.npz"), "must be a Calibration"),
        (lambda c: jbpe.follow("sensor.npz", [], 1), "must be a Calibration"),
        (lambda c: jbpe.estimate(DIE, COUNTS).marginal(1), "below 1"),
        (lambda c: jbpe.estimate(DIE, [COUNTS] * 3).mse([1, 2]), r"one for each run \(3,\)"),
    ],
)
def test_refused_calls(voltmeter, call, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        call(voltmeter)


def test_a_series_is_matched_by_label_unless_it_is_only_numbered():
    spin = jbpe.from_likelihood(THETA, [1, 0], np.c_[THETA, 1 - THETA])
    named = jbpe.from_likelihood(THETA, [1, 7], np.c_[THETA, 1 - THETA])
    assert jbpe.estimate(spin, pd.Series([3, 7])).map == pytest.approx(0.7)
    assert jbpe.estimate(named, pd.Series([3, 7])).map == pytest.approx(0.3)


def test_a_belief_refuses_once_most_shots_are_unseen(coin):
    belief = jbpe.update(jbpe.update(jbpe.start(coin), "heads"), "lost")
    assert (belief.posterior.shots, belief.posterior.unseen_shots) == (2, 1)
    with pytest.raises(jbpe.InputError, match="2 of 3 shots"):
        _ = jbpe.update(belief, "lost").posterior
