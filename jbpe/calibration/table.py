"""The Calibration type: all that inference knows of a sensor."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration import strings
from jbpe.calibration.details import Details
from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.calibration.preview import Preview
from jbpe.calibration.readout.readout import Readout
from jbpe.data import labels
from jbpe.data.counts import CalibrationData
from jbpe.data.labels import Label
from jbpe.data.quantity import Named, Quantity, html_table, printable, quantities
from jbpe.data.readings import Scan
from jbpe.drawable import draw
from jbpe.errors import InputError, listing
from jbpe.grid import Frame, Grid
from jbpe.model.drift import Change, Drift
from jbpe.model.likelihoods import Categorical, ShotLikelihood
from jbpe.model.model import Model
from jbpe.model.response import Interpolated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Uncertainty(NamedTuple):
    """A calibration's own error, as c = Var(p) / (p (1 - p)): one over the shots it is worth."""

    overall: Float[np.ndarray, "S n"]  # in the direction that shifts the estimate
    by_outcome: Float[np.ndarray, "S K n"]
    unresolved: Bool[np.ndarray, "S n"]  # the scan does not pin the response down here
    dispersion: Float[np.ndarray, "S n"] | None = None  # k of eq. (1), for readings


class Labels(NamedTuple):
    """What the axes of a calibration's tables stand for."""

    seen: Bool[np.ndarray, "S K"]
    outcomes: tuple[Label, ...]
    settings: tuple[Label, ...] | None
    bins: np.ndarray | None = None

    @classmethod
    def of(cls, data: Scan) -> "Labels":
        if isinstance(data, CalibrationData):
            return cls(data.seen, data.outcomes, data.settings, data.bins)
        return cls(np.zeros((len(data.settings or [None]), 0), bool), (), data.settings)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Named):
    """A θ grid, a prior, a log-likelihood table, and what the method knows of its own error.

    Made by `calibrate`, `from_likelihood` or `load`. The public attributes are `method`,
    `theta`, `prior`, `likelihood`, `outcomes`, `settings`, `bins`, `notes`, `name`, `unit`,
    `description`, `bad_points`, `formula` and `model`.
    """

    method: str
    grid: Grid
    prior: Float[np.ndarray, " n"]  # summing to 1
    log_likelihood: Float[np.ndarray, "S rows n"]  # finite; readings have no rows
    scanned: Bool[np.ndarray, " n"]  # the posterior is zero elsewhere
    seen: Bool[np.ndarray, "S K"]
    outcomes: tuple[Label, ...]
    settings: tuple[Label, ...] | None = None
    bins: np.ndarray | None = None
    uncertainty: Uncertainty | None = None
    notes: tuple[str, ...] = ()
    details: Details = field(default_factory=Details)
    plain_notes: tuple[str, ...] = ()  # those of the notes that are no warnings
    readout: Readout | None = None
    preview: Preview | None = None
    quantities: tuple[Quantity, ...] = ()
    fitted: Model | None = None  # None where the tables are all that the method has
    drift: Drift | None = None  # which outlives `fitted`, in a recalibration
    change: Change | None = None  # of surfaces since their scan; tables are rewritten instead
    # What each run draws anew, as a jitter of θ or a batch's level. No reference lessens it.
    jitter: Change | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantities", self.quantities or quantities(self.parameters))

    @property
    def warnings(self) -> list[str]:
        return [note for note in self.notes if note not in self.plain_notes]

    def noting(self, *, warnings: Sequence[str] = (), notes: Sequence[str] = ()) -> "Calibration":
        """With more notes. Warnings come first, and every estimate repeats them."""
        plain = (*self.plain_notes, *notes)
        return replace(self, notes=(*self.warnings, *warnings, *plain), plain_notes=plain)

    def detailing(self, **details: Any) -> "Calibration":
        """With other values for these fields of `Details`."""
        return replace(self, details=replace(self.details, **details))

    @property
    def description(self) -> str:
        """The model in a line, such as "a cubic in log θ; noise 0.1% of the signal"."""
        return self.details.description or f"that of the {self.method} method"

    @property
    def bad_points(self) -> list[float | list[float]]:
        """The θ that were left out of the fit, at any setting."""
        return [theta for of_setting in self.details.bad_points for theta in of_setting]

    @property
    def has_grid(self) -> bool:
        """Beyond two parameters, the smooth method's tables only mark the range."""
        return self.parameters <= 2 or self.method != "smooth"

    @property
    def degrees_of_freedom(self) -> float:
        """Of its most detailed curve, or of its formula."""
        if (formula := self.formula) and formula.fits:
            return len(formula.values)
        return max([1.0, *(fit.degrees_of_freedom for fit in self.details.fits)])

    @property
    def formula(self) -> FittedFormula | None:
        return deepcopy(self.details.formula)  # the caller may write to its arrays

    @property
    def parameters(self) -> int:
        return len(self.grid.axes)

    @property
    def theta(self) -> np.ndarray:
        """The grid: (n,), or (n, P). Beyond two parameters, it only marks the range."""
        return np.array(self.grid.points[:, 0] if self.parameters == 1 else self.grid.points)

    @cached_property
    def model(self) -> Model:
        """A pytree, for `log_likelihood` and `refit`. Without fitted curves, it interpolates."""
        if self.fitted is not None:
            model = self.fitted.displaced(self.change) if self.change else self.fitted
            return replace(model, drift=self.drift) if self.drift else model
        grid, readout = self.grid, self.readout
        frame = Frame.around(grid.points, grid.periods)
        knots = [
            np.r_[x, [1.0] * wraps] for x, wraps in zip(frame.axes_of(grid), frame.wraps.tolist())
        ]
        columns = np.ravel_multi_index(np.ix_(*(range(len(x)) for x in knots)), grid.shape, "wrap")
        counted = (
            map(Categorical, self.log_likelihood * self.seen[..., None]) if not readout else ()
        )
        tables = readout.densities if readout else counted
        responses = tuple(Interpolated(table, tuple(knots), columns.ravel()) for table in tables)
        form = readout.form if readout else None
        return Model(*frame, responses, self.outcome_shots, form, drift=self.drift)

    @cached_property
    def outcome_shots(self) -> np.ndarray | None:
        """Each outcome as its likelihood takes it: an index, or its letters."""
        if not self.outcomes:
            return None
        if self.readout is None:
            return np.arange(len(self.outcomes))
        return self.readout.form.parts([str(outcome) for outcome in self.outcomes])

    @cached_property
    def outcome_table(self) -> Float[np.ndarray, "S K n"]:
        """log P(outcome | θ); for strings learned by letter, among those seen."""
        if self.readout is None:
            return self.log_likelihood
        if not self.outcomes:
            raise InputError("a calibration of readings has no table of outcomes")
        parts = self.outcome_shots
        assert parts is not None
        totals = np.array(self.details.string_totals or np.ones(self.seen.shape), float)
        each = zip(self.readout.densities, totals)
        return np.array(
            [strings.log_probabilities(d.log_prob(parts), seen_totals) for d, seen_totals in each]
        )

    @property
    def likelihood(self) -> np.ndarray:
        """P(outcome | θ): (n, K), or (n, S, K) with settings."""
        table = np.exp(np.moveaxis(self.outcome_table, -1, 0))
        return table if self.settings else table[:, 0]

    @cached_property
    def tables(self) -> Sequence[ShotLikelihood]:
        """Each setting's likelihood of one shot, on the grid."""
        return self.readout.densities if self.readout else [*map(Categorical, self.log_likelihood)]

    @cached_property
    def fisher(self) -> Float[np.ndarray, "S n P P"]:
        """The learned Fisher information of one shot."""
        return np.array([each.fisher(self.grid.slopes) for each in self.tables])

    @cached_property
    def _positions(self) -> tuple[dict[Label, int], dict[Label, int]]:
        return labels.positions(self.outcomes), labels.positions(self.settings or ())

    def label_index(self, outcome: object) -> int | None:
        """The column with this label, even where it is that of a bin."""
        return self._positions[0].get(labels.canonical(outcome))

    def outcome_index(self, outcome: object) -> int | None:
        """The column that counts this outcome, or None if the calibration has none."""
        key = labels.canonical(outcome)
        if self.bins is None:
            return self._positions[0].get(key)
        if not isinstance(key, int | float):
            return None
        return int(np.searchsorted(self.bins, key, side="right"))

    def setting_index(self, setting: object) -> int:
        if self.settings is None:
            if setting is None:
                return 0
            raise InputError(f"got setting {setting}, but the calibration has no settings")
        if setting is None and len(self.settings) == 1:
            return 0
        index = None if setting is None else self._positions[1].get(labels.canonical(setting))
        if index is None:
            problem = "no setting is given" if setting is None else f"unknown setting {setting}"
            raise InputError(f"{problem}; the calibration has {listing(self.settings)}")
        return index

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the learned response over the scan's points."""
        return draw(self, ax)

    def __repr__(self) -> str:
        spans = [f"[{axis[0]:.6g}, {axis[-1]:.6g}]" for axis in self.grid.axes]
        ranges = " x ".join(span + q.suffix for span, q in zip(spans, self.quantities))
        name = (
            "θ"
            if self.name == tuple(f"theta{i + 1}" for i in range(self.parameters))
            else " x ".join(q.name for q in self.quantities)
        )
        size = self.readout.form.size if self.readout else 0
        kind = (
            f"{len(self.outcomes)} outcomes"
            if self.outcomes
            else f"readings of {size} part{'s' * (size > 1)}"
        )
        settings = f", {len(self.settings)} settings" if self.settings else ""
        cells = f"{len(self.prior)} grid points" if self.has_grid else "no grid"
        return (
            f"Calibration({self.method}, {printable(name)} in {ranges}, {cells}, {kind}{settings})"
        )

    def __str__(self) -> str:
        return f"{self!r}\n  model: {printable(self.description)}"

    def _repr_html_(self) -> str:
        rows = [("calibration", repr(self).removeprefix("Calibration(")[:-1])]
        rows += [("model", self.description)]
        rows += self.formula.rows() if self.formula else []
        return html_table(rows + [("note", note) for note in self.notes])


def assemble(
    method: str,
    names: Labels,
    grid: Grid,
    prior: Float[np.ndarray, " n"],
    likelihood: Float[np.ndarray, "S K n"],
) -> Calibration:
    """Normalise a method's tables. They cover every outcome, seen or not; readings have none."""
    if not (np.isfinite(likelihood).all() and np.isfinite(prior).all()):
        raise InputError(f"the {method} method diverged on this scan; try other options")
    likelihood = np.maximum(likelihood, 1e-300)
    log_likelihood = np.ascontiguousarray(np.log(likelihood / likelihood.sum(1, keepdims=True)))
    everywhere = np.ones(len(prior), bool)
    return Calibration(method, grid, prior / prior.sum(), log_likelihood, everywhere, *names)
