"""From a scan's readings to its features, and to its detector's rails and codes."""

import numpy as np
import pytest
from builders import identity_features
from scipy import special, stats

import jbpe
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.options import Options
from jbpe.calibration.readout import cells, detection, learning
from jbpe.calibration.readout.detection import Limits
from jbpe.calibration.readout.sample import count_levels, reading_bounds, row_errors
from jbpe.model.detector import NO_RAIL
from jbpe.model.features import Expansion
from jbpe.model.regression import UNKNOWN, Problem

pytestmark = pytest.mark.usefixtures("quick_search")
X, NAN = np.linspace(0, 1, 30), np.nan
close = np.testing.assert_allclose


def test_a_sample_knows_its_visits_and_what_a_selection_leaves_of_them(sample_of):
    x = np.array([0, 0, 0, 1, 1, 0.5, 0, 0])
    sample = sample_of(x, np.arange(8.0), np.arange(1.0, 9))
    assert sample.parts[:, 0].tolist() == [0, 1, 2, 6, 7, 5, 3, 4]
    assert sample.visit.tolist() == [0, 0, 0, 1, 1, 2, 3, 3]
    close(sample.rows.stated[:, 0], (sample.parts[:, 0] + 1) ** 2 / 4.5**2)
    close(sample.means(sample.parts), [[3.2, 5, 3.5]])
    some = sample.select(np.array([0, 1, 4, 6]))
    assert (some.points[:, 0].tolist(), some.point.tolist()) == ([0, 1], [0, 0, 0, 1])
    close(some.other_shots_in_visit, [2, 0])


@pytest.mark.parametrize(
    ("row", "levels"),
    [([0, 2, 1, 0], 3), ([0, 1, 1], 0), ([0, 8, 1, 0], 0), ([0, -1, 1, 0], 0), ([0, 0.5, 1, 0], 0)],
)
def test_four_small_whole_numbers_are_letters(row, levels):
    assert count_levels(np.array([row], float)) == levels


def test_a_readings_error_is_the_rms_of_its_parts_and_never_zero():
    close(row_errors(np.array([[1.0, 7], [0, 0], [2, 2]])), [5, 2, 2])


def test_a_large_scans_bounds_ignore_a_glitch_and_a_quiet_part_borrows_its_margin():
    parts = np.linspace(0, 1, 5001)[:, None] * [1, 0.1, 3]
    parts[-1, 0] = 1e9
    close(reading_bounds(parts), [[-0.997, -0.9979, -2.991], [1.997, 1.0979, 5.991]])


@pytest.mark.parametrize(
    ("readings", "signal", "serves"), [(400, 11.9, True), (399, 1, False), (400, 12.1, False)]
)
def test_cells_need_many_readings_and_a_weak_signal(readings, signal, serves):
    mean = np.array([[0, 3.0 * signal], [0, 1]])
    assert cells.may_serve(readings, mean, np.array([[8.0, 10], [1, 1]])) == serves


def test_few_distinct_readings_are_their_own_cells_and_many_are_clustered(rng, sample_of):
    corners = np.array([[0.0, 0], [0, 9], [9, 0]])
    which = rng.integers(0, 3, 240)
    close(cells.choose_centres(corners[which], 0)[0], corners)
    assert len(cells.choose_centres(rng.normal(corners[which]), 0)[0]) == 240 // 40
    z = rng.normal(size=(400, 1))
    levels = stats.norm.cdf(np.linspace(-cells.OUTERMOST, cells.OUTERMOST, 10))
    close((cells.choose_centres(z, 0)[0] > z.T).mean(axis=1), levels, atol=0.004)
    tally = cells.count_cells(
        sample_of(np.repeat([0, 1], 120), corners[which]), corners[which], corners
    )
    close(tally.counts.T, [np.bincount(half) for half in np.split(which, 2)])


