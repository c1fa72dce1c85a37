"""One model's fit: a term and a family, through the solver."""

from typing import NamedTuple

from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor, pytree
from jbpe.core.families.family import Family
from jbpe.core.rows import Rows
from jbpe.core.solver import Solution, solve
from jbpe.core.terms.term import Term

MOST_STEPS = 12  # of adapting
SHARES = (1.0, 0.3)  # of a step, that are tried in turn
LEAST_GAIN = 0.05  # nats


@pytree("Curve")
class Curve:
    """f = φ(x) · w, with independent errors along some directions of the weights."""

    term: Term
    family: Family
    weights: Float[Tensor, "B J"]
    directions: Float[Tensor, "B E"]
    variances: Float[Tensor, "E J"]

    def __call__(self, points: Points) -> tuple[Float[Tensor, "d J"], Float[Tensor, "d J"]]:
        """The mean of a shot, and its variance by the delta method."""
        basis = self.term.basis(points)
        mean, slope = self.family.inverse_link(basis @ self.weights)
        return mean, slope**2 * ((basis @ self.directions) ** 2 @ self.variances)

    def mean(self, points: Points) -> Float[Tensor, "d J"]:
        return self.family.inverse_link(self.term.basis(points) @ self.weights)[0]


class Fit(NamedTuple):
    term: Term
    family: Family  # with the noise that the fit found
    solution: Solution

    @property
    def log_evidence(self) -> Scalar:
        return self.solution.log_evidence + self.term.log_prior + self.family.log_prior

    @property
    def curve(self) -> Curve:
        solution, directions = self.solution, self.solution.spectrum.directions
        weights = directions @ solution.mean
        return Curve(self.term, self.family, weights, directions, solution.variance)


def fit(
    term: Term, family: Family, rows: Rows, smoothing: Float[Tensor, "R J"] | None = None
) -> Fit:
    """Its shapes are fixed, so `jit` and `vmap` work. With the smoothing given, it refits."""
    design, working = term.basis(rows.points), family.working(rows)
    solution = solve(design, working, term.penalty, smoothing, term.spare)
    return Fit(term, family.updated(rows, solution), solution)


def adapted(start: Fit, rows: Rows) -> Fit:
    """Let the roughness and the noise follow θ, for as long as the evidence rises. On the host."""

    def stepped(now: Fit, share: float) -> Fit:
        term = now.term.stepped(now.solution, share)
        return fit(term, now.family.stepped(rows, now.solution, share), rows)

    best = stepped(start, 0.0)  # which pays for the freedom
    for _ in range(MOST_STEPS):
        tries = (stepped(best, share) for share in SHARES)
        least = best.log_evidence + LEAST_GAIN
        if not (better := next((each for each in tries if each.log_evidence > least), None)):
            break
        best = better
    return best
