"""Join outcomes whose responses are proportional, such as the photon counts of a bright state.

A group is fitted as one outcome and shared out in fixed proportions. It has more counts than its
members, and no noise between them to pass for information.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaln, xlogy

from jbpe.calibration.gp import pilot
from jbpe.calibration.smooth.scan import Tally

MOST_GROUPS = 600  # the rarer outcomes beyond these are one group
RARE = 5  # and so are those with fewer counts
COUNTS_PER_BIN = 2  # with fewer, an outcome would join whichever group its noise resembles


def group_outcomes(tally: Tally) -> Int[np.ndarray, " K"]:
    """The group of each outcome, numbered from 0."""
    totals = tally.counts.sum(axis=1)
    commonest = np.argsort(-totals, kind="stable")
    size = int(np.clip((totals >= RARE).sum(), 1, MOST_GROUPS))
    common, rare = commonest[:size], commonest[size:]
    groups = np.arange(len(totals))
    groups[rare] = rare[0] if totals[rare].any() else common[0]
    if size > 2:
        profiles = _profiles(tally._replace(counts=tally.counts[common]))
        enough = totals[common] >= COUNTS_PER_BIN * profiles.shape[1]
        groups[common[enough]] = common[enough][_merge(profiles[enough])]
    return np.unique(groups, return_inverse=True)[1]


def _merge(profiles: Float[np.ndarray, "K bins"]) -> Int[np.ndarray, " K"]:
    """Join the likeliest pair while that gains. At least two groups remain."""
    groups = np.arange(len(profiles))
    members = np.ones(len(profiles))
    alone = np.asarray(_log_likelihood(profiles))

    def gains(row: int) -> Float[np.ndarray, " K"]:
        """Akaike's criterion for joining, plus the freedom to choose members that is given up."""
        lost = alone[row] + alone - _log_likelihood(profiles[row] + profiles)
        gain = profiles.shape[1] - 1 - lost - betaln(members[row], members.clip(1))
        return np.where((members > 0) & (np.arange(len(members)) != row), gain, -np.inf)

    table = np.array([gains(row) for row in range(len(groups))])
    for _ in range(len(groups) - 2):
        kept, gone = map(int, np.unravel_index(table.argmax(), table.shape))
        if table[kept, gone] <= 0:
            break
        groups[groups == gone] = kept
        profiles[kept] += profiles[gone]
        members[kept] = members[kept] + members[gone]
        members[gone] = 0
        alone[kept] = _log_likelihood(profiles[kept])
        table[kept] = table[:, kept] = gains(kept)
        table[gone] = table[:, gone] = -np.inf
    return groups


def _profiles(tally: Tally) -> Float[np.ndarray, "K bins"]:
    """Counts in bins of θ that are fine enough to show each half wave."""
    contrast = tally.contrast(np.arange(len(tally.counts)))
    sides = 2 * pilot.bandwidth(pilot.choose_orders(tally.points, contrast, tally.shots)) + 2
    cells = np.minimum(tally.points * sides, sides - 1).astype(int)
    index = np.unique(cells, axis=0, return_inverse=True)[1]
    return np.array([np.bincount(index, counts) for counts in tally.counts])


def _log_likelihood(profiles: Float[np.ndarray, "*K bins"]) -> Float[np.ndarray, "*K"] | float:
    totals = profiles.sum(axis=-1)
    return xlogy(profiles, profiles).sum(axis=-1) - xlogy(totals, totals)
