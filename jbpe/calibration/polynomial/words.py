"""A polynomial fit in words."""

import numpy as np

from jbpe.calibration.polynomial.search import CONSTANT, PROPORTIONAL, Member
from jbpe.grid import Frame

DEGREES = {1: "a straight line", 2: "a quadratic", 3: "a cubic", 4: "a quartic"}


def curve_in_words(member: Member, frame: Frame) -> str:
    """Such as "a cubic in log θ"."""
    bend, argument = member.hypothesis.bend, "θ"
    name = DEGREES.get(member.degree, f"a polynomial of degree {member.degree}")
    if len(bend) > 1:
        name, argument = name.replace("straight line", "linear map"), "log θ" if any(bend) else "θ"
    elif frame.wraps[0]:
        harmonics = (member.degree + 1) // 2
        name = "a sinusoid" if harmonics == 1 else f"a sum of {harmonics} harmonics"
    elif bend[0]:
        zero = float(frame.low[0] - frame.span[0] / bend[0])
        argument = f"log(θ {'-' if zero > 0 else '+'} {abs(zero):.3g})"
        if bend[0] < 0:
            argument = f"log({zero:.3g} - θ)"
        elif np.isclose(zero, 0, atol=1e-9 * frame.span[0]):
            argument = "log θ"
    subject = ", for the logarithm of the reading" if member.hypothesis.logarithmic else ""
    return f"{name} in {argument}{subject}"


def noise_in_words(member: Member, noise: float, scale: float) -> str:
    """`noise` is that of one reading at the rms level, which is `scale` in the lab's units."""
    if member.hypothesis.law == CONSTANT:
        return f"noise {noise * abs(scale):.2g}"
    if member.hypothesis.law == PROPORTIONAL:
        return f"noise {100 * noise:.2g}% of the signal"
    return f"noise that grows with the signal, {noise * abs(scale):.2g} at {scale:.3g}"
