"""The parameters of the lab's formula, as a result that shows their names."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.data.quantity import html_table, printable


class _Fields(NamedTuple):
    values: Float[np.ndarray, " A"]
    errors: Float[np.ndarray, " A"]
    covariance: Float[np.ndarray, "A A"]
    fits: bool


class FittedFormula(_Fields):
    """`fits` is False if the scan shows the formula to be wrong. It unpacks into four fields;
    `names`, and `formula["centre"]` for a value, stand beside those."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        values: Float[np.ndarray, " A"],
        covariance: Float[np.ndarray, "A A"],
        *,
        fits: bool,
    ) -> "FittedFormula":
        result = cls(values, np.sqrt(np.diagonal(covariance)), covariance, fits)
        result.names = tuple(names)
        return result

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return dict(zip(self.names, self.values.tolist()))[key]
        return super().__getitem__(key)

    def rows(self) -> list[tuple[str, str]]:
        """Each value to the second digit of its error, however far from zero it lies."""
        lines = []
        for name, value, error in zip(self.names, self.values, self.errors):
            digits = math.log10(max(abs(value) / (error + 1e-300), 1))
            lines.append((name, f"{value:.{min(math.ceil(digits) + 2, 17)}g} ± {error:.2g}"))
        return lines

    def __repr__(self) -> str:
        lines = [f"{printable(name)} = {value}" for name, value in self.rows()]
        if not self.fits:
            lines.append("the scan departs from the formula")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(self.rows())
