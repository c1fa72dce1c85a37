"""The posterior of counted shots as a C99 header: eq. (1) on an even grid, in integer tables."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, within_limit
from jbpe.export import c_text

FRACTION_BITS = 24  # 10⁶ shots then err by under 0.03 nats, and int64 holds 2³² of them
LEAST_LOG = -120.0  # fits into int32
RULED_OUT = -(2**31) + 1
NARROWEST = 1.0  # steps of the grid: a posterior's std, down to which its moments hold
USUAL_POINTS, USUAL_SHOTS = [2**n for n in range(6, 13)], 1e6
MOST_VALUES = 10_000_000

TEMPLATE = """
/* Written by jbpe export: the posterior of theta from counted shots, with the calibration's error.
 *
 *   jbpe_run run = {{{0}}};
 *   jbpe_add(&run, setting, outcome);     for each shot: places in the two lists of labels
 *   jbpe_estimate(&run, &mean, &std);     the only floating point; it needs no library
 */
#define JBPE_NAME $name
#define JBPE_UNIT $unit
#define JBPE_SETTING_LABELS {$setting_labels}
#define JBPE_OUTCOME_LABELS {$outcome_labels}
#define JBPE_SETTINGS $settings
#define JBPE_OUTCOMES $outcomes
#define JBPE_POINTS $points
#define JBPE_MOST_SHOTS $most_shots /* beyond these, a posterior may be narrower than the grid */
#define JBPE_FIRST ($first)
#define JBPE_STEP ($step)
#define JBPE_WRAPS $wraps
#define JBPE_ONE $one.0 /* the tables hold logarithms, times this */
#define JBPE_RULED_OUT ($ruled_out)

$tables

typedef struct {
    uint32_t counts[JBPE_SETTINGS][JBPE_OUTCOMES];
} jbpe_run;

/* Returns 0; or -1 for an unknown setting or outcome, or a full count, and then adds nothing. */
static inline int jbpe_add(jbpe_run *run, int setting, int outcome)
{
    if (setting < 0 || setting >= JBPE_SETTINGS) return -1;
    if (outcome < 0 || outcome >= JBPE_OUTCOMES) return -1;
    if (!jbpe_seen[setting][outcome] || run->counts[setting][outcome] >= $most_count) return -1;
    run->counts[setting][outcome]++;
    return 0;
}

static inline int64_t jbpe_log_likelihood(const jbpe_run *run, int setting, int32_t point)
{
    int64_t sum = 0;
    for (int outcome = 0; outcome < JBPE_OUTCOMES; outcome++)
        sum += (int64_t)run->counts[setting][outcome]
            * jbpe_log_probability[setting][outcome][point];
    return sum;
}

static inline double jbpe_exp(double x)
{
    int halvings = 0;
    if (x < -80) return 0;
    for (; x < -0.125 || x > 0.125; halvings++) x /= 2;
    double y = 1 + x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6)))));
    while (halvings--) y *= y;
    return y;
}

static inline double jbpe_log(double x)
{
    int doublings = 0;
    for (; x > 1.5; doublings++) x /= 2;
    for (; x < 0.75; doublings--) x *= 2;
    double z = (x - 1) / (x + 1), s = z * z;
    return doublings * 0.6931471805599453 + 2 * z * (1 + s * (1. / 3 + s * (1. / 5 + s / 7)));
}

/* m shots count as m / (1 + m c), where c is the calibration's own error. */
static inline double jbpe_log_posterior(
    const jbpe_run *run, const int64_t *peaks, const double *shots, int32_t point)
{
    double sum = jbpe_log_prior[point] / JBPE_ONE;
    if (jbpe_log_prior[point] == JBPE_RULED_OUT) return -1e30;
    for (int setting = 0; setting < JBPE_SETTINGS; setting++) {
        double widening = 1 + shots[setting] * jbpe_exp(jbpe_log_error[setting][point] / JBPE_ONE);
        double below = (double)(jbpe_log_likelihood(run, setting, point) - peaks[setting]);
        sum += below / JBPE_ONE / widening - jbpe_log(widening) / 2;
    }
    return sum;
}

