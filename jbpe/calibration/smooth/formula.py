"""Fit the lab's formula, and choose the smoothness of its correction: eq. (10)."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.lab_formula import LabFormula, Parameters, Solution
from jbpe.calibration.options import Options
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.response import Chosen
from jbpe.errors import InputError
from jbpe.model.formula import KnownFormula, Tangent
from jbpe.model.spline import Spline, knots_for, product
from jbpe.shapes import Points, Wraps

# From the formula's values at d points, (d, S, size), to those that one setting's curves follow.
Reduction = Callable[[Float[np.ndarray, "d S size"]], Float[np.ndarray, "J d"]]

LEAST_BANDWIDTH = 400.0  # that the formula's spline resolves, or one for each point of the scan
FAR_CLOSER = 0.3  # χ² a point, in the noise that the free fit has found
LINE = 2  # terms
WRONG = 3.0  # nats against the formula, at which it is reported


class FormulaFit:
    """The plain fit, the formula with a correction, and the free fit, weighed by evidence."""

    def __init__(
        self,
        model: LabFormula,
        responses: Sequence[Chosen],
        reductions: Sequence[Reduction],
        wraps: Wraps,
        options: Options,
    ) -> None:
        self.model, self.responses, self.reductions = model, responses, reductions
        self.scans = [response.observations for response in responses]
        self.likelihoods = [response.likelihood for response in responses]
        self.solution = self._least_squares()
        if np.mean(self.solution.residuals**2) < FAR_CLOSER:
            self._learn_noise_about_formula()
        scans = self.scans
        tangents = tuple(self._tangent(index) for index in range(len(responses)))
        priors = tuple(
            tuple(fit_curves(each, wraps, options)[1].prior for each in tangent.problems(seen))
            for tangent, seen in zip(tangents, scans)
        )
        self.known = KnownFormula(tangents, priors, free_fallback=True)
        self.curves, against = self.known.fit(scans, [response.curves for response in responses])
        self.evidence_against = float(against)

    def _learn_noise_about_formula(self) -> None:
        """The free fit has taken some of the response for noise, as it must with few points."""
        for index, free in enumerate(self.responses):
            if type(free) is ChosenStudent:
                curves = self._curves(index, free.whole.points, self.solution.values)
                left = free.values - curves.T[free.whole.point]
                # The residuals' own fit takes a line from them, and the formula took more.
                residual_dof = len(left) - len(self.solution.values) / left.shape[1] / len(
                    self.responses
                )
                growth = np.sqrt(max((len(left) - LINE) / max(residual_dof, 1), 1))
                noise = free.of_values(free.whole, growth * left, free.kept)
                observations = noise.observations
                self.likelihoods[index] = noise.likelihood
                self.scans[index] = self.scans[index]._replace(
                    values=curves[:, free.kept] + observations.values / growth,
                    precision=observations.precision,
                    joint_precision=observations.joint_precision,
                )
        self.solution = self._least_squares()

    def _curves(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d"]:
        return self.reductions[index](self.model(points, a))

    def _slopes(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d A"]:
        slopes, reduce = self.model.slopes(points, a), self.reductions[index]
        origin = reduce(np.zeros(slopes.shape[:-1]))  # a reduction is affine
        return np.stack([reduce(part) - origin for part in np.moveaxis(slopes, -1, 0)], axis=-1)

    def _least_squares(self) -> Solution:
        seen, roots = self.scans, [np.sqrt(scan.joint_precision) for scan in self.scans]

        def residuals(a: Parameters) -> Float[np.ndarray, " values"]:
            each = [
                (self._curves(i, o.points, a) - o.values) * roots[i] for i, o in enumerate(seen)
            ]
            return np.concatenate([part.ravel() for part in each])

        def slopes(a: Parameters) -> Float[np.ndarray, "values A"]:
            each = [self._slopes(i, o.points, a) * roots[i][..., None] for i, o in enumerate(seen)]
            return np.concatenate([part.reshape(-1, len(a)) for part in each])

        return self.model.solve(residuals, slopes)

    def _tangent(self, index: int) -> Tangent:
        """Its parameters are turned and scaled, so that their errors are independent and 1."""
        scanned = self.responses[index].observations.points
        knots = knots_for(
            np.array([np.maximum(len(np.unique(x)), LEAST_BANDWIDTH) for x in scanned.T])
        )
        points = product(knots)
        mean = self._curves(index, points, self.solution.values)
        if not np.isfinite(mean).all():
            raise InputError("the fitted formula gives NaN or infinity between the scan's points")
        slopes = self._slopes(index, points, self.solution.values) @ self.solution.root
        rows = np.dstack([mean, slopes]).swapaxes(0, 1).reshape(len(points), -1)
        return Tangent(Spline(knots, rows), len(mean), self.responses[index].free_curves)

    @property
    def notes(self) -> tuple[str, ...]:
        if self.evidence_against < WRONG:
            return ()
        return (
            f"the formula misses the scan (log Bayes factor {self.evidence_against:.0f}), so a "
            "smooth curve corrects it; its fitted parameters may be off by more than their errors",
        )

    def fitted(self) -> FittedFormula:
        return self.model.fitted(self.solution, fits=self.evidence_against < WRONG)
