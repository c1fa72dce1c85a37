"""What a fit asks of a family."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor
from jbpe.core.rows import Rows
from jbpe.core.solver import Solution, Working


class Local(NamedTuple):
    mean: Float[Tensor, "*d J"]
    noise: Float[Tensor, "*d J"]  # the variance of one reading; counts have their own
    error: Float[Tensor, "*d J"]  # the variance of the mean: the diagonal of the error's matrix


class Family(ABC):
    @abstractmethod
    def working(self, rows: Rows) -> Working: ...

    @abstractmethod
    def updated(self, rows: Rows, solution: Solution) -> "Family":
        """With the noise that the solution has found."""

    @abstractmethod
    def inverse_link(
        self, curve: Float[Tensor, "d J"]
    ) -> tuple[Float[Tensor, "d J"], Float[Tensor, "d J"]]:
        """The mean of a shot, and its slope by the curve."""

    @abstractmethod
    def scatter(self, points: Points, mean: Float[Tensor, "d J"]) -> Local:
        """About that mean: the noise of one shot, and as error what a visit's shots share."""

    @property
    def log_prior(self) -> Scalar:
        """Of what `stepped` has learned."""
        return 0.0

    def stepped(self, rows: Rows, solution: Solution, share: float) -> "Family":
        """With its weights moved by that share of a step towards more evidence."""
        return self
