"""The Calibration type: all that inference knows of a sensor."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jbpe import labels
from jbpe.errors import InputError, listing
from jbpe.grid import Grid
from jbpe.labels import Label


class Uncertainty(NamedTuple):
    """A calibration's own error, as c = Var(p) / (p (1 - p)): one over the shots it is worth."""

    overall: np.ndarray  # (S, n), in the direction that shifts the estimate
    by_outcome: np.ndarray  # (S, K, n)
    unresolved: np.ndarray  # (S, n) bool: the scan does not pin the response down here


class Fit(NamedTuple):
    """What a method returns. Tables cover every outcome, seen or not."""

    grid: Grid
    prior: np.ndarray  # (n,)
    likelihood: np.ndarray  # (S, K, n)
    scanned: np.ndarray | None = None  # (n,) bool; None for everywhere
    uncertainty: Uncertainty | None = None
    notes: tuple[str, ...] = ()
    details: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A θ grid, a prior, a log-likelihood table, and what the method knows of its own error.

    Made by `calibrate`, `from_likelihood` or `load`. The public attributes are `method`,
    `theta`, `prior`, `likelihood`, `outcomes`, `settings`, `bins` and `notes`.
    """

    method: str
    grid: Grid
    prior: np.ndarray  # (n,), summing to 1
    log_likelihood: np.ndarray  # (S, K, n), finite; S = 1 without settings
    scanned: np.ndarray  # (n,) bool; the posterior is zero elsewhere
    seen: np.ndarray  # (S, K) bool
    outcomes: tuple[Label, ...]
    settings: tuple[Label, ...] | None = None
    bins: np.ndarray | None = None
    uncertainty: Uncertainty | None = None
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def parameters(self) -> int:
        return len(self.grid.axes)

    @property
    def theta(self) -> np.ndarray:
        """The grid: (n,), or (n, 2)."""
        return self.grid.points[:, 0] if self.parameters == 1 else self.grid.points

    @property
    def likelihood(self) -> np.ndarray:
        """P(outcome | θ): (n, K), or (n, S, K) with settings."""
        table = np.exp(np.moveaxis(self.log_likelihood, -1, 0))
        return table if self.settings else table[:, 0]

    @cached_property
    def fisher(self) -> np.ndarray:
        """Learned Fisher matrices of one shot: (S, n, parameters, parameters)."""
        slopes = self.grid.slopes(np.exp(self.log_likelihood / 2))
        return 4 * np.einsum("askn,bskn->snab", slopes, slopes)

    @cached_property
    def _positions(self) -> tuple[dict[Label, int], dict[Label, int]]:
        return labels.positions(self.outcomes), labels.positions(self.settings or ())

    def outcome_index(self, outcome: Any) -> int | None:
        """The column that counts this outcome, or None if the calibration has none."""
        key = labels.canonical(outcome)
        if self.bins is None:
            return self._positions[0].get(key)
        if not isinstance(key, int | float):
            return None
        return int(np.searchsorted(self.bins, key, side="right"))

    def setting_index(self, setting: Any) -> int:
        if self.settings is None:
            if setting is None:
                return 0
            raise InputError(f"got setting {setting}, but the calibration has no settings")
        index = None if setting is None else self._positions[1].get(labels.canonical(setting))
        if index is None:
            problem = "no setting is given" if setting is None else f"unknown setting {setting}"
            raise InputError(f"{problem}; the calibration has {listing(self.settings)}")
        return index

    def __repr__(self) -> str:
        ranges = " x ".join(f"[{axis[0]:.6g}, {axis[-1]:.6g}]" for axis in self.grid.axes)
        settings = f", {len(self.settings)} settings" if self.settings else ""
        return (
            f"Calibration({self.method}, θ in {ranges}, {len(self.prior)} grid points, "
            f"{len(self.outcomes)} outcomes{settings})"
        )


def assemble(method: str, fit: Fit, seen: np.ndarray, **naming: Any) -> Calibration:
    """Normalise a method's tables into a Calibration."""
    if not (np.isfinite(fit.likelihood).all() and np.isfinite(fit.prior).all()):
        raise InputError(f"the {method} method diverged on this scan; try other options")
    likelihood = np.maximum(fit.likelihood, 1e-300)
    return Calibration(
        method=method,
        grid=fit.grid,
        prior=fit.prior / fit.prior.sum(),
        log_likelihood=np.ascontiguousarray(np.log(likelihood / likelihood.sum(1, keepdims=True))),
        scanned=np.ones(len(fit.prior), bool) if fit.scanned is None else fit.scanned,
        seen=seen,
        uncertainty=fit.uncertainty,
        notes=fit.notes,
        details=fit.details or {},
        **naming,
    )
