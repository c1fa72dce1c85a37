"""Fit readings under given features, bases and tails."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.core.arrays import Points, Scalar, Tensor, each, namespace, pytree, saved_as, static
from jbpe.model import student
from jbpe.model.bases import Prior
from jbpe.model.fitting import Fitted, Fixed, fit
from jbpe.model.formula import ScanPoints
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem, as_spline
from jbpe.model.spline import Marginal, SplineCurves, product
from jbpe.model.student import Rows
from jbpe.model.student_noise import StudentNoise, correlation_spline

ROUNDS = 6  # of reweighting: enough for heavy tails, or a σ that follows θ, to settle


@pytree("Varying")
class Varying:
    """J quantities, each a constant unless the evidence was clear that it follows θ."""

    follows: Bool[Tensor, " J"]
    prior: Prior | None  # None if none does

    def __call__(self, problem: Problem, constant: Float[Tensor, " J"], points: Points) -> Marginal:
        flat = constant[:, None] + np.zeros(len(points))
        if self.prior is None:
            return Marginal(flat, 0 * flat)
        mean, variance = Curves(problem, self.prior)(points)
        follows = self.follows[:, None]
        return Marginal(namespace(mean).where(follows, mean, flat), variance * follows)


@pytree("ReadingsStructure")
class ReadingsStructure:
    points: Points
    likelihood: StudentNoise
    stated: Float[Tensor, "#N 1"]
    common: Prior  # of all means, while the noise settles
    priors: tuple[Prior, ...]  # of each mean
    log_variance: Varying
    correlation: Varying
    nu: Scalar = saved_as("freedom")  # ν, by which readings are weighed
    warp_cost: Scalar
    knots: tuple[Float[Tensor, " _size"], ...]
    noise: float = static()  # what is known of the factor s
    sharing: Scalar | None = None  # shots that share scatter with any one, where repeats show it

    def fit(
        self, parts: Shaped[Tensor, "N D"], point: Int[Tensor, " N"], repeats: Tensor | None
    ) -> tuple[SplineCurves, StudentNoise, ScanPoints]:
        xp, known = namespace(self, parts), self.likelihood
        rows, z = Rows(self.points, point, self.stated, repeats), known.features(parts)
        shots = rows.shots
        size = z.shape[1]
        trimmed = student.winsorised(rows, z)
        start = Problem(
            self.points,
            rows.sums(trimmed / rows.stated) / rows.effective_shots,
            rows.effective_shots,
            UNKNOWN,
        )
        first = Curves(start, self.common)
        variance, floor = student.first_variance(rows, trimmed, first.fitted.mean)

        def noise_problem(
            weighed: student.StudentWeights, variance: Tensor
        ) -> tuple[Problem, Tensor]:
            """That of log σ², and its constant solution."""
            squares = weighed.squares / rows.mean(weighed.weight)  # ⟨u⟩ ends at 1; this is sooner
            working = student.working_log_variances(rows, squares, xp.log(variance))
            return Problem(self.points, working, shots / 2, AT_LEAST), xp.log(rows.mean(squares))

        def next_variance(weighed: student.StudentWeights, variance: Tensor) -> Tensor:
            return xp.exp(self.log_variance(*noise_problem(weighed, variance), self.points).mean)

        def mean_curve(values: Tensor, precision: Tensor, prior: Prior) -> Curves:
            return Curves(Problem(self.points, values[None], precision, self.noise), prior)

        def under_common_prior(values: Tensor, precision: Tensor) -> list[Tensor]:
            return [row[0] for row in Fitted.of([mean_curve(values, precision, self.common)])]

        scoring = student.StudentLikelihood(
            rows, z, floor, self.warp_cost, lambda *_: (self.nu, 1.0), next_variance
        )
        schedule = Fixed(lambda working: Fitted(*each(under_common_prior, *working)), ROUNDS)
        now = fit(scoring, student.Settling(first.fitted.mean, first.leverage, variance), schedule)
        residual, weight, _, _ = weighed = scoring.weighed(now)
        problem, flat = noise_problem(weighed, now.variance)
        values, precision = scoring.working(now, weighed)
        curves = [mean_curve(*curve) for curve in zip(values, precision, self.priors)]
        mean, leverage, factor = (
            xp.concatenate(part)
            for part in zip(*((c.fitted.mean, c.leverage, c.noise_factor) for c in curves))
        )
        standard = residual * xp.sqrt(weight / rows.stated / rows.spread(now.variance))
        products = Problem(self.points, student.mean_products(rows, standard), shots, AT_LEAST)
        knots, pair_knots = known.log_variance.knots, known.correlation.knots
        pairs = self.correlation(
            products, products.values @ shots / shots.sum(), product(pair_knots)
        )
        likelihood = replace(
            known,
            log_variance=SplineCurves.through(
                knots, self.log_variance(problem, flat, product(knots))
            ),
            correlation=correlation_spline(pair_knots, pairs.mean, size),
        )
        if self.sharing is not None:
            likelihood = replace(
                likelihood, shared=student.intraclass_correlation(factor, self.sharing)
            )
        if known.uniform is not None:
            likelihood = replace(likelihood, uniform=(now.variance @ shots / shots.sum())[:, None])
        precision = precision / factor[:, None]
        seen = ScanPoints(self.points, values, precision, precision, mean, leverage, shots)
        return as_spline(curves, self.knots), likelihood, seen
