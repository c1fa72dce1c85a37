"""A polynomial fit in words."""

from jbpe.calibration.polynomial.search import CONSTANT, PROPORTIONAL, Member, Scale
from jbpe.grid import Frame

DEGREES = {1: "a straight line", 2: "a quadratic", 3: "a cubic", 4: "a quartic"}


def _scale_in_words(scale: Scale, frame: Frame) -> str:
    if not any(scale.bend):
        return "θ"
    function = "1/" if scale.reciprocal else "log"
    zero = float(frame.low[0] - frame.span[0] / scale.bend[0]) if len(scale.bend) == 1 else 0.0
    if abs(zero) < 1e-9 * frame.span[0]:
        return "1/θ" if scale.reciprocal else "log θ" if frame.low.max() > 0 else "log |θ|"
    if scale.bend[0] < 0:
        return f"{function}({zero:.4g} - θ)"
    return f"{function}(θ {'-' if zero > 0 else '+'} {abs(zero):.4g})"


def curve_in_words(member: Member, frame: Frame) -> str:
    """Such as "a cubic in log θ"."""
    name = DEGREES.get(member.degree, f"a polynomial of degree {member.degree}")
    if len(frame.low) > 1:
        name = name.replace("straight line", "linear map")
    elif frame.wraps[0]:
        harmonics = (member.degree + 1) // 2
        name = "a sinusoid" if harmonics == 1 else f"a sum of {harmonics} harmonics"
    argument = _scale_in_words(member.hypothesis.scale, frame)
    subject = ", for the logarithm of the reading" if member.hypothesis.logarithmic else ""
    return f"{name} in {argument}{subject}"


def noise_in_words(member: Member, noise: float, scale: float) -> str:
    """`noise` is that of one reading at the rms level, which is `scale` in the lab's units."""
    if member.hypothesis.law == CONSTANT:
        return f"noise {noise * abs(scale):.2g}"
    if member.hypothesis.law == PROPORTIONAL:
        return f"noise {100 * noise:.2g}% of the signal"
    return f"noise that grows with the signal, {noise * abs(scale):.2g} at {scale:.3g}"
