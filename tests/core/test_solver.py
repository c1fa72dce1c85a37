"""The solver, against dense algebra at each smoothing parameter."""

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

from jbpe.core import solver
from jbpe.core.solver import Scale, Working, solve

close = np.testing.assert_allclose
FREE, VARIANCE = 2, 0.3


def known_scale(squares, dof):
    log = -squares / VARIANCE / 2 - dof / 2 * np.log(2 * np.pi * VARIANCE)
    return log, Scale(VARIANCE + 0 * squares, VARIANCE / 2 + 0 * squares, 0 * squares + 1 / dof)


@pytest.fixture(params=[(14, 5), (6, 9)], ids=["tall", "wide"])
def problem(request, rng):
    groups, modes = request.param
    design = np.c_[np.ones(groups), rng.normal(size=(groups, FREE - 1 + modes))]
    precision, penalty = rng.uniform(0.3, 4, groups), rng.uniform(0.2, 5, modes)
    values = design @ rng.normal(size=(FREE + modes, 3)) * [1, 0.1, 3] + rng.normal(
        size=(groups, 3)
    )
    return design, Working(values, precision, -2.5, known_scale), penalty


def contrasts_of(design, working, penalty):
    """The basis that the free columns leave, and the prior's shape along it."""
    root = np.sqrt(working.precision)[:, None]
    null = linalg.null_space((root * design[:, :FREE]).T)
    random = null.T @ (root * design[:, FREE:]) / np.sqrt(penalty)
    return null.T @ (root * working.values), random @ random.T


def ratios_of(design, working, penalty):
    top = np.linalg.eigvalsh(contrasts_of(design, working, penalty)[1]).max()
    return np.r_[0, solver.STRENGTHS] / top


def at(*indices):
    """Smoothing that is shared evenly among these ratios."""
    smoothing = np.zeros((1 + len(solver.STRENGTHS), 3))
    smoothing[list(indices)] = 1 / len(indices)
    return smoothing


def ridge(design, working, penalty, ratio):
    weighted = design.T * working.precision
    inverse = np.linalg.inv(weighted @ design + np.diag(np.r_[np.zeros(FREE), penalty / ratio]))
    return inverse @ weighted @ working.values, VARIANCE * inverse, design @ inverse @ weighted


@pytest.mark.parametrize("index", [4, 15])
def test_at_one_smoothing_it_is_ridge_regression(problem, index):
    design, working, penalty = problem
    ratio, found = ratios_of(*problem)[index], solve(*problem, at(index))
    weights, covariance, hat = ridge(*problem, ratio)
    directions = found.spectrum.directions
    close(directions @ found.mean, weights, atol=1e-10)
    close(directions * found.variance[:, 1] @ directions.T, covariance, atol=1e-10)
    close(found.leverage[:, 2], np.diagonal(hat))
    close(found.residual, (working.values - design @ weights) * np.sqrt(working.precision)[:, None])
    prior_std = np.sqrt(ratio * VARIANCE / penalty)[:, None]
    close(found.spectrum.modes @ found.pull, weights[FREE:] / prior_std, atol=1e-10)
    close(np.array(found.scale)[:, 0], [VARIANCE, VARIANCE / 2, 1 / (len(design) - FREE)])


def test_with_no_signal_it_is_least_squares_on_the_free_columns(problem):
    design, working, _ = problem
    found, root = solve(*problem, at(0)), np.sqrt(working.precision)[:, None]
    weights = found.spectrum.directions @ found.mean
    close(weights[:FREE], np.linalg.lstsq(root * design[:, :FREE], root * working.values)[0])
    assert not weights[FREE:].any() and not found.variance[FREE:].any()


def test_two_smoothings_average_their_means_and_spreads_and_add_their_disagreement(problem):
    both, first, second = (solve(*problem, at(*each)) for each in ((6, 16), (6,), (16,)))
    close(both.mean, (first.mean + second.mean) / 2, atol=1e-12)
    spread = (np.sqrt(first.variance) + np.sqrt(second.variance)) / 2
    close(both.variance, spread**2 + (first.mean - second.mean) ** 2 / 4, atol=1e-10)


def test_the_evidence_is_the_density_of_the_contrasts_under_the_priors(problem):
    design, working, penalty = problem
    contrasts, shape = contrasts_of(*problem)
    ratios, identity = ratios_of(*problem), np.eye(len(shape))
    powers = np.linalg.eigvalsh(shape)
    useful = 1 + np.count_nonzero(ratios * powers[powers > 1e-9].min() <= np.exp(6) - 1)
    root = np.sqrt(working.precision)[:, None]
    free = np.linalg.qr(root * design[:, :FREE])[0]
    slope, white = free[:, 1] @ (root * working.values), root * working.values
    overlap = ((free[:, 1] @ (root * design[:, FREE:])) ** 2 / penalty).sum()
    total = (white**2).sum(axis=0) - (free[:, 0] @ white) ** 2 + VARIANCE

    log, jeffreys = [], []
    for ratio in ratios[:useful]:
        covariance = VARIANCE * (identity + ratio * shape)
        of_free = 16 * np.sqrt((slope**2 + VARIANCE * (1 + ratio * overlap)) * total)
        log.append(stats.multivariate_normal(cov=covariance).logpdf(contrasts.T) - np.log(of_free))
        jeffreys.append(np.std(1 / (1 + ratio * powers)))
    middle = np.array(jeffreys[1:-1]) / sum(jeffreys[1:-1]) * (1 - solver.PLAIN - solver.EXACT)
    log += np.log(np.r_[solver.PLAIN, middle, solver.EXACT])[:, None]

    found = solve(*problem)
    close(found.smoothing[:useful], special.softmax(log, axis=0), atol=1e-6)
    expected = special.logsumexp(log, axis=0).sum() + 3 * np.log(root).sum() - 2.5
    assert found.log_evidence == pytest.approx(expected, abs=1e-5)


def test_a_fit_can_be_made_to_leave_some_of_its_points_spare(problem):
    design, working, penalty = problem
    rough = working._replace(values=1e3 * working.values)
    free, held = (solve(design, rough, penalty, spare=x).leverage.mean(axis=0) for x in (0, 0.6))
    assert (free > 0.45).all() and (held > 0.33).all() and (held <= 0.4).all()


def test_columns_that_repeat_the_free_ones_change_nothing(rng):
    x = np.sort(rng.random(9))
    design = np.c_[np.ones(9), x, 1e5 * (1 - 2 * x), 1e5 * x**2]
    working = Working(rng.normal(size=(9, 3)), np.ones(9), 0.0, known_scale)
    found, without = (
        solve(design, working, np.ones(2)),
        solve(design[:, [0, 1, 3]], working, np.ones(1)),
    )
    assert np.count_nonzero(found.spectrum.singular) == 1
    close(solve(design, working, np.ones(2), without.smoothing).residual, without.residual)


@pytest.mark.unannotated
def test_it_runs_under_jit_and_vmap(problem):
    design, working, penalty = problem

    def weights(values):
        found = solve(design, working._replace(values=values), penalty)
        return found.spectrum.directions @ found.mean, found.log_evidence

    batch = np.array([working.values, working.values[::-1] / 2])
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(weights))(batch)
    for found, expected in zip(traced, weights(batch[1])):
        close(found[1], expected, atol=1e-8)
