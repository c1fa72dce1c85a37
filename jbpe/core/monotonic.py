"""Where a scan plainly rises or falls, the curve between two standards lies between them.

Only the error that a curve has beyond that of the two standards can carry it past them. So that
part is a Gaussian, which the standards truncate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Scalar, Tensor, namespace, special
from jbpe.core.families.family import Local
from jbpe.core.surface import Surface

AGAINST = 2.0  # σ, by which the curve may fall back
PLAINLY = 10.0  # σ, by which the whole curve must move
STRAY_ODDS = 1e-4  # the prior odds that the curve of such a scan turns between two standards
FARTHEST = 6.0  # σ beyond a bound, from which those odds have long decided


class Truncated(NamedTuple):
    chance: Float[Tensor, "n J"]  # that the curve lies between the standards
    local: Local  # given that


def is_monotonic(surface: Surface, standards: Float[Tensor, " G"]) -> Bool[Tensor, " J"]:
    return _moves_one_way(surface(standards[:, None]))


def _moves_one_way(known: Local) -> Bool[Tensor, " J"]:
    mean, noise, error = known
    xp = namespace(mean)
    rise, spread = mean[-1] - mean[0], xp.sqrt(noise + error)
    level = mean * xp.sign(rise)
    has_reached = xp.maximum.accumulate(level - AGAINST / 2 * spread, axis=0)
    never_falls = (level + AGAINST / 2 * spread >= has_reached).all(axis=0)
    return never_falls & (abs(rise) > PLAINLY * xp.median(spread, axis=0))


def _truncated(
    known: Local, standards: Float[Tensor, " G"], local: Local, x: Float[Tensor, " n"]
) -> Truncated:
    """With the bounds a and b in units of that error, and Z = Φ(b) - Φ(a) + odds,

    mean = (φ(a) - φ(b)) / Z,   variance = 1 + (a φ(a) - b φ(b)) / Z - mean².
    """
    xp = namespace(local, known)
    after = xp.searchsorted(standards, x).clip(1, len(standards) - 1)
    gap = standards[after] - standards[after - 1]
    share = ((x - standards[after - 1]) / (gap + 1e-300))[:, None].clip(0, 1)
    of_standards = (1 - share) * known.error[after - 1] + share * known.error[after]
    own = (local.error - of_standards).clip(1e-6 * local.error)
    ends = known.mean[after - 1], known.mean[after]
    bounds = xp.stack([xp.minimum(*ends), xp.maximum(*ends)])
    bounds = ((bounds - local.mean) / xp.sqrt(own)).clip(-FARTHEST, FARTHEST)
    is_between = (share > 0) & (share < 1)
    low, high = xp.where(is_between, bounds, FARTHEST * np.array([-1, 1])[:, None, None])

    chance = special(xp).ndtr(high) - special(xp).ndtr(low) + STRAY_ODDS
    at_low, at_high = (xp.exp(-(each**2) / 2) / np.sqrt(2 * np.pi) for each in (low, high))
    shift = (at_low - at_high) / chance
    growth = (low * at_low - high * at_high) / chance - shift**2
    moved = Local(local.mean + shift * xp.sqrt(own), local.noise, local.error + growth * own)
    return Truncated(chance, moved)


def log_chance(
    surface: Surface, standards: Float[Tensor, " G"], applies: Bool[Tensor, " J"]
) -> Scalar:
    """That those curves stay between the sorted standards, half way from each to the next."""
    middles = (standards[1:] + standards[:-1]) / 2
    known, local = surface(standards[:, None]), surface(middles[:, None])
    chance = _truncated(known, standards, local, middles).chance
    return (namespace(chance).log(chance.min(axis=0)) * applies).sum()


def bracketed(surface: Surface, standards: Float[Tensor, " G"], x: Float[Tensor, " n"]) -> Local:
    """The surface at x, given that each of its monotonic curves stays between the standards."""
    known, local = surface(standards[:, None]), surface(x[:, None])
    applies, moved = _moves_one_way(known), _truncated(known, standards, local, x).local
    return Local(*(namespace(local).where(applies, *each) for each in zip(moved, local)))
