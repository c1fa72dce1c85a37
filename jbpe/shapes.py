"""Names for the array shapes that recur in the numerical core.

P parameters; d scan points; n grid points; S settings; K outcomes; J curves; N readings of D
parts, reduced to r features; L loadings of a drift, under H spectra; M centres of a kernel.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Points: TypeAlias = Float[np.ndarray, "d P"]
Wraps: TypeAlias = Bool[np.ndarray, " P"]
Axes: TypeAlias = Sequence[Float[np.ndarray, " _size"]]  # of a product grid, each from 0 to 1
