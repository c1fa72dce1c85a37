import numpy as np
import pytest

import jbpe
from jbpe.inference.thinning import thinned_moments

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.repeat(np.linspace(0, 2, 30), 20)


def line(rng, theta):
    """A slope of 3 in noise of 0.3, so that m readings give θ to 0.1 / √m."""
    return 1 + 3 * theta + 0.3 * rng.standard_normal(np.shape(theta))


@pytest.fixture(scope="module")
def linear():
    return jbpe.calibrate(jbpe.Readings(THETA, line(np.random.default_rng(1), THETA)))


def scores(calibration, draw, rng, m, low=0.4, high=1.6):
    """The rms error, and the coverage."""
    truth = rng.uniform(low, high, 300)
    readings = draw(rng, np.repeat(truth, m))
    posterior = jbpe.estimate(calibration, readings=readings.reshape(300, m, *readings.shape[1:]))
    return np.sqrt(np.mean((posterior.mean - truth) ** 2)), posterior.covers(truth).mean()


def test_a_line_in_gaussian_noise(linear, rng):
    readings = line(rng, np.full(4, 1.2))
    posterior = jbpe.estimate(linear, readings=readings)
    assert posterior.mean == pytest.approx((readings.mean() - 1) / 3, abs=0.02)
    assert posterior.std == pytest.approx(0.05, rel=0.15)
    assert posterior.warnings == []


def test_the_calibrations_error_remains(linear, rng):
    posterior = jbpe.estimate(linear, readings=line(rng, np.full(20_000, 1.2)))
    assert 0.1 / np.sqrt(len(THETA)) < posterior.std < 0.02
    assert posterior.calibration_share > 0.9


def test_one_wild_reading_does_not_decide(linear, rng):
    readings = line(rng, np.full(10, 0.5))
    calm = jbpe.estimate(linear, readings=readings)
    assert jbpe.estimate(linear, readings=np.r_[readings, 6.9]).mean == pytest.approx(
        calm.mean, abs=0.03
    )
    with_glitch = jbpe.estimate(linear, readings=np.r_[readings, 1e6])
    assert with_glitch.mean == calm.mean
    assert "1 of 11 readings are unlike" in with_glitch.warnings[0]


def test_readings_that_fit_no_theta(linear, rng):
    noisy = line(rng, rng.normal(1, 0.3, 100))
    assert "may have changed" in jbpe.estimate(linear, readings=noisy).warnings[0]


def clouds(rng, theta):
    excited = rng.random(len(theta)) < 0.1 + 0.4 * theta
    return excited * (3 + 4j) + rng.standard_normal((len(theta), 2)) @ [1, 1j]


def spread(rng, theta):
    return np.exp(theta) * rng.standard_normal(len(theta))


def heavy(rng, theta):
    return theta + 0.1 * rng.standard_t(2, len(theta))


def parity(rng, theta):
    """Each bit alone is random; a neighbour differs from it with probability 0.1 + 0.4 θ."""
    flips = rng.random((len(theta), 6)) < 0.1 + 0.4 * theta[:, None]
    return np.c_[rng.integers(0, 2, len(theta)), flips].cumsum(axis=1) % 2


def image(rng, theta):
    spot = np.exp(-((np.arange(30) - 8 - 6 * theta[:, None]) ** 2) / 18)[:, None] * [[1], [0.5]]
    return spot * rng.normal(1, 0.1, (len(theta), 1, 1)) + 0.05 * rng.standard_normal(spot.shape)


@pytest.mark.parametrize(
    ("draw", "repeats", "m", "bound"),  # Cramér and Rao's, for one reading
    [
        (clouds, 60, 50, 1.2),
        (spread, 60, 50, 0.71),
        (heavy, 30, 10, 0.13),
        (parity, 50, 20, 0.48),
        (image, 8, 1, 0.0137),
    ],
)
def test_sensors_come_near_their_bound(rng, tmp_path, draw, repeats, m, bound):
    theta = np.repeat(np.linspace(0, 2, 30), repeats)
    jbpe.save(jbpe.calibrate(jbpe.Readings(theta, draw(rng, theta))), tmp_path / "sensor")
    error, coverage = scores(jbpe.load(tmp_path / "sensor"), draw, rng, m)
    assert error < 1.4 * bound / np.sqrt(m)
    assert 0.88 < coverage < 0.995


@pytest.mark.parametrize("method", ["network", "histogram"])
def test_the_baselines_take_readings(rng, tmp_path, method):
    theta = np.repeat(np.linspace(0, 2, 30), 100)
    jbpe.save(jbpe.calibrate(jbpe.Readings(theta, line(rng, theta)), method), tmp_path / "sensor")
    assert scores(jbpe.load(tmp_path / "sensor"), line, rng, 4)[0] < 0.08


def test_strings_that_seldom_repeat_are_learned_by_letter(rng):
    def strings(theta):
        return np.array(
            [
                "".join(row)
                for row in np.where(
                    rng.random((len(theta), 12)) < 0.1 + 0.4 * theta[:, None], "r", "g"
                )
            ]
        )

    data = jbpe.read_calibration(
        {"theta": THETA, "outcome": strings(THETA)}, columns={"count": None}
    )
    calibration, later = jbpe.calibrate(data), strings(np.full(40, 1.0))
    posterior = jbpe.estimate(calibration, dict(zip(*np.unique(later, return_counts=True))))
    assert (posterior.unseen_shots, calibration.outcomes) == (0, data.outcomes)
    assert posterior.std == pytest.approx(0.5 / 0.4 / np.sqrt(12 * 40), rel=0.3)
    assert posterior.mean == pytest.approx(jbpe.estimate(calibration, outcomes=later).mean)
    np.testing.assert_allclose(calibration.likelihood.sum(axis=1), 1)


