"""Readings that scatter about their mean by a noise of unknown size.

A row of weight 1 has the variance σ² v, and the mean of a group of n such rows

    σ² (v / n + R v_shared),   v, v_shared = (floor + shot |ℓ| + proportional ℓ²) walk(x),

at the level ℓ. σ is integrated out, so a later reading follows Student's t. Heavier tails than
that enter through the weights of the rows, which `core/tails.py` finds.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, special, static
from jbpe.core.families.family import Family, Local
from jbpe.core.rows import Rows
from jbpe.core.solver import Scale, Solution, Working
from jbpe.core.walk import Score, Walk, steady

LEAST_NOISE = 1e-9  # of the signal's spread: a noiseless scan still needs a width
# The prior density of log σ², where it exceeds the known one by the factor f, is APART / f^FALL.
APART, FALL = 0.12, 0.35
OVERSTATED = 1e-3  # the prior odds that stated errors are too large, and not too small
LARGEST_EXPONENT = 50.0  # of a level, whose rms over the scan is 1


def powers(level: Float[Tensor, " d"]) -> Float[Tensor, "d 3"]:
    """A law of noise weighs these: a floor, shot noise, and noise in proportion."""
    return namespace(level).stack([1 + 0 * level, abs(level), level**2], axis=-1)


def _log_scale_free(squares: Tensor, dof: Scalar) -> Tensor:
    """∫ (2π σ²)^(-ν / 2) exp(-S / 2σ²) d log σ² = Γ(ν / 2) (π S)^(-ν / 2)."""
    xp = namespace(squares, dof)
    return special(xp).gammaln(dof / 2) - dof / 2 * xp.log(np.pi * squares)


def _chi_square_below(ratio: Tensor, dof: int) -> Tensor:
    """P(χ² / ν < ratio), by Wilson and Hilferty. JAX's exact one is a loop, and slow."""
    xp, spread = namespace(ratio), 2 / (9 * dof)
    return special(xp).ndtr((xp.cbrt(ratio) - 1 + spread) / spread**0.5)


