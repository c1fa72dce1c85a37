"""Find where a detector clips and how it rounds, from the values that a scan repeats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from jbpe.calibration.options import Options
from jbpe.calibration.readout.sample import FEW_PARTS, count_levels
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing, number_array
from jbpe.model.detector import NO_RAIL, Detector
from jbpe.model.features import Expansion, FeatureMap, linear

Clip = ArrayLike | Sequence[object] | None  # (low, high), or one such pair for each part

MOST_PARTS = 32  # each is a curve with a factorisation of its own
MOST_VALUES = 200_000  # that are searched, in bursts
BURST = 100
FEWEST_VALUES = 3  # two are the labels of a counted outcome
FEWEST_ON_RAIL = 3
OFF_CODE = 0.1  # of a step, by which printing may have moved a code
CHANCE_LATTICE = 1e-3  # that values which never repeat lie so near to codes
COARSE = 1.2  # times the noise: a finer step biases a mean by under 10⁻⁵ of itself
NEGLIGIBLE = 0.1  # times the noise: such a step is not even allowed for beside a rail
APPROACH = 5.0  # times the noise, or the usual step: a value farther from all others is no rail
POISSON = (0.5, 2.0)  # variance over mean, of whole numbers that stop at 0 because they are counts
USUAL = 0.9  # as a quantile, beyond which a difference does not add to the noise


class Limits(NamedTuple):
    """Of each part, in the readings' units. NaN stands for what is not stated, or not found."""

    low: Float[np.ndarray, " D"]
    high: Float[np.ndarray, " D"]
    step: Float[np.ndarray, " D"]

    @property
    def any(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any() or (self.step > 0).any())

    def in_words(self) -> str:
        """Parts that are alike are named together."""
        said: dict[str, list[int]] = {}
        for part, (low, high, step) in enumerate(zip(*self), 1):
            rails = " and ".join(f"{rail + 0:.8g}" for rail in (low, high) if np.isfinite(rail))
            words = [f"clip at {rails}"] if rails else []
            if step > 0:
                words.append(f"are rounded to steps of {step:.6g}")
            said.setdefault(" and ".join(words), []).append(part)
        sentences = []
        for description, parts in said.items():
            which = f" in part{'s' if len(parts) > 1 else ''} {listing(parts)}"
            if description:
                is_common = len(parts) == len(self.low)
                sentences.append(f"the readings {description}{'' if is_common else which}")
        return "; ".join(sentences)


class Detection(NamedTuple):
    limits: Limits | None = None  # if the fit is to allow for them
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def detector_of(data: Scan, options: Options, clip: Clip, step: ArrayLike | None) -> Detection:
    """What the scan shows, or the lab states. One detector serves all settings."""
    is_stated = clip is not None or step is not None
    if not isinstance(data, Readings) or data.form.alphabet:
        if is_stated:
            raise InputError(
                "clip and step describe measured values, but this scan counts outcomes"
            )
        return Detection()
    obstacles = {
        f"readings of more than {MOST_PARTS} parts": data.form.size > MOST_PARTS,
        "a monitor": data.monitor is not None,
        "an exposure": data.exposure is not None,
    }
    obstacle = next((name for name, applies in obstacles.items() if applies), None)
    if obstacle and is_stated:
        raise InputError(f"clip and step cannot be allowed for with {obstacle}; leave them out")
    if data.exposure is not None or not (options.detector or is_stated):  # counts are whole
        return Detection()
    order = np.lexsort((data.point_of_row, data.setting_of_row))
    parts = data.form.parts(data.values)
    rows = order[_bursts(len(order), parts.shape[1])]
    has_many_parts = parts.shape[1] > FEW_PARTS
    are_letters = has_many_parts and not is_stated and count_levels(parts[rows])
    if parts.shape[1] > MOST_PARTS or are_letters:
        return _of_many(parts[rows])
    limits = _find(parts[rows].astype(float), _stated(clip, step, data.form.size))
    matters = _has_rail(limits, parts[rows]) if has_many_parts and not is_stated else limits.any
    if not matters:
        return Detection()
    if obstacle:
        return Detection(
            warnings=(f"{limits.in_words()}, which the fit cannot allow for with {obstacle}",)
        )
    return Detection(limits, (f"{limits.in_words()}; the fit allows for that",))


