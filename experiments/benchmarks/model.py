"""The model under jit and vmap, and a field map beside SciPy's fit of the right formula."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import curve_fit

import jbpe

from .readings import draw_readings, scan_of
from .timing import Row, Timing, apart, once, peak_megabytes, timed

SCANS, LOOPED, PIXELS, FITTED = 300, 20, 10**5, 300
THETA, CHANNELS = np.linspace(0, 1, 60), abs(np.linspace(-1, 1, 48))


def _scans(kind: str) -> tuple[np.ndarray, list[jbpe.CalibrationData | jbpe.Readings]]:
    rng = np.random.default_rng(0)
    up = 0.5 - 0.42 * np.cos(2.7 * THETA + 0.2)
    if kind == "counts":
        counts = rng.multinomial(300, np.c_[1 - up, up], (SCANS, len(up)))
        return counts, [jbpe.CalibrationData(THETA, [0, 1], each) for each in counts[:LOOPED]]
    values = rng.normal(up, 0.02, (SCANS, len(up)))
    return values, [jbpe.Readings(THETA, each) for each in values[:LOOPED]]


def refitting(kind: str) -> Timing:
    values, scans = _scans(kind)
    model = jbpe.calibrate(scans[0]).model
    batched = jax.jit(jax.vmap(jbpe.refit, (None, 0)))
    return timed(lambda: jax.block_until_ready(batched(model, values)), 3, SCANS)


def calibrating(kind: str) -> Timing:
    scans = _scans(kind)[1]
    jbpe.calibrate(scans[0])
    return Timing(once(lambda: [jbpe.calibrate(scan) for scan in scans]) / LOOPED)


def refit_rows() -> Iterator[Row]:
    for kind in ("counts", "readings"):
        work = f"`jit(vmap(refit))`, a scan of 60 points of {kind}"
        yield Row(work, apart(refitting, kind), "`calibrate`", apart(calibrating, kind), 20)


def _pixels(count: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    pixels = np.empty((count, 1, len(CHANNELS)), np.float32)
    for block in np.array_split(pixels, count // 1000 + 1):
        block[:, 0] = draw_readings("spectrum", rng, rng.uniform(0.05, 0.95, len(block)))
    return pixels


def _mapped(calibration: jbpe.Calibration, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    posterior = jbpe.estimate(calibration, readings=pixels)
    return posterior.mean, posterior.std


def field_map(count: int) -> Timing:
    calibration = jbpe.calibrate(scan_of("spectrum", 40, 10))
    pixels = _pixels(count)
    return timed(lambda: _mapped(calibration, pixels), 3 if count > 1 else 99, count)


def map_memory(count: int) -> Timing:
    calibration = jbpe.calibrate(scan_of("spectrum", 40, 10))
    pixels = _pixels(count)
    seconds = once(lambda: _mapped(calibration, pixels))
    return Timing(seconds, note=f"{peak_megabytes() - pixels.nbytes / 1e6:.0f} MB beside the input")


def by_curve_fit() -> Timing:
    def dips(x: np.ndarray, theta: float, gain: float) -> np.ndarray:
        return gain * (1 - 0.08 / (1 + ((x - 0.15 - 0.6 * theta) / 0.12) ** 2))

    def fit_all() -> None:
        for (y,) in pixels:  # started at the deepest channel, as a lab would
            curve_fit(dips, CHANNELS, y, [(CHANNELS[y.argmin()] - 0.15) / 0.6, y.max()])

    pixels = _pixels(FITTED).astype(float)
    return timed(fit_all, 3, FITTED)


def map_rows() -> Iterator[Row]:
    theirs = apart(by_curve_fit)
    yield Row("a map of 10⁵ spectra, a pixel", apart(field_map, PIXELS), "`curve_fit`", theirs, 40)
    yield Row("one spectrum alone", apart(field_map, 1), "`curve_fit`", theirs, at_most=3)
    large, small = apart(map_memory, 10 * PIXELS), apart(map_memory, PIXELS)
    yield Row("a map of 10⁶ spectra", large, "a tenth of them", small, at_most=11)
