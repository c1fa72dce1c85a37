"""`calibration.model`, `log_likelihood` and `refit`."""

from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
FIXTURES = Path(__file__).parents[1] / "fixtures"
THETA = np.linspace(1, 3, 24)
STRINGS = [f"{k:06b}" for k in range(64)]


def up(theta):
    return 0.5 + 0.4 * np.sin(1.2 * (np.asarray(theta) - 2))


def qubit(theta):
    return np.stack([up(theta), 1 - up(theta), 0 * theta], axis=-1)  # the last is never seen


def photons(theta):
    return stats.poisson.pmf(np.arange(14), 2 + 4 * up(theta)[..., None])


def strings(theta):
    ones = np.array([text.count("1") for text in STRINGS])
    return up(theta)[..., None] ** ones * (1 - up(theta)[..., None]) ** (6 - ones)


def counted(likelihood, shots):
    def draw(rng, theta):
        p = likelihood(theta)
        return rng.multinomial(shots, p / p.sum(axis=-1, keepdims=True))

    return draw


def volts(rng, theta):
    return up(theta) + (0.01 + 0.02 * theta**2) * rng.standard_t(6, np.shape(theta))


def clouds(rng, theta):
    return (rng.random(len(theta)) < up(theta)) * (3 + 4j) + rng.normal(size=(len(theta), 2)) @ [
        1,
        1j,
    ]


def sine(theta, a):
    return a[0] + a[1] * jnp.sin(a[2] * (theta - 2))


FORMULA = {"formula": sine, "guess": [0.5, 0.3, 1.0]}
SENSORS = {  # how to draw, the readings at a point (None for counts), and options
    "qubit": (counted(qubit, 400), None, {}),
    "period": (counted(qubit, 400), None, {"period": 2 * np.pi / 1.2}),
    "photons": (counted(photons, 300), None, {}),
    "strings": (counted(strings, 100), None, {}),
    "volts": (volts, 20, {}),
    "formula": (volts, 20, FORMULA),
    "clouds": (clouds, 40, {}),
}


@cache
def sensor(name):
    """Its calibration, and how to draw a scan's values and a run, at θ + shift."""
    draw, repeats, options = SENSORS[name]
    theta = np.repeat(THETA, repeats or 1)

    def scan(seed, shift=0.0):
        return draw(np.random.default_rng(seed), theta + shift)

    def run(at):
        return draw(np.random.default_rng(9), np.full(100, at) if repeats else np.array(at))

    if repeats:
        data = jbpe.Readings(theta, scan(0))
    else:
        labels = STRINGS if name == "strings" else range(scan(0).shape[1])
        data = jbpe.CalibrationData(theta, labels, scan(0))
    return jbpe.calibrate(data, **options), scan, run


def estimate(calibration, shots):
    return jbpe.estimate(calibration, **{"counts" if calibration.outcomes else "readings": shots})


@pytest.mark.parametrize("name", ["qubit", "strings", "formula", "clouds"])
def test_gradients_after_save_and_load(name, tmp_path):
    calibration, _, run = sensor(name)
    jbpe.save(calibration, tmp_path / "a")
    model, shots, at = jbpe.load(tmp_path / "a").model, run(2.1), np.array([1.234, 1.9, 2.71])
    steps = [
        [jbpe.log_likelihood(calibration.model, x + h, shots) for h in (-1e-6, 1e-6)] for x in at
    ]
    slope = jax.jit(jax.vmap(jax.grad(jbpe.log_likelihood, 1), (None, 0, None)))
    np.testing.assert_allclose(slope(model, at, shots), np.diff(steps)[:, 0] / 2e-6, rtol=3e-3)


def test_the_table_is_the_models_cache():
    calibration, cells = sensor("qubit")[0], [0, 300, 1023]
    found = [jbpe.log_likelihood(calibration.model, x, [3, 7, 5]) for x in calibration.theta[cells]]
    np.testing.assert_allclose(found, np.log(calibration.likelihood[cells, :2]) @ [3, 7])
    assert jbpe.log_likelihood(calibration.model, 3.01, [3, 7, 0]) == -np.inf