/* Returns 0; or 1 if the posterior is narrower than the grid, so that its std is rough. */
static inline int jbpe_estimate(const jbpe_run *run, double *mean, double *std)
{
    int64_t peaks[JBPE_SETTINGS];
    double shots[JBPE_SETTINGS], top = -1e30, total = 0, centre = 0, squares = 0;
    for (int setting = 0; setting < JBPE_SETTINGS; setting++) {
        peaks[setting] = INT64_MIN;
        shots[setting] = 0;
        for (int outcome = 0; outcome < JBPE_OUTCOMES; outcome++)
            shots[setting] += run->counts[setting][outcome];
        for (int32_t point = 0; point < JBPE_POINTS; point++) {
            int64_t own = jbpe_log_likelihood(run, setting, point);
            if (own > peaks[setting]) peaks[setting] = own;
        }
    }
    for (int32_t point = 0; point < JBPE_POINTS; point++) {
        double own = jbpe_log_posterior(run, peaks, shots, point);
        if (own > top) top = own;
    }
$centre
    for (int32_t point = 0; point < JBPE_POINTS; point++) {
        double apart = point - centre;
        if (JBPE_WRAPS && 2 * apart > JBPE_POINTS) apart -= JBPE_POINTS;
        if (JBPE_WRAPS && 2 * apart < -JBPE_POINTS) apart += JBPE_POINTS;
        squares += apart * apart * jbpe_exp(jbpe_log_posterior(run, peaks, shots, point) - top);
    }
    *mean = JBPE_FIRST + JBPE_STEP * centre;
    *std = JBPE_STEP * jbpe_exp(jbpe_log(squares / total + 1e-6) / 2);
    return squares / total < 0.25;
}
"""
ON_A_LINE = """\
    for (int32_t point = 0; point < JBPE_POINTS; point++) {
        double weight = jbpe_exp(jbpe_log_posterior(run, peaks, shots, point) - top);
        total += weight;
        centre += weight * point;
    }
    centre /= total;"""
ON_A_CIRCLE = """\
    /* The circular mean: the nearest point's direction, and the small angle from there. */
    double x = 0, y = 0, best = 0;
    for (int32_t point = 0; point < JBPE_POINTS; point++) {
        double weight = jbpe_exp(jbpe_log_posterior(run, peaks, shots, point) - top);
        total += weight;
        x += weight * jbpe_direction[0][point];
        y += weight * jbpe_direction[1][point];
    }
    for (int32_t point = 0; point < JBPE_POINTS; point++) {
        double along = x * jbpe_direction[0][point] + y * jbpe_direction[1][point];
        double across = y * jbpe_direction[0][point] - x * jbpe_direction[1][point];
        if (along <= best) continue;
        best = along;
        centre = point + across / along * JBPE_POINTS / 6.283185307179586;
    }
    if (centre < 0) centre += JBPE_POINTS;"""


class Exported(NamedTuple):
    text: str
    points: int
    most_shots: float  # for which the grid is fine enough
    size: int  # of the tables, in bytes


def _error(calibration: Calibration) -> Float[np.ndarray, "S n"]:
    """c; none for a method that does not know its own."""
    none = np.zeros((len(calibration.seen), len(calibration.prior)))
    return calibration.uncertainty.overall if calibration.uncertainty else none


def _step(calibration: Calibration, points: int) -> float:
    (period,) = calibration.grid.periods
    return period / points if period else float(np.ptp(calibration.theta)) / (points - 1)


def most_shots(calibration: Calibration, points: int) -> float:
    """Up to which the precision Σ m F / (1 + m c) of any one θ stays within the grid's.

    However the shots are shared among the settings, that is at most m max F, and at most Σ F / c.
    """
    fisher, error = calibration.fisher[..., 0, 0], _error(calibration)
    fisher, error = fisher[:, calibration.scanned], error[:, calibration.scanned]
    sharpest = (NARROWEST * _step(calibration, points)) ** -2
    floor = (fisher / (error + 1e-100)).sum(axis=0) + 1e-300
    room = (1 / sharpest - 1 / floor) * fisher.max(axis=0)
    return float(1 / room.max()) if room.max() > 0 else np.inf


def _on_even_grid(
    calibration: Calibration,
    values: Float[np.ndarray, "*more n"],
    theta: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "*more points"]:
    known = calibration.theta
    (period,) = calibration.grid.periods
    if period:
        known = np.r_[known, known[0] + period]
        values = np.concatenate([values, values[..., :1]], -1)
    spline = CubicSpline(known, values, axis=-1, bc_type="periodic" if period else "not-a-knot")
    right = np.searchsorted(known, theta).clip(1, len(known) - 1)
    ends = values[..., right - 1], values[..., right]
    # Beside a zero of the probability, a cubic through its logarithm would swing.
    slack = np.minimum(abs(ends[1] - ends[0]), 0.01)
    return spline(theta).clip(np.minimum(*ends) - slack, np.maximum(*ends) + slack)


def as_header(calibration: Calibration, points: int | None, prefix: str) -> Exported:
    """Without `points`, the smallest grid that is fine enough for a million shots."""
    if calibration.jitter or calibration.change:
        raise InputError(
            "all the shots of a run share a jitter, a batch's level, hysteresis or the error of "
            "the known θ, which the header's tables cannot hold"
        )
    enough = (n for n in USUAL_POINTS if most_shots(calibration, n) >= USUAL_SHOTS)
    points = points or next(enough, USUAL_POINTS[-1])
    grid, seen = calibration.grid, calibration.seen
    within_limit("settings x outcomes x points", seen.size * points, MOST_VALUES, "lower --points")
    wraps = bool(grid.periods[0])
    step = _step(calibration, points)
    theta = calibration.theta[0] + step * np.arange(points)

    def fixed(log: np.ndarray) -> np.ndarray:
        return np.rint(2.0**FRACTION_BITS * _on_even_grid(calibration, log.clip(LEAST_LOG), theta))

    density = calibration.prior / grid.volume
    prior = fixed(np.log(density / density.max() + 1e-300))
    prior[[0, -1]] -= (not wraps) * np.rint(2.0**FRACTION_BITS * np.log(2))  # half a cell each
    tables = {
        "seen": seen,
        "log_probability": fixed(calibration.log_likelihood * seen[..., None]),
        "log_error": fixed(np.log(_error(calibration).clip(1e-300, 1e30))),
        "log_prior": np.where(
            calibration.scanned[grid.locate(theta[:, None])[0]], prior, RULED_OUT
        ),
    }
    if wraps:
        angle = 2 * np.pi * np.arange(points) / points
        tables["direction"] = np.rint(2.0**30 * np.array([np.cos(angle), np.sin(angle)]))
    shots = most_shots(calibration, points)
    name, unit = calibration.quantities[0]
    most_count = (2**32 - 1) // seen.shape[1]  # so that a sum over the outcomes fits into int64
    text = c_text.header(
        prefix,
        TEMPLATE.replace("$centre", ON_A_CIRCLE if wraps else ON_A_LINE),
        name=c_text.string(name),
        unit=c_text.string(unit),
        setting_labels=", ".join(map(c_text.string, calibration.settings or [""])),
        outcome_labels=", ".join(map(c_text.string, calibration.outcomes)),
        settings=seen.shape[0],
        outcomes=seen.shape[1],
        points=points,
        most_shots=f"{int(min(shots, most_count))}u",
        most_count=f"{most_count}u",
        first=float(theta[0]),
        step=step,
        wraps=int(wraps),
        one=2**FRACTION_BITS,
        ruled_out=RULED_OUT,
        tables="\n".join(c_text.array(f"{prefix}_{name}", table) for name, table in tables.items()),
    )
    return Exported(text, points, shots, 4 * sum(table.size for table in tables.values()))