def _has_rail(limits: Limits, parts: Shaped[np.ndarray, "N D"]) -> bool:
    """The rounding of many parts averages out, and counts that stop at 0 have met no rail."""
    are_counts = (parts == np.rint(parts)).all()
    has_floor = np.isfinite(limits.low) & ~(are_counts & (limits.low == 0))
    return bool(has_floor.any() or np.isfinite(limits.high).any())


def _of_many(parts: Shaped[np.ndarray, "N D"]) -> Detection:
    """Features are sums of many parts, and learn a rail as they do any other response."""
    column = parts[:, (parts == parts.max()).sum(axis=0).argmax()].astype(float)
    if count_levels(parts) or np.isnan(rail := _of_part(column)[1]):
        return Detection()
    return Detection(notes=(f"some parts clip at {rail:.8g}, which is learned as their response",))


def _is_none(value: object) -> bool:
    return value is None


def _stated(clip: Clip, step: ArrayLike | None, size: int) -> Limits:
    """From `calibrate`'s arguments."""
    rails = np.full(2, np.nan)
    if clip is not None:
        given = np.array(clip, object)
        if given.shape not in ((2,), (size, 2)):
            raise InputError(f"clip must be (low, high), or one such pair for each of {size} parts")
        try:
            rails = np.where(np.vectorize(_is_none)(given), [-np.inf, np.inf], given).astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"clip must hold numbers, or None for no limit; got {clip!r}"
            ) from None
        if not (rails[..., 0] < rails[..., 1]).all():
            raise InputError(f"clip's low must be below its high; got {clip!r}")
    steps = np.array(np.nan) if step is None else number_array("step", step).astype(float)
    if steps.shape not in ((), (1,), (size,)) or (steps < 0).any():
        raise InputError(f"step must be zero or more: one, or one for each of {size} parts")
    return Limits(*(x + np.zeros(size) for x in (*rails.T, steps)))


def _find(parts: Float[np.ndarray, "N D"], given: Limits) -> Limits:
    """Neighbouring rows should have nearly one θ. What is given is checked, and not sought."""
    by_part = np.transpose([_of_part(values) for values in parts.T])
    size = parts.shape[1]
    slack = 1e-6 * np.ptp(parts, axis=0)
    beyond = (parts.min(axis=0) < given.low - slack) | (parts.max(axis=0) > given.high + slack)
    for part in np.flatnonzero(beyond):
        which = f" of part {part + 1}" if size > 1 else ""
        values = parts[:, part]
        raise InputError(
            f"the readings{which} run from {values.min():.8g} to {values.max():.8g}, so they do "
            f"not clip at {given.low[part]:.8g} and {given.high[part]:.8g}"
        )
    for values, step in zip(parts.T, given.step):
        if step > 0 and _off_code(np.unique(values)[1:-1], step) > 2 * OFF_CODE:
            raise InputError(f"the readings are not whole steps of {step:.8g} apart")
    return Limits(*np.where(np.isnan(given), by_part, given))