def test_strings_are_counts_or_a_list():
    calibration, _, run = sensor("strings")
    counts = run(1.7)
    listed = jbpe.log_likelihood(calibration.model, 2.0, np.repeat(STRINGS, counts))
    assert listed == pytest.approx(jbpe.log_likelihood(calibration.model, 2.0, counts))


def test_a_table_is_interpolated_across_its_seam():
    theta = np.arange(90) * np.pi / 45

    def ports(x):
        return (
            1 + 0.9 * np.cos(x[..., None, None] + np.c_[[0, 1]] + np.arange(3) * np.pi / 1.5)
        ) / 3

    model = jbpe.from_likelihood(theta, range(3), ports, ["x", "y"], period=2 * np.pi).model
    counts = np.array([[3, 1, 4], [0, 5, 9]])
    for x in np.array([1.01, 6.25, -0.5]):
        expected = (counts * np.log(ports(np.array(x)))).sum()
        assert jbpe.log_likelihood(model, x, counts) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "shots"),
    [("1-smooth", None), ("2-formula", [[1.2], [1.3]]), ("2-two-parameters", [[-0.5, 2.1]])],
)
def test_older_files_have_a_model(name, shots):
    calibration = jbpe.load(FIXTURES / f"format-{name}.npz")
    if shots is None:
        shots = np.array([[3, 1], [0, 5]])
        table = (np.log(calibration.likelihood) * shots).sum(axis=(1, 2))
    else:
        table = calibration.readout.densities[0].log_prob(np.array(shots)).sum(axis=0)
    found = [jbpe.log_likelihood(calibration.model, calibration.theta[i], shots) for i in (70, 333)]
    np.testing.assert_allclose(found, table[[70, 333]], rtol=1e-7)
    with pytest.raises(jbpe.InputError, match="only interpolates"):
        jbpe.refit(calibration.model, shots)


@pytest.mark.parametrize("seed", [1, 6, 7])
@pytest.mark.usefixtures("whole_lattice")
def test_refit_of_a_scans_own_counts_is_its_fit(seed):
    draw = SENSORS["qubit"][0]
    counts = draw(np.random.default_rng(seed), THETA)
    scan = jbpe.CalibrationData(THETA, range(3), counts)
    calibration = jbpe.calibrate(scan)
    again = jbpe.with_model(calibration, jbpe.refit(calibration.model, counts))
    runs = 10 * draw(np.random.default_rng(9), np.array([1.3, 2, 2.7]))
    first, same = (jbpe.estimate(each, runs) for each in (calibration, again))
    np.testing.assert_allclose((same.mean - first.mean) / first.std, 0, atol=0.02)
    np.testing.assert_allclose(same.std, first.std, rtol=0.01)


@pytest.mark.parametrize("name", SENSORS)
def test_refit_repeats_the_fit_and_follows_other_data(name):
    calibration, scan, run = sensor(name)
    same, moved = (
        estimate(jbpe.with_model(calibration, jbpe.refit(calibration.model, values)), run(2.1))
        for values in (scan(0), scan(1, shift=0.4))
    )
    first = estimate(calibration, run(2.1))
    assert same.mean == pytest.approx(first.mean, abs=0.15 * first.std)
    assert same.std == pytest.approx(first.std, rel=0.05)
    assert same.calibration_share == pytest.approx(first.calibration_share, rel=0.35)
    assert moved.mean == pytest.approx(first.mean - 0.4, abs=2.5 * first.std)