@pytest.mark.parametrize(
    ("parts", "rows"),
    [(5, 60_000), (40, 30_000_000 // 860), (1000, 30_000_000 // 2200), (5000, 3000), (10**6, 100)],
)
def test_features_are_learned_from_as_many_rows_as_fit_in_memory(parts, rows):
    assert learning._affordable_rows(parts) == rows


def offered(parts):
    """Each dictionary's levels, pooling, shares and number of products."""
    return [
        (each.levels, each.pooling, each.shares, 0 if each.pairs is None else each.pairs.shape[1])
        for each in learning._dictionaries(parts)
    ]


def test_the_dictionaries_on_offer_follow_the_kind_of_reading(rng):
    own = (0, 1, False, 0)
    assert offered(rng.random((9, 1))) == offered(rng.normal(size=(9, 3))) == [own]
    assert offered(rng.random((9, 2))) == [own, (0, 1, True, 0)]
    assert offered(rng.normal(size=(9, 5))) == [own, (0, 1, False, 5 + 4), (0, 1, False, 15)]
    assert offered(rng.integers(0, 2, (9, 5))) == [own, (2, 1, False, 4), (2, 1, False, 10)]
    letters = [own, (3, 1, False, 0), (3, 1, False, 4 * 4), (3, 1, False, 4 * 10)]
    assert offered(rng.integers(0, 3, (9, 5))) == letters
    pooled = [own, (0, 4, False, 0), (0, 16, False, 0), (0, 1, True, 0), (0, 16, True, 0)]
    assert offered(rng.random((9, 800))) == [*pooled, (0, 1, False, 800)]


def test_a_dictionary_is_scaled_by_the_noise_between_neighbouring_rows(rng, sample_of):
    x = np.linspace(0, 1, 2000)
    parts = np.c_[rng.normal(3 + x, 0.2), np.full(2000, 7.0), rng.normal(0, 5, 2000)]
    parts[1000, 2] = 1e6
    scaled, centre, noise = learning._standardised(sample_of(x, parts), Expansion())
    close(noise[:2], [0.2, np.inf], rtol=0.04)
    close(scaled[:, 0] * noise[0] + centre[0], parts[:, 0])
    low, high = np.quantile(parts[:, 2], [0.05, 0.95])
    close(scaled[1000, 2] * noise[2] + centre[2], high + 8 * (high - low))


def test_the_targets_are_orthonormal_over_the_rows_and_follow_the_values(rng, sample_of):
    x = np.repeat(X, rng.integers(1, 5, 30))
    sample = sample_of(x, rng.normal(np.cos(2 * np.pi * x), 0.05))
    series = learning._series(sample, sample.parts)
    close(series.T @ series, np.eye(series.shape[1]), atol=1e-6)
    close(series.sum(axis=0), 0, atol=1e-6)
    assert np.std(sample.parts - series @ series.T @ sample.parts) < 0.055


@pytest.mark.parametrize("size", [6, 80])
def test_the_scans_own_features_are_those_of_ridge_fits_without_each_row(
    rng, sample_of, monkeypatch, size
):
    x = np.repeat(X, 2)
    sample = sample_of(x, rng.normal(np.outer(x, rng.normal(0, 4, size)), 0.7))
    target = (x - 0.5)[:, None] / np.linalg.norm(x - 0.5)
    monkeypatch.setattr(learning, "RIDGES", np.array([0.5]))
    monkeypatch.setattr(learning, "_series", lambda *_: target)
    learned = learning._regress(sample, Expansion())

    design = np.c_[np.ones(60), learning._standardised(sample, Expansion())[0]]
    penalty = np.diag(np.r_[0, np.full(size, 0.5 * max(60, size))])

    def predicted(kept):
        gram = design[kept].T @ design[kept] + penalty
        return design @ np.linalg.solve(gram, design[kept].T @ target[kept, 0])

    rows = np.arange(60)
    later = learned.features(sample.parts)[:, 0]
    gain = later.std() / predicted(rows).std() * np.sign(later @ target)
    close(later, gain * predicted(rows))
    close(learned.values[:, 0], gain * [predicted(rows != row)[row] for row in rows])
    hat = design @ np.linalg.solve(design.T @ design + penalty, design.T)
    own, of_visit = np.diag(hat), np.repeat(hat.reshape(30, 2, 30, 2).sum((1, 3)).diagonal() / 2, 2)
    shared = ((of_visit - own) / (1 - own)).reshape(30, 2).mean(axis=1)
    close(learned.leverage.values, shared.clip(0))


@pytest.mark.parametrize(("correlation", "kept"), [(0.29, 0), (0.31, 1)])
def test_a_mix_of_targets_counts_only_if_chance_could_not_predict_it(rng, correlation, kept):
    """Of four targets in 400 rows, chance reaches (2 √4 + 2) / √400."""
    targets, other = np.split(np.linalg.qr(rng.normal(size=(400, 8)))[0], 2, axis=1)
    each = np.array([correlation, 0.1, 0.05, 0])
    predicted = 3 * (each * targets + np.sqrt(1 - each**2) * other)
    assert learning._predictable(targets, predicted)[0].shape[1] == kept


def test_features_have_white_noise_and_come_strongest_first(rng, sample_of):
    x = np.repeat(X, 40)
    noise = rng.normal(size=(1200, 2)) @ [[0.3, 0.1], [0, 0.02]]
    parts = np.c_[9 + x, -2 * x] + noise
    parts = np.c_[parts, parts.sum(axis=1)]  # a part that adds nothing
    learned = learning.learn_features(sample_of(x, parts), only_linear=True)
    matrix = learned.features.weights[0]
    close(np.cov((np.c_[noise, noise.sum(axis=1)] @ matrix).T), np.eye(2), atol=0.02)
    close(learned.values, learned.features(parts), atol=1e-9)
    assert learned.values[:, 0].std() > 10 > 1.05 > learned.values[:, 1].std()
    assert (matrix.max(axis=0) == abs(matrix).max(axis=0)).all()


@pytest.mark.parametrize("of_visit", [0.0, 0.3])
def test_a_dictionarys_score_is_the_log_posterior_of_left_out_readings(rng, sample_of, of_visit):
    x = np.repeat(X, 3)
    sample = sample_of(x, rng.normal(np.c_[4 * x, np.sin(3 * x)], [0.3, 0.1]))
    values, features = sample.parts, identity_features(2)
    leverage = Leverage(sample.points, np.full(30, of_visit))
    found = learning._held_out_score(sample, learning.Learned(features, values, leverage))

    problem = Problem(sample.points, sample.means(values), sample.shots, UNKNOWN)
    curves = fit_curves(problem, sample.wraps, sample.options, shared=True)[1]
    fitted, row_leverage = (np.repeat(x.T, 3, 0) for x in (curves.fitted.mean, curves.leverage / 3))
    residual = (values - fitted) / (1 - row_leverage)
    residual += of_visit / (1 - of_visit) * np.repeat(curves.residuals.T, 3, axis=0)
    variance = np.minimum(residual**2, np.quantile(residual**2, 0.99, axis=0)).mean(axis=0)
    noise = stats.multivariate_t(shape=np.diag(variance), df=learning.JUDGED_NU)
    path = curves.mean(np.linspace(0, 1, 513)[:, None]).T
    log = np.c_[noise.logpdf(residual), noise.logpdf((fitted + residual)[:, None] - path)]
    close(found, special.log_softmax(log, axis=1)[:, 0] + np.log(514))


def test_readings_that_say_nothing_keep_their_loudest_part(rng, sample_of):
    parts = rng.normal(size=(30, 5)) * [1, 1, 9, 1, 1]
    learned = learning.learn_features(sample_of(X, parts), only_linear=True)
    assert np.flatnonzero(learned.features.weights[0]).tolist() == [2]


def test_a_detector_names_parts_that_are_alike_together():
    limits = Limits(*np.array([[0, NAN, 0, NAN], [1.5, NAN, 1.5, NAN], [NAN, 0.25, NAN, 0]]))
    assert limits.in_words() == (
        "the readings clip at 0 and 1.5 in parts 1, 3; "
        "the readings are rounded to steps of 0.25 in part 2"
    )
    assert limits.any and not Limits(*np.array([[NAN], [np.inf], [0]])).any


@pytest.mark.parametrize(
    ("low", "high", "values", "has_rail"),
    [(0, NAN, 3, False), (0, NAN, 3.5, True), (1, NAN, 3, True), (NAN, 9, 3, True)],
)
def test_counts_that_stop_at_zero_have_met_no_rail(low, high, values, has_rail):
    limits = Limits(*np.array([[low, NAN], [high, NAN], [1, 1]]))
    assert detection._has_rail(limits, np.array([[2.0, values]])) == has_rail


@pytest.mark.parametrize(
    ("counts", "blurred", "piles_up"),
    [
        ([15, 8, 9, 10, 99], False, True),  # two Poisson σ above the next three
        ([14, 8, 9, 10, 0], False, False),
        ([11, 8, 9, 10, 0], True, True),
        ([10, 8, 9, 10, 0], True, False),
        ([11, 12, 12, 12, 0], True, False),
        ([2, 0, 0, 0, 0], False, False),
    ],
)
def test_a_rail_holds_more_readings_than_the_values_beside_it(counts, blurred, piles_up):
    assert detection._piles_up(np.array(counts), blurred) == piles_up


@pytest.mark.parametrize(
    ("detector", "expected"),
    [
        (lambda x: x.clip(1, 9), [1, 9, NAN]),
        (lambda x: np.where(x > 9, 50, x), [NAN, NAN, NAN]),  # a logger's mark is no rail
        (lambda x: np.round(x / 0.4) * 0.4, [NAN, NAN, 0.4]),
        (lambda x: np.round(x / 0.1) * 0.1, [NAN, NAN, NAN]),  # too fine to matter by itself
        (lambda x: (np.round(x / 0.1) * 0.1).clip(max=8.03), [NAN, 8.03, 0.1]),
        (lambda x: 1.0 * (x > 5), [NAN, NAN, NAN]),
    ],
)
def test_the_rails_and_the_step_of_one_part(rng, detector, expected):
    close(detection._of_part(detector(rng.normal(np.linspace(0, 10, 600), 0.2))), expected)


def test_whole_numbers_clip_at_zero_unless_they_are_poissons(rng):
    rate = np.linspace(0, 3, 600)
    assert np.isnan(detection._of_part(1.0 * rng.poisson(rate))).all()
    assert detection._of_part(np.rint(rng.normal(10 * rate - 9, 0.8)).clip(0))[0] == 0


def test_a_printed_step_is_found_from_codes_that_are_not_all_there():
    codes = np.array([-7.3, 0, 1, 2, 5, 6, 11, 12, 19.4])  # the two ends are rails
    assert detection._step((codes / 3).round(2), repeated=True) == pytest.approx(1 / 3)
    codes[4] += 0.15
    assert detection._step(codes / 3, repeated=True) == 0


def test_a_detector_is_taken_into_the_units_of_each_parts_noise():
    parts = np.c_[[1.0, 2, 4, 7, 9], np.full(5, 3.0), [0.5, 0.1, 0.9, 0.3, 0.3]]
    limits = Limits(*np.array([[1, NAN, NAN], [NAN, NAN, 0.9], [1, NAN, 0.01]]))
    features, found = detection.in_features(parts, limits, np.array([0.1, 1.0, 0.2]))
    close(features(parts), (parts[:, [0, 2]] - [4, 0.3]) / [0.25, 0.2])  # a quarter of a step
    close([found.low, found.high], [[-12, -NO_RAIL], [NO_RAIL, 3]])
    close([found.step, found.origin], [[4, 0], [0, 1]])


def test_a_long_scan_is_searched_in_bursts_from_end_to_end():
    assert detection._bursts(300, 2).tolist() == list(range(300))
    bursts = detection._bursts(10**6, 4).reshape(-1, detection.BURST)
    assert (bursts.size, bursts[0, 0], bursts[-1, -1]) == (50_000, 0, 10**6 - 1)
    assert (np.diff(bursts) == 1).all()


def test_a_rail_of_many_parts_is_learned_as_their_response(rng):
    values = rng.normal(np.outer(X, np.linspace(0, 1, 40)), 0.02)

    def found(values):
        return detection.detector_of(jbpe.Readings(X, values), Options(), None, None)

    assert found(values.clip(max=0.7)).notes[0].startswith("some parts clip at 0.7,")
    assert found(values) == found(values[:, :5].round(1)) == detection.Detection()
    assert found(values[:, -5:].clip(max=0.7)).limits.high.tolist() == [0.7] * 5


def test_a_stated_rail_is_checked_for_each_part():
    data = jbpe.Readings([0, 1, 2], [[0.0, 5], [1, 6], [2, 9]])
    limits = detection.detector_of(data, Options(), [(None, 2), (5, None)], [0, 1]).limits
    close(limits, [[-np.inf, 5], [2, np.inf], [0, 1]])
    with pytest.raises(
        jbpe.InputError, match="of part 2 run from 5 to 9, so they do not clip at 6"
    ):
        detection.detector_of(data, Options(), [(None, 2), (6, None)], None)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"step": 0.25}, [-np.inf, np.nan, 0.25]),
        ({"step": [0.25]}, [-np.inf, np.nan, 0.25]),
        ({"clip": (None, 9.0)}, [-np.inf, 9, np.nan]),
    ],
)
def test_what_the_lab_states_of_its_detector_holds_even_if_none_is_sought(rng, stated, expected):
    values = np.rint(4 * rng.normal(np.outer(np.linspace(0, 1, 99), [1, 2]), 2).clip(max=8.9)) / 4
    data, options = jbpe.Readings(np.arange(99), values), Options(detector=False)
    assert detection.detector_of(data, options, None, None).limits is None
    limits = detection.detector_of(data, options, stated.get("clip"), stated.get("step")).limits
    known = np.isfinite(expected)
    close(np.transpose(limits)[:, known], [np.array(expected)[known]] * 2)