@pytree("StudentFamily")
class Student(Family):
    is_logarithmic: bool = static()  # the curve is the logarithm of the level
    level: Float[Tensor, " G"]  # ℓ of the first curve, which sets the weights
    law: Float[Tensor, "3"]  # v
    shared_law: Float[Tensor, "3"]  # R v_shared
    walk: Walk
    # What is known of σ² beforehand, and from how many degrees of freedom. Repeats override it.
    stated: Float[Tensor, " J"]
    stated_dof: Scalar
    visit_shots: Scalar  # in a usual visit, all of which share one draw of any further scatter
    rounding: Scalar  # the variance of the last digit, below which no noise can lie
    # Fitted, by `powers`: the variance of one reading, and that which a visit's readings share.
    noise: Float[Tensor, "3 J"] | None = None
    shared: Float[Tensor, "3 J"] | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Student":
        """With a constant noise, of which nothing is known."""
        constant, size = np.array([1.0, 0, 0]), rows.means.shape[1]
        return cls(
            is_logarithmic=False,
            level=rows.means[:, 0],
            law=constant,
            shared_law=0 * constant,
            walk=steady(),
            stated=np.ones(size),
            stated_dof=0.0,
            visit_shots=float(np.median(rows.shots)),
            rounding=0.0,
        )

    def _variances(self, rows: Rows) -> tuple[Float[Tensor, " G"], Float[Tensor, " G"]]:
        """Over σ²: of a row of weight 1, and what the rows of a group share."""
        sizes = powers(self.level) * self.walk(rows.points[:, 0])[:, None]
        return sizes @ self.law, sizes @ self.shared_law

    def working(self, rows: Rows) -> Working:
        """y = log ℓ has the precision W ℓ², to first order."""
        xp, size = namespace(self, rows), rows.means.shape[1]
        of_row, shared = self._variances(rows)
        precision = rows.shots / (of_row + rows.shots * shared)
        scale = partial(self._scale, rows, of_row, precision)
        log_jacobian = -size * rows.repeats @ xp.log(of_row) / 2
        if not self.is_logarithmic:
            return Working(rows.means, precision, log_jacobian, scale)
        values = xp.log(abs(rows.means) + 1e-300)
        log_jacobian -= values.sum()
        return Working(values, precision * self.level**2, log_jacobian, scale)

    def _scale(
        self,
        rows: Rows,
        of_row: Float[Tensor, " G"],
        precision: Float[Tensor, " G"],
        squares: Float[Tensor, "R J"],
        dof: int,
    ) -> tuple[Float[Tensor, "R J"], Scale]:
        """The groups' σ is tied to that of the repeats or the stated one, or is another unknown."""
        xp = namespace(self, rows, squares)
        centre = precision @ rows.means / precision.sum()
        floor = LEAST_NOISE**2 * precision @ (rows.means - centre) ** 2 / dof + 1e-100
        rounding = self.rounding * xp.mean(1 / of_row)
        between = xp.maximum(squares, rounding * dof) + floor * dof
        repeats = rows.repeats.sum()
        within_dof = xp.where(repeats > 0, repeats, self.stated_dof)
        within = xp.where(repeats > 0, (1 / of_row) @ rows.squares, self.stated * self.stated_dof)
        within = xp.maximum(within, rounding * within_dof) + floor * within_dof

        tied = (between + within) / (dof + within_dof)
        log_tied = _log_scale_free(between + within, dof + within_dof)
        known_dof = xp.maximum(within_dof, 1e-100)
        noise = within / known_dof + 1e-200
        log_apart = _log_scale_free(between, dof) + _log_scale_free(noise * known_dof, known_dof)
        # Groups scatter by no less than their repeats explain.
        least = noise / (1 + self.shared_law.sum() * self.visit_shots)
        excess = between / dof / xp.maximum(least, 1e-50 * between)
        chance = _chi_square_below(excess, dof)
        log_apart += xp.log(chance + xp.where(repeats > 0, 1e-300, OVERSTATED))
        log_apart += np.log(APART) - FALL * xp.log(excess.clip(1))
        log_evidence = xp.logaddexp(log_tied, xp.where(within_dof > 0, log_apart, -np.inf))
        is_tied = xp.exp(log_tied - log_evidence)

        def mixed(if_tied: Tensor | Scalar, if_apart: Tensor | Scalar) -> Tensor:
            return is_tied * if_tied + (1 - is_tied) * if_apart

        apart = xp.maximum(between / dof, least * (repeats > 0))
        inverse_dof = mixed(1 / (dof + within_dof), 1 / dof)
        return log_evidence, Scale(mixed(tied, apart), mixed(tied, noise), inverse_dof)

    def updated(self, rows: Rows, solution: Solution) -> "Student":
        """What groups scatter by, beyond the noise of their rows, the shots of a visit share."""
        xp, (variance, noise, _) = namespace(self, rows, solution.scale), solution.scale
        whole = variance * (1 + self.shared_law.sum() * self.visit_shots)
        # Stated errors may be too large, but only residuals can show that.
        left = len(rows.points) - solution.followed.sum(axis=0)
        noise = xp.minimum(noise, whole + noise / (1 + left**2))
        excess = xp.outer(self.law, variance - noise) / self.visit_shots
        shared = xp.outer(self.shared_law, variance) + excess
        return replace(self, noise=xp.outer(self.law, noise), shared=shared.clip(0))

    def inverse_link(
        self, curve: Float[Tensor, "d J"]
    ) -> tuple[Float[Tensor, "d J"], Float[Tensor, "d J"]]:
        xp = namespace(curve)
        if not self.is_logarithmic:
            return curve, xp.ones_like(curve)
        level = xp.exp(curve.clip(max=LARGEST_EXPONENT))
        return level, level

    def scatter(self, points: Points, mean: Float[Tensor, "d J"]) -> Local:
        sizes = powers(mean[:, 0]) * self.walk(points[:, 0])[:, None]
        return Local(mean, sizes @ self.noise, sizes @ self.shared)

    @property
    def log_prior(self) -> Scalar:
        return self.walk.log_prior

    def stepped(self, rows: Rows, solution: Solution, share: float) -> "Student":
        """With the white residual e and leverage h, ∂ log evidence / ∂ log v = (e² - 1 + h) / 2,
        and the information is about (1 - h)² / 2. Repeats add theirs."""
        variance, noise, _ = solution.scale
        left = 1 - solution.leverage
        repeats = rows.repeats[:, None]
        within = rows.squares / np.outer(self._variances(rows)[0], noise)
        gradient = solution.residual**2 / variance - left + within - repeats
        information = left**2 + repeats
        score = Score(rows.points[:, 0], gradient.sum(axis=1) / 2, information.sum(axis=1) / 2)
        return replace(self, walk=self.walk.stepped(score, share))
