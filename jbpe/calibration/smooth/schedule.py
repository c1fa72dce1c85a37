"""The schedule of a fit that chooses its structure as it goes, on the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from jbpe.model.fitting import Fitted, State, Working
from jbpe.model.regression import Curves


class Searching(ABC):
    """It keeps the last round's curves, and the working values that they were fitted to."""

    number = 0  # of the round
    curves: list[Curves]
    working: Working

    @abstractmethod
    def chosen_curves(self, working: Working) -> list[Curves]:
        """Under the priors of this round."""

    @property
    @abstractmethod
    def is_done(self) -> bool:
        """After this round's regression."""

    def regress(self, working: Working) -> Fitted:
        self.working, self.curves = working, self.chosen_curves(working)
        return Fitted.of(self.curves)

    def repeat(self, step: Callable[[State], State], state: State) -> State:
        state = step(state)
        while not self.is_done:
            self.number += 1
            state = step(state)
        return state