def test_one_rounded_part_is_a_detector():
    none = np.full(2, np.nan)
    assert detection.Limits(none, none, np.array([0, 0.5])).any
    assert not detection.Limits(none, none, np.zeros(2)).any


@pytest.mark.parametrize("rate", [0.3, 3.0])
def test_counts_have_neither_a_rail_nor_a_step(rng, rate):
    low, _, step = detection._of_part(1.0 * rng.poisson(rate, 3000))
    assert np.isnan([low, step]).all()


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("gain", "leverage", "winner"), [(0.005, 0.1, 0), (0.02, 0.1, 1), (0.5, 0.8, 0)]
)
def test_a_later_dictionary_wins_clearly_and_not_by_heart(
    rng, sample_of, monkeypatch, gain, leverage, winner
):
    hiding = Leverage(X[:, None], np.full(len(X), leverage))
    fits = [learning.Learned(0, 2.0), learning.Learned(1, 2 + gain, hiding)]
    monkeypatch.setattr(learning, "_dictionaries", lambda _: [Expansion(), Expansion(3)])
    monkeypatch.setattr(learning, "_regress", lambda _, each: fits[each.levels == 3])
    monkeypatch.setattr(learning, "_held_out_score", lambda _, fit: np.full(9, fit.values))
    sample = sample_of(X, rng.normal(size=(len(X), 5)))
    assert learning.learn_features(sample).features == winner
    assert learning.learn_features(sample, only_linear=True).features == 0


