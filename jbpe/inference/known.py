"""What is known of θ before the shots: parameters that are given, and priors on the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, finite_array, listing
from jbpe.grid import Grid

PriorDensity = Callable[[np.ndarray], ArrayLike]
ThetaPrior = (
    ArrayLike | PriorDensity | Mapping[str, Any] | None
)  # by name: (mean, width), or a density
Given = Mapping[str, ArrayLike] | None


def axis_of(calibration: Calibration, parameter: str | int) -> int:
    """By name, or by its place from 0."""
    names = [quantity.name for quantity in calibration.quantities]
    if isinstance(parameter, str) and parameter in names:
        return names.index(parameter)
    if isinstance(parameter, int | np.integer) and 0 <= parameter < len(names):
        return int(parameter)
    raise InputError(f"there is no parameter {parameter!r}; the parameters are {listing(names)}")


@dataclass(frozen=True)
class Known:
    """By axis."""

    given: dict[int, Float[np.ndarray, " runs"]] = field(default_factory=dict)
    gaussians: dict[int, tuple[float, float]] = field(default_factory=dict)
    densities: dict[int, PriorDensity] = field(default_factory=dict)
    joint: PriorDensity | None = None

    def take(self, rows: slice | np.ndarray) -> "Known":
        return replace(self, given={axis: values[rows] for axis, values in self.given.items()})

    def log_prior(self, grid: Grid, theta: Float[np.ndarray, "*rows P"]) -> np.ndarray:
        flat = theta.reshape(-1, theta.shape[-1])
        log = np.zeros(())
        for axis, (mean, width) in self.gaussians.items():
            log = log - (grid.difference(flat, mean)[:, axis] / width) ** 2 / 2
        factors = [(density, flat[:, axis]) for axis, density in self.densities.items()]
        if self.joint:
            factors.append((self.joint, flat.squeeze(1) if flat.shape[1] == 1 else flat))
        for density, x in factors:
            values = finite_array("prior", density(x))
            if values.shape != (len(flat),) or values.min() < 0:
                raise InputError("a prior must give one non-negative value for each θ")
            with np.errstate(divide="ignore"):
                log = log + np.log(values)
        return (log + np.zeros(len(flat))).reshape(theta.shape[:-1])


def known_from(
    calibration: Calibration, prior: ThetaPrior, given: Given = None, batch: tuple[int, ...] = ()
) -> Known:
    """Weights on a grid are no function of θ, so they are not taken."""
    known = Known(joint=prior if callable(prior) else None)
    grid = calibration.grid
    if prior is not None and not callable(prior) and not isinstance(prior, Mapping):
        raise InputError(
            "this posterior has no grid, so give the prior as a function of θ, or by name: "
            "{name: (mean, width)}"
        )
    for name, each in prior.items() if isinstance(prior, Mapping) else ():
        if callable(density := getattr(each, "pdf", each)):
            known.densities[axis_of(calibration, name)] = density
        elif (pair := finite_array(f"the prior of {name}", each)).shape == (2,) and pair[1] > 0:
            known.gaussians[axis_of(calibration, name)] = (float(pair[0]), float(pair[1]))
        else:
            raise InputError(f"the prior of {name} must be (mean, positive width), or a density")
    if given is not None and not isinstance(given, Mapping):
        raise InputError('given must map names to values, such as {"T": 23.5}')
    for name, value in (given or {}).items():
        axis, values = axis_of(calibration, name), finite_array(f"the given {name}", value)
        if values.shape not in ((), batch):
            raise InputError(
                f"the given {name} must be a number, one for each run {batch}, or one for each "
                f"shot; got {values.shape}"
            )
        values = np.broadcast_to(values, batch).ravel()
        if not (inside := grid.along(axis).locate(values[:, None])[1]).all():
            raise InputError(
                f"the given {name} = {values[~inside][0]:g} lies outside the scan, "
                f"{grid.axes[axis][0]:g} to {grid.axes[axis][-1]:g}"
            )
        known.given[axis] = values
    if len(known.given) == calibration.parameters:
        raise InputError("every parameter is given, so nothing is left to estimate")
    return known
