"""A few of the scan's curves, kept with a calibration so that it can draw itself."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.readout.readout import Readout
from jbpe.core.arrays import spread_rows
from jbpe.data.readings import Readings, Scan

MOST_CURVES = 6
MOST_POINTS = 2000


class Preview(NamedTuple):
    """At the first setting: the commonest outcomes' frequencies, or the leading features' means."""

    points: Float[np.ndarray, "d P"]
    values: Float[np.ndarray, "J d"]
    shots: Float[np.ndarray, " d"]
    curves: Int[np.ndarray, " J"]  # which outcomes or features


def point_means(
    data: Scan, readout: Readout | None, setting: int
) -> tuple[Float[np.ndarray, "J d"], Float[np.ndarray, " d"]]:
    """Each point's frequencies or mean features at one setting, and its shots."""
    if isinstance(data, Readings):
        assert readout is not None
        rows = slice(None) if data.settings is None else data.setting_of_row == setting
        point = data.point_of_row[rows]
        z = readout.densities[setting].plotted(data.parts[rows])
        shots = np.bincount(point, minlength=len(data.points))
        sums = np.array([np.bincount(point, feature, len(shots)) for feature in z.T])
    else:
        sums = data.table[:, setting].T
        shots = data.table[:, setting].sum(axis=1)
        if readout is not None:
            sums = readout.densities[setting].plotted(readout.form.parts(data.strings)).T @ sums
    return sums / np.maximum(shots, 1), shots.astype(float)


def preview(data: Scan, readout: Readout | None) -> Preview:
    values, shots = point_means(data, readout, 0)
    order = np.arange(len(values)) if readout else np.argsort(-values @ shots, kind="stable")
    curves = np.sort(order[:MOST_CURVES])
    measured = np.flatnonzero(shots)
    shown = measured[spread_rows(len(measured), MOST_POINTS)]
    return Preview(data.points[shown], values[curves][:, shown], shots[shown], curves)
