"""Trained calibrations, kept under a digest of all that decides them."""

import hashlib
import json
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
from filelock import FileLock

import jbpe
from jbpe.errors import InputError

from . import Config


def calibrate_once(
    folder: Path | None, data: jbpe.CalibrationData, method: str, seed: int, options: Config
) -> jbpe.Calibration:
    """A job that wants what another is training waits for it. A damaged entry is trained again."""
    if folder is None:
        return jbpe.calibrate(data, method, seed, **options)
    recipe = [method, seed, options, data.outcomes, data.settings, data.counts.shape]
    digest = hashlib.sha256(json.dumps([recipe, _code()], sort_keys=True).encode())
    digest.update(data.theta.tobytes() + data.counts.tobytes())
    path = folder / f"{method}-{digest.hexdigest()[:24]}.npz"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        with suppress(InputError):
            return jbpe.load(path)
        trained = jbpe.calibrate(data, method, seed, **options)
        jbpe.save(trained, path)
        return trained


@cache
def _code() -> str:
    """An edited method, or another kind of device, must not find the old result."""
    package = Path(jbpe.__file__).parent
    sources = sorted(
        p
        for part in ("", "data/", "model/", "calibration/**/")
        for p in package.glob(part + "*.py")
    )
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return f"{jbpe.__version__} {jax.__version__} {jax.default_backend()} {digest.hexdigest()}"
