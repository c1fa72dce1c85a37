"""Each warning comes when it should, and only then."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration.table import Uncertainty
from jbpe.evaluation import lookalikes

PHRASES = ("narrower than", "edge", "peaks", "ridge", "too coarse", "may have changed")


def kinds(posterior):
    return [phrase for phrase in PHRASES if phrase in " ".join(posterior.warnings)]


def two_coins(first, second, **options):
    """Setting a tosses a coin of bias first(θ), and b one of bias second(θ)."""
    theta = np.indices((50, 30)).reshape(2, -1).T * [0.2, 0.01] + [1, 0]
    p = np.c_[first(*theta.T), second(*theta.T)]
    return jbpe.from_likelihood(theta, ["h", "t"], np.dstack([p, 1 - p]), ["a", "b"], **options)


def of_x(x, _):
    return x / 12


def of_y(_, y):
    return 0.2 + 2 * y


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([[100, 100], [100, 100]], []),
        ([[0, 0], [0, 0]], []),
        ([[3, 37], [20, 20]], ["edge"]),
        ([[20, 20], [32, 8]], ["edge"]),
        ([[20, 20], [8, 32]], ["edge"]),
        ([[1000, 1000], [200, 200]], ["narrower than"]),
        ([[500, 500], [3000, 3000]], ["narrower than"]),
        ([[200, 200], [0, 0]], ["ridge"]),
        ([[300, 300], [2, 2]], ["ridge"]),
        ([[10, 10], [8, 8]], []),
    ],
)
def test_two_parameters(counts, expected):
    assert kinds(jbpe.estimate(two_coins(of_x, of_y), counts)) == expected


def test_a_parameter_that_wraps_has_no_edge_and_one_peak_across_its_seam():
    ring = two_coins(lambda x, _: 0.5 + 0.4 * np.cos((x - 1) * np.pi / 5), of_y, period=(10, None))
    posterior = jbpe.estimate(ring, [[190, 10], [100, 100]])
    assert kinds(posterior) == []
    ((low, high),) = next(posterior.estimates())["intervals"][0]
    assert (low + high) / 2 == pytest.approx(11)
    assert lookalikes.probe(ring).ambiguous.reshape(12, 12)[[0, 3], 6].tolist() == [False, True]
    assert "several peaks (2)" in jbpe.estimate(ring, [[100, 100], [100, 100]]).warnings[0]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([0, 0], []),
        ([0, 1], ["edge"]),
        ([30, 0], ["edge"]),
        ([1, 30], []),
        ([150_000, 350_000], []),
        ([600_000, 1_400_000], ["narrower than"]),
    ],
)
def test_one_parameter(coin, counts, expected):
    assert kinds(jbpe.estimate(coin, counts)) == expected


@pytest.mark.parametrize(("share", "expected"), [(0.2, []), (0.3, ["too coarse"])])
def test_a_quarter_of_the_probability_on_unresolved_ground(coin, share, expected):
    error, unresolved = np.full((1, 2001), 1e-9), coin.theta < stats.beta.ppf(share, 31, 71)
    uncertainty = Uncertainty(error, np.stack([error] * 2, axis=1), unresolved[None])
    assert kinds(jbpe.estimate(replace(coin, uncertainty=uncertainty), [30, 70])) == expected


def test_warnings_are_counted_by_kind(coin):
    runs = [["heads"] * 4 + ["lost"] * n + ["tails"] * (5 - n) for n in (1, 0, 2)]
    posterior = jbpe.estimate(coin, outcomes=np.ravel(runs), window=9)
    ((wording, count),) = posterior.warning_counts().items()
    assert (wording[:12], count) == ("1 of 9 shots", 2)
    assert posterior.unseen_shots.tolist() == [1, 0, 2]


def test_a_batch_nests_its_warnings_and_intervals(coin):
    posterior = jbpe.estimate(coin, [[[3, 7], [0, 9], [5, 5]], [[9, 0], [2, 2], [4, 1]]])
    assert [[len(own) for own in row] for row in posterior.warnings] == [[0, 1, 0], [1, 0, 0]]
    assert posterior.intervals()[1][2] == jbpe.estimate(coin, [4, 1]).intervals()
