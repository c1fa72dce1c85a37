"""Names for the array shapes that recur in the numerical core.

P parameters; d scan points; n grid points; S settings; K outcomes; J curves; N readings of D
parts, reduced to r features.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jbpe.model.arrays import Tensor

Points: TypeAlias = Float[Tensor, "d P"]
Wraps: TypeAlias = Bool[np.ndarray, " P"]
Axes: TypeAlias = Sequence[Float[Tensor, " _size"]]  # of a product grid, each from 0 to 1
