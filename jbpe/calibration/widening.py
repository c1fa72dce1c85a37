"""Raise a calibration's error by a scatter that all the shots of a run share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.table import Calibration
from jbpe.model.likelihoods import Student


class Widening(NamedTuple):
    """The factor by which the variance of a usual visit, of so many shots, must grow."""

    factor: float
    shots: float

    def extra(self, noise: np.ndarray | float, error: np.ndarray) -> np.ndarray:
        """(factor - 1) (k / m + c). It is error, so more shots do not lessen it."""
        return (self.factor - 1) * (noise / self.shots + error)

    def of(self, calibration: Calibration) -> Calibration:
        old = calibration.uncertainty
        assert old
        relative = old.overall if old.dispersion is None else old.overall / old.dispersion
        return widened(calibration, self.extra(1.0, relative)).detailing(widening=list(self))


def widened(calibration: Calibration, extra: Float[np.ndarray, "S n"]) -> Calibration:
    """c + k · extra, in the tables.

    Eq. (16) widens a peak only while c is below a Student's ν, and beyond that leaves nothing but
    tails. So a Student's scale takes the new error, and k and c become shares of that.
    """
    old, readout = calibration.uncertainty, calibration.readout
    assert old
    if readout is None or old.dispersion is None:
        by_outcome = old.by_outcome + extra[:, None]
        new = old._replace(overall=old.overall + extra, by_outcome=by_outcome.astype(np.float32))
        return replace(calibration, uncertainty=new)
    added, densities = old.dispersion * extra, list(readout.densities)
    growth = np.ones(added.shape)
    for setting, density in enumerate(densities):
        if type(density) is Student:
            growth[setting] += added[setting]
            densities[setting] = replace(density, scale=density.scale * np.sqrt(growth[setting]))
    new = old._replace(overall=(old.overall + added) / growth, dispersion=old.dispersion / growth)
    return replace(
        calibration, uncertainty=new, readout=replace(readout, densities=tuple(densities))
    )