def test_a_dictionary_holds_products_pooled_parts_shares_and_the_count_of_letters():
    parts = np.array([[1.0, 2, 5], [0, 1, 2]])
    pairs = Expansion(centre=np.array([0.5, 1, 1]), pairs=np.array([[0, 1], [2, 1]]))
    close(pairs(parts), [[1, 2, 5, 2, 1], [0, 1, 2, -0.5, 0]])
    close(Expansion(pooling=2)(parts), [[3, 5], [1, 2]])
    close(Expansion(shares=True)(parts), [[1 / 8, 2 / 8, np.log(8)], [0, 1 / 3, np.log(3)]])
    bits = Expansion(2, centre=np.zeros(3), pairs=np.array([[0], [2]]))
    close(bits(np.array([[1, 0, 1]])), [[1, 0, 1, 1, 0, 0, 1, 0]])


def test_a_cell_is_a_value_only_if_values_are_few_and_often_repeated(rng):
    def count(values, repeats):
        return len(cells.choose_centres(np.repeat(np.c_[0.0:values], repeats, axis=0), 0)[0])

    most = 2 * cells.MOST_CELLS[1]
    assert (count(20, 4), count(most, 4)) == (20, most)
    assert count(20, 3) < 20 and count(most + 1, 4) < most
    assert cells.is_far_from_gaussian(np.c_[rng.normal(size=800), rng.exponential(size=800)])


