"""From a scan's parts or frequencies to the levels that its curves are fitted to."""

import numpy as np
from jaxtyping import Float

from jbpe.model.features import Expansion, linear
from jbpe.model.penalised import Levels

MOST_DIGITS = 9  # beyond which a reading counts as exact


def last_digit(readings: Float[np.ndarray, " N"]) -> float:
    """The greatest power of ten of which all are multiples; 0 if there is none."""
    top = np.floor(np.log10(abs(readings).max()))
    for digit in 10.0 ** (top - np.arange(MOST_DIGITS)):
        if (abs(readings / digit - np.rint(readings / digit)) < 1e-5).all():
            return float(digit)
    return 0.0


def of_frequencies(values: Float[np.ndarray, "N K"], weight: Float[np.ndarray, " N"]) -> Levels:
    """In units of one shot's noise."""
    centre = np.average(values, axis=0, weights=weight)
    return Levels(None, centre, np.sqrt(centre))


def of_parts(values: Float[np.ndarray, "N D"]) -> Levels | None:
    """Each part that varies, over its usual size; None if none does. Medians withstand misprints.

    A lone part keeps its zero, so that it has a logarithm and a noise in proportion.
    """
    centre = np.median(values, axis=0)
    apart = abs(values - centre)
    varies = apart.max(axis=0) > 1e-14 * abs(centre)
    if not varies.any():
        return None
    is_lone = varies.sum() == 1
    sizes = abs(values) if is_lone else apart
    usual = np.array([np.median(part[part > 0]) for part in sizes.T[varies]])
    if is_lone:
        usual = np.copysign(usual, centre[varies])
    matrix = np.eye(len(centre))[:, varies] / usual
    origin = -centre @ matrix * is_lone
    return Levels(linear(Expansion(), centre, matrix), origin, np.ones(len(usual)))