def test_refit_learns_the_noise_anew():
    calibration, scan, _ = sensor("volts")
    clean = up(np.repeat(THETA, 20))
    louder = jbpe.with_model(calibration, jbpe.refit(calibration.model, 2 * scan(0) - clean))
    new, old = (c.readout.densities[0].scale for c in (louder, calibration))
    np.testing.assert_allclose(new / old, 2, rtol=0.05)
    assert old[0, -1] > 3 * old[0, 0]


def test_refit_takes_a_folded_scans_own_rows(rng):
    theta = np.arange(40) * 0.25
    p = np.stack([up(theta * np.pi / 2.4), 1 - up(theta * np.pi / 2.4)], axis=-1)
    counts = np.stack([rng.multinomial(500, p), rng.multinomial(200, p[:, ::-1])], axis=1)
    counts[7, 0] = [0, 500]
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, [1, 0], counts, ["x", "y"]), period=4)
    again = jbpe.with_model(calibration, jbpe.refit(calibration.model, counts))
    assert calibration.bad_points == [1.75]
    np.testing.assert_allclose(again.likelihood, calibration.likelihood, atol=4e-3)


@pytest.mark.parametrize("name", ["qubit", "volts"])
@pytest.mark.unannotated
def test_refit_under_jit_and_vmap_is_refit_on_the_host(name):
    calibration, scan, run = sensor(name)
    model, values = calibration.model, np.array([scan(1), scan(2, 0.1)])
    batch = jax.jit(jax.vmap(jbpe.refit, (None, 0)))(model, values)
    found = jax.jit(jax.vmap(jbpe.log_likelihood, (0, None, None)))(batch, 2.2, run(2.0))
    expected = [jbpe.log_likelihood(jbpe.refit(model, each), 2.2, run(2.0)) for each in values]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(jbpe.InputError, match="batch of models"):
        jbpe.log_likelihood(batch, 2.2, run(2.0))


def test_a_formula_combines_with_letters_and_cells():
    def chances(theta, a):
        p, ones = sine(theta, a)[:, None], np.array([text.count("1") for text in STRINGS])
        return p**ones * (1 - p) ** (6 - ones)

    scan = jbpe.CalibrationData(THETA, STRINGS, sensor("strings")[1](0))
    letters = jbpe.calibrate(scan, formula=chances, guess=[0.5, 0.3, 1])
    scan = jbpe.Readings(np.repeat(THETA, 40), sensor("clouds")[1](0))
    cells = jbpe.calibrate(scan, formula=lambda t, a: sine(t, a) * (3 + 4j), guess=[0.5, 0.3, 1])
    assert letters.readout.form.alphabet == "01"
    assert "counted in cells" in cells.notes[0]
    for found in (letters.formula, cells.formula):
        assert (abs(found.values - [0.5, 0.4, 1.2]) < 3 * found.errors).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: jbpe.log_likelihood(c, 2.0, [1, 2, 3]), "calibration.model"),
        (lambda c: jbpe.log_likelihood(c.model, [1.0, 2.0], [1, 2, 3]), "1 number"),
        (lambda c: jbpe.log_likelihood(c.model, 2.0, [1, 2]), r"shape \(3,\)"),
        (lambda c: jbpe.log_likelihood(c.model, np.nan, [1, 2, 3]), "finite"),
        (lambda c: jbpe.log_likelihood(c.model, 2.0, [1, 2, 3], errors=0.1), "leave out"),
        (lambda c: jbpe.refit(c.model, np.ones((24, 2))), r"shape \(24, 3\)"),
        (lambda c: jbpe.refit(c.model, -np.ones((24, 3))), "values"),
        (lambda c: jbpe.with_model(c, sensor("volts")[0].model), "must come from"),
        (
            lambda c: jbpe.log_likelihood(sensor("volts")[0].model, 2.0, [0.5], settings=[1]),
            "below 1",
        ),
        (lambda c: jbpe.calibrate(jbpe.Readings(THETA, THETA), drift="no"), "True or False"),
    ],
)
@pytest.mark.unannotated
def test_bad_input(call, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        call(sensor("qubit")[0])
