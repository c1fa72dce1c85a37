"""The link from a latent function to a probability: linear in the middle, soft at 0 and 1.

p(f) = s [softplus(f) - softplus(f - 1 / s)]. A small softness s keeps a band-limited fringe
band-limited; a large one is the logistic function, which suits tails that fall exponentially.
Both log p and log (1 - p) are concave, so each fit has one optimum. NumPy and JAX both serve.
"""

from typing import Any


def log_probability(latent: Any, softness: Any) -> Any:
    xp, width = latent.__array_namespace__(), 1 / softness
    inner = xp.log(-xp.expm1(-width)) - xp.logaddexp(-latent, -width)
    bounded = xp.maximum(inner, -30)
    return xp.log(softness * xp.logaddexp(0, bounded)) + (inner - bounded)


def log_complement(latent: Any, softness: Any) -> Any:
    return log_probability(1 / softness - latent, softness)


def log_slope(latent: Any, softness: Any) -> Any:
    xp, width = latent.__array_namespace__(), 1 / softness
    scale = xp.log(-softness * xp.expm1(-width))
    return scale - xp.logaddexp(0, -latent) - xp.logaddexp(0, latent - width)


def bend(latent: Any, softness: Any) -> Any:
    """p'' / p'."""
    xp = latent.__array_namespace__()
    return -(xp.tanh(latent / 2) + xp.tanh((latent - 1 / softness) / 2)) / 2


def inverse(p: Any, softness: Any) -> Any:
    xp = p.__array_namespace__()
    return p / softness + xp.log(xp.expm1(-p / softness) / xp.expm1((p - 1) / softness))