def test_the_noise_of_a_part_is_found_between_its_rails(rng):
    values = rng.normal(np.linspace(-10, 20, 9000), 0.3).clip(0, 10)[:, None]
    features, _ = detection.in_features(values, Limits(*np.c_[[0, 10, NAN]]))
    close(1 / features.weights[0], 0.3 * 0.91, rtol=0.06)
    bends = np.array([0.0, 0, 9, 0, 0, 1, 2, 4])
    free = np.arange(8) != 2
    close(detection._noise(bends, free, 9.0), np.sqrt((1 + 0 + 1) / 3 / 6))


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"clip": [(0, 9), (9, 0)]}, "low must be below"),
        ({"clip": (None, 8)}, "do not clip at"),
        ({"step": [1, -1]}, "zero or more"),
        ({"step": [1, 1, 1]}, "one for each of 2"),
        ({"step": [0.4, 0]}, "not whole steps"),
    ],
)
def test_a_statement_is_refused_if_one_part_belies_it(stated, cause):
    data = jbpe.Readings(np.arange(5), np.c_[[0.0, 1, 2, 4, 9], [1, 2, 3, 4, 5]])
    with pytest.raises(jbpe.InputError, match=cause):
        detection.detector_of(data, Options(), stated.get("clip"), stated.get("step"))


