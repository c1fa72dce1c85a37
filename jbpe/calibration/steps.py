"""Readings whose θ was read back by a meter, and differs in its last digits within each step.

Taken as distinct points, the rows of a step would vouch for each other, and the curve would follow
whatever they share.
"""

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.readout.sample import LARGEST
from jbpe.core.arrays import segment_sum
from jbpe.data.readings import Readings, Scan

FEWEST_STEPS = 4
CLEAR_JUMP = 3.0  # times, by which the least gap between steps exceeds the greatest within one
NARROW = 0.05  # of the gap to the nearer step, that a usual step's θ may span
MOST_EXPLAINED = 2.0  # times, by which a row's own θ may lessen its scatter about the step


def _steps_by(gaps: Float[np.ndarray, " gaps"]) -> Int[np.ndarray, " points"] | None:
    """Cut at the widest jump in the sizes of the gaps that at least halves the points."""
    sizes = np.sort(gaps)[len(gaps) // 2 - 1 : len(gaps) - FEWEST_STEPS + 2]
    jumps = sizes[1:] / sizes[:-1]
    if not len(jumps) or jumps.max() < CLEAR_JUMP:
        return None
    return np.r_[0, np.cumsum(gaps > sizes[jumps.argmax()])]


def _are_narrow(theta: Float[np.ndarray, " points"], step: Int[np.ndarray, " points"]) -> bool:
    first = np.flatnonzero(np.diff(step, prepend=-1))
    last = np.r_[first[1:], len(theta)] - 1
    between = theta[first[1:]] - theta[last[:-1]]
    spans = (theta[last] - theta[first]) / np.minimum(
        np.r_[between, np.inf], np.r_[np.inf, between]
    )
    return bool(0 < np.median(spans) < NARROW and spans.max() < 1 / CLEAR_JUMP)


def _is_resolved(data: Readings, step: Int[np.ndarray, " N"]) -> bool:
    """Whether the readings follow θ even within a step: by the slope from step to step, or from
    one row to the next in θ, as those of a fine scan around a narrow line do."""
    count, settings = int(step.max()) + 1, len(data.settings or [None])
    order = np.lexsort((data.theta, data.setting_of_row, step))
    cell = (step * settings + data.setting_of_row)[order]
    sizes = np.bincount(cell, minlength=count * settings)[:, None]
    if not sizes.all():
        return True
    columns = np.c_[data.theta, data.parts][order].clip(-LARGEST, LARGEST)
    means = segment_sum(columns, cell, len(sizes)) / sizes
    rises = np.gradient(means.reshape(count, settings, -1), axis=0).reshape(len(sizes), -1)
    apart = columns - means[cell]
    off_slope = apart[:, 1:] - (rises[:, 1:] / rises[:, :1])[cell] * apart[:, :1]
    off_neighbour = (
        np.diff(apart[:, 1:], axis=0, prepend=0) * (np.diff(cell, prepend=-1) == 0)[:, None]
    )
    plain, *left = (
        np.log(segment_sum(x**2, cell, len(sizes)) + 1e-300).mean(axis=0)
        for x in (apart[:, 1:], off_slope, off_neighbour / 2**0.5)
    )
    return bool((plain - left > np.log(MOST_EXPLAINED)).any())


def in_steps(data: Scan) -> Scan:
    """With each step's rows at their mean θ, where that adds little to their scatter. The meter's
    error may be constant, or grow with θ."""
    if not isinstance(data, Readings) or data.theta.ndim > 1 or len(data.points) < 2 * FEWEST_STEPS:
        return data
    theta = data.points[:, 0]
    gaps = np.diff(theta)
    relative = gaps / np.maximum(abs(theta[1:]), abs(theta[:-1]))
    cuts = [step for step in map(_steps_by, (gaps, relative)) if step is not None]
    cuts = [step[data.point_of_row] for step in cuts if _are_narrow(theta, step)]
    if not cuts or _is_resolved(data, step := max(cuts, key=np.max)):
        return data
    return data.replace((np.bincount(step, data.theta) / np.bincount(step))[step])
