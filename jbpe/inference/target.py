"""What the peak finder and the sampler work on, and what they give.

Coordinates run from 0 to 1 over the range of each unknown parameter.
"""

from functools import cache
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jbpe.core.arrays import normalised
from jbpe.shapes import Wraps

Tree = TypeVar("Tree")

NOTHING = 1e-60  # a smaller weight would lead to denormal numbers, which are slow


class Slope(NamedTuple):
    """Of χ² / 2, in Gauss and Newton's approximation."""

    squares: Float[np.ndarray, " A"]
    downhill: Float[np.ndarray, "A P"]
    precision: Float[np.ndarray, "A P P"]


@runtime_checkable
class Target(Protocol):
    @property
    def wraps(self) -> Wraps: ...

    def log_density(
        self, runs: np.ndarray, x: Float[np.ndarray, "#A n P"]
    ) -> Float[np.ndarray, "A n"]: ...

    def rough(self, runs: np.ndarray, x: Float[np.ndarray, "n P"]) -> Float[np.ndarray, "A n"]:
        """Good enough to pick starts among the same points for all runs."""

    def slope(self, runs: np.ndarray, x: Float[np.ndarray, "A P"]) -> Slope: ...


class Mixture(NamedTuple):
    weights: Float[np.ndarray, "R K"]
    centres: Float[np.ndarray, "R K P"]
    covariances: Float[np.ndarray, "R K P P"]

    def distances(
        self, x: Float[np.ndarray, "#R n P"], wraps: Wraps
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squared distance to each component (R, K, n), and its log weight over its volume."""
        root = np.linalg.cholesky(self.covariances)
        white = shortest(x[:, None] - self.centres[:, :, None], wraps) @ np.linalg.inv(root).mT
        log_volume = np.log(np.einsum("rkpp->rkp", root)).sum(axis=2)
        height = np.log(self.weights + 1e-300) - log_volume
        return np.einsum("rknp,rknp->rkn", white, white), height[..., None]

    def log_density(self, x: Float[np.ndarray, "#R n P"], wraps: Wraps) -> Float[np.ndarray, "R n"]:
        """As Gaussians, up to a constant."""
        squares, height = self.distances(x, wraps)
        runs, components, _ = height.shape
        by_component = (height - squares / 2).swapaxes(0, 1).reshape(components, -1)
        _, log_total = normalised(by_component)
        return log_total.reshape(runs, -1)


class Draws(NamedTuple):
    """Of some runs."""

    runs: Int[np.ndarray, " R"]
    points: Float[np.ndarray, "R n P"]
    weights: Float[np.ndarray, "R n"]  # summing to 1
    log: Float[np.ndarray, "R n"]  # the posterior density, up to a constant
    proposal: Mixture
    shape: Mixture  # the proposal's components, moved onto the draws that each accounts for
    mode: Float[np.ndarray, "R P"]
    peaks: Int[np.ndarray, " R"]
    ridge: Bool[np.ndarray, " R"]

    @property
    def effective(self) -> Float[np.ndarray, " R"]:
        return 1 / (self.weights**2).sum(axis=1)


def shortest(step: Float[np.ndarray, "*rows P"], wraps: Wraps) -> Float[np.ndarray, "*rows P"]:
    return step - wraps * np.rint(step) if wraps.any() else step


def within_range(x: Float[np.ndarray, "*rows P"], wraps: Wraps) -> Float[np.ndarray, "*rows P"]:
    return np.where(wraps, x % 1, x.clip(0, 1)) if wraps.any() else x.clip(0, 1)


@cache
def even_points(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Roberts's sequence, which fills the cube evenly at any length."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, size + 1)) % 1


@cache
def even_directions(
    count: int, size: int
) -> tuple[Float[np.ndarray, "count size"], Float[np.ndarray, " count"]]:
    """Unit vectors, each with a quantile for its radius. So a region's border comes out exact."""
    directions = ndtri(even_points(count, size))
    directions = directions @ np.linalg.inv(np.linalg.cholesky(directions.T @ directions)).T
    shuffled = np.argsort(np.argsort(np.arange(count) * np.e % 1))
    return directions / np.linalg.norm(directions, axis=1)[:, None], (shuffled + 0.5) / count


def select(tree: Tree, rows: np.ndarray) -> Tree:
    return jax.tree.map(lambda part: part[rows], tree)
