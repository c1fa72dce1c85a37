"""Join outcomes whose response to θ has one shape, such as the photon counts of a bright state.

A group is fitted as one outcome and shared out in fixed proportions. It has more counts than its
members, and no noise between them to pass for information.
"""

import numpy as np
from scipy.special import betaln, xlogy

from jbpe.calibration.smooth.scan import Scan

MOST_CANDIDATES = 600


def group_outcomes(scan: Scan, half_waves: np.ndarray) -> np.ndarray:
    """The group of each outcome, numbered from 0. At least two groups remain."""
    profiles, groups = _profiles(scan, half_waves), np.arange(scan.counts.shape[1])
    totals, bins = profiles.sum(axis=1), profiles.shape[1]
    # A rarer outcome would join whichever group its noise happens to resemble.
    candidates = np.argsort(-totals, kind="stable")[:MOST_CANDIDATES]
    candidates = candidates[totals[candidates] >= 2 * bins]
    profiles, members = profiles[candidates], np.ones(len(candidates))
    alone = _log_likelihood(profiles)

    def gains(row: int) -> np.ndarray:
        """Akaike's criterion for joining, plus the freedom to choose members that is given up."""
        lost = alone[row] + alone - _log_likelihood(profiles[row] + profiles)
        gain = bins - 1 - lost - betaln(members[row], members.clip(1))
        return np.where((members > 0) & (np.arange(len(members)) != row), gain, -np.inf)

    table = np.array([gains(row) for row in range(len(candidates))])
    for _ in range(min(len(candidates) - 1, len(groups) - 2)):
        kept, gone = map(int, np.unravel_index(table.argmax(), table.shape))
        if table[kept, gone] <= 0:
            break
        groups[groups == candidates[gone]] = candidates[kept]
        profiles[kept] += profiles[gone]
        members[kept], members[gone] = members[kept] + members[gone], 0
        alone[kept] = _log_likelihood(profiles[kept])
        table[kept] = table[:, kept] = gains(kept)
        table[gone] = table[:, gone] = -np.inf
    return np.unique(groups, return_inverse=True)[1]


def _profiles(scan: Scan, half_waves: np.ndarray) -> np.ndarray:
    """(K, bins) counts, in bins of θ fine enough to show each half wave."""
    sides = 2 * half_waves + 2
    cells = np.minimum(scan.points * sides, sides - 1)[scan.measured].astype(int)
    index = np.unique(cells, axis=0, return_inverse=True)[1]
    pooled = np.zeros((index.max() + 1, scan.counts.shape[1]))
    np.add.at(pooled, index, scan.counts[scan.measured])
    return pooled.T


def _log_likelihood(profiles: np.ndarray) -> np.ndarray:
    totals = profiles.sum(axis=-1)
    return xlogy(profiles, profiles).sum(axis=-1) - xlogy(totals, totals)
