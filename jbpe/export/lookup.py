"""One monotonic reading as a table of θ and its std, for linear interpolation."""

import csv
import io
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.table import Calibration
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError
from jbpe.export import c_text
from jbpe.inference.estimation import estimate
from jbpe.model.likelihoods import Student

TRIED_ROWS = 1500  # readings, evenly spaced; as many follow θ
NEAR_END = np.linspace(-2, 5, 29)  # σ inside each end, where the range cuts the posterior off
BISECTIONS = 24
CODE_BITS = 30

TEMPLATE = """
/* Written by jbpe export: theta and its std from one reading, in whole numbers.
 *
 *   reading = JBPE_READING_ZERO + JBPE_READING_STEP * code
 *   theta   = JBPE_THETA_ZERO + JBPE_THETA_STEP * code,   std = JBPE_THETA_STEP * code
 */
#define JBPE_NAME $name
#define JBPE_UNIT $unit
#define JBPE_READING_UNIT $reading_unit
#define JBPE_POINTS $points
#define JBPE_READING_ZERO ($reading_zero)
#define JBPE_READING_STEP ($reading_step)
#define JBPE_THETA_ZERO ($theta_zero)
#define JBPE_THETA_STEP ($theta_step)

$tables

static inline int32_t jbpe_between(const int32_t *column, int row, int32_t reading)
{
    int64_t rise = (int64_t)column[row + 1] - column[row];
    int64_t run = (int64_t)jbpe_reading[row + 1] - jbpe_reading[row];
    return (int32_t)(column[row] + rise * ((int64_t)reading - jbpe_reading[row]) / run);
}

/* Returns 0; or -1 for a reading beyond the table, and then sets nothing. */
static inline int jbpe_lookup(int32_t reading, int32_t *theta, int32_t *std)
{
    int low = 0, high = JBPE_POINTS - 1;
    if (reading < jbpe_reading[low] || reading > jbpe_reading[high]) return -1;
    while (high - low > 1) {
        int middle = low + (high - low) / 2;
        if (jbpe_reading[middle] <= reading) low = middle;
        else high = middle;
    }
    *theta = jbpe_between(jbpe_theta, low, reading);
    *std = jbpe_between(jbpe_std, low, reading);
    return 0;
}
"""


class Lookup(NamedTuple):
    reading: Float[np.ndarray, " rows"]
    theta: Float[np.ndarray, " rows"]
    std: Float[np.ndarray, " rows"]

    def select(self, rows: slice | np.ndarray | list[int]) -> "Lookup":
        return Lookup._make(column[rows] for column in self)

    def departure(self, exact: "Lookup") -> float:
        """The largest, of θ or of its std, in σ."""
        misses = (
            np.interp(exact.reading, self.reading, a) - b for a, b in zip(self[1:], exact[1:])
        )
        return float(max((abs(miss) / exact.std).max() for miss in misses))


def estimates(calibration: Calibration) -> Lookup:
    """Of many single readings. Every second one lies half way between two that may become rows."""
    readings = _tried_readings(calibration)
    readings = np.unique(np.r_[readings, (readings[1:] + readings[:-1]) / 2])
    posterior = estimate(calibration, readings=readings[:, None])
    return Lookup(readings, posterior.mean, posterior.std).select(posterior.unseen_shots == 0)


def fewest_rows(exact: Lookup, most_rows: int) -> Lookup:
    """For the least largest departure that so many rows allow."""
    tried = exact.select(np.r_[0 : len(exact.std) - 1 : 2, -1])
    low = 1e-4
    high = float(np.ptp(exact.theta) / exact.std.min()) + 1
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        fits = len(_knots(tried, middle, most_rows)) <= most_rows
        low, high = (low, middle) if fits else (middle, high)
    return tried.select(_knots(tried, high, most_rows))


def _knots(exact: Lookup, tolerance: float, most_rows: int) -> list[int]:
    """Each chord reaches the farthest row that it can, within the tolerance of all between."""
    knots = [0]
    while (first := knots[-1]) < len(exact.std) - 1 and len(knots) <= most_rows:
        run = exact.reading[first + 1 :] - exact.reading[first]
        slack = tolerance * exact.std[first + 1 :] / run
        is_reached = np.ones(len(run), bool)
        for column in (exact.theta, exact.std):
            slope = (column[first + 1 :] - column[first]) / run
            is_reached &= np.maximum.accumulate(slope - slack) <= slope
            is_reached &= slope <= np.minimum.accumulate(slope + slack)
        knots.append(first + 1 + int(np.flatnonzero(is_reached)[-1]))
    return knots


