"""How curves have changed since their scan: eq. (26).

Each curve becomes f(θ + δ) + a + b (f - f̄) + ε(θ): an offset in θ, a change of level and of
contrast, and the old calibration's own error. All but δ are Gaussian, so the posterior is exact
for each δ and each size of change, and those are averaged by their evidence. A reading's
log σ² is a curve too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RegularGridInterpolator
from scipy.special import chdtrc

from jbpe.calibration.reference import UNSEEN, ReferenceSetting
from jbpe.grid import Grid
from jbpe.shapes import Points

# The sizes of change on offer, as shares of a curve's height, and their prior probabilities.
CHANGES, CHANGE_PRIOR = np.array([0, 0.01, 0.04, 0.15, 0.5]), np.array([0.3, 0.2, 0.3, 0.15, 0.05])
FALSE_ALARM = 0.001  # of a correctable change being called too large
LEAST_ERROR_LEFT = 1e-3  # of the old variance: keeps a difference of near equals positive


class Update(NamedTuple):
    mean: Float[np.ndarray, "J n"]
    variance: Float[np.ndarray, "J n"]
    change: float  # the rms of a + b (f - f̄), over that of f - f̄
    contrast: float  # b, averaged over the curves
    squares: float  # χ² of the reference about the new curves
    dof: int


class Shifted(NamedTuple):
    curves: Float[np.ndarray, "J d"]
    one_shot: Float[np.ndarray, "J d"]
    error: Float[np.ndarray, "J d"]  # a standard deviation
    unknown: Float[np.ndarray, "J d"]  # the variance from beyond the old scan's ends


def _shifted(grid: Grid, setting: ReferenceSetting, points: Points) -> Shifted:
    low = grid.points[0]
    high = grid.points[-1]
    periods = np.array(grid.periods)
    points = np.where(periods > 0, low + (points - low) % np.where(periods > 0, periods, 1), points)

    def at(table: Float[np.ndarray, "J n"], where: Points) -> Float[np.ndarray, "J d"]:
        shaped = np.moveaxis(table.reshape(-1, *grid.shape), 0, -1)
        linear = RegularGridInterpolator(grid.axes, shaped, bounds_error=False, fill_value=None)
        return linear(where).T

    inside = points.clip(low, high)
    curves, edge = at(setting.curves, points), at(setting.curves, inside)
    one_shot = at(setting.one_shot, inside)
    error = np.sqrt(at(setting.error, inside))
    return Shifted(curves, one_shot, error, (curves - edge) ** 2 / 4)


def _kernels(
    grid: Grid,
    setting: ReferenceSetting,
    points: Float[np.ndarray, "n P"],
    here: Shifted,
    there: Shifted,
) -> tuple[Float[np.ndarray, "J n d"], Float[np.ndarray, "J n d"]]:
    """The covariance with the reference points: of the old error, and of a change of size 1."""
    gaps = grid.difference(points[:, None], setting.points) / setting.length
    old = here.error[..., None] * there.error[:, None] * np.exp(-(gaps**2).sum(axis=-1) / 2)
    middle, height = setting.curves.mean(axis=1, keepdims=True), _height(setting)
    contrast = (here.curves - middle)[..., None] * (there.curves - middle)[:, None]
    return old, height[..., None] ** 2 + contrast


def _height(setting: ReferenceSetting) -> Float[np.ndarray, "J 1"]:
    """Half of what a curve spans, or of the noise of one shot if that is more."""
    noise = np.sqrt(setting.one_shot.mean(axis=1, keepdims=True))
    return np.maximum(np.ptp(setting.curves, axis=1, keepdims=True), noise) / 2


def _noise(setting: ReferenceSetting, there: Shifted) -> Float[np.ndarray, "J d d"]:
    # A count that the old curve all but ruled out is known as well as its own size allows.
    one_shot = np.maximum(
        there.one_shot,
        np.minimum(
            abs(setting.observed - there.curves) / 2, setting.one_shot.max(axis=1, keepdims=True)
        ),
    )
    variance = one_shot * (1 / setting.shots + setting.overdispersion) + there.unknown
    return variance[..., None] * np.eye(len(setting.points))


def log_evidence(
    grid: Grid, setting: ReferenceSetting, offset: Float[np.ndarray, " P"]
) -> Float[np.ndarray, " changes"]:
    there = _shifted(grid, setting, setting.points + offset)
    old, change = _kernels(grid, setting, setting.points, there, there)
    covariance = old + _noise(setting, there) + CHANGES[:, None, None, None] ** 2 * change
    residual = (setting.observed - there.curves)[None, ..., None]
    squares = (residual * np.linalg.solve(covariance, residual)).sum(axis=(2, 3))
    return -(squares + np.linalg.slogdet(covariance)[1]).sum(axis=1) / 2


def update_curves(
    grid: Grid, setting: ReferenceSetting, offset: Float[np.ndarray, " P"], size: float
) -> Update:
    there, here = (
        _shifted(grid, setting, points + offset) for points in (setting.points, grid.points)
    )
    old, change = _kernels(grid, setting, setting.points, there, there)
    inverse = np.linalg.inv(old + _noise(setting, there) + size**2 * change)
    residual = setting.observed - there.curves
    pull = np.einsum("jde,je->jd", inverse, residual)
    old, change = _kernels(grid, setting, grid.points, here, there)
    cross = old + size**2 * change
    swing = here.curves - setting.curves.mean(axis=1, keepdims=True)
    prior = here.error**2 + here.unknown + size**2 * (_height(setting) ** 2 + swing**2)
    variance = np.maximum(
        prior - ((cross @ inverse) * cross).sum(axis=-1), LEAST_ERROR_LEFT * here.error**2
    )
    moved = size**2 * np.einsum("jnd,jd->jn", change, pull)
    weight = (np.arange(len(swing)) < setting.means)[:, None] / here.one_shot
    power = (swing**2 * weight).sum() + 1e-300
    return Update(
        here.curves + np.einsum("jnd,jd->jn", cross, pull),
        variance,
        float(np.sqrt((moved**2 * weight).sum() / power)),
        float((moved * swing * weight).sum() / power),
        float((residual * pull).sum()),
        int((setting.shots > UNSEEN).sum()),
    )


def averaged(updates: list[Update], weights: Float[np.ndarray, " H"]) -> Update:
    mean, variance, change, contrast, squares, _ = (
        np.tensordot(weights, part, 1) for part in zip(*updates)
    )
    variance += np.tensordot(weights, [(update.mean - mean) ** 2 for update in updates], 1)
    explained = chdtrc(updates[0].dof, squares) > FALSE_ALARM
    return Update(
        mean,
        variance,
        float(change),
        float(contrast),
        0.0 if explained else float(squares),
        updates[0].dof,
    )