def in_features(
    parts: Shaped[np.ndarray, "N D"], limits: Limits, noise: Float[np.ndarray, " D"] | None = None
) -> tuple[FeatureMap, Detector]:
    """Each part that varies, in units of its noise; by default, that between rows in turn."""
    some = parts[_bursts(*parts.shape)].astype(float)
    step = np.nan_to_num(limits.step)
    varies = np.ptp(some, axis=0) > 0
    centre = np.median(some, axis=0)
    free = ~((some <= limits.low) | (some >= limits.high))
    if noise is None:
        noise = np.array([_noise(*each) for each in zip(some.T, free.T, step)])
    noise = np.maximum(noise, np.maximum(step / 4, 1e-6 * np.ptp(some, axis=0)))[varies]
    low, high = (
        np.where(np.isfinite(rail), rail - centre, sign * np.inf)[varies] / noise
        for sign, rail in ((-1, limits.low), (1, limits.high))
    )
    code = np.array([np.unique(values)[len(np.unique(values)) // 2] for values in some.T])
    step = step[varies] / noise
    features = linear(Expansion(), centre, np.eye(len(centre))[:, varies] / noise)
    origin = (code - centre)[varies] / noise
    rails = low.clip(-NO_RAIL), high.clip(max=NO_RAIL)
    return features, Detector(*rails, step * (step > NEGLIGIBLE), origin)


def _bursts(rows: int, parts: int) -> Int[np.ndarray, " some"]:
    if rows <= (most := max(MOST_VALUES // parts, 2 * BURST)):
        return np.arange(rows)
    starts = np.linspace(0, rows - BURST, most // BURST).astype(int)
    return (starts[:, None] + np.arange(BURST)).ravel()


def _noise(values: Float[np.ndarray, " N"], free: Bool[np.ndarray, " N"], step: float) -> float:
    """From second differences of readings that are off the rails."""
    bends = abs(np.diff(values, 2))[free[2:] & free[1:-1] & free[:-2]]
    if not len(bends):
        return float(values.std())
    return float(np.sqrt(np.mean(bends.clip(max=max(np.quantile(bends, USUAL), step)) ** 2) / 6))


def _of_part(values: Float[np.ndarray, " N"]) -> tuple[float, float, float]:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < FEWEST_VALUES:
        return np.nan, np.nan, np.nan
    step = _step(distinct, repeated=bool(counts[1:-1].max() > 1))
    inner = (values > distinct[0]) & (values < distinct[-1])
    noise = _noise(values, inner, step)
    dispersion = _noise(values, np.ones_like(inner), step) ** 2 / (abs(values.mean()) + 1e-300)
    if step == 1 and distinct[0] == 0 and POISSON[0] < dispersion < POISSON[1]:
        counts[0], step = 0, 0.0
    reach = max(APPROACH * max(noise, float(np.quantile(abs(np.diff(values)), USUAL))), 1.5 * step)
    low, high = (
        ends[0]
        if abs(ends[1] - ends[0]) <= reach and _piles_up(many, bool(noise > step > 0))
        else np.nan
        for ends, many in ((distinct, counts), (distinct[::-1], counts[::-1]))
    )
    matters = step > noise * (COARSE if np.isnan([low, high]).all() else NEGLIGIBLE)
    return low, high, step if matters else np.nan


def _piles_up(counts: np.ndarray, blurred: bool) -> bool:
    """Of the values from one end. If noise blurs the codes, the last one would be rare."""
    usual = counts[1:4].mean()
    more = counts[0] >= usual + 2 * np.sqrt(usual) or (blurred and counts[0] > max(usual, 10))
    return bool(counts[0] >= FEWEST_ON_RAIL and more)


def _step(distinct: Float[np.ndarray, " values"], *, repeated: bool) -> float:
    """Of the lattice on which the values lie, or 0. A rail need not be on it."""
    inner = distinct[1:-1] if len(distinct) > FEWEST_VALUES + 1 else distinct
    gaps = np.diff(inner)
    codes = np.cumsum(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))
    step = float(f"{(inner[-1] - inner[0]) / codes[-1]:.12g}")
    unlikely = repeated or (2 * OFF_CODE) ** (len(inner) - 2) < CHANCE_LATTICE
    return step if unlikely and _off_code(inner, step) < OFF_CODE else 0.0


def _off_code(distinct: Float[np.ndarray, " values"], step: float) -> float:
    codes = (distinct - distinct[:1]) / step
    return float(abs(codes - np.rint(codes)).max(initial=0))
