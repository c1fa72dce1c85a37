"""The map from a reading's parts to a few features, eq. (11)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Shaped

VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Expansion:
    """A fixed dictionary of functions of the parts. With no option set, the parts themselves."""

    levels: int = 0  # parts are letters 0, 1 ... levels - 1; each but 0 gets an indicator
    pooling: int = 1  # so many neighbouring parts are summed
    shares: bool = False  # each part over the total, and the total's logarithm
    centre: Float[np.ndarray, " D"] | None = None  # about which products are taken
    pairs: Int[np.ndarray, "2 Q"] | None = None  # whose products are added

    def __call__(self, parts: Shaped[np.ndarray, "N D"]) -> Float[np.ndarray, "N E"]:
        x = parts.astype(np.float64)
        if self.levels:
            x = (x[..., None] == np.arange(1, self.levels)).reshape(len(x), -1).astype(np.float64)
        if self.pooling > 1:
            x = np.add.reduceat(x, np.arange(0, x.shape[1], self.pooling), axis=1)
        if self.shares:
            total = np.maximum(x.sum(axis=1, keepdims=True), 1e-150)
            x = np.c_[x[:, :-1] / total, np.log(total)]
        if self.pairs is None or self.centre is None:
            return x
        centred = x - self.centre
        columns = [x, centred[:, self.pairs[0]] * centred[:, self.pairs[1]]]
        if self.levels:  # how many letters are not the first: any symmetric function, as parity
            columns.append(x.sum(axis=1, keepdims=True) == np.arange(parts.shape[1] + 1))
        return np.concatenate(columns, axis=1)

    @property
    def is_linear(self) -> bool:
        return self.levels <= 2 and not self.shares and self.pairs is None


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """z = layers(expansion(x) - centre), with a ReLU between one layer and the next."""

    expansion: Expansion
    centre: Float[np.ndarray, " E"]
    weights: tuple[Float[np.ndarray, "_in _out"], ...]
    biases: tuple[Float[np.ndarray, " _out"], ...]

    def __call__(self, parts: Shaped[np.ndarray, "N D"]) -> Float[np.ndarray, "N r"]:
        features = np.empty((len(parts), len(self.biases[-1])))
        step = max(1, VALUES_AT_ONCE // max(len(self.centre), *map(len, self.biases)))
        for first in range(0, len(parts), step):
            z = self.expansion(parts[first : first + step]) - self.centre
            for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
                z = (np.maximum(z, 0) if layer else z) @ weight + bias
            features[first : first + step] = z
        return features

    def then(self, matrix: Float[np.ndarray, "r new"]) -> "FeatureMap":
        weights, biases = self.weights[-1] @ matrix, self.biases[-1] @ matrix
        return FeatureMap(
            self.expansion, self.centre, (*self.weights[:-1], weights), (*self.biases[:-1], biases)
        )

    @property
    def is_linear(self) -> bool:
        return self.expansion.is_linear and len(self.weights) == 1


def linear(
    expansion: Expansion, centre: Float[np.ndarray, " E"], matrix: Float[np.ndarray, "E r"]
) -> FeatureMap:
    return FeatureMap(expansion, centre, (matrix,), (np.zeros(matrix.shape[1]),))
