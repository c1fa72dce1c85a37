"""A Gaussian random walk on a grid. It reflects at the ends of an axis, unless that wraps."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbpe.grid import Grid

Values = Float[Array, " size"] | Float[np.ndarray, " size"]
Mass = Float[Array, "*others size"]  # with the axis that is blurred last

IMPLICIT_STEPS = 16  # the variance is exact for any number; so many make the shape Gaussian


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Axis:
    widths: Values  # of the cells
    gaps: Values  # from each point to the next; the last one crosses the seam
    wraps: bool = field(metadata={"static": True})
    even: bool = field(metadata={"static": True})


def axes_of(grid: Grid) -> tuple[Axis, ...]:
    return tuple(
        Axis(widths, np.diff(np.r_[x, x[0] + period]), period > 0, bool(np.ptp(widths) == 0))
        for x, widths, period in zip(grid.axes, grid.widths, grid.periods)
    )


def blur(
    mass: Float[Array, " n"], axes: tuple[Axis, ...], sigmas: Float[Array, " P"]
) -> Float[Array, " n"]:
    """Add σ² to the variance along each axis, exactly, even where σ is below the grid spacing."""
    mass = mass.reshape([len(axis.widths) for axis in axes])
    for index, axis in enumerate(axes):
        spread = _by_fourier if axis.even else _by_implicit_steps
        mass = spread(mass.swapaxes(index, -1), axis, sigmas[index]).swapaxes(index, -1)
    # Below rounding the result is noise, which must not rule a θ out.
    return jnp.maximum(mass, jnp.finfo(mass.dtype).eps * mass.max()).ravel()


def _by_fourier(mass: Mass, axis: Axis, sigma: Float[Array, ""]) -> Mass:
    """The heat equation on even cells: mode k decays by exp(-2 σ² sin²(π k / N) / Δ²)."""
    ring = mass if axis.wraps else jnp.concatenate([mass, mass[..., ::-1]], axis=-1)
    rates = 2 * np.sin(np.pi * np.fft.rfftfreq(ring.shape[-1])) ** 2
    decay = jnp.exp(-((sigma / axis.widths[0]) ** 2) * rates.astype(mass.dtype))
    return jnp.fft.irfft(jnp.fft.rfft(ring) * decay, ring.shape[-1])[..., : mass.shape[-1]]


def _by_implicit_steps(mass: Mass, axis: Axis, sigma: Float[Array, ""]) -> Mass:
    """The heat equation by finite volumes. A ring is unrolled over three turns."""
    size, turns = mass.shape[-1], 3 if axis.wraps else 1
    widths = jnp.tile(axis.widths, turns)
    gaps = jnp.tile(axis.gaps, turns)[:-1]
    flow = jnp.pad(sigma**2 / (2 * IMPLICIT_STEPS) / gaps, 1)
    left, right = flow[:-1] / widths, flow[1:] / widths
    density = jax.lax.fori_loop(
        0,
        IMPLICIT_STEPS,
        lambda _, old: jax.lax.linalg.tridiagonal_solve(-left, 1 + left + right, -right, old),
        (jnp.tile(mass.reshape(-1, size), turns) / widths).T,
    )
    return (density.T * widths).reshape(-1, turns, size)[:, turns // 2].reshape(mass.shape)
