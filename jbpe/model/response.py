"""One setting's likelihood as a function of θ: fitted curves, or a table that is interpolated."""

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jbpe.core.arrays import Axes, Points, Tensor, namespace, pytree
from jbpe.model.counted import Counted, Probabilities
from jbpe.model.error import Errors
from jbpe.model.likelihoods import (
    Categorical,
    Density,
    StatedErrors,
)
from jbpe.model.spline import Spline, SplineCurves, product
from jbpe.model.student_noise import StudentNoise

INTEGRAL_STEPS = 4  # between knots of one parameter, for the trapezium rule
TABLE_WIDTH = 3  # a table may be jagged, and a wider polynomial would ring


@pytree("Response")
class Response:
    """shot ~ likelihood(curves(θ))."""

    curves: SplineCurves | Probabilities
    likelihood: Counted | StudentNoise

    @classmethod
    def of(
        cls, curves: SplineCurves | Probabilities, likelihood: Counted | StudentNoise
    ) -> "Response":
        """Let the likelihood see the curves over the whole range."""
        knots = curves.knots
        if isinstance(likelihood, StudentNoise) and likelihood.quasi:
            knots = [np.linspace(0, 1, INTEGRAL_STEPS * len(knots[0]))]
        return cls(curves, likelihood.given(curves(product(knots)), knots))

    @property
    def takes_errors(self) -> bool:
        return getattr(self.likelihood, "stated_error", None) is not None

    @property
    def seen(self) -> Bool[Tensor, " K"]:
        """Of counts: the outcomes that the scan had."""
        assert isinstance(self.likelihood, Counted)
        return self.likelihood.totals > 0

    def at(self, points: Points) -> Categorical | Density:
        return self.likelihood.at(self.curves(points), points)

    def log_prob(
        self, shots: Shaped[Tensor, "N *D"], errors: StatedErrors, point: Points
    ) -> Tensor:
        return self.at(point).log_prob(shots, errors)[:, 0]

    def on_grid(self, axes: Axes) -> tuple[Categorical | Density, Errors]:
        points = product(axes)
        curves = self.curves(points)
        return self.likelihood.at(curves, points), self.likelihood.errors(curves, axes)


@pytree("Interpolated")
class Interpolated:
    """For a calibration that has only its table: each shot's likelihood, between grid points."""

    table: Categorical | Density
    knots: tuple[Float[Tensor, " _size"], ...]  # where θ wraps, the first comes again at the end
    columns: Shaped[Tensor, " knots"]  # of the table, at those

    @property
    def takes_errors(self) -> bool:
        return getattr(self.table, "stated_error", None) is not None

    def log_prob(
        self, shots: Shaped[Tensor, "N *D"], errors: StatedErrors, point: Points
    ) -> Tensor:
        xp = namespace(self, shots, point)
        log = self.table.log_prob(shots, errors)[:, self.columns].T
        if not isinstance(self.table, Categorical):
            return Spline(self.knots, log, TABLE_WIDTH)(point)[:, 0]
        # An empty cell is a spike in log p, but not in √p.
        root = Spline(self.knots, xp.exp(log / 2), TABLE_WIDTH)(point)[:, 0]
        return 2 * xp.log(xp.maximum(abs(root), xp.finfo(root.dtype).tiny ** 0.5))
