"""What the solver asks of a term."""

from abc import ABC, abstractmethod

from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor
from jbpe.core.solver import Solution


class Term(ABC):
    """f(x) = Σ w_b φ_b(x). The last K weights have the prior N(0, t σ² / S); the rest are free."""

    @abstractmethod
    def basis(self, points: Points) -> Float[Tensor, "d B"]:
        """φ. Its first column is constant."""

    @property
    @abstractmethod
    def penalty(self) -> Float[Tensor, " K"]:
        """S."""

    @property
    def log_prior(self) -> Scalar:
        """Of what `stepped` has learned."""
        return 0.0

    @property
    def spare(self) -> float:
        """The share of the points that its fit must leave to show the noise."""
        return 0.0

    def stepped(self, solution: Solution, share: float) -> "Term":
        """With its penalty moved by that share of a step towards more evidence."""
        return self
