"""One rule for bad points. A reading either follows the curve, or is a misprint:

    p(miss) = (1 - rate) Student(miss / σ) + rate / (2 (s + |miss|) (1 + log(1 + |miss| / s))²)

A misprint is off by about s, a share of the signal's span, or by any number of decades more. The
rate has a Beta prior, so the first misprint of a scan is improbable, and further ones less so. What
comes again in every sweep is no misprint, and neither are three points in a row.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import binary_opening, median_filter
from scipy.special import betaln, chdtri, gammaln

from jbpe.calibration.search import Found
from jbpe.core.fit import Fit
from jbpe.core.rows import Rows
from jbpe.core.tails import MEDIAN_SQUARE, USUAL_NU, student_loss, tails

RATE_PRIOR = (0.1, 5.0)  # of the Beta distribution
MISPRINT_SIZE = 0.5  # s, over the span
MOST_BAD = 0.2  # of the points; more than that is how the sensor behaves
FEWEST_KEPT = 6  # points; fewer cannot outvote one
MOST_BENDING = 40  # points: so few may bend to a misprint, which only a fit without it shows
UNUSUAL = 0.05  # the chance that a larger scan, though clean, has a point that looks as bad
WORTH_A_TRY = 0.03  # the chance of a residual, below which a search without it is worth its time
LEAST_TURN = 0.03  # of the span, likewise
TRIED = 2  # of the worst points, each by itself: a misprint may drag its neighbours along
MOST_TRIED = 8  # sets of suspects; each costs a search
MOST_ROUNDS = 8  # of judging repeats
FEATURE_POINTS = 3  # so many in a row are a real feature
IMPOSSIBLE = 1e6  # times the span of all other readings: a gap that no response leaves


def _log_prior(bad: float | np.ndarray, total: float) -> float | np.ndarray:
    """Of one set of so many misprints."""
    first, second = RATE_PRIOR
    return betaln(first + bad, second + total - bad) - betaln(first, second)


def _log_odds_of_another(bad: float, total: float) -> float:
    """The prior odds that one more point is a misprint, where so many are."""
    return float(_log_prior(bad + 1, total) - _log_prior(bad, total))


def _log_misprint(miss: Float[np.ndarray, "n J"], span: Float[np.ndarray, " J"]) -> np.ndarray:
    size = MISPRINT_SIZE * span
    return -np.log(2 * (size + abs(miss))) - 2 * np.log1p(np.log1p(abs(miss) / size))


def _log_student(miss: Float[np.ndarray, "n J"], variance: np.ndarray, nu: float) -> np.ndarray:
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu * variance) / 2
    return constant + student_loss(miss**2 / variance / nu, nu, 1)


def _densities(
    miss: Float[np.ndarray, "n J"], variance: np.ndarray, nu: float, span: Float[np.ndarray, " J"]
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The logarithms, of a misprint and of a good reading. A misprint may spare some parts."""
    good = _log_student(miss, variance, nu)
    bad = _log_misprint(miss, span)
    spared = 0.5 * (len(span) > 1)
    if spared:
        bad = np.logaddexp(bad, good) + np.log(spared)
    return bad.sum(axis=1), good.sum(axis=1)


def _span(values: Float[np.ndarray, "n J"]) -> Float[np.ndarray, " J"]:
    return np.ptp(values, axis=0) + 1e-100


def overloads(values: Float[np.ndarray, "N J"]) -> Bool[np.ndarray, " N"]:
    """Such as 9.9e37. Side by side they would vouch for each other, and no curve is needed
    to see them."""
    is_overload, most = np.zeros(len(values), bool), int(MOST_BAD * len(values))
    for side in (values, -values) if most else ():
        ordered = np.sort(side, axis=0)
        below, above = ordered[-most - 1 : -1], ordered[-most:]
        rest = below - ordered[most]
        is_gap = (above - below > IMPOSSIBLE * rest) & (rest > 0)
        is_overload |= (side > np.where(is_gap, below, np.inf).min(axis=0)).any(axis=1)
    return is_overload


