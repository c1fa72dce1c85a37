"""The paper's classifier and loss, with an output that is smooth in θ. This is not in the paper.

    P(θ_j | μ) ∝ n_j |A_μ(θ_j)|²,    A_μ(θ) = Σ_b c_b(μ) B_b(θ)

The network gives the complex weights c(μ) of the splines B, and n_j counts the scan's shots at
θ_j. An amplitude passes smoothly through zero, as a logit cannot.
"""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jbpe import limits
from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.compilation import tuned_jit
from jbpe.core.arrays import Tensor
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing, whole_number, within_limit
from jbpe.grid import Frame, Grid, tabulate
from jbpe.paper.cells import PSEUDOCOUNT, count_in_cells
from jbpe.paper.mini_batches import progress_bar
from jbpe.paper.splines import Axis, basis
from jbpe.paper.training import CPU_TUNING, Learner, Optimiser, descend
from jbpe.shapes import Points

SIZES = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450)  # splines along an axis
SIZE_STEP = 64  # a basis is padded to a multiple, so that several sizes share one compilation
MOST_SPLINES = 1000
LEAST_REACH = 0.9  # of the range, by each setting: beyond its points, a spline is arbitrary
MISFIT_SIGMAS = 4.0
MISFIT = "the splines do not follow the scan; use the smooth method, or scan more closely"
MOST_POINTS, MOST_OUTCOMES = 10_000, 1000
FINE_POINTS = {1: 8192, 2: 128}  # along an axis of the posterior's grid
EMBEDDING, HIDDEN = 64, 128
RATE, WARM_UP = 5e-3, 0.05  # Adam's highest, and the share of the steps that lead up to it
LEAST = 1e-6  # of |A|², which starts at 1


class Inputs(NamedTuple):
    outcomes: Int[Tensor, " K"]
    basis: Float[Tensor, "B d"]
    log_shots: Float[Tensor, " d"]


def intensity(weights: Float[Tensor, "2 K B"], basis: Float[Tensor, "B d"]) -> Float[Tensor, "K d"]:
    """|A|², from the real and imaginary parts of c."""
    real, imaginary = weights @ basis
    return real**2 + imaginary**2 + LEAST


class SplineNetwork(nn.Module):
    @nn.compact
    def spline_weights(self, inputs: Inputs) -> Float[Array, "2 K B"]:
        # Neighbouring outcomes have unlike fringes, which one numeric input cannot tell apart.
        x = nn.Embed(len(inputs.outcomes), EMBEDDING, embedding_init=nn.initializers.normal(1))
        hidden = nn.gelu(nn.Dense(HIDDEN)(x(inputs.outcomes)))
        part = partial(nn.Dense, len(inputs.basis), kernel_init=nn.initializers.normal(0.01))
        return jnp.stack([1 + part()(hidden), part()(hidden)])

    def __call__(self, inputs: Inputs) -> Float[Array, "K d"]:
        weights = self.spline_weights(inputs)
        return jnp.log(intensity(weights, inputs.basis)) + inputs.log_shots  # type: ignore[arg-type]


_NETWORK = SplineNetwork()


@tuned_jit(CPU_TUNING, static_argnums=(0, 1))
def _trained(learner: Learner, steps: int, key: Array, inputs: Inputs, counts: Tensor) -> Array:
    weights = descend(learner, steps, key, inputs, counts)[0]
    return learner.apply(weights, inputs, method="spline_weights")


@lru_cache
def _adam(steps: int) -> Optimiser:
    schedule = optax.warmup_cosine_decay_schedule(0, RATE, int(WARM_UP * steps), steps)
    return optax.adam(schedule, b2=0.99)


class Fit(NamedTuple):
    sizes: tuple[int, ...]  # splines along each axis
    weights: Float[np.ndarray, "2 K B"]
    scale: Float[np.ndarray, "K 1"]  # n_μ / Σ_j n_j |A_μ(θ_j)|²
    floor: float  # half a shot's worth, so that no outcome rules a θ out
    parameters: float  # two for each outcome and spline, or as many as it has shots there

    def likelihood(self, axes: list[Axis], points: Points) -> Float[np.ndarray, "K d"]:
        """By Bayes's theorem, P(μ | θ) ∝ P(μ) P(θ | μ) / n(θ)."""
        joint = self.scale * intensity(self.weights, basis(axes, self.sizes, points)) + self.floor
        return joint / joint.sum(axis=0)


