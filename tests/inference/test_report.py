"""A posterior in words and in columns."""

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.data.quantity import Quantity
from jbpe.inference.report import parameter_lines, variance_line


@pytest.mark.parametrize(
    ("values", "period", "expected"),
    [
        (
            (1.23456, 1.23789, 0.0123, [(1.21111, 1.26222)]),
            0,
            ["B = 1.238 ± 0.012 nT (mean ± std), MAP 1.235", "[1.211, 1.262] nT"],
        ),
        (
            (5000000.123, 5000000.151, 0.31, [(4999999.52, 5000000.77)]),
            0,
            [
                "B = 5000000.15 ± 0.31 nT (mean ± std), MAP 5000000.12",
                "[4999999.52, 5000000.77] nT",
            ],
        ),
        (
            (2.00412, 5.0, 3.0, [(2.00111, 2.00777), (7.9, 8.1)]),
            0,
            ["B lies in one of 2 ranges, MAP 2.0041 nT", "[2.0011, 2.0078], [7.9, 8.1] nT"],
        ),
        (
            (0.25, 9.75, 0.5, [(9.0, 11.0)]),
            10,
            ["B = 9.75 ± 0.5 nT (mean ± std), MAP 10.25", "[9, 11] nT, modulo 10"],
        ),
    ],
)
def test_the_digits_suit_the_region(values, period, expected):
    estimate = dict(zip(("map", "mean", "std", "intervals"), values)) | {"level": 0.9}
    lines = parameter_lines(estimate, [Quantity("B", "nT")], [period])
    assert lines == [expected[0], f"90% credible region: {expected[1]}"]


def test_the_advice_follows_the_larger_share():
    assert "80% shot noise, 20% calibration; more shots" in variance_line(
        {"calibration_share": 0.2}
    )
    assert "30% shot noise, 70% calibration; a better scan" in variance_line(
        {"calibration_share": [0.6, 0.8]}
    )
    assert "ignores its own error" in variance_line({"calibration_share": None})
    assert "60% drift; a fresh reference" in variance_line(
        {"calibration_share": 0.1, "drift_share": 0.6}
    )


@pytest.fixture(scope="module")
def dice():
    theta = np.indices((120, 100)).reshape(2, -1).T * [0.004, 0.005]
    die = jbpe.from_likelihood(theta, [0, 1, 2], np.c_[theta, 1 - theta.sum(axis=1)])
    return jbpe.estimate(die, [[400, 500, 1100], [600, 200, 1200], [200, 700, 1100]])


def test_the_columns_of_two_parameters(dice):
    table, truth = dice.summary(0.9), stats.dirichlet([601, 201, 1201])
    reach = np.sqrt(stats.chi2.ppf(0.9, 2) * truth.var())
    for index, suffix in enumerate("12"):
        found = [table[name + suffix][1] for name in ("mean", "low", "high", "pieces")]
        mean = truth.mean()[index]
        assert found == pytest.approx([mean, mean - reach[index], mean + reach[index], 1], abs=4e-3)
        assert table["std" + suffix][1] == pytest.approx(truth.var()[index] ** 0.5, rel=1e-3)
    second = list(dice.estimates(0.9))[1]
    assert second["intervals"] == [[(table[f"low{i}"][1], table[f"high{i}"][1])] for i in "12"]
    np.testing.assert_allclose(second["covariance"], truth.cov()[:2, :2], rtol=1e-3)
    assert (second["run"], second["shots"], second["map"]) == (1, 2000, pytest.approx([0.3, 0.1]))
    values, mass = dice.marginal(0)
    assert mass[1] @ values == pytest.approx(truth.mean()[0])


@pytest.mark.parametrize(
    ("call", "cause"), [(lambda p: p.intervals(), "use region"), (lambda p: p.covers(0.1), "theta")]
)
def test_what_two_parameters_refuse(dice, call, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        call(dice)


def test_the_columns_of_a_region_in_pieces(fringe):
    calibration = jbpe.from_likelihood(np.linspace(-3, 3, 601), [0, 1], fringe)
    posterior = jbpe.estimate(calibration, [[100, 100]])
    (left, right), table = posterior.intervals()[0], posterior.summary()
    assert [table[name][0] for name in ("low", "high", "pieces")] == [left[0], right[1], 2]


def test_one_run_has_no_length_and_part_of_a_batch_keeps_its_numbers(coin):
    batch = jbpe.estimate(coin, [[n, 5] for n in range(1, 11)])
    assert batch[[7, 2]].summary()["run"].tolist() == [7, 2]
    assert batch._repr_html_().count("<tr>") == 9
    assert batch[3]
    with pytest.raises(TypeError, match="no length"):
        len(batch[3])
