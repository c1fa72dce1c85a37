"""Whether a point's readings depend on the side from which θ came."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.drift.history import History, Linearised
from jbpe.data.quantity import Quantity, printable
from jbpe.grid import Grid

CLEAR = 4.0  # σ
FEWEST_POINTS = 5  # that are met from both sides; the way back to the start of a sweep is one
FEWEST_TURNS = 6  # sweeps, from whose own scatter the hysteresis gets its error
STUDENT_SPREAD = 4  # over the degrees of freedom: how much more a t needs than a normal score


class Hysteresis(NamedTuple):
    parameter: int
    loading: int
    side: Float[np.ndarray, " N"]  # of each row: 1 rising, -1 falling
    displacement: float  # of a rising row, along the loading
    size: float  # between rising and falling, in the noise of one row
    sweeps: int

    def in_words(self, quantities: tuple[Quantity, ...]) -> str:
        caveat = (
            ", or a drift that more sweeps would tell from it" if self.sweeps < FEWEST_TURNS else ""
        )
        return (
            f"sweeps up and down in {printable(quantities[self.parameter].name)} differ by "
            f"{self.size:.2g} times a row's noise, which is hysteresis{caveat}; always approach "
            "from one side"
        )


def find_hysteresis(history: History, rows: Linearised, grid: Grid) -> Hysteresis | None:
    """The clearest. Each sweep is set against the two beside it, so a slow drift cancels."""
    visit, point, comparisons = history.visit, history.point, []
    points = history.points[np.flatnonzero(np.diff(visit, prepend=-1))]
    steps = np.sign(grid.difference(points, np.roll(points, 1, axis=0)))
    steps[0] = steps[min(1, len(steps) - 1)]
    for parameter, side in enumerate(steps[visit].T):
        rising, falling = (np.bincount(point, side == sign) > 0 for sign in (1, -1))
        if (rising & falling).sum() < FEWEST_POINTS:
            continue
        both = (rising & falling)[point] & (side != 0)
        sweep = np.r_[0, np.cumsum(np.diff(side[both]) != 0)]
        residual_dof = len(sweep) - len(np.unique(point[both])) - 1
        each = zip(rows.score[both].T, np.einsum("nll->ln", rows.information[both]))
        for loading, (score, information) in enumerate(each):
            level = np.bincount(point[both], score) / (
                np.bincount(point[both], information) + 1e-300
            )
            score = score - information * level[point[both]]
            half, error = _alternation(sweep, side[both], score, information, residual_dof)
            if abs(half) > CLEAR * error:
                size = 2 * abs(half) * float(information.mean()) ** 0.5
                comparisons.append(
                    Hysteresis(parameter, loading, side, half, size, int(sweep[-1]) + 1)
                )
    return max(comparisons, key=lambda each: each.size, default=None)


def _alternation(
    sweep: Int[np.ndarray, " N"],
    side: Float[np.ndarray, " N"],
    score: Float[np.ndarray, " N"],
    information: Float[np.ndarray, " N"],
    residual_dof: int,
) -> tuple[float, float]:
    """Half of what rising sweeps exceed falling ones by, and its error. The rows leave so many
    degrees of freedom `residual_dof` for their noise."""
    weight = np.bincount(sweep, information) + 1e-300
    levels = np.bincount(sweep, score) / weight
    sides = np.sign(np.bincount(sweep, side))
    half = sides @ (weight * levels) / weight.sum()
    left = (score - information * side * half) ** 2 / (information + 1e-300)
    noise = np.sqrt(left.sum() / residual_dof / weight.sum()) * (1 + STUDENT_SPREAD / residual_dof)
    if len(levels) < FEWEST_TURNS:
        return float(half), float(noise)
    each = -sides[1:-1] * np.diff(levels, 2) / 4
    shares = 1 / (1 / weight[:-2] + 4 / weight[1:-1] + 1 / weight[2:])
    size = np.average(each, weights=shares)
    # Neighbouring second differences share their sweeps, which costs a factor of about three.
    between_sweeps = np.sqrt(3 * ((shares * (each - size)) ** 2).sum()) / shares.sum()
    return float(size), float(max(noise, between_sweeps * (1 + STUDENT_SPREAD / len(each))))
