"""The likelihood of θ when an unknown Gaussian shift has been added to it."""

import numpy as np
from jaxtyping import Float
from scipy import fft

from jbpe.grid import Grid

MARGIN = 4  # an axis gains a quarter at each end, into which the shift may have carried θ
ROUNDING = 1e-13  # of the peak: what a Fourier transform cannot tell from nothing


def extended(grid: Grid) -> Grid:
    """Of even axes."""
    axes = []
    for axis, period, widths in zip(grid.axes, grid.periods, grid.widths):
        more = 0 if period else len(axis) // MARGIN
        axes.append(axis[0] + widths.mean() * np.arange(-more, len(axis) + more))
    return Grid(tuple(axes), grid.periods)


def blurred(
    log: Float[np.ndarray, "runs more"],
    wider: Grid,
    grid: Grid,
    spread: Float[np.ndarray, "runs P P"],
) -> Float[np.ndarray, "runs n"]:
    """log ∫ exp ℓ(θ + δ) N(δ; 0, spread) dδ, from the wider grid onto the other."""
    sizes = [
        n if period else fft.next_fast_len(2 * n) for n, period in zip(wider.shape, grid.periods)
    ]
    steps = [widths.mean() for widths in grid.widths]
    waves = [*map(fft.fftfreq, sizes[:-1], steps), fft.rfftfreq(sizes[-1], steps[-1])]
    waves = 2 * np.pi * np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1)
    decay = np.exp(-np.einsum("...a,rab,...b->r...", waves, spread, waves, optimize=True) / 2)
    peak = log.max(axis=1, keepdims=True)
    axes = range(1, 1 + len(sizes))
    spectrum = fft.rfftn(np.exp(log - peak).reshape(-1, *wider.shape), sizes, axes)
    inner = (
        slice(None),
        *(slice((m - n) // 2, (m + n) // 2) for m, n in zip(wider.shape, grid.shape)),
    )
    smooth = fft.irfftn(spectrum * decay, sizes, axes)[inner].reshape(len(log), -1)
    # Far tails keep their order, so that a run which fits nowhere still has a nearest θ.
    sharp = (log - peak).reshape(-1, *wider.shape)[inner].reshape(smooth.shape)
    return np.where(smooth > ROUNDING, np.log(smooth.clip(ROUNDING)), np.log(ROUNDING) + sharp)