def _medians(values: Float[np.ndarray, "N J"], group: Int[np.ndarray, " N"]) -> np.ndarray:
    """Of each row's group."""
    sizes = np.bincount(group)
    first = np.cumsum(sizes) - sizes
    ordered = np.column_stack([column[np.lexsort((column, group))] for column in values.T])
    return (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2])[group] / 2


def bad_repeats(
    values: Float[np.ndarray, "N J"], weight: Float[np.ndarray, " N"], group: Int[np.ndarray, " N"]
) -> Bool[np.ndarray, " N"]:
    """Rows that disagree with the rest of their group, whether the noise is constant or grows with
    the signal. Its tails are learned from the other rows, so heavy ones are no misprints."""
    centre, is_bad = _medians(values, group), np.zeros(len(values), bool)
    miss = values - centre
    is_told = miss.any(axis=1)  # a median misses itself by nothing, and so may a rounded reading
    if is_told.sum() < FEWEST_KEPT:
        return is_bad
    miss, centre, span = miss[is_told], centre[is_told], _span(centre)
    laws = [1 / weight[is_told, None], centre**2 + 1e-100]
    usual = [law * (np.median(miss**2 / law, axis=0) / MEDIAN_SQUARE) for law in laws]
    steps = np.where(miss != 0, miss**2, np.inf).min(axis=0)
    variance = np.maximum(np.maximum(*usual), np.minimum(steps, span**2))
    distance, nu, factor = (miss**2 / variance).sum(axis=1), USUAL_NU, 1.0
    found = np.zeros(len(miss), bool)
    for _ in range(MOST_ROUNDS):
        bad, good = _densities(miss, factor * variance, nu, span)
        prior = _log_odds_of_another(int(found.sum()), len(values))
        before, found = found, bad - good + prior > 0
        if found.mean() > MOST_BAD or (found == before).all():
            break
        nu, factor = tails(distance[~found], values.shape[1], len(miss))
    is_bad[is_told] = found & (found.mean() <= MOST_BAD)
    return is_bad


def _suspects(found: Fit, rows: Rows, dropped: int, most: int) -> Bool[np.ndarray, " G"]:
    """The worst point, then the worst once that is left out, and so on. A bad point raises the
    fit's noise, so each is judged against the median point."""
    solution, count = found.solution, len(rows.points)
    basis, followed = solution.spectrum.at_rows, solution.followed.mean(axis=1)
    # A residual is (1 - H) y, and leaving a point out takes one rank from 1 - H.
    residual, left = solution.residual.copy(), (1 - basis**2 @ followed).clip(1e-9)
    working = found.family.working(rows)
    unit = found.family.inverse_link(working.values)[1] ** 2 / working.precision[:, None]
    is_suspect, span, removed = np.zeros(count, bool), _span(rows.means), np.zeros((count, 0))
    for taken in range(most):
        squares = residual**2 / left[:, None]
        usual = np.median(squares[~is_suspect], axis=0) / MEDIAN_SQUARE + 1e-200
        worst = int(np.where(is_suspect, -1, (squares / usual).sum(axis=1)).argmax())
        miss = residual[[worst]] / left[worst] * np.sqrt(unit[worst])
        bad, good = _densities(miss, usual * unit[worst] / left[worst], USUAL_NU, span)
        prior = _log_odds_of_another(dropped + taken, count + dropped)
        if bad - good + prior < 0:
            break
        column = (np.arange(count) == worst) - basis @ (followed * basis[worst])
        column = (column - removed @ removed[worst]) / np.sqrt(left[worst])
        residual -= np.outer(column, residual[worst]) / np.sqrt(left[worst])
        left, removed = (left - column**2).clip(1e-9), np.c_[removed, column]
        is_suspect[worst] = True
    return is_suspect


def _select(rows: Rows, kept: Bool[np.ndarray, " G"]) -> Rows:
    return jax.tree.map(lambda column: column[kept], rows)


