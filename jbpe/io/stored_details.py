"""A calibration's details as JSON, and back. The keys are part of the file format."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from jbpe.calibration.details import Details, FitSummary, HysteresisSummary, ScanExposure, Widening
from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.data.quantity import Quantity

Json = Any


class Codec(NamedTuple):
    """By default, JSON holds the value as it is, and a named tuple as a list."""

    read: Callable[[Json], Any] = lambda saved: saved
    write: Callable[[Any], Json] = lambda value: value


def _read_fits(saved: Json) -> list[FitSummary]:
    return [
        FitSummary(fit.get("degrees_of_freedom", 1.0), tuple(fit.get("scatter", ())))
        for fit in saved
    ]


def _write_fits(fits: list[FitSummary]) -> Json:
    return [
        {"degrees_of_freedom": fit.degrees_of_freedom, "scatter": fit.overdispersion}
        for fit in fits
    ]


def _read_formula(saved: Json) -> FittedFormula:
    """Formats 2 and 3 have no names."""
    values = np.array(saved["values"])
    names = saved.get("names") or [f"a[{index}]" for index in range(len(values))]
    return FittedFormula.of(names, values, np.array(saved["covariance"]), fits=saved["fits"])


def _write_formula(formula: FittedFormula) -> Json:
    return {
        "names": formula.names,
        "values": formula.values.tolist(),
        "covariance": formula.covariance.tolist(),
        "fits": formula.fits,
    }


def _read_columns(saved: Json) -> dict[str, list[Quantity]]:
    return {role: [Quantity(*column) for column in columns] for role, columns in saved.items()}


CODECS = {
    "fits": Codec(_read_fits, _write_fits),
    "formula": Codec(_read_formula, _write_formula),
    "columns": Codec(_read_columns, dict),
    "widening": Codec(Widening._make),
    "exposure": Codec(ScanExposure._make),
    "hysteresis": Codec(
        lambda saved: HysteresisSummary(saved["size"], saved["remark"]),
        lambda hysteresis: {"size": hysteresis.size, "remark": hysteresis.note},
    ),
}
NAMES = [field.name for field in fields(Details)]


def pack(details: Details) -> dict[str, Json]:
    given = {name: getattr(details, name) for name in NAMES}
    return {
        name: CODECS.get(name, Codec()).write(value)
        for name, value in given.items()
        if value is not None
    }


def unpack(saved: dict[str, Json]) -> Details:
    given = [name for name in NAMES if saved.get(name) is not None]
    return Details(**{name: CODECS.get(name, Codec()).read(saved[name]) for name in given})
