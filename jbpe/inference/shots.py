"""The shots of several runs, as rows in the order of their runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


class Shots(NamedTuple):
    parts: Shaped[np.ndarray, "N D"]  # of a counted shot: its outcome's column, or K if it has none
    run: Int[np.ndarray, " N"]
    setting: Int[np.ndarray, " N"]
    repeats: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"] | None = None
    times: Float[np.ndarray, " N"] | None = None  # in seconds; only a drift reads them
    offset: Float[np.ndarray, "N P"] | None = None  # of its given parameters, from its run's
    is_lost: Bool[np.ndarray, "N D"] | None = None

    def select(self, rows: slice | np.ndarray) -> "Shots":
        return Shots._make(None if column is None else column[rows] for column in self)

    def of_runs(self, runs: Int[np.ndarray, " some"]) -> "Shots":
        """These runs, numbered anew."""
        first, stop = (np.searchsorted(self.run, runs + end) for end in (0, 1))
        run = np.repeat(np.arange(len(runs)), stop - first)
        used = np.arange(len(run)) + (stop - np.cumsum(stop - first))[run]
        return self.select(used)._replace(run=run)


class When(NamedTuple):
    """The rows behind a table of counts."""

    times: Float[np.ndarray, " N"] | None
    run: Int[np.ndarray, " N"]
    shots: Float[np.ndarray, " N"]

    def of_runs(self, runs: Int[np.ndarray, " some"]) -> "When":
        """These runs, which rise, numbered anew."""
        used = np.isin(self.run, runs)
        times = None if self.times is None else self.times[used]
        return When(times, np.searchsorted(runs, self.run[used]), self.shots[used])