def _judged(
    found: Found, rows: Rows, is_out: Bool[np.ndarray, " G"]
) -> tuple[float, Float[np.ndarray, " out"]]:
    """The log probability of the scan, if these are its misprints; and the log odds of each."""
    out, kept = _select(rows, is_out), _select(rows, ~is_out)
    mean, noise, error = found.average(out.points)
    nu = 1 / (1 / tails(_distances(found.fits[0]), mean.shape[1], found.dof)[0] + 1 / found.dof)
    variance = noise / out.shots[:, None] + error
    bad, good = _densities(out.means - mean, variance, nu, _span(kept.means))
    repeats = out.repeats[:, None]
    within = -(repeats * np.log(2 * np.pi * noise) + repeats).sum() / 2
    count, total = is_out.sum(), len(is_out)
    log_prior = _log_prior(count, total)
    odds = bad - good + _log_odds_of_another(int(count) - 1, total)
    return float(found.log_evidence + bad.sum() + within + log_prior), odds


def _distances(found: Fit) -> Float[np.ndarray, " G"]:
    """Q of each point, about the curves without it."""
    solution = found.solution
    squares = solution.residual**2 / (1 - solution.leverage).clip(1e-9)
    return (squares / solution.scale.variance).sum(axis=1)


def _turning(rows: Rows) -> Float[np.ndarray, " G"]:
    """Along a line, how far each point lies from the median around it, once the median step is
    taken out. No curve is needed for that, so none can bend to a misprint or to two."""
    turning, order = np.zeros(len(rows.points)), np.argsort(rows.points[:, 0], kind="stable")
    median = partial(median_filter, size=(2 * FEATURE_POINTS - 1, 1), mode="mirror")
    steps = np.diff(rows.means[order], axis=0) / _span(rows.means)
    level = np.pad(np.cumsum(steps - median(steps), axis=0), ((1, 0), (0, 0)))
    turning[order] = abs(level - median(level)).max(axis=1) * (rows.points.shape[1] == 1)
    return turning


def _without_features(is_out: Bool[np.ndarray, " G"], rows: Rows) -> Bool[np.ndarray, " G"]:
    """Along a line, less each stretch of points in a row."""
    if rows.points.shape[1] > 1:
        return is_out
    order, is_feature = np.argsort(rows.points[:, 0], kind="stable"), np.zeros_like(is_out)
    is_feature[order] = binary_opening(is_out[order], np.ones(FEATURE_POINTS))
    return is_out & ~is_feature


def without_misprints(
    rows: Rows,
    is_revisited: Bool[np.ndarray, " G"],
    search: Callable[[Rows, Found], Found | None],
    first: Found,
) -> tuple[Found, Bool[np.ndarray, " G"]]:
    """The fit, and the groups that it leaves out. `first` is that of all the groups.

    Residuals only propose a set of suspects. The evidence of a fit without them decides.
    """
    count, size = rows.means.shape
    most = min(int(MOST_BAD * count + 0.5), count - FEWEST_KEPT)

    def proposals(found: Found, is_out: Bool[np.ndarray, " G"]) -> list[np.ndarray]:
        kept, dropped = np.flatnonzero(~is_out), int(is_out.sum())
        left, distance = _select(rows, ~is_out), _distances(found.steady)
        sets = [_suspects(found.steady, left, dropped, most - dropped)]
        if count <= MOST_BENDING or distance.max() > chdtri(size, UNUSUAL / count):
            turning, worst = _turning(left), np.argsort(-distance)[:TRIED]
            sets.append(turning > max(turning.max() / 2, LEAST_TURN))
            sets += list(worst[distance[worst] > chdtri(size, WORTH_A_TRY), None])
        return [is_out | np.isin(np.arange(count), kept[each]) for each in sets]

    best = first.log_evidence + _log_prior(0, count), first, np.zeros(count, bool)
    tried, waiting = {best[2].tobytes()}, proposals(*best[1:])
    while waiting and len(tried) <= MOST_TRIED:
        is_out = _without_features(waiting.pop(0), rows) & ~is_revisited
        if is_out.tobytes() in tried or is_out.sum() > most:
            continue
        tried.add(is_out.tobytes())
        if not (found := search(_select(rows, ~is_out), best[1])):
            continue
        merit, odds = _judged(found, rows, is_out)
        confirmed = is_out.copy()
        confirmed[is_out] = odds > 0
        if (odds <= 0).any():
            waiting.insert(0, confirmed)
        elif merit > best[0]:
            best, waiting = (merit, found, is_out), proposals(found, is_out)
    return best[1:]
