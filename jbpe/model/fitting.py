"""The one fit loop: linearise the likelihood, regress by eq. (6), and repeat.

Choosing a structure and refitting at a given one take the same steps. They differ in their
schedule: which priors each round regresses under, and when the rounds end.

The loop is iteratively reweighted least squares (McCullagh and Nelder 1989).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from jaxtyping import Float

from jbpe.core.arrays import Tensor, namespace, repeat
from jbpe.model.regression import Curves
from jbpe.model.spline import stacked

State = TypeVar("State")


class Working(NamedTuple):
    """The Gaussian observations that stand for each point's shots."""

    values: Float[Tensor, "J d"]
    precision: Float[Tensor, "J d"]


class Fitted(NamedTuple):
    """The curves at the scan's points."""

    mean: Float[Tensor, "J d"]
    variance: Float[Tensor, "J d"]
    leverage: Float[Tensor, "J d"]

    @classmethod
    def of(cls, curves: list[Curves]) -> "Fitted":
        mean, variance = stacked([curve.fitted for curve in curves])
        return cls(mean, variance, namespace(mean).concatenate([c.leverage for c in curves]))


@runtime_checkable
class Likelihood(Protocol[State]):
    """Of a scan's shots. Its state is a pytree: the curves so far, and the noise."""

    def linearised(self, state: State) -> tuple[State, Working]:
        """About the state's curves. The state that it returns has the noise that they leave."""

    def following(self, state: State, fitted: Fitted) -> State:
        """With the curves of a regression."""


@runtime_checkable
class Schedule(Protocol):
    def regress(self, working: Working) -> Fitted: ...

    def repeat(self, step: Callable[[State], State], state: State) -> State: ...


def fit(likelihood: Likelihood[State], start: State, schedule: Schedule) -> State:
    def step(state: State) -> State:
        state, working = likelihood.linearised(state)
        return likelihood.following(state, schedule.regress(working))

    return schedule.repeat(step, start)


class Fixed:
    """So many rounds under the same priors, which JAX can trace."""

    def __init__(self, regress: Callable[[Working], Fitted], rounds: int) -> None:
        self.regress, self.rounds = regress, rounds

    def repeat(self, step: Callable[[State], State], state: State) -> State:
        return repeat(step, state, self.rounds)
