"""The shots of several runs, as rows in the order of their runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped


class Shots(NamedTuple):
    """Readings."""

    parts: Shaped[np.ndarray, "N D"]
    run: Int[np.ndarray, " N"]
    setting: Int[np.ndarray, " N"]
    repeats: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"] | None = None
    times: Float[np.ndarray, " N"] | None = None  # in seconds; only a drift reads them


class When(NamedTuple):
    """The rows behind a table of counts."""

    times: Float[np.ndarray, " N"] | None
    run: Int[np.ndarray, " N"]
    shots: Float[np.ndarray, " N"]
