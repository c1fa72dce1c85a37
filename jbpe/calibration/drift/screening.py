"""Quick questions about a scan's order in time, which spare a steady sensor the filter.

One is the KPSS test of stationarity (Kwiatkowski et al. 1992).
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.calibration.drift.history import History, Linearised
from jbpe.core.arrays import spread_rows
from jbpe.model.drift import StateBasis

SIGNIFICANT = 4.5  # σ, of the likeliest of about fifty loadings and time scales
KPSS_CRITICAL = 0.9  # of the KPSS test, at p = 0.004
FEWEST_BLOCKS = 4
BURST, BURSTS = 2**11, 32  # a large scan is screened on so many stretches of so many rows
ORDERED = 0.95  # of the variance of the rows' places in time, that θ explains
RANKED_ROWS = 4000
SCRAMBLED = 0.1  # of the range: the usual step in θ, if the points were taken in a random order
NEGLIGIBLE = 0.05  # of the variance, within a usual visit: its memory then changes nothing
FEWEST_STEPS = 8  # within visits: fewer all go one way by chance
ONE_SIDED, GROUPED = 0.95, 0.9


def bursts(rows: int) -> slice | np.ndarray:
    stride = rows // (BURST * BURSTS)
    return slice(None) if stride < 2 else np.flatnonzero(np.arange(rows) // BURST % stride == 0)


def is_one_sweep(basis: StateBasis, history: History) -> bool:
    """Whether time is a smooth function of θ at each setting, so that drift passes for signal."""
    some = history.select(spread_rows(len(history.times), RANKED_ROWS))
    places = np.column_stack([np.searchsorted(np.sort(x), x) for x in (some.times, *some.points.T)])
    ranks = places / len(places)
    unit = np.ones(len(basis.low))
    shapes = replace(basis, low=0 * unit, span=unit, wraps=unit < 0).shapes(ranks[:, 1:])
    left = whole = 0.0
    for setting in np.unique(some.setting):
        is_here = some.setting == setting
        design = shapes[is_here]
        time = ranks[is_here, 0]
        design = design[:, : max(len(np.unique(some.point[is_here])) // 3, 1 + len(unit))]
        left += ((time - design @ np.linalg.lstsq(design, time)[0]) ** 2).sum()
        whole += ((time - time.mean()) ** 2).sum()
    return bool(left <= (1 - ORDERED) * whole)


def is_scrambled(basis: StateBasis, history: History) -> bool:
    return bool(
        (np.median(abs(np.diff(history.points, axis=0)), axis=0) > SCRAMBLED * basis.span).all()
    )


def is_sorted_by_value(history: History, values: Float[np.ndarray, " N"]) -> bool:
    """Rows that were sorted, or made from a histogram, are not in the order taken."""
    group = history.point * (history.setting.max() + 1) + history.setting
    steps = np.sign(np.diff(values)[np.diff(group) == 0])
    if np.count_nonzero(steps) >= FEWEST_STEPS and abs(steps.sum()) >= ONE_SIDED * abs(steps).sum():
        return True
    changes, distinct = (
        np.count_nonzero(np.diff(values[order])[np.diff(group[order]) == 0])
        for order in (np.argsort(group, kind="stable"), np.lexsort((values, group)))
    )
    pairs = len(values) - len(np.unique(group))
    return bool(distinct < GROUPED * pairs and distinct >= GROUPED * changes)


def correlation_scores(
    history: History, rows: Linearised, *, trust_curves: bool
) -> Float[np.ndarray, " L"]:
    """For each loading, how far its residuals hang together; above 1 is worth a closer look.

    Neighbouring blocks of any size may agree. A faint walk shows best in the running sum.

    Residuals are about their point's own mean. A point of one row has only the curve to go by.
    """
    group = np.unique(
        history.point * (history.setting.max() + 1) + history.setting, return_inverse=True
    )[1]
    alone = np.bincount(group)[group] == 1
    scores = []
    for score, weight in zip(rows.score.T, np.einsum("nll->ln", rows.information)):
        total = np.bincount(group, weight)[group] + 1e-300
        share = weight / total * ~(alone & trust_curves)
        score = score - share * np.bincount(group, score)[group]
        variance = weight * (1 - share)
        whole = variance.sum() + 1e-100
        noise = (score**2).sum() / whole + 1e-100
        best = np.cumsum(score) ** 2 @ variance / (noise * whole**2) / KPSS_CRITICAL
        # Taking out a mean makes its own rows disagree.
        expected = -noise * (share[1:] * weight[:-1]) @ (np.diff(group) == 0)
        while len(score) >= FEWEST_BLOCKS:
            products = score[1:] * score[:-1]
            spread = noise * np.sqrt(variance[1:] @ variance[:-1]) + 1e-300
            best = max(best, (products.sum() - expected) / spread / SIGNIFICANT)
            pairs, expected = np.arange(0, len(score), 2), 0.0
            score, variance = np.add.reduceat(score, pairs), np.add.reduceat(variance, pairs)
        scores.append(best)
    return np.array(scores)


def is_white_but_for_visits(history: History, rows: Linearised) -> bool:
    """Neither do the rows of a visit hang together about its mean, nor do the visits' means."""
    visit = history.visit
    first = np.flatnonzero(np.diff(visit, prepend=-1))
    visits = Linearised(*(np.add.reduceat(column, first) for column in rows))
    between = correlation_scores(history.select(first), visits, trust_curves=False)
    within = correlation_scores(history._replace(point=visit), rows, trust_curves=False)
    sizes = np.bincount(visit)[:, None]
    deviations = np.add.reduceat((rows.score - (visits.score / sizes)[visit]) ** 2, first) / sizes
    matters = np.median(deviations, axis=0) > NEGLIGIBLE * np.mean(rows.score**2, axis=0)
    return bool(max(between.max(), (within * matters).max()) < 1)
