"""Raise a calibration's error by a scatter that all the shots of a run share."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.calibration.details import Widening
from jbpe.calibration.table import Calibration
from jbpe.model.likelihoods import Student


def with_widening(calibration: Calibration, widening: Widening) -> Calibration:
    old = calibration.uncertainty
    assert old
    relative = old.overall if old.dispersion is None else old.overall / old.dispersion
    return widened(calibration, widening.extra(1.0, relative)).detailing(widening=widening)


def widened(calibration: Calibration, extra: Float[np.ndarray, "S n"]) -> Calibration:
    """c + k · extra, in the tables."""
    old = calibration.uncertainty
    assert old
    added = extra if old.dispersion is None else extra * old.dispersion
    by_outcome = (old.by_outcome + added[:, None]).astype(old.by_outcome.dtype)
    new = old._replace(overall=old.overall + added, by_outcome=by_outcome)
    return with_error_in_scale(replace(calibration, uncertainty=new))


def with_error_in_scale(calibration: Calibration) -> Calibration:
    """Where c is above 1, a Student's scale takes it over, and k and c become shares of that.

    Eq. (1) would otherwise leave such a stretch nothing but tails, which fit any reading.
    """
    old, readout = calibration.uncertainty, calibration.readout
    if not (old and readout) or old.dispersion is None:
        return calibration
    growth, densities = np.ones(old.overall.shape), list(readout.densities)
    for setting, density in enumerate(densities):
        if type(density) is Student:
            growth[setting] = old.overall[setting].clip(1)
            densities[setting] = replace(density, scale=density.scale * np.sqrt(growth[setting]))
    new = old._replace(overall=old.overall / growth, dispersion=old.dispersion / growth)
    return replace(
        calibration, uncertainty=new, readout=replace(readout, densities=tuple(densities))
    )
