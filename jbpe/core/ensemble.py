"""The models that the evidence has left standing, and the one surface that they give."""

from collections.abc import Sequence
from dataclasses import replace

from jaxtyping import Float

from jbpe.core.arrays import Tensor, namespace, pytree
from jbpe.core.families.family import Family
from jbpe.core.fit import Fit, fit
from jbpe.core.monotonic import bracketed
from jbpe.core.rows import Rows
from jbpe.core.surface import Average, Surface, Table
from jbpe.core.terms.term import Term


@pytree("Member")
class Member:
    """What a refit keeps of a fit."""

    term: Term
    family: Family
    smoothing: Float[Tensor, "R J"]


@pytree("Ensemble")
class Ensemble:
    members: tuple[Member, ...]
    probability: Float[Tensor, " K"]
    knots: Float[Tensor, " n"] | None  # of a table, for one parameter
    surface: Surface

    @classmethod
    def of(
        cls,
        fits: Sequence[Fit],
        probability: Float[Tensor, " K"],
        rows: Rows,
        knots: Float[Tensor, " n"] | None,
    ) -> "Ensemble":
        members = tuple(Member(each.term, each.family, each.solution.smoothing) for each in fits)
        average = Average(tuple(each.curve for each in fits), probability)
        if knots is None:
            return cls(members, probability, None, average)
        local = bracketed(average, namespace(rows.points).sort(rows.points[:, 0]), knots)
        return cls(members, probability, knots, Table.through(knots, local))

    def refitted(self, rows: Rows) -> "Ensemble":
        fits = [fit(each.term, each.family, rows, each.smoothing) for each in self.members]
        return replace(Ensemble.of(fits, self.probability, rows, self.knots), members=self.members)