def test_stated_errors_weigh_readings(rng):
    theta, errors = np.linspace(0, 2, 200), np.resize([0.1, 0.4], 200)
    calibration = jbpe.calibrate(jbpe.Readings(theta, 3 * theta + rng.normal(0, errors), errors))
    widths = [jbpe.estimate(calibration, readings=[3.0], errors=[e]).std for e in (0.15, 0.6)]
    assert widths == pytest.approx([0.05, 0.2], rel=0.25)


def test_settings_a_period_and_updates(rng):
    theta = np.tile(np.arange(40) * np.pi / 20, 2)
    settings = np.repeat(["x", "y"], 40)
    values = np.where(settings == "x", np.cos(theta), np.sin(theta)) + rng.normal(0, 0.03, 80)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values, settings=settings), period=2 * np.pi)
    posterior = jbpe.estimate(calibration, readings=[np.sin(4.0), np.cos(4.0)], settings=["y", "x"])
    assert posterior.mean == pytest.approx(4, abs=0.05)
    belief = jbpe.update(jbpe.start(calibration), np.cos(4.0), "x")
    assert jbpe.best_setting(belief) == "y"
    both = jbpe.update(belief, np.sin(4.0), "y").posterior
    np.testing.assert_allclose(both.probability, posterior.probability, atol=1e-9)


def test_two_parameters(rng):
    theta = np.repeat(
        np.stack(np.meshgrid(np.linspace(0, 1, 9), np.linspace(2, 5, 7)), -1).reshape(-1, 2), 3, 0
    )
    mixing = np.array([[1, 0.3], [-0.2, 0.5]])
    calibration = jbpe.calibrate(
        jbpe.Readings(theta, theta @ mixing + rng.normal(0, 0.03, theta.shape))
    )
    posterior = jbpe.estimate(calibration, readings=[[0.3, 4.0] @ mixing])
    assert posterior.mean == pytest.approx([0.3, 4.0], abs=0.05)


def test_a_constant_channel_changes_nothing(rng, linear):
    values = np.c_[np.full(len(THETA), 7.0), line(np.random.default_rng(1), THETA)]
    found = jbpe.estimate(jbpe.calibrate(jbpe.Readings(THETA, values)), readings=[[7, 4.0]])
    assert found.mean == pytest.approx(jbpe.estimate(linear, readings=[4.0]).mean, abs=1e-3)


def test_long_batches_are_computed_as_they_are_read(linear, rng, monkeypatch):
    readings = line(rng, rng.uniform(0.2, 1.8, (40, 3)))
    kept = jbpe.estimate(linear, readings=readings)
    monkeypatch.setattr("jbpe.inference.statistics.KEPT_VALUES", 0)
    lazy = jbpe.estimate(linear, readings=readings)
    assert (lazy.intervals(), lazy[7].mean) == (kept.intervals(), pytest.approx(kept.mean[7]))


def test_a_map_on_a_thinned_grid_has_the_whole_grids_moments(linear, rng, monkeypatch):
    pixels = line(rng, rng.uniform(-0.1, 2.1, (200, 1)) + np.zeros(4))
    whole = jbpe.estimate(linear, readings=pixels)
    monkeypatch.setattr("jbpe.inference.statistics.KEPT_VALUES", 0)
    monkeypatch.setattr("jbpe.inference.thinning.FEWEST_RUNS", 0)
    thinned = jbpe.estimate(linear, readings=pixels)
    pixels[:] = 0  # the caller's array is its own again
    np.testing.assert_allclose([thinned.mean, thinned.std], [whole.mean, whole.std], atol=2e-5)
    assert "moments" not in vars(thinned._support)
    assert (thinned.map == whole.map).all()
    support = thinned._support
    is_redone = thinned_moments(linear, support.tables, support.statistics)[2]
    assert not is_redone[abs(whole.mean - 1) < 0.5].any()  # or thinning would save nothing


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c, _: jbpe.estimate(c, [3, 4]), "takes readings"),
        (lambda c, _: jbpe.estimate(c, readings=["up"]), "got the label"),
        (lambda c, _: jbpe.estimate(c, readings=[np.nan]), "finite"),
        (lambda c, _: jbpe.estimate(c, readings=[1j]), "complex"),
        (lambda _, c: jbpe.estimate(c, readings=[0.3]), "not readings"),
        (lambda *_: jbpe.Readings([0, 1], [1, np.inf]), "finite"),
        (lambda *_: jbpe.Readings([0, 1], [1, 2, 3]), "one row for each"),
        (lambda *_: jbpe.Readings([0, 1], [1, 1]), "every reading is the same"),
    ],
)
def test_bad_input(linear, smooth, call, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        call(linear, smooth)


def test_noise_that_grows_fifty_fold_is_not_taken_for_heavy_tails(rng):
    theta, truths = np.repeat(np.linspace(0, 4, 20), 200), rng.uniform(0.2, 3.8, 100)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(0, np.exp(theta))))
    runs = rng.normal(0, np.exp(truths)[:, None], (100, 50))
    posterior = jbpe.estimate(calibration, readings=runs)
    assert posterior.covers(truths).mean() > 0.88
    assert np.median(posterior.std) == pytest.approx((2 * 50) ** -0.5, rel=0.15)  # F = 2
