"""Terms and walks, against NumPy's polynomials, SciPy's splines and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.interpolate import make_smoothing_spline

from jbpe.core.terms.polynomial import Polynomial, count_terms
from jbpe.core.terms.spline import Spline
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import Score, Walk, steady

close = np.testing.assert_allclose
PLAIN = Warp(np.zeros(1))


def spline(degree, cells, warp=PLAIN, jumps=(), roughness=None):
    edges = np.linspace(0, 1, cells + 1) ** 1.3
    return Spline(warp, degree, edges, np.array(jumps, float), roughness or steady())


def test_the_natural_bend_gives_the_logarithm_or_the_reciprocal_of_theta():
    theta = np.array([[2.0, 0.3], [5.0, 0.1], [50.0, 0.9]])
    x, bend = (theta - [2, 0]) / [48, 1], np.array([48 / 2, 0])
    close(Warp(bend)(x), np.c_[np.log(theta[:, 0] / 2) / np.log(25), theta[:, 1]])
    close(Warp(bend, is_reciprocal=True)(x), np.c_[(0.5 - 1 / theta[:, 0]) / 0.48, theta[:, 1]])


def test_a_polynomial_has_products_of_chebyshevs_and_of_harmonics_by_rising_degree(rng):
    x = rng.random((7, 2))
    term = Polynomial(Warp(np.zeros(2)), (False, True), 1, 3, 0.5)
    turn = np.pi * (2 * x[:, 1] - 1)
    waves = np.c_[np.ones(7), np.cos(turn), np.sin(turn), np.cos(2 * turn)]
    orders = [(n - j, j) for n in range(4) for j in range(n + 1)]
    powers = chebyshev.chebvander(2 * x[:, 0] - 1, 3)
    close(term.basis(x).T, [powers[:, i] * waves[:, j] for i, j in orders], atol=1e-14)
    close(term.penalty**-0.5, [0.5] * 3 + [0.25] * 4)
    assert count_terms(2, 3) == len(orders)


def test_a_spline_of_the_first_degree_is_the_smoothing_spline_of_its_warp(rng):
    x, warp = np.r_[0, np.sort(rng.random(10)), 1], Warp(np.array([4.0]))
    values, term = rng.normal(np.sin(5 * x), 0.1), spline(1, 600, warp)
    design = term.basis(x[:, None])
    penalty = np.diag(np.r_[0, 0, 1e-3 * term.penalty])
    weights = np.linalg.solve(design.T @ design + penalty, design.T @ values)
    between = rng.random((20, 1))
    expected = make_smoothing_spline(warp(x[:, None])[:, 0], values, lam=1e-3)(warp(between)[:, 0])
    close(term.basis(between) @ weights, expected, atol=1e-4)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_splines_highest_derivative_steps_at_each_knot_and_the_curve_at_each_jump(degree):
    term, x = spline(degree, 4, jumps=[0.55]), np.linspace(0, 1, 201)[:, None]
    basis = term.basis(x)
    close(basis[:, : degree + 1], chebyshev.chebvander(2 * x[:, 0] - 1, degree), atol=1e-14)
    close(basis[:, degree + 1], x[:, 0] > 0.55)
    knots = (term.edges[1:] + term.edges[:-1]) / 2
    for column, knot in zip(basis[:, degree + 2 :].T, knots, strict=True):
        power = (x[:, 0] - knot).clip(0) ** degree
        assert (
            np.linalg.matrix_rank(np.c_[basis[:, : degree + 1], power, column], 1e-9) == degree + 2
        )
        assert not column[100]  # each lies on the side of its nearer end


def test_a_walk_has_the_variogram_of_a_random_walk_in_the_rank():
    walk = Walk.flat(np.array([0, 0.1, 1]), 3.0, 2000)
    first, second = walk.basis(np.array([0.04, 0.55]))  # whose ranks are 0.2 and 0.75
    assert ((first - second) ** 2).sum() == pytest.approx(9 * np.pi**2 / 2 * 0.55, rel=2e-3)
    close(replace(walk, coefficients=np.eye(2000)[1])(np.array([0.1])), np.exp(-1.5))
    close(steady()(np.array([0.2, 0.9])), 1)


@pytest.mark.parametrize("is_diagonal", [True, False])
def test_a_whole_step_reaches_the_mode_of_a_gaussian_and_pays_its_evidence(rng, is_diagonal):
    """Log-variances are observed with a known precision, about a level of prior size 10."""
    places, observed = np.sort(rng.random(9)), rng.normal(0, 0.3, 9)
    mixing = np.diag(rng.uniform(1, 2, 9)) + (not is_diagonal) * rng.normal(0, 0.2, (9, 9))
    precision = mixing @ mixing.T
    start = Walk(np.array([0, 0.3, 1]), 0.7, rng.normal(0, 0.1, 4))
    basis, noise = start.basis(places), np.linalg.inv(precision) + 100
    gradient = precision @ (observed - basis @ start.coefficients)
    score = Score(places, gradient, np.diagonal(precision) if is_diagonal else precision)
    mode = basis.T @ np.linalg.solve(basis @ basis.T + noise, observed)
    found = start.stepped(score, 1.0)
    close(found.coefficients, mode)
    occam = (np.linalg.slogdet(noise)[1] - np.linalg.slogdet(noise + basis @ basis.T)[1]) / 2
    assert found.log_prior == pytest.approx(occam - mode @ mode / 2)
    close(start.stepped(score, 0.25).coefficients, 0.75 * start.coefficients + 0.25 * mode)
    far = start.stepped(score._replace(gradient=1e4 * gradient), 1.0)
    assert 1 < np.linalg.norm(far.coefficients - start.coefficients) < 2
