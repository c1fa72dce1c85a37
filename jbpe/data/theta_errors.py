"""How well a scan knows its own θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jbpe.errors import InputError, finite_array


class ThetaErrors(NamedTuple):
    """Standard errors."""

    own: Float[np.ndarray, "rows P"]  # independent from visit to visit
    shared: Float[np.ndarray, " P"]  # by the whole scan, as a reference instrument's offset is

    def select(self, rows: slice | np.ndarray) -> "ThetaErrors":
        return self._replace(own=self.own[rows])


def theta_errors_of(
    independent: ArrayLike | ThetaErrors | None, shared: ArrayLike | None, shape: tuple[int, ...]
) -> ThetaErrors | None:
    """For a θ of this shape. None if it is exact."""
    if isinstance(independent, ThetaErrors):
        return independent
    size = int(np.prod(shape[1:]))
    each = finite_array("theta_errors", 0 if independent is None else independent)
    each = each[:, 0] if size == 1 and each.shape[1:] == (1,) else each
    if each.shape not in ((), shape, shape[1:]):
        raise InputError(f"theta_errors must have the shape of theta, {shape}; got {each.shape}")
    each = np.broadcast_to(each, shape).reshape(-1, size)
    if (is_negative := (each < 0).any(axis=1)).any():
        row = int(is_negative.argmax())
        raise InputError(f"theta_errors must not be negative; got {each[row].min():g} in row {row}")
    common = finite_array("shared_theta_error", np.zeros(size) if shared is None else shared)
    if common.size != size or (common < 0).any():
        raise InputError(
            f"shared_theta_error must be {size} number(s), none negative; got {common}"
        )
    return ThetaErrors(each, common.ravel()) if each.any() or common.any() else None