@pytest.mark.parametrize(("off_code", "is_refused"), [(0.19, False), (0.21, True)])
def test_a_stated_step_may_miss_by_a_fifth_but_the_rails_by_anything(off_code, is_refused):
    values = 0.5 * (0.3 + np.array([-0.5, 1, 2, 3, 4 + off_code, 7.5]))
    data = jbpe.Readings(np.arange(6), values)
    if is_refused:
        with pytest.raises(jbpe.InputError, match="not whole steps"):
            detection.detector_of(data, Options(), None, 0.5)
    else:
        assert detection.detector_of(data, Options(), None, 0.5).limits.step == 0.5


def test_a_step_is_sought_in_few_parts_and_taken_on_trust_in_many(rng):
    codes = np.rint(rng.normal(np.outer(np.linspace(0, 1, 200), np.full(5, 5)), 0.1)).clip(0)
    many, few = (jbpe.Readings(np.arange(200), x) for x in (codes, codes[:, :3]))
    assert detection.detector_of(many, Options(), None, None).limits is None
    assert detection.detector_of(many, Options(), None, 1).limits.step.tolist() == [1] * 5
    assert detection.detector_of(few, Options(), None, None).limits.step.tolist() == [1] * 3
    counted = jbpe.Readings(np.arange(200), codes[:, 0].clip(max=3), exposure=2.0)
    assert detection.detector_of(counted, Options(), None, None) == detection.Detection()


