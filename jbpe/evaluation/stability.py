"""The Allan deviation of a series of estimates.

It is the two-sample deviation of Allan (1966).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.table import Calibration
from jbpe.core.arrays import spread_rows
from jbpe.data.quantity import Quantity, html_table
from jbpe.data.times import ROWS, Times
from jbpe.drawable import draw
from jbpe.errors import InputError, require_type
from jbpe.inference.drifting import at_rest
from jbpe.inference.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_RUNS = 3
SAMPLED_RUNS = 200  # at whose θ the drift is turned into θ
FILLED = 0.8  # of an averaging time, that must hold runs; the rest may be a gap
CAVEAT = "the calibration's error is common to all windows, so the Allan deviation cannot show it"


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The overlapping Allan `deviation` at each averaging time `tau`, beside the `shot_noise`."""

    tau: Float[np.ndarray, " T"]
    deviation: Float[np.ndarray, " T"]
    shot_noise: Float[np.ndarray, " T"]
    tau_unit: str
    quantity: Quantity
    drift: Float[np.ndarray, " T"] | None = None  # of the sensor itself, as its scan predicts

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        return draw(self, ax)

    def _rows(self) -> list[tuple[str, ...]]:
        columns = {
            f"Allan deviation{self.quantity.suffix}": self.deviation,
            "shot noise": self.shot_noise,
        }
        columns |= {} if self.drift is None else {"predicted drift": self.drift}
        rows = zip(self.tau, *columns.values())
        return [
            (f"τ ({self.tau_unit})", *columns),
            *((f"{tau:.6g}", *(f"{x:.3g}" for x in values)) for tau, *values in rows),
        ]

    def __repr__(self) -> str:
        lines = (
            f"{tau:<16} {deviation:<22} " + "".join(f"{x:<13}" for x in rest)
            for tau, deviation, *rest in self._rows()
        )
        return "\n".join([*(line.rstrip() for line in lines), f"Note: {CAVEAT}."])

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + html_table([("note", CAVEAT)])


def allan_deviation(posterior: Posterior, parameter: int = 0) -> Stability:
    """σ²(k) = ½ ⟨(mean of k estimates - mean of the k before)²⟩, over a batch of runs in time.

    No mean reaches across a gap in the runs' times. The shot-noise line is the runs' own width,
    less the shares of calibration and drift, over √k. The calibration's error is common to all
    runs, so this cannot show it.

    Args:
        posterior: a batch of runs, in the order taken.
        parameter: its place among several, from 0.
    """
    require_type("posterior", posterior, Posterior, "jbpe.estimate")
    calibration, runs = posterior._calibration, np.size(posterior.shots)
    if parameter not in range(calibration.parameters):
        raise InputError(f"parameter must be below {calibration.parameters}; got {parameter!r}")
    if np.ndim(posterior.shots) != 1 or runs < FEWEST_RUNS:
        raise InputError(f"an Allan deviation needs one series of {FEWEST_RUNS} runs or more")
    mean, variance, *shares = (
        np.reshape(getattr(posterior, name), (runs, -1))
        for name in ("mean", "variance", "calibration_share", "drift_share")
    )
    times = None if posterior.times is None else Times(posterior.times, unit=posterior._time_unit)
    noise = variance * (1 - np.nan_to_num(sum(shares)))
    return of_series(calibration, mean, noise[:, parameter], times, parameter)


def of_series(
    calibration: Calibration,
    estimates: Float[np.ndarray, "runs P"],
    shot_variance: Float[np.ndarray, " runs"],
    times: Times | None,
    parameter: int = 0,
) -> Stability:
    """τ is in the times' unit, or in runs if there are none."""
    if times is not None and not np.median(np.diff(np.sort(times.values))):
        times = None
    clock = np.arange(len(estimates), dtype=float) if times is None else times.values
    mean = estimates[np.argsort(clock, kind="stable"), parameter]
    period = calibration.grid.periods[parameter]
    step, sizes, deviation = _overlapping(
        np.unwrap(mean, period=period) if period else mean, np.sort(clock)
    )
    tau, drift = step * sizes, None
    if times and calibration.drift and calibration.drift.clock != ROWS and calibration.uncertainty:
        cells = calibration.grid.locate(estimates[spread_rows(len(mean), SAMPLED_RUNS)])[0]
        leverage = np.median(at_rest(calibration, cells)[1][:, parameter], axis=0)
        drift = np.sqrt(
            calibration.drift.allan_variance(times._replace(values=tau).seconds) @ leverage
        )
    unit = (times.unit or "unit of time") if times else "runs"
    noise = np.sqrt(shot_variance.mean() / sizes)
    return Stability(tau, deviation, noise, unit, calibration.quantities[parameter], drift)


def _overlapping(
    values: Float[np.ndarray, " runs"], times: Float[np.ndarray, " runs"]
) -> tuple[float, Int[np.ndarray, " T"], Float[np.ndarray, " T"]]:
    """The usual step, each k for which some two neighbouring means are filled, and its σ."""
    times = times - times[0]
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower") or np.median(steps)
    step = float(steps[abs(steps - usual) < usual / 2].mean())
    sums = np.r_[0, np.cumsum(values - values[0])]
    deviations = {}
    for k in 2 ** np.arange(int(np.log2(len(values) - 1))):
        first = np.flatnonzero(times + (2 * k - 1.5) * step <= times[-1])
        middle, stop = (np.searchsorted(times, times[first] + (n * k - 0.5) * step) for n in (1, 2))
        filled = np.minimum(middle - first, stop - middle) >= FILLED * k
        first = first[filled]
        middle = middle[filled]
        stop = stop[filled]
        if filled.any():
            before, after = (
                (sums[b] - sums[a]) / (b - a) for a, b in ((first, middle), (middle, stop))
            )
            deviations[k] = np.sqrt(np.mean((after - before) ** 2) / 2)
    return step, np.array(list(deviations)), np.array(list(deviations.values()))
