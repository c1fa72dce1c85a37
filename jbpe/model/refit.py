"""The fit at a fixed structure: a fixed number of the steps that choosing takes on the host."""

from jaxtyping import Int, Shaped

from jbpe.core.arrays import Tensor, pytree, static
from jbpe.model.formula import KnownFormula
from jbpe.model.pieces import PiecewiseStructure
from jbpe.model.refit_counts import CountsStructure
from jbpe.model.refit_readings import ReadingsStructure
from jbpe.model.response import Response


@pytree("Source")
class Source:
    """Where one setting's shots stand in a scan's values."""

    rows: Int[Tensor, " N"]  # of the values; for counts, each is a point's outcome
    point: Int[Tensor, " N"]  # of the fit, after pooling and without the bad ones


@pytree("Structure")
class Structure:
    """All that choosing has decided."""

    settings: tuple[CountsStructure | ReadingsStructure | PiecewiseStructure, ...]
    sources: tuple[Source, ...]
    formula: KnownFormula | None
    outcomes: Shaped[Tensor, "K *D"] | None  # as shots, if the scan is of counts
    shape: tuple[int, ...] = static()  # of the counts, or of the readings' parts

    @property
    def counted(self) -> bool:
        return self.outcomes is not None


def fit_structure(
    structure: Structure, values: Shaped[Tensor, "rows *more"]
) -> tuple[Response, ...]:
    fits, outcomes = [], structure.outcomes
    for setting, source in zip(structure.settings, structure.sources):
        if outcomes is None:
            fits.append(setting.fit(values[source.rows], source.point, None))
        else:
            repeats = values.reshape(-1, 1)[source.rows].astype(float)
            fits.append(setting.fit(outcomes[source.rows % len(outcomes)], source.point, repeats))
    curves, likelihoods, scans = zip(*fits)
    if structure.formula is not None:
        curves = structure.formula.fit(scans, curves)[0]
    return tuple(map(Response.of, curves, likelihoods))
