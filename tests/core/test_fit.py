"""Fits of Student's family, against textbook estimates, quadrature and simulated truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from jbpe.core import solver
from jbpe.core.families import student
from jbpe.core.families.student import Student
from jbpe.core.fit import adapted, fit
from jbpe.core.rows import Rows
from jbpe.core.terms.polynomial import Polynomial
from jbpe.core.terms.spline import Spline
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import Walk

close = np.testing.assert_allclose
LINE = Polynomial(Warp(np.zeros(1)), (False,), 1, 1, 1.0)
X = np.linspace(0, 1, 12) ** 1.5
CONSTANT, PROPORTIONAL = np.array([1.0, 0, 0]), np.array([0, 0, 1.0])


def rows_of(values, x=X, weight=1.0):
    group = np.repeat(np.arange(len(x)), len(values) // len(x))
    return Rows.of(x[:, None], group, weight + 0.0 * group, np.reshape(values, (len(group), -1)))


def family_of(rows, **fields):
    return replace(Student.of(rows), **fields)


def scatter_of(found, level=1.0):
    _, noise, shared = found.family.scatter(np.array([[0.5]]), np.array([[level]]))
    return noise.item(), shared.item()


def test_rows_keep_each_groups_mean_and_scatter_and_pool_without_their_differences():
    values, weight = np.array([[1.0, 5], [4, 5], [2, 0], [10, 1]]), np.array([2.0, 1, 3, 1])
    rows = Rows.of(np.c_[[0.0, 0.6, 0.8]], np.array([0, 0, 1, 2]), weight, values)
    close(np.c_[rows.shots, rows.repeats], [[3, 1], [3, 0], [1, 0]])
    close(np.c_[rows.means, rows.squares], [[2, 5, 6, 0], [2, 0, 0, 0], [10, 1, 0, 0]])
    pooled = rows.pooled(np.array([0, 1, 1]), 2)
    close(np.c_[pooled.points, pooled.shots, pooled.repeats], [[0, 3, 1], [0.65, 4, 0]])
    close(np.c_[pooled.means, pooled.squares], [[2, 5, 6, 0], [4, 0.25, 0, 0]])


def test_a_line_is_weighted_least_squares_with_the_textbooks_errors(rng):
    weight = rng.uniform(0.3, 3, 12)
    values = rng.normal(2 - 3 * X, 0.1 / np.sqrt(weight))
    rows = rows_of(values, weight=weight)
    found = fit(LINE, family_of(rows), rows)
    weights, covariance = np.polyfit(X, values, 1, w=np.sqrt(weight), cov=True)
    mean, variance = found.curve(np.array([[0.8]]))
    close([mean.item(), variance.item()], [weights @ [0.8, 1], covariance @ [0.8, 1] @ [0.8, 1]])
    squares = weight @ (values - np.polyval(weights, X)) ** 2
    close(scatter_of(found), [squares / 10, 0], atol=1e-12)
    close(found.solution.scale.inverse_dof, 0.1)


def test_a_logarithm_with_noise_in_proportion_is_least_squares_on_the_logarithms(rng):
    values = np.exp(rng.normal(1 - 3 * X, 0.02))
    rows = rows_of(values)
    found = fit(LINE, family_of(rows, is_logarithmic=True, law=PROPORTIONAL), rows)
    logs = rows_of(np.log(values))
    direct = fit(LINE, family_of(logs), logs)
    (mean, variance), (log, of_log) = (each.curve(np.array([[0.3]])) for each in (found, direct))
    close([mean, variance], [np.exp(log), np.exp(2 * log) * of_log])
    close(found.curve.mean(np.array([[0.3]])), mean)
    close(scatter_of(found, level=3.0)[0], 9 * scatter_of(direct)[0])
    assert found.log_evidence == pytest.approx(direct.log_evidence - np.log(values).sum())


def test_the_evidence_does_not_favour_a_law_of_noise_by_its_size(rng):
    rows = rows_of(rng.normal(np.repeat(1 + X, 3), 0.1))
    law = np.array([0.2, 0.3, 0.5])
    small, large = (fit(LINE, family_of(rows, law=size * law), rows) for size in (1, 30))
    assert small.log_evidence == pytest.approx(large.log_evidence)
    close(scatter_of(small, level=-2.0), scatter_of(large, level=2.0))
    close(scatter_of(small, level=2.0)[0] / scatter_of(small)[0], 2.8)


@pytest.mark.parametrize("between", [0.5, 4.0, 60.0])
def test_the_groups_have_the_repeats_variance_or_a_greater_one_as_quadrature_says(rng, between):
    rows = rows_of(rng.normal(size=48))
    within = rows.squares.sum()
    squares = between * 10 * within / 36
    log, scale = family_of(rows).working(rows).scale(np.array([[squares]]), 10)

    def density(squares, dof):
        return lambda log: np.exp(-squares / 2 / np.exp(log) - dof / 2 * (log + np.log(2 * np.pi)))

    tied = integrate.quad(density(squares + within, 46), -5, 9, epsabs=0)[0]
    apart = integrate.quad(density(within, 36), -5, 9, epsabs=0)[0]
    apart *= integrate.quad(density(squares, 10), np.log(within / 36), 12, epsabs=0)[0]
    apart *= student.APART / max(between, 1) ** student.FALL
    close(log, np.log(tied + apart), atol=2e-3)
    if_tied = [(squares + within) / 46] * 2 + [1 / 46]
    if_apart = [max(between, 1) * within / 36, within / 36, 1 / 10]
    close(np.ravel(scale), np.average([if_tied, if_apart], axis=0, weights=[tied, apart]), 1e-3)


@pytest.mark.parametrize("excess", [0.0, 1e4])
def test_repeats_give_the_components_of_an_analysis_of_variance(rng, excess):
    values = rng.normal(np.repeat(rng.normal(X, 0.3), 5), 2e-4)
    rows = rows_of(values)
    found = fit(LINE, family_of(rows, shared_law=excess / 5 * CONSTANT), rows)
    noise = values.reshape(12, 5).var(axis=1, ddof=1).mean()
    of_means = np.polyfit(X, rows.means[:, 0], 1, full=True)[1].item() / 10
    close(scatter_of(found), [noise, of_means - noise / 5], rtol=1e-6)


@pytest.mark.parametrize(
    ("actual", "noise", "shared"), [(1.0, 1, 0), (10.0, 1, 99), (0.1, 0.01, 0)]
)
def test_stated_errors_stand_until_residuals_overrule_them(rng, actual, noise, shared):
    x = np.linspace(0, 1, 200)
    rows = rows_of(rng.normal(x, 0.01 * actual), x)
    found = fit(LINE, family_of(rows, stated=np.array([1e-4]), stated_dof=50.0), rows)
    close(np.array(scatter_of(found)) / 1e-4, [noise, shared], rtol=0.2, atol=0.02 * noise)


def test_one_spare_point_does_not_overrule_stated_errors():
    rows = rows_of(np.array([0, 0.3 + 1e-30, 1]), np.array([0, 0.3, 1]))
    found = fit(LINE, family_of(rows, stated=np.array([1e-4]), stated_dof=50.0), rows)
    assert 0.4e-4 < scatter_of(found)[0] < 1e-4


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_noiseless_scan_keeps_a_width_and_that_of_its_last_digit(repeats):
    rows = rows_of(np.repeat(X, repeats))
    exact, rounded = (
        fit(LINE, family_of(rows, law=3 * CONSTANT, rounding=x), rows) for x in (0.0, 1e-6)
    )
    assert 1e-20 < scatter_of(exact)[0] < 1e-17
    close(scatter_of(rounded)[0], 1e-6)


def free_spline(x):
    return Spline(Warp(np.zeros(1)), 2, np.linspace(0, 1, 41), np.zeros(0), Walk.flat(x, 6.0, 10))


def test_a_step_of_the_roughness_follows_the_gradient_of_the_evidence(rng, monkeypatch):
    x = np.linspace(0, 1, 50)
    rows, scores = rows_of(rng.normal(abs(x - 0.3), 0.01), x), []
    smoothing = np.eye(1 + len(solver.STRENGTHS))[:, [30]]
    term = free_spline(x)
    found = fit(term, family_of(rows), rows, smoothing)
    monkeypatch.setattr(Walk, "stepped", lambda walk, score, _: scores.append(score) or walk)
    term.stepped(found.solution, 1.0)

    variance, design = found.solution.scale.variance.item(), term.basis(x[:, None])
    ratio = solver.STRENGTHS[29] / found.solution.spectrum.singular[0] ** 2
    null = np.linalg.svd(design[:, :3])[0][:, 3:]
    random = null.T @ design[:, 3:] * np.sqrt(ratio / term.penalty)
    inverse = np.linalg.inv(np.eye(47) + random @ random.T)
    fixed, pull = random.T @ inverse @ random, random.T @ inverse @ null.T @ rows.means[:, 0]
    close(scores[0].gradient, (pull**2 / variance - np.diagonal(fixed)) / 2, atol=1e-6)
    close(scores[0].information, fixed**2 / 2, atol=1e-6)


def test_a_roughness_that_follows_theta_finds_a_knee_and_spares_the_rest(rng):
    x = np.linspace(0, 1, 80)
    truth = np.logaddexp(0, 60 * (x - 0.3)) / 60
    rows = rows_of(rng.normal(truth, 1e-3), x)
    start = fit(free_spline(x), family_of(rows), rows)
    found = adapted(start, rows)
    assert found.log_evidence > start.log_evidence + 10
    assert found.log_evidence < found.solution.log_evidence - 3  # it has paid for the freedom
    assert np.subtract(*np.log(found.term.roughness(np.array([0.3, 0.8])))) > 5
    before, after = (each.curve(x[:, None]) for each in (start, found))
    assert after[1][50:70].mean() < before[1][50:70].mean() / 3
    assert 0.3 < np.mean((after[0][:, 0] - truth) ** 2 / after[1][:, 0]) < 2


@pytest.mark.parametrize("repeats", [1, 6])
def test_a_noise_that_follows_theta_is_found(rng, repeats):
    x = np.linspace(0, 1, 600 // repeats)
    sigma = 0.01 * np.exp(2 * np.sin(2.5 * x))
    rows = rows_of(rng.normal(np.repeat(x, repeats), np.repeat(sigma, repeats)), x)
    start = fit(LINE, family_of(rows, walk=Walk.flat(x, 1.0, 10)), rows)
    found = adapted(start, rows)
    noise = found.family.scatter(x[:, None], x[:, None]).noise[:, 0]
    assert np.median(abs(np.log(noise / sigma**2))) < 0.25
    gain = stats.norm.logpdf(0, 0, sigma).mean() + np.log(2 * np.pi * np.mean(sigma**2)) / 2
    assert found.log_evidence - start.log_evidence == pytest.approx(600 * gain, rel=0.35)
    assert found.log_evidence < found.solution.log_evidence - 3