@pytest.mark.parametrize(("gap", "is_rail"), [(0.95, True), (1.05, False)])
def test_a_rail_must_be_approached_within_a_few_of_the_steps_between_rows(gap, is_rail):
    values = 0.3 * np.arange(100) + 1e-3 * np.sin(np.arange(100) ** 2)
    rail = values[-1] + gap * detection.APPROACH * 0.3
    assert (detection._of_part(np.r_[values, [rail] * 8])[1] == rail) == is_rail


def test_a_visit_ends_where_its_rows_skip_more_than_twice_their_stride(sample_of):
    sample = sample_of(np.repeat([0, 1], [5, 1]), np.arange(6.0))
    strided = sample._replace(source=np.array([0, 3, 9, 16, 19, 20]))
    assert strided.visit.tolist() == [0, 0, 0, 1, 1, 2]
    pairs = sample_of(np.repeat([0, 1, 2], 2), np.arange(6.0))
    close(pairs.select(np.arange(5)).other_shots_in_visit, [1, 1, 0])


def test_a_dead_part_is_left_out_of_the_features(rng, sample_of):
    parts = np.c_[rng.normal(1e6 + 1e-3 * X, 1e-5), np.full(30, 7.0)]
    learned = learning._regress(sample_of(X, parts), Expansion())
    assert learned.features.weights[0].shape == (2, 1) and not learned.features.weights[0][1].any()
    assert abs(np.corrcoef(learned.values[:, 0], X)[0, 1]) > 0.99
    assert learning._series(sample_of(X[:8], X[:8]), rng.normal(size=(8, 9))).shape[1] <= 4


def test_features_are_white_about_a_level_that_is_far_from_zero(rng, sample_of):
    x = np.repeat(X, 20)
    noise = rng.normal(size=(600, 2)) * [0.03, 30]
    values = np.c_[np.sin(12 * x), 1e3 * x] + noise + 500
    plain = identity_features(2)
    matrix = learning._whitened(sample_of(x, values), plain, values).features.weights[0]
    close((noise @ matrix).std(axis=0), 1, rtol=0.25)


def test_four_readings_leave_two_smooth_targets(sample_of, monkeypatch):
    monkeypatch.setattr(learning.pilot, "choose_orders", lambda *_: np.c_[0:4])
    sample = sample_of(X[::8], X[::8])
    assert learning._series(sample, sample.parts).shape == (4, 2)


@pytest.mark.parametrize(("noise", "is_rail"), [(1.5, True), (0.05, False)])
def test_a_code_that_is_just_the_commonest_is_a_rail_only_if_noise_blurs_the_codes(
    monkeypatch, noise, is_rail
):
    monkeypatch.setattr(detection, "_noise", lambda *_: noise)
    values = np.repeat(np.arange(1.0, 7), [2, 4, 8, 9, 10, 11])
    assert (detection._of_part(values)[1] == 6) == is_rail
    assert np.isnan(detection._of_part(values)[0])


def test_a_rail_of_codes_lies_within_a_step_and_a_half_of_the_next(monkeypatch):
    monkeypatch.setattr(detection, "_noise", lambda *_: 0.01)
    for gap in (1.4, 1.6):
        values = np.repeat(np.r_[1.0:8, 7 + gap], [1, *[40] * 6, 200])
        assert (detection._of_part(values)[1] == 7 + gap) == (gap < 1.5)


@pytest.mark.unannotated
@pytest.mark.parametrize(("score", "gain", "winner"), [(0.1, 0.002, 1), (0.1, 0.0005, 0)])
def test_where_readings_tell_little_a_smaller_gain_is_clear(
    rng, sample_of, monkeypatch, score, gain, winner
):
    fits = [learning.Learned(0, score), learning.Learned(1, score + gain)]
    monkeypatch.setattr(learning, "_dictionaries", lambda _: [Expansion(), Expansion(3)])
    monkeypatch.setattr(learning, "_regress", lambda _, each: fits[each.levels == 3])
    monkeypatch.setattr(learning, "_held_out_score", lambda _, fit: np.full(9, fit.values))
    assert learning.learn_features(sample_of(X, rng.normal(size=(30, 5)))).features == winner
