"""Weighted draws against a dense grid, and the kernel against finite differences."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import softmax

from jbpe.inference import sampling
from jbpe.inference.target import Slope, shortest
from jbpe.inference.truncated import truncated_gaussians
from jbpe.model.kernel import Kernel
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.spline import product


@dataclass
class Target:
    """exp(-|residuals|² / 2) on the unit square."""

    residuals: object
    wraps: np.ndarray

    def log_density(self, runs, x):
        return -(self.residuals(x) ** 2).sum(axis=-1) / 2 + 0 * runs[:, None]

    def rough(self, runs, x):
        return self.log_density(runs, x[None])

    def slope(self, runs, x):
        here, steps = self.residuals(x), 1e-6 * np.eye(2)
        slopes = (self.residuals(x[:, None] + steps) - self.residuals(x[:, None] - steps)) / 2e-6
        return Slope((here**2).sum(1), -np.einsum("apj,aj->ap", slopes, here), slopes @ slopes.mT)


def pair(first, second):
    return lambda x: np.stack([first(x[..., 0], x[..., 1]), second(x[..., 0], x[..., 1])], axis=-1)


SHAPES = {
    "two peaks": (
        pair(lambda a, b: (a - 0.2) * (a - 0.7) * (1 + a) / 0.01, lambda a, b: (b - a) / 0.03),
        2,
    ),
    "a curved ridge": (
        pair(lambda a, b: (b - 0.2 - 2 * (a - 0.4) ** 2) / 0.004, lambda a, b: 0 * a),
        None,
    ),
    "a peak on the edge": (
        pair(lambda a, b: (a - 1.03) / 0.02, lambda a, b: (b - 0.3 * a) / 0.01),
        1,
    ),
    "a peak across the seam": (
        pair(lambda a, b: np.sin(np.pi * (a - 0.01)) / 0.08, lambda a, b: (b - 0.4) / 0.05),
        1,
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_draws_agree_with_a_dense_grid(name):
    target = Target(SHAPES[name][0], np.array(["seam" in name, False]))
    (draws,) = sampling.draw(target, np.zeros(1, int))
    grid = product([(np.arange(size) + 0.5) / size for size in (1200, 1500)])
    log = target.log_density(np.zeros(1), grid[None])[0]
    mass, (x,), (weights,) = softmax(log), draws.points, draws.weights
    grid, x = (shortest(each, target.wraps) for each in (grid, x))
    std = np.sqrt(mass @ (grid - mass @ grid) ** 2)
    assert (abs(weights @ x - mass @ grid) < 0.1 * std).all()
    np.testing.assert_allclose(np.sqrt(weights @ (x - weights @ x) ** 2), std, rtol=0.08)
    assert weights @ (draws.log[0] > log.max() - 2) == pytest.approx(
        mass @ (log > log.max() - 2), abs=0.03
    )
    assert draws.effective[0] > sampling.FEWEST_EFFECTIVE
    assert draws.ridge[0] if SHAPES[name][1] is None else draws.peaks[0] == SHAPES[name][1]


@pytest.mark.parametrize("wraps", [[False] * 3, [False, True, False]])
def test_a_fields_values_and_slopes(wraps, rng):
    kernel = Kernel(np.array([0.4, 0.2, 1.3]), 1.7, np.array(wraps))
    field = SparseGaussianProcess(
        kernel, rng.random((7, 3)), rng.normal(size=(7, 6)), rng.normal(size=6), None, 9.0, 1.0
    )
    x = rng.random((5, 3))
    apart = x[:, None] - field.centres
    squares = ((np.where(wraps, np.sin(np.pi * apart) / np.pi, apart) / kernel.lengths) ** 2).sum(
        axis=2
    )
    expected = (1 + squares / 3.4) ** -1.7 @ field.weights + field.constant
    np.testing.assert_allclose(np.c_[field(x).mean, np.log(field(x).noise)], expected[:, :4])
    steps = [(field(x + step).mean - field(x - step).mean) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(field.slopes(x), np.stack(steps, axis=1), atol=1e-7)


@pytest.mark.parametrize("mean", [[0.5, 0.4, 0.6], [0.02, 0.5, 0.97], [-0.08, 0.6, 1.03]])
def test_a_cut_gaussian_has_the_moments_of_rejection_sampling(rng, mean):
    root = np.array([[0.05, 0, 0], [0.02, 0.01, 0], [-0.03, 0.02, 0.04]])
    x, weights, squares = truncated_gaussians(
        np.array([mean]), (root @ root.T)[None], np.zeros(3, bool), 256
    )
    plain = mean + rng.normal(size=(2_000_000, 3)) @ root.T
    plain = plain[(abs(plain - 0.5) <= 0.5).all(axis=1)]
    centre = weights[0] @ x[0]
    np.testing.assert_allclose((centre - plain.mean(axis=0)) / plain.std(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(
        (weights[0] @ (x[0] - centre) ** 2) ** 0.5, plain.std(axis=0), rtol=0.08
    )
    np.testing.assert_allclose(
        squares[0], (np.linalg.solve(root, (x[0] - mean).T) ** 2).sum(axis=0)
    )
