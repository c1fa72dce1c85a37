"""Fourier features over one or two coordinates that run from 0 to 1.

They are Hartley's cas a = cos a + sin a. Since cas a cas b = cos(a - b) + sin(a + b), a weighted
Gram matrix of B features follows from a few B sums over the points, not B².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# Few distinct sizes, so that settings and folds share one compilation.
HALF_SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 512)


class Design(NamedTuple):
    features: Any  # (d, B)
    doubled: Any  # (d, U): the features at every sum and difference of two harmonics
    minus: Any  # (B, B) column of `doubled` for each difference
    plus: Any  # (B, B) and for each sum


@dataclass(frozen=True, eq=False)
class Basis:
    """Harmonics are sorted and come in ± pairs, so reversing a list of them negates each."""

    harmonics: np.ndarray  # (B, parameters) int
    lengths: np.ndarray  # (parameters,) the period of the first harmonic

    @property
    def frequencies(self) -> np.ndarray:
        return 2 * np.pi * self.harmonics / self.lengths

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        reach = 2 * self.harmonics.max(axis=0)
        shape = tuple(2 * reach + 1)
        differences = self.harmonics[:, None] - self.harmonics + reach
        codes = np.ravel_multi_index(tuple(np.moveaxis(differences, -1, 0)), shape)
        unique, minus = np.unique(codes, return_inverse=True)
        return np.column_stack(np.unravel_index(unique, shape)) - reach, minus.astype(np.int32)

    @property
    def doubled(self) -> "Basis":
        return Basis(self._pairs[0], self.lengths)

    def features(self, points: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * np.cos(points @ self.frequencies.T - np.pi / 4)

    def design(self, points: np.ndarray) -> Design:
        minus = self._pairs[1]
        return Design(self.features(points), self.doubled.features(points), minus, minus[:, ::-1])

    def derivative(self, coefficients: np.ndarray, axis: int) -> np.ndarray:
        return (coefficients * self.frequencies[:, axis])[:, ::-1]

    def on_grid(self, coefficients: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """(K, B) coefficients summed on a product grid, one axis at a time: (K, n)."""
        reach = self.harmonics.max(axis=0)
        total = np.zeros((len(coefficients), *(2 * reach + 1)), complex)
        total[:, *(self.harmonics + reach).T] = (1 - 1j) * coefficients
        for x, top, length in zip(axes, reach, self.lengths):
            rates = 2j * np.pi / length * np.arange(-top, top + 1)
            parts = np.array_split(x, 1 + len(x) // 2048)
            waves = (np.exp(np.outer(rates, part)) for part in parts)
            total = np.concatenate([np.tensordot(total, wave, (1, 0)) for wave in waves], axis=-1)
        return total.real.reshape(len(coefficients), -1)


def choose_basis(half_waves: np.ndarray, wraps: np.ndarray) -> Basis:
    """A basis with room above the `half_waves` that the scan shows along each axis.

    An axis that does not wrap is extended by a few correlation lengths, to free its two ends.
    """
    margin = 8 if len(wraps) == 1 else 4
    lengths = np.where(wraps, 1, 1 + np.clip(margin / half_waves, 0.15, 3 / len(wraps)))
    reach = (1.6 * half_waves + margin) * lengths / 2
    if len(wraps) == 1:
        half = next((size for size in HALF_SIZES if size >= reach[0]), HALF_SIZES[-1])
        return Basis(np.arange(-half, half + 1)[:, None], lengths)
    reach *= min(1, np.sqrt(2 * HALF_SIZES[-1] / (np.pi * reach.prod())))
    top = np.maximum(reach, 1).astype(int)
    lattice = np.indices(2 * top + 1).reshape(2, -1).T - top
    return Basis(lattice[((lattice / np.maximum(reach, 1)) ** 2).sum(1) <= 1], lengths)