def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    splines: int | None = None,
    steps: int = 1000,
    optimiser: Optimiser | None = None,
) -> Calibration:
    """Train one network for each setting. By default, the AIC chooses the number of splines."""
    if isinstance(data, Readings):
        own = partial(fit, splines=splines, steps=steps, optimiser=optimiser)
        return count_in_cells(
            data, periods, seed, lambda cells: own(cells, periods, seed, progress)
        )
    within_limit("outcomes for the spline-network", len(data.outcomes), MOST_OUTCOMES)
    steps = whole_number("steps", steps, least=2)
    learner = Learner.of(_NETWORK, _adam(steps) if optimiser is None else optimiser)
    frame = Frame.around(data.measured_points, periods)
    points, table = data.points, data.table
    if len(points) > MOST_POINTS:
        pooled, table = tabulate(points, table, periods, MOST_POINTS)
        points = pooled.points
    grid = _fine_grid(data.measured_points, periods, limits.CELLS // table[0].size)
    likelihood = np.zeros((*table.shape[1:], len(grid.points)))
    reach = np.ptp(frame.to_unit(data.measured_points), axis=0)
    used, warnings = set(), []
    for setting, counts in enumerate(np.moveaxis(table, 1, 0)):
        seen, measured = counts.any(axis=0), counts.any(axis=1)
        x, counts = frame.to_unit(points[measured]), counts[measured][:, seen].T
        axes = [Axis(np.unique(values), wraps) for values, wraps in zip(x.T, frame.wraps)]
        if (np.ptp(x, axis=0) < LEAST_REACH * reach).any():
            raise InputError(
                "the spline-network needs each setting scanned over the whole range; use the "
                "smooth method"
            )
        ladder = progress_bar(progress, _sizes(axes, len(x), splines))
        fits = (_fit_splines(learner, steps, seed, axes, sizes, x, counts) for sizes in ladder)
        best, follows = _least_aic(fits, axes, x, counts)
        likelihood[setting, seen] = best.likelihood(axes, frame.to_unit(grid.points))
        used.add(best.sizes)
        warnings += [] if follows else [MISFIT]
    count = listing(" x ".join(map(str, sizes)) for sizes in sorted(used))
    calibration = assemble("spline-network", Labels.of(data), grid, grid.volume, likelihood)
    return calibration.noting(warnings=warnings[:1]).detailing(
        description=f"a network's amplitudes, of {count} splines; it knows no error of its own"
    )


def _fine_grid(points: Points, periods: tuple[float, ...], most: int) -> Grid:
    """Dense where the scan is: each of the scan's quantiles, at many steps between its points."""
    frame = Frame.around(points, periods)
    size = min(FINE_POINTS[len(periods)], int(most ** (1 / len(periods))))
    axes = []
    for values, low, span, wraps in zip(frame.to_unit(points).T, *frame):
        shares = np.linspace(0, 1, size, endpoint=not wraps)
        axes.append(np.unique(low + span * Axis(np.unique(values), wraps).at(shares)))
    return Grid(tuple(axes), periods)


def _sizes(axes: list[Axis], points: int, splines: int | None) -> list[tuple[int, ...]]:
    """What to try, fewest first. A spline has two weights, so it needs two points."""
    if splines is not None:
        splines = whole_number("splines", splines, least=2)
        within_limit("splines", splines ** len(axes), min(points, MOST_SPLINES))
        return [(splines,) * len(axes)]
    most = [max(2, (len(axis.values) + 1) // 2) for axis in axes]
    ladder = dict.fromkeys(tuple(min(size, top) for top in most) for size in SIZES)
    first, *larger = ladder
    return [first, *(s for s in larger if np.prod(s) <= min((points + 1) / 2, MOST_SPLINES))]


def _fit_splines(
    learner: Learner,
    steps: int,
    seed: int,
    axes: list[Axis],
    sizes: tuple[int, ...],
    points: Points,
    counts: Int[np.ndarray, "K d"],
) -> Fit:
    splines, shots = basis(axes, sizes, points), counts.sum(axis=0)
    padded = np.pad(splines, ((0, -len(splines) % SIZE_STEP), (0, 0)))
    inputs = Inputs(np.arange(len(counts)), padded, np.log(shots))
    with jax.enable_x64(False):
        key = jax.random.key(np.random.SeedSequence(seed).generate_state(1)[0])
        trained = _trained(learner, steps, key, inputs, counts.astype(float))
    weights = np.asarray(trained, float)[..., : len(splines)]
    scale = counts.sum(axis=1) / (intensity(weights, splines) @ shots)
    parameters = np.minimum(counts @ splines.T, 2).sum()
    return Fit(sizes, weights, scale[:, None], PSEUDOCOUNT / shots.sum(), parameters)


def _least_aic(
    fits: Iterable[Fit], axes: list[Axis], points: Points, counts: Int[np.ndarray, "K d"]
) -> tuple[Fit, bool]:
    """The best fit, and whether it follows the scan.

    Too few splines all miss a fast fringe alike, so a rise of the AIC alone ends no search.
    """
    best: tuple[float, Fit, bool] | None = None
    for each in fits:
        p = each.likelihood(axes, points)
        aic = 2 * each.parameters - 2 * (counts * np.log(p)).sum()
        if best is None or aic < best[0]:
            best = aic, each, _shared_misses(points, counts, p) < MISFIT_SIGMAS
        elif best[2]:
            break
    assert best is not None
    return best[1:]


def _shared_misses(
    points: Points, counts: Int[np.ndarray, "K d"], p: Float[np.ndarray, "K d"]
) -> float:
    """Σ r_i · r_j / √Σ (r_i · r_j)² over nearest neighbours: about N(0, 1) for mere noise r."""
    expected = p * counts.sum(axis=0)
    residuals = (counts - expected) / np.sqrt(expected + 1)
    near = KDTree(points).query(points, min(len(points), 2 * points.shape[1] + 1))[1]
    pairs = np.c_[near[:, :1].repeat(near.shape[1] - 1), near[:, 1:].ravel()]
    first, second = np.unique(np.sort(pairs), axis=0).T
    products = (residuals[:, first] * residuals[:, second]).sum(axis=0)
    return products.sum() / (np.linalg.norm(products) + 1e-300)