def _tried_readings(calibration: Calibration) -> Float[np.ndarray, " rows"]:
    mean, noise = _curve(calibration)
    ends = (mean.argmin(), mean.argmax())
    along = mean[:: max(len(mean) // TRIED_ROWS, 1)]
    near = [mean[end] + inwards * noise[end] * NEAR_END for end, inwards in zip(ends, (1, -1))]
    even = np.linspace(mean.min(), mean.max(), TRIED_ROWS)
    readings = np.unique(np.r_[even, along, *near])
    is_apart = np.diff(readings, prepend=-np.inf) > np.ptp(readings) * 2.0 ** (6 - CODE_BITS)
    return readings[is_apart]


def _curve(calibration: Calibration) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The reading's mean and std over the scanned θ, if a table can invert them."""
    readout, exposure = calibration.readout, calibration.details.exposure
    assert readout
    obstacles = {
        "its readings have several parts": readout.form.size > 1,
        "it has several settings": len(readout.densities) > 1,
        "θ wraps around": any(calibration.grid.periods),
        "each reading needs its monitor": calibration.details.monitored,
        "each reading needs its exposure": exposure and not exposure.constant,
    }
    if obstacle := next((name for name, applies in obstacles.items() if applies), None):
        raise InputError(f"a table holds one monotonic reading, but {obstacle}")
    density = readout.densities[0]
    if not (isinstance(density, Student) and density.features.is_linear):
        raise InputError("θ shows in the shape of this sensor's noise, which a table cannot hold")
    zero, one = density.features(np.array([[0.0], [1.0]]))[:, 0]
    scale = (exposure.constant or 1.0 if exposure else 1.0) / (one - zero)
    mean = scale * (density.mean[0] - zero)
    noise = abs(scale) * density.scale[0]
    rising = mean * np.sign(mean[-1] - mean[0])
    if (back := np.maximum.accumulate(rising) - rising > noise).any() or mean[-1] == mean[0]:
        turn = calibration.theta[rising[: back.argmax() + 1].argmax()]
        raise InputError(
            f"the reading is not monotonic: it turns back near {turn:.4g}, so one reading has "
            "several θ; calibrate one branch, with --range"
        )
    return mean, noise


def _reading_unit(calibration: Calibration) -> str:
    return next((column.unit for column in calibration.details.columns.get("reading", ())), "")


def as_csv(table: Lookup, calibration: Calibration) -> str:
    units = _reading_unit(calibration), *[calibration.quantities[0].unit] * 2
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Quantity(*column).label for column in zip(table._fields, units))
    writer.writerows(np.transpose(table).tolist())
    return text.getvalue()


def _scale(values: Float[np.ndarray, " rows"], finest: float) -> tuple[float, float]:
    """A zero and a step, a power of ten, with which the values fit into int32."""
    limit = 2.0**CODE_BITS
    zero = 0.0 if abs(values).max() < limit * finest else float(values.min())
    return zero, float(f"1e{int(np.ceil(np.log10(abs(values - zero).max() / limit)))}")


def as_header(table: Lookup, calibration: Calibration, prefix: str) -> tuple[str, Lookup]:
    """And the table as its whole numbers have it."""
    reading_zero, reading_step = _scale(table.reading, np.diff(table.reading).min() / 1e3)
    theta_zero, theta_step = _scale(table.theta, table.std.min() / 1e3)
    zeros = np.c_[[reading_zero, theta_zero, 0]]
    steps = np.c_[[reading_step, theta_step, theta_step]]
    codes = np.rint((np.array(table) - zeros) / steps)
    arrays = (
        c_text.array(f"{prefix}_{name}", column) for name, column in zip(table._fields, codes)
    )
    name, unit = calibration.quantities[0]
    text = c_text.header(
        prefix,
        TEMPLATE,
        name=c_text.string(name),
        unit=c_text.string(unit),
        reading_unit=c_text.string(_reading_unit(calibration)),
        points=len(table.std),
        reading_zero=reading_zero,
        reading_step=reading_step,
        theta_zero=theta_zero,
        theta_step=theta_step,
        tables="\n".join(arrays),
    )
    return text, Lookup._make(zeros + steps * codes)
