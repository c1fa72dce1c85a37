"""The Allan deviation of a series of estimates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jbpe.data.quantity import Quantity, html_table
from jbpe.drawable import draw
from jbpe.errors import InputError, require_type
from jbpe.inference.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_RUNS = 3
EVEN_TIMES = 0.1  # of the usual step, by which the windows' spacing may vary
CAVEAT = "the calibration's error is common to all windows, so the Allan deviation cannot show it"


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The overlapping Allan `deviation` at each averaging time `tau`, beside the `shot_noise`."""

    tau: Float[np.ndarray, " T"]
    deviation: Float[np.ndarray, " T"]
    shot_noise: Float[np.ndarray, " T"]
    tau_unit: str
    quantity: Quantity

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        return draw(self, ax)

    def _rows(self) -> list[tuple[str, ...]]:
        head = (f"τ ({self.tau_unit})", f"Allan deviation{self.quantity.suffix}", "shot noise")
        values = zip(self.tau, self.deviation, self.shot_noise)
        return [
            head,
            *((f"{tau:.6g}", f"{found:.3g}", f"{noise:.3g}") for tau, found, noise in values),
        ]

    def __repr__(self) -> str:
        return "\n".join(
            [*(f"{a:<16} {b:<22} {c}" for a, b, c in self._rows()), f"Note: {CAVEAT}."]
        )

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + html_table([("note", CAVEAT)])


def allan_deviation(posterior: Posterior, parameter: int = 0) -> Stability:
    """σ²(k) = ½ ⟨(mean of k estimates - mean of the k before)²⟩, over a batch of runs in time.

    The shot-noise line is the runs' own width, less the calibration's share, over √k. The
    calibration's error is common to all runs, so this cannot show it.

    Args:
        posterior: a batch of runs, in the order taken.
        parameter: 0, or 1 for the second of two.
    """
    require_type("posterior", posterior, Posterior, "jbpe.estimate")
    calibration, runs = posterior._calibration, np.size(posterior.shots)
    if parameter not in range(calibration.parameters):
        raise InputError(f"parameter must be below {calibration.parameters}; got {parameter!r}")
    if np.ndim(posterior.shots) != 1 or runs < FEWEST_RUNS:
        raise InputError(f"an Allan deviation needs one series of {FEWEST_RUNS} runs or more")
    mean, variance, share = (
        np.reshape(values, (runs, -1))[:, parameter]
        for values in (posterior.mean, posterior.variance, posterior.calibration_share)
    )
    noise = variance * (1 - np.nan_to_num(share))
    return of_series(
        mean,
        noise,
        posterior.times,
        calibration.grid.periods[parameter],
        calibration.quantities[parameter],
    )


def of_series(
    mean: Float[np.ndarray, " runs"],
    shot_variance: Float[np.ndarray, " runs"],
    times: Float[np.ndarray, " runs"] | None,
    period: float,
    quantity: Quantity,
) -> Stability:
    """τ is in the times' unit if they are evenly spaced, and else in runs."""
    mean = np.unwrap(mean, period=period) if period else mean
    sums, sizes = np.r_[0, np.cumsum(mean - mean[0])], 2 ** np.arange(int(np.log2(len(mean) - 1)))
    deviation = [
        np.sqrt(np.mean((sums[2 * k :] - 2 * sums[k:-k] + sums[: -2 * k]) ** 2) / 2) / k
        for k in sizes
    ]
    step, unit = 1.0, "runs"
    if times is not None and np.ptp(gaps := np.diff(times)) < 2 * EVEN_TIMES * np.median(gaps):
        step, unit = float(gaps.mean()), "unit of time"
    return Stability(
        step * sizes, np.array(deviation), np.sqrt(shot_variance.mean() / sizes), unit, quantity
    )
