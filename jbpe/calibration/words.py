"""A fit in words."""

import numpy as np

from jbpe.calibration.fitted_setting import FittedSetting
from jbpe.calibration.proposals import CONSTANT, PROPORTIONAL
from jbpe.core.families.student import Student
from jbpe.core.terms.polynomial import Polynomial
from jbpe.core.terms.spline import Spline
from jbpe.core.terms.warp import Warp
from jbpe.grid import Frame

DEGREES = {1: "a straight line", 2: "a quadratic", 3: "a cubic"}
VARYING = 2.0  # times, by which a walk must change the noise to be worth a word


def _argument(warp: Warp, frame: Frame) -> str:
    if not warp.bend.any():
        return "θ"
    function = "1/" if warp.is_reciprocal else "log"
    zero = float(frame.low[0] - frame.span[0] / warp.bend[0]) if len(warp.bend) == 1 else 0.0
    if abs(zero) < 1e-9 * frame.span[0]:
        return "1/θ" if warp.is_reciprocal else "log θ" if frame.low.max() > 0 else "log |θ|"
    if warp.bend[0] < 0:
        return f"{function}({zero:.4g} - θ)"
    return f"{function}(θ {'-' if zero > 0 else '+'} {abs(zero):.4g})"


def _shape(fitted: FittedSetting, degree: int, frame: Frame) -> str:
    if not fitted.is_polynomial:
        return f"a smooth curve of {fitted.leverage.values.sum():.0f} degrees of freedom"
    if len(frame.low) > 1:
        return DEGREES[degree].replace("straight line", "linear map")
    if frame.wraps[0]:
        return "a sinusoid" if degree <= 2 else "a sum of 2 harmonics"
    return DEGREES[degree]


def _noise(family: Student, fitted: FittedSetting, unit: float) -> str:
    """`unit` is the usual level, in the lab's units."""
    assert family.noise is not None
    walk = np.sqrt(family.walk(fitted.setting.rows.points[:, 0]))
    size, law = np.sqrt(family.noise.sum()) * np.median(walk), tuple(family.law.tolist())
    varies = ", which follows θ" if walk.max() > VARYING * walk.min() else ""
    if law == CONSTANT:
        return f"noise {size * abs(unit):.2g}{varies}"
    if law == PROPORTIONAL:
        return f"noise {100 * size:.2g}% of the signal{varies}"
    return f"noise that grows with the signal, {size * abs(unit):.2g} at {unit:.3g}"


def in_words(fitted: FittedSetting) -> str:
    """Such as "a cubic in log θ; noise 0.1% of the signal"."""
    setting, best = fitted.setting, fitted.found.fits[0]
    term, family, frame = best.term, best.family, setting.task.frame
    assert isinstance(term, Spline | Polynomial) and isinstance(family, Student)
    curve = f"{_shape(fitted, term.free_degree, frame)} in {_argument(term.warp, frame)}"
    if family.is_logarithmic:
        curve += ", for the logarithm of the reading"
    features = setting.levels.features
    if features is None or features.weights[0].shape != (1, 1):
        return curve
    if setting.known.is_stated:
        return f"{curve}; noise in proportion to the stated errors"
    return f"{curve}; {_noise(family, fitted, 1 / features.weights[0].item())}"
