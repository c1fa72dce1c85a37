"""What the driver asks of each candidate, and which candidates a scan is offered."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from builders import task_of

import jbpe
from jbpe.calibration import driver, methods, offer
from jbpe.calibration.kernel import candidate as kernel
from jbpe.calibration.kernel.photons import fit_photons
from jbpe.calibration.lab_formula import understood
from jbpe.calibration.penalised import fit_penalised
from jbpe.calibration.readout.detection import Limits
from jbpe.calibration.referee import Verdict
from jbpe.calibration.smooth import formula as formulas
from jbpe.calibration.smooth import lattice
from jbpe.calibration.smooth.piecewise import ChosenPieces

pytestmark = pytest.mark.usefixtures("quick_search")
X = np.linspace(1, 3, 24)
PLANE = np.random.default_rng(1).random((90, 2))
close = np.testing.assert_allclose


def rails(size, high=np.inf):
    return Limits(np.full(size, -np.inf), np.full(size, high), np.zeros(size))


def two_settings_of_counts(rng):
    up = 0.5 + 0.4 * np.cos(np.outer(X, [1, 1.5]))
    counts = rng.multinomial(2000, np.dstack([up, 0.7 * (1 - up), 0.3 * (1 - up)]))
    counts[9, 1], counts[3, 1] = [2000, 0, 0], 0
    return jbpe.CalibrationData(X, ["a", "b", "c"], counts, ["x", "y"])


def test_a_refit_finds_each_good_points_counts_in_the_labs_table(rng):
    data = two_settings_of_counts(rng)
    fit = lattice.fit_lattice(task_of(data))
    _, source = fit.calibration.model.structure.sources
    good = np.delete(np.arange(24), [3, 9])
    assert data.counts.ravel()[source.rows].tolist() == data.counts[good, 1].ravel().tolist()
    assert source.point.tolist() == np.repeat(np.arange(22), 3).tolist()
    assert f"of setting y that disagree with their neighbours were left out: {X[9]:.8g}" in str(
        fit.calibration.notes
    )
    assert fit.calibration.details.string_totals is None
    assert not (fit.has_cells or fit.is_warped or fit.follows_formula or fit.allows_for_visits)
    assert fit.feels_drift(one_sweep=False) and fit.richness == 1
    is_bad = (fit.history.point == 9) & (fit.history.setting == 1)
    assert ((fit.history.weight == 0) == is_bad).all()


@pytest.mark.unannotated
def test_corrected_frequencies_become_counts_of_the_same_shots(rng, monkeypatch):
    data = two_settings_of_counts(rng)
    fit, tables = lattice.fit_lattice(task_of(data)), []
    monkeypatch.setattr(lattice.setting, "of_counts", lambda _, table, *__: tables.append(table))
    shift = np.array([0.05, -0.08, 0.0])
    fit.refitted(fit.values + shift)
    shares = (data.counts[:, 0] / 2000 + shift).clip(0)
    close(tables[0], 2000 * shares / shares.sum(axis=1, keepdims=True))
    assert not tables[1][3].any() and tables[1][9, 1] == 0


def test_values_are_in_the_order_of_time_and_a_refit_follows_them(rng):
    theta, labels = np.tile(X, 2), np.repeat(["x", "y"], 24)
    readings = rng.normal(np.c_[theta**2, np.sin(theta)], 0.02)
    data = jbpe.Readings(theta, readings, settings=labels, times=rng.permutation(48))
    for family in (lattice.fit_lattice, fit_penalised):
        fit = family(task_of(data))
        history, before = fit.history, fit.free.readout.densities[1]
        close(
            history.values[history.setting == 1],
            before.features(readings[24:])[np.argsort(data.stamps.seconds[24:])],
            atol=1e-9,
        )
        after = fit.refitted(fit.values + 7).free.readout.densities[1]
        close(np.median(after.mean - before.mean, axis=1), 7, atol=0.3)


@pytest.mark.parametrize("swing", [0.0, 0.4])
def test_cells_feel_a_drift_of_their_shares(rng, swing):
    theta = np.tile(X[::2], 150)
    up = 0.5 + 0.4 * np.cos(theta + swing * np.sin(np.arange(1800) / 150))
    clouds = rng.normal(np.outer(rng.random(1800) < up, [6.0, 2.0]))
    fit = lattice.fit_lattice(task_of(jbpe.Readings(theta, clouds)))
    assert fit.has_cells and fit.feels_drift(one_sweep=False) == bool(swing)
    assert type(fit.calibration.readout.densities[0]).__name__ == "Cells"
    assert type(fit.free.readout.densities[0]).__name__ == "Student"


@pytest.mark.unannotated
def test_a_lattice_has_what_any_of_its_settings_has(rng):
    fit = lattice.fit_lattice(task_of(jbpe.Readings(X, rng.normal(X, 0.02))))
    (plain,) = fit.settings
    other = plain._replace(chosen=SimpleNamespace(allowance=0.3, in_words="cells"))
    both = replace(fit, settings=[plain, other])
    assert both.has_cells and both.allowance == 0.3 and both.feels_drift(one_sweep=True)
    assert both.description == f"{fit.description} (at the first setting)"
    assert not both.is_warped
    plain.means.fit = plain.means.fit._replace(warp_cost=0.5)
    assert both.is_warped


def test_a_right_formula_is_judged_as_leaning_on_all_points_alike(rng):
    data = jbpe.Readings(X, rng.normal(2 + X**2, 0.02))
    written = understood(lambda t, a, b: a + b * t**2, [1, 2], None)
    fit = lattice.fit_lattice(task_of(data, written))
    assert fit.description == "the lab's formula" and fit.judged is fit.calibration
    close(fit.judged_leverages[0].values, 2 / 24)
    assert fit.calibration.model.structure.formula is not None


@pytest.fixture
def offered(monkeypatch):
    """The names of the fits that would be made."""

    def names(task, *, stated=False, strained=False, barely=(False, False), features=1):
        def fit_kernel(task):
            fit = object.__new__(Fit)
            vars(fit).update(name="behind" if task.limits else "kernel")
            return fit

        class Fit(kernel.GaussianProcess):
            is_strained, values = strained, np.zeros((1, features))
            is_barely_sampled = property(lambda self: barely[self.name == "behind"])

            def in_cells(self):
                return SimpleNamespace(name="cells")

        monkeypatch.setattr(kernel, "fit_kernel", fit_kernel)
        monkeypatch.setattr(offer, "fit_lattice", lambda _: SimpleNamespace(name="lattice"))
        return " ".join(x.name for x in offer.smooth_candidates(task, is_detector_stated=stated))

    return names


@pytest.mark.parametrize(
    ("points", "parameters", "parts", "found", "expected"),
    [
        (40, 1, 3, {}, "lattice"),
        (40, 1, 4, {}, "lattice kernel"),
        (40, 1, 21, {}, "lattice"),
        (12, 2, 1, {}, "kernel"),
        (11, 2, 1, {}, "lattice"),
        (40, 2, 1, {"strained": True}, "kernel lattice"),
        (20, 3, 30, {}, "kernel"),
        (19, 3, 1, {}, ""),
        (40, 3, 2, {"strained": True}, "kernel cells"),
        (40, 3, 9, {"strained": True, "features": 9}, "kernel"),
    ],
)
def test_the_offer_follows_the_scans_shape(
    rng, offered, points, parameters, parts, found, expected
):
    data = jbpe.Readings(rng.random((points, parameters)), rng.normal(size=(points, parts)))
    assert offered(task_of(data), **found) == expected


def test_what_the_kernel_cannot_take_goes_to_the_lattice(rng, offered):
    values, written = rng.normal(size=90), understood(lambda t, a: a[0] * t[:, 0], [1], None)
    assert offered(task_of(jbpe.Readings(PLANE, values), written)) == "lattice"
    assert offered(task_of(jbpe.Readings(PLANE @ [[1, 1], [0, 0.3]], values))) == "lattice"
    rare = np.where(np.arange(90) < 2, "x", "y")
    assert offered(task_of(jbpe.Readings(PLANE, values, settings=rare))) == "lattice"
    counts = jbpe.CalibrationData(PLANE, [0, 1], rng.integers(1, 9, (90, 2)))
    assert offered(task_of(counts)) == "kernel"
    strings = jbpe.CalibrationData(
        PLANE[:14], [f"{n:08b}" for n in range(256)], rng.multinomial(9, np.ones(256) / 256, 14)
    )
    assert offered(task_of(strings)) == "lattice"
    assert offered(task_of(strings, letters=False)) == "kernel"
    space = jbpe.Readings(rng.random((90, 3)), values, np.full(90, 0.1))
    assert offered(task_of(space), strained=True) == "kernel"


@pytest.mark.parametrize(
    ("parts", "found", "expected"),
    [
        (3, {}, "behind"),
        (4, {}, "kernel behind"),
        (4, {"stated": True}, "behind"),
        (4, {"barely": (True, False)}, "kernel"),
        (4, {"barely": (False, True)}, "kernel"),
    ],
)
def test_many_parts_are_also_fitted_without_their_detector(rng, offered, parts, found, expected):
    data = jbpe.Readings(PLANE, rng.normal(size=(90, parts)))
    assert offered(task_of(data, limits=rails(parts)), **found) == expected


@pytest.mark.parametrize("bend", [0.0, 0.3])
def test_a_formula_on_the_kernel_has_the_error_of_least_squares(rng, bend):
    design = np.c_[np.ones(90), PLANE[:, 0], PLANE[:, 1] ** 2]
    values = rng.normal(design @ [1, 2, -1] + bend * np.sin(4 * PLANE[:, 0]), 0.02)
    written = understood(lambda t, a, b, c: a + b * t[:, 0] + c * t[:, 1] ** 2, [0, 1, 1], None)
    task = task_of(jbpe.Readings(PLANE, values), written)
    fit = kernel.fit_kernel(task)
    calibration = fit.calibration
    surface = calibration.model.responses[0]
    gain = surface.features(np.ones((1, 1))) - surface.features(np.zeros((1, 1)))
    mean, _, error = surface(task.frame.to_unit(PLANE))
    assert calibration.formula.fits == fit.follows_formula == (not bend)
    if bend:
        assert ("free fit is used" in str(calibration.notes)) == (surface.formula is None)
        truth = surface.features((design @ [1, 2, -1] + bend * np.sin(4 * PLANE[:, 0]))[:, None])
        assert 0.2 < np.mean((mean - truth) ** 2 / error) < 3
        return
    best, (squares,), *_ = np.linalg.lstsq(design, values)
    covariance = squares / 90 * np.linalg.inv(design.T @ design)
    close(calibration.formula.values, best, atol=0.003)
    close(calibration.formula.covariance, covariance, rtol=0.25, atol=3e-6)
    close(mean, surface.features(design @ calibration.formula.values[:, None]), atol=0.01)
    expected = np.einsum("na,ab,nb->n", design, calibration.formula.covariance, design)
    close(np.median(error[:, 0] / expected), gain.item() ** 2, rtol=0.1)
    again = jbpe.refit(calibration.model, values + 0.1 * PLANE[:, 0]).responses[0]
    close(again(task.frame.to_unit(PLANE)).mean - mean, gain * 0.1 * PLANE[:, :1], atol=0.02)


def test_the_kernel_follows_a_signal_beyond_its_rail(rng):
    signal = PLANE @ [1.0, 0.5]
    readings = rng.normal(np.repeat(signal, 4), 0.05).clip(max=1.0)
    task = task_of(jbpe.Readings(np.repeat(PLANE, 4, axis=0), readings), limits=rails(1, 1.0))
    (fit,) = kernel.fit_kernel(task).fits
    unit = (fit.features(np.ones((1, 1))) - fit.features(np.zeros((1, 1)))).item()
    truth = fit.features(task.frame.to_theta(fit.points) @ [[1.0], [0.5]])[:, 0]
    close(np.median(abs(fit.curves.fitted.mean[0] - truth) / abs(unit)), 0, atol=0.012)
    _, noise, _ = fit.surface(fit.points)
    close(np.median(noise) ** 0.5 / abs(unit), 0.05, rtol=0.15)
    close(fit.shared * 4 / fit.noise, fit.curves.noise_factor.item() - 1, atol=1e-9)


def test_rows_are_grouped_by_visit_only_where_visits_have_repeats(rng):
    sweeps = np.tile(X[:4], 3)
    assert task_of(jbpe.Readings(sweeps, rng.normal(size=12))).group.tolist() == [0, 1, 2, 3] * 3
    twice = np.repeat(sweeps, 2)
    repeated = task_of(jbpe.Readings(twice, rng.normal(size=24)))
    assert repeated.group.tolist() == np.repeat(np.arange(12), 2).tolist()
    in_turn = task_of(jbpe.Readings(twice, rng.normal(size=24), settings=["x", "y"] * 12))
    assert in_turn.group.max() == 3
    for shots, groups in ((1, 4), (2, 12)):
        counts = jbpe.CalibrationData(sweeps, [0, 1], rng.multinomial(shots, [0.5, 0.5], 12))
        assert task_of(counts).group.max() == groups - 1
    parts = [(np.array([0, 2]), np.ones((2, 1))), (np.array([1]), np.full((1, 2), 3.0))]
    close(repeated.gathered(parts)[:4], [[1, 0], [3, 3], [1, 0], [np.nan, np.nan]])


def test_a_calibration_that_loses_to_the_plain_fit_says_so(rng, monkeypatch):
    data = jbpe.Readings(X, rng.normal(X, 0.01))
    assert not jbpe.calibrate(data).details.loses_to_plain_fit
    monkeypatch.setattr(Verdict, "beats", lambda *_: True)
    assert jbpe.calibrate(data, clip=(0, None)).details.loses_to_plain_fit


@pytest.mark.unannotated
def test_regions_that_cover_too_little_are_widened_by_the_root_of_the_factor(smooth, monkeypatch):
    monkeypatch.setattr(driver, "with_widening", lambda calibration, _: calibration)
    score, widening = SimpleNamespace(covered=np.arange(5) < 3), SimpleNamespace(factor=6.25)
    verdict = SimpleNamespace(covers_too_little=True, score=score, widening=widening)
    note = driver._covering(smooth, verdict).notes[-1]
    assert "only 60%" in note and "2.5 times" in note


@pytest.mark.parametrize("is_declared", [True, False])
def test_photons_are_scaled_to_their_exposure_and_come_first_if_it_is_stated(rng, is_declared):
    seconds = rng.uniform(2, 6, 90) if is_declared else np.ones(90)
    rate = 30 + 50 * PLANE[:, 0] + 20 * PLANE[:, 1]
    stated = {"exposure": seconds} if is_declared else {}
    fit = fit_photons(task_of(jbpe.Readings(PLANE, rng.poisson(rate * seconds), **stated)))
    (setting,) = fit.settings
    assert fit.description.endswith("; Poisson noise") and not fit.is_strained
    assert (fit.richness, fit.allowance > 0) == ((-1, True) if is_declared else (3, False))
    order = np.lexsort(PLANE.T[::-1]), np.lexsort(setting.fit.points.T[::-1])
    counted = setting.fit.curves.fitted.mean[0] * setting.fit.effective_shots
    close(counted[order[1]], (rate * seconds)[order[0]], rtol=0.2)
    assert setting.observed.can_show_outliers(setting.rows)
    assert not setting.observed.can_show_outliers(setting.rows._replace(weight=np.full(90, 0.05)))


def test_the_kernel_finds_a_signal_below_a_floor_and_follows_a_shift(rng):
    theta = np.repeat(PLANE, 4, axis=0)
    readings = rng.normal(theta @ [1.0, 0.5], 0.05).clip(0.5)
    floor = Limits(np.array([0.5]), np.array([np.inf]), np.zeros(1))
    fit = kernel.fit_kernel(task_of(jbpe.Readings(theta, readings), limits=floor))
    (setting,), (before,) = fit.settings, fit.fits
    _, is_free = setting.observed._off_rails(setting.rows, setting.basis)
    assert (is_free == (setting.observed.parts > 0.5)).all()
    assert np.ptp(before.noise) > 1e-9
    close(np.median(before.noise) ** 0.5, 0.05 * before.features.weights[0].item(), rtol=0.15)
    (after,) = fit.refitted(fit.values + 2).fits
    close(np.median(after.curves.fitted.mean - before.curves.fitted.mean), 2, atol=0.1)
    assert "behind the detector" in fit.description and fit.allowance > 0


def test_the_first_curves_behind_a_rail_weigh_the_free_readings_by_their_errors(rng):
    theta, errors = np.repeat(PLANE, 3, axis=0), np.tile([0.02, 0.04, 0.08], 90)
    readings = rng.normal(theta @ [1.0, 0.5], errors).clip(max=1.0)
    fit = kernel.fit_kernel(task_of(jbpe.Readings(theta, readings, errors), limits=rails(1, 1.0)))
    (setting,) = fit.settings
    rows = setting.rows
    first, is_free = setting.observed._off_rails(rows, setting.basis)
    weight = rows.weight * (is_free[:, 0] + 1e-4)
    means = np.bincount(rows.group, weight * rows.values[:, 0]) / np.bincount(rows.group, weight)
    close(first.values[0], means)


def test_a_parameter_that_copies_others_is_found_far_from_zero(rng):
    points = np.c_[PLANE, PLANE @ [1, -2]] * [1, 10, 0.1] + np.array([5, -300, 40])
    with pytest.raises(jbpe.InputError, match="theta3 only copies theta1, theta2"):
        kernel.require_independent(jbpe.Readings(points, rng.normal(size=90)))
    points[:, 2] += rng.normal(0, 0.002, 90)
    kernel.require_independent(jbpe.Readings(points, rng.normal(size=90)))


@pytest.mark.parametrize(
    ("stated", "is_plain"), [({}, True), ({"step": 0.001}, False), ({"clip": (None, 9.0)}, False)]
)
def test_a_stated_detector_is_always_used_and_named(rng, stated, is_plain):
    found = jbpe.calibrate(jbpe.Readings(X, rng.normal(X, 0.02).round(3)), **stated)
    assert found.description.startswith("a straight line") == is_plain
    assert ("the fit allows for that" in str(found.notes)) != is_plain


@pytest.mark.parametrize("known", [{}, {"formula": lambda t, a: a[0] * t, "guess": [1]}])
def test_the_winner_is_widened_unless_a_formula_is_given(rng, monkeypatch, known):
    widened = []
    monkeypatch.setattr(driver, "_covering", lambda fit, verdict: widened.append(verdict) or fit)
    found = jbpe.calibrate(jbpe.Readings(X, rng.normal(X, 0.02)), **known)
    assert [each.candidate.description for each in widened] == [found.description] * (not known)


def test_a_shared_error_of_theta_adds_its_variance(rng):
    theta = np.linspace(1, 3, 300)
    found = jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, 0.001), shared_theta_error=0.05))
    close(jbpe.estimate(found, readings=[2.0]).std, 0.05, rtol=0.05)
    reference = jbpe.Readings(X[::4], rng.normal(X[::4], 0.001), shared_theta_error=0.12)
    close(jbpe.estimate(jbpe.recalibrate(found, reference), readings=[2.0]).std, 0.13, rtol=0.05)


def test_a_right_formula_has_the_values_and_errors_of_least_squares(rng):
    design = np.c_[np.ones(24), np.sin(2 * X), np.cos(2 * X)]
    values = rng.normal(design @ [1, 2, 0.5], 0.01)
    written = understood(
        lambda t, a, b, c: a + b * np.sin(2 * t) + c * np.cos(2 * t), [1, 1, 1], None
    )
    fitted = lattice.fit_lattice(task_of(jbpe.Readings(X, values), written)).calibration.formula
    best, (squares,), *_ = np.linalg.lstsq(design, values)
    close(fitted.values, best, atol=1e-3)
    close(fitted.errors**2, np.diag(np.linalg.inv(design.T @ design)) * squares / 21, rtol=0.25)


def test_a_wrong_formula_is_not_what_the_referee_judges(rng):
    written = understood(lambda t, a, b: a + b * t, [1, 2], None)
    fit = lattice.fit_lattice(task_of(jbpe.Readings(X, rng.normal(X**3, 0.02)), written))
    assert not (fit.follows_formula or fit.calibration.formula.fits) and fit.judged is fit.free


def test_errors_of_theta_are_imputed_from_a_pilot_without_drift(rng, monkeypatch):
    drifts = []
    monkeypatch.setattr(
        driver,
        "with_slow_noise",
        lambda task, fit: drifts.append(task.options.drift) or (fit, fit.calibration),
    )
    jbpe.calibrate(jbpe.Readings(X, rng.normal(X, 0.02), theta_errors=0.01))
    assert drifts == [False, True]


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("points", "may_be_plain", "least"), [(4, True, 5), (5, True, 20), (4, False, 20)]
)
def test_too_few_points_are_told_how_many_would_do(rng, points, may_be_plain, least):
    task = task_of(jbpe.Readings(rng.random((points, 3)), rng.normal(size=points)))
    assert f"at least {least} points" in str(
        driver._too_few_points(task, may_be_plain=may_be_plain)
    )


@pytest.mark.unannotated
@pytest.mark.parametrize("is_better", [True, False])
def test_a_warped_winner_that_covers_too_little_must_beat_the_fit_without_warps(
    monkeypatch, is_better
):
    def verdict(candidate, visits=None):
        return SimpleNamespace(candidate=candidate, visits=visits)

    monkeypatch.setattr(driver, "judge", lambda candidates: [*map(verdict, candidates)])
    monkeypatch.setattr(driver, "Verdict", verdict)
    monkeypatch.setattr(driver, "_unwarped", lambda _: "unwarped")
    winners = {"warped", "unwarped"} if is_better else {"warped"}
    monkeypatch.setattr(
        driver, "choose", lambda each: next(v for v in each if v.candidate in winners)
    )
    chosen, verdicts = driver._refereed(None, ["smooth", "warped"], "plain", may_be_plain=True)
    assert chosen == verdicts[0].candidate == ("unwarped" if is_better else "warped")
    assert len(verdicts) == 4


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("drift", "jitter", "shots", "is_widened"),
    [
        (None, None, 4, True),
        ("drift", None, 1, True),
        ("drift", None, 2, False),
        (None, "j", 1, False),
    ],
)
def test_slow_noise_that_a_visit_shares_explains_its_misses(
    smooth, monkeypatch, drift, jitter, shots, is_widened
):
    def verdict(shots):
        widening, candidate = SimpleNamespace(shots=shots), "smooth"
        return SimpleNamespace(widening=widening, candidate=candidate, summary=dict)

    verdicts, widened = [verdict(shots), verdict(3 - shots)], []
    chosen = SimpleNamespace(description="", task=SimpleNamespace(limits=None))
    slow = replace(smooth, drift=drift, jitter=jitter)
    monkeypatch.setattr(driver, "smooth_candidates", lambda *_, **__: [])
    monkeypatch.setattr(driver, "_refereed", lambda *_, **__: (chosen, verdicts))
    monkeypatch.setattr(driver, "silence", lambda _: [])
    monkeypatch.setattr(driver, "with_slow_noise", lambda *_: (chosen, slow))
    monkeypatch.setattr(driver, "_covering", lambda fit, verdict: widened.append(verdict) or fit)
    driver.fit(jbpe.Readings(X, X), (0.0,), 0, False, detector=False)
    assert widened == verdicts[: 1 * is_widened]


@pytest.mark.unannotated
def test_plain_readings_on_a_grid_are_widened_and_strings_are_not(rng, monkeypatch):
    monkeypatch.setattr(driver, "with_widening", lambda calibration, _: calibration)
    score, widening = SimpleNamespace(covered=np.arange(5) < 3), SimpleNamespace(factor=4.0)
    verdict = SimpleNamespace(covers_too_little=True, score=score, widening=widening)
    plain = lattice.fit_lattice(task_of(jbpe.Readings(X, rng.normal(X, 0.02)))).calibration
    assert "2 times as wide" in driver._covering(plain, verdict).notes[-1]
    form = replace(plain.readout.form, alphabet="01")
    strings = replace(plain, readout=replace(plain.readout, form=form))
    assert driver._covering(strings, verdict) is strings


def test_calibrate_passes_on_names_times_and_a_period_of_one_parameter(rng):
    theta = np.indices((8, 3)).reshape(2, -1).T * [1.0, 0.5]
    times = rng.permutation(24) + 100.0
    scan = jbpe.CalibrationData(theta, [0, 1], rng.integers(1, 9, (24, 2)), times=times)
    found = jbpe.calibrate(scan, "histogram", period=(4, None), name=("a", "b"))
    assert found.theta[:, 0].max() < 4 and found.name == ("a", "b")
    assert found.details.last_time == 123
    for data, cause in (
        (
            jbpe.CalibrationData(rng.random((9, 3)), [0, 1], np.ones((9, 2))),
            "one or two parameters",
        ),
        (jbpe.Readings(X, X, theta_errors=0.1), "cannot allow for errors"),
    ):
        with pytest.raises(jbpe.InputError, match=cause):
            jbpe.calibrate(data, "histogram")
    with pytest.raises(jbpe.InputError, match="no option 'size'; it takes pseudocount"):
        methods.find_method("histogram", ["size"])


@pytest.mark.parametrize(
    ("spacing", "gap", "is_ruled_out"), [(0.1, 0.7, True), (0.1, 0.5, False), (0.3, 0.9, False)]
)
def test_a_gap_in_a_period_must_be_wide_beside_both_the_period_and_the_spacing(
    spacing, gap, is_ruled_out
):
    exact = jbpe.from_likelihood(np.arange(60) / 10, [0, 1], np.full((60, 2), 0.5), period=6)
    points = np.arange(0, 6 - gap + 1e-9, spacing)
    assert bool(methods._within_scan(exact, jbpe.Readings(points, points)).notes) == is_ruled_out


@pytest.mark.parametrize(("factor", "is_anew"), [(0.9, True), (1.1, False)])
def test_noise_is_learned_anew_about_a_formula_that_is_far_closer_than_the_free_fit(
    rng, monkeypatch, factor, is_anew
):
    monkeypatch.setattr(
        "jbpe.calibration.smooth.student_fit.tails_about_curves", lambda *_: (200.0, 1.0)
    )
    design, errors = np.c_[np.ones(24), X, X**2, X**3], np.resize([0.01, 0.04], 24)
    data = jbpe.Readings(X, rng.normal(design @ [1, 2, -1, 0.5], errors), errors)
    written = understood(lambda t, a: jnp.polyval(a[::-1], t), np.ones(4), None)
    task = task_of(data, written)
    fit = lattice.fit_lattice(task)
    first, (free,) = replace(fit).formula, [each.means for each in fit.settings]
    best = np.polyfit(X, data.values, 3, w=1 / errors)[::-1]
    close(first.solution.values, best, rtol=0.02)
    misfit, fitted = np.mean(first.solution.residuals**2), []
    monkeypatch.setattr(formulas, "FAR_CLOSER", misfit / factor)
    of_values = free.of_values
    monkeypatch.setattr(
        free, "of_values", lambda *given: fitted.append(given[1]) or of_values(*given)
    )
    again = fit.formula
    assert len(fitted) == is_anew
    if is_anew:
        curve = free.features(design @ first.solution.values[:, None])
        close(fitted[0], (free.values - curve) * np.sqrt((24 - 2) / (24 - 4)), atol=1e-9)
        close(again.scans[0].values, free.values.T, atol=0.02)


@pytest.mark.unannotated
def test_the_referee_judges_the_smooth_curves_behind_any_pieces(rng):
    fit = lattice.fit_lattice(task_of(jbpe.Readings(X, rng.normal(X, 0.02))))
    (plain,) = fit.settings
    pieces = plain._replace(means=ChosenPieces(plain.means))
    both = replace(fit, settings=[plain, pieces])
    assert [each.means for each in both._without_pieces.settings] == [plain.means] * 2
    cut = replace(fit, settings=[pieces])
    close(cut.judged.readout.densities[0].mean, fit.free.readout.densities[0].mean)
    close(cut.judged_leverages[0].values, fit.leverages[0].values)


@pytest.mark.unannotated
def test_corrected_visits_count_by_their_shots_and_an_outcome_that_vanishes_keeps_its_counts(
    monkeypatch,
):
    data = jbpe.CalibrationData(
        [0, 1, 0, 1], list("abc"), [[5, 4, 1], [2, 6, 2], [10, 19, 1], [1, 8, 1]]
    )
    monkeypatch.setattr(lattice.setting, "of_counts", lambda _, table, *__: table)
    values = np.array([[0.6, 0.4, -0.1], [-0.2, 0.8, -0.1], [0.2, 0.8, -0.1], [0.1, 0.9, -0.1]])
    task = task_of(data)
    (table,) = lattice.Lattice(task, task, [])._of_frequencies(data, values)
    close(table, [np.array([12, 28, 2]) * 40 / 42, np.array([0, 17, 3]) * 20 / 20])


def test_a_place_of_two_parameters_is_one_point_and_shares_sum_to_one(rng):
    theta = np.indices((3, 2)).reshape(2, -1).T
    counts = jbpe.CalibrationData(theta, [0, 1], rng.integers(1, 9, (6, 2, 2)), ["x", "y"])
    task, place = task_of(counts), np.array([[0.5, 1.0]])
    assert np.flatnonzero(task.is_among(place)).tolist() == [3]
    assert set(lattice._source_of_counts(counts, task.frame, 0, place).rows // 4) == {0, 1, 2, 4, 5}
    rows = np.flatnonzero(task.history.setting == 1)
    assert task.places(rows, np.arange(6), np.ones(6))[1].tolist() == [1, 3, 5, 7, 9, 11]
    readings, weight = task_of(jbpe.Readings(X[:3], X[:3])), np.array([1.0, 3, 5])
    close(readings.places(np.arange(3), np.array([0, 0, 1]), weight)[3], [0.25, 0.75, 1])


def test_a_formula_must_give_probabilities_or_readings_of_the_scans_kind():
    counts = jbpe.CalibrationData(X, [0, 1, 2], np.ones((24, 3)))
    assert task_of(counts, understood(lambda t, a: a * np.ones((24, 1)), [0.2, 0.3, 0.5], None)).lab
    assert task_of(jbpe.Readings(X, X), understood(lambda t, a: a * t[:, None], [1], None)).lab
    for data, formula, cause in (
        (counts, lambda t, a: a * np.ones((24, 3)), "sum to 1"),
        (jbpe.Readings(X, X), lambda t, a: 1j * a * t, "must be complex"),
    ):
        with pytest.raises(jbpe.InputError, match=cause):
            _ = task_of(data, understood(formula, [0.3], None)).lab
