"""From a scan's parts or frequencies to the levels that polynomials are fitted to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.groups import Groups
from jbpe.calibration.polynomial.whitening import whitening
from jbpe.calibration.task import Task
from jbpe.model.features import Expansion, FeatureMap, linear


class Scaling(NamedTuple):
    """A row's values are origin + unit x its level."""

    features: FeatureMap | None
    origin: Float[np.ndarray, " J"]
    unit: Float[np.ndarray, " J"]
    growth: Float[np.ndarray, " G"]  # of a residual that the features were fitted without

    def levels(self, values: Float[np.ndarray, "N J"]) -> Float[np.ndarray, "N J"]:
        """From features or frequencies."""
        return (values - self.origin) / np.where(self.unit > 0, self.unit, np.inf)


def scaling_of(task: Task, groups: Groups) -> Scaling | None:
    """None if no part varies."""
    values, ones = groups.values, np.ones(len(groups.points))
    centre = np.average(values, axis=0, weights=groups.weight)
    varies = values.std(axis=0) > 1e-14 * abs(centre)
    if not varies.any():
        return None
    if task.form is None:
        return Scaling(None, centre, np.sqrt(centre), ones)
    picks = np.eye(len(centre))[:, varies]
    if varies.sum() == 1:  # the level is the reading over its rms, so that zero stays zero
        matrix = picks / np.copysign(np.sqrt(np.mean((values @ picks) ** 2)), centre @ picks)
        return Scaling(linear(Expansion(), centre, matrix), -centre @ matrix, np.ones(1), ones)
    centred = groups._replace(values=(values - centre) @ picks)
    matrix, growth = whitening(centred, tuple(task.frame.wraps.tolist()))
    size = matrix.shape[1]
    return Scaling(
        linear(Expansion(), centre, picks @ matrix), np.zeros(size), np.ones(size), growth
    )
