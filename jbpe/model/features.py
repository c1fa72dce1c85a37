"""The map from a reading's parts to a few features, eq. (18)."""

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.core.arrays import Tensor, argmin, in_blocks, namespace, pytree, static


@pytree("Expansion")
class Expansion:
    """A fixed dictionary of functions of the parts. With no option set, the parts themselves."""

    levels: int = static(default=0)  # parts are so many letters; each but 0 gets an indicator
    pooling: int = static(default=1)  # so many neighbouring parts are summed
    shares: bool = static(default=False)  # each part over the total, and the total's logarithm
    centre: Float[Tensor, " D"] | None = None  # about which products are taken
    pairs: Int[Tensor, "2 Q"] | None = None  # whose products are added

    def __call__(self, parts: Shaped[Tensor, "N D"]) -> Float[Tensor, "N E"]:
        xp = namespace(self, parts)
        x = xp.array(parts, float)
        if self.levels:
            x = (x[..., None] == np.arange(1, self.levels)).astype(float)
            x = x.reshape(len(x), x.shape[1] * x.shape[2])
        if self.pooling > 1:
            x = xp.pad(x, ((0, 0), (0, -x.shape[1] % self.pooling)))
            x = x.reshape(len(x), x.shape[1] // self.pooling, self.pooling) @ np.ones(self.pooling)
        if self.shares:
            total = xp.maximum(x.sum(axis=1, keepdims=True), 1e-150)
            x = xp.concatenate([x[:, :-1] / total, xp.log(total)], axis=1)
        if self.pairs is None or self.centre is None:
            return x
        centred = x - self.centre
        columns = [x, centred[:, self.pairs[0]] * centred[:, self.pairs[1]]]
        if self.levels:  # how many letters are not the first: any symmetric function, as parity
            columns.append(x.sum(axis=1, keepdims=True) == np.arange(parts.shape[1] + 1))
        return xp.concatenate(columns, axis=1)

    @property
    def is_linear(self) -> bool:
        return self.levels <= 2 and not self.shares and self.pairs is None


@pytree("FeatureMap")
class FeatureMap:
    """z = layers(expansion(x) - centre), with a ReLU between one layer and the next."""

    expansion: Expansion
    centre: Float[Tensor, " E"]
    weights: tuple[Float[Tensor, "_in _out"], ...]
    biases: tuple[Float[Tensor, " _out"], ...]
    cells: Float[Tensor, "K _r"] | None = None  # centres; z then indicates the nearest: eq. (20)

    def __call__(self, parts: Shaped[Tensor, "N D"]) -> Float[Tensor, "N r"]:
        def block(parts: Tensor) -> Tensor:
            z = self.expansion(parts) - self.centre
            for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
                z = (z.clip(0) if layer else z) @ weight + bias
            return z if self.cells is None else _indicators(self.cells, z)

        return in_blocks(block, parts, max(len(self.centre), self.size, *map(len, self.biases)))

    @property
    def size(self) -> int:
        return len(self.biases[-1] if self.cells is None else self.cells)

    def then(self, matrix: Float[Tensor, "r new"]) -> "FeatureMap":
        weights, biases = self.weights[-1] @ matrix, self.biases[-1] @ matrix
        return FeatureMap(
            self.expansion, self.centre, (*self.weights[:-1], weights), (*self.biases[:-1], biases)
        )

    @property
    def is_linear(self) -> bool:
        return self.expansion.is_linear and len(self.weights) == 1 and self.cells is None


def _indicators(centres: Float[Tensor, "K r"], z: Float[Tensor, "N r"]) -> Float[Tensor, "N K"]:
    return 1.0 * (nearest(centres, z)[:, None] == np.arange(len(centres)))


def nearest(centres: Float[Tensor, "K r"], z: Float[Tensor, "N r"]) -> Int[Tensor, " N"]:
    half = (centres**2).sum(axis=1) / 2
    return in_blocks(lambda rows: argmin(half - rows @ centres.T), z, 32 * len(centres))


def linear(
    expansion: Expansion, centre: Float[Tensor, " E"], matrix: Float[Tensor, "E r"]
) -> FeatureMap:
    return FeatureMap(expansion, centre, (matrix,), (np.zeros(matrix.shape[1]),))
