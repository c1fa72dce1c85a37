"""Bring a reference into the order and the units of the calibration's scan."""

from collections.abc import Sequence

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.data.columns import conversions, converted, log, order_of
from jbpe.data.quantity import Quantity
from jbpe.data.readings import Readings, Scan
from jbpe.data.theta_errors import ThetaErrors
from jbpe.data.units import Conversion


def as_scanned(calibration: Calibration, reference: Scan) -> Scan:
    given, wanted = reference.source_columns, calibration.details.columns
    # Equal headers agree, whatever name and unit the scan was then given.
    alike = "theta" in wanted and all(
        given.get(r) == columns for r, columns in wanted.items() if "theta" in r
    )
    if not alike and (changes := _changes(reference.quantities, calibration.quantities)):
        theta = reference.theta.reshape(len(reference.theta), -1)[:, changes[0]]
        reference = reference.replace(converted(theta, changes[1]).reshape(reference.theta.shape))
        if errors := reference.theta_errors:
            factors = np.abs([each.factor for each in changes[1]])
            reference.theta_errors = ThetaErrors._make(x[..., changes[0]] * factors for x in errors)
    changes = _changes(given.get("exposure", ()), wanted.get("exposure", ()))
    if changes and isinstance(reference, Readings) and reference.exposure is not None:
        reference = reference.changed(exposure=converted(reference.exposure, changes[1]))
    changes = _changes(given.get("reading", ()), wanted.get("reading", ()))
    return (
        _with_parts(reference, *changes)
        if changes and isinstance(reference, Readings)
        else reference
    )


def _changes(
    given: Sequence[Quantity], wanted: Sequence[Quantity]
) -> tuple[list[int], list[Conversion]] | None:
    """None if there is nothing to change."""
    order = order_of(given, wanted, log.warning)
    each = conversions([given[i] for i in order], wanted, log.warning)
    return (order, each) if order != sorted(order) or set(each) - {Conversion()} else None


def _with_parts(data: Readings, order: list[int], each: list[Conversion]) -> Readings:
    values = data.values[:, order] if len(order) > 1 else data.values
    errors = data.errors
    if errors is not None:
        factors = np.abs([conversion.factor for conversion in each])
        errors = errors[:, order] if errors.ndim > 1 and len(order) > 1 else errors
        errors = errors * (factors if errors.ndim > 1 else np.sqrt(np.mean(factors**2)))
    return data.changed(values=converted(values, each), errors=errors)
