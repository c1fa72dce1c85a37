"""Trained calibrations, kept under a digest of all that decides them."""

import hashlib
import json
from contextlib import suppress
from functools import partial
from pathlib import Path

import jax
import numpy as np
from filelock import FileLock

import jbpe
from jbpe.data.readings import Scan
from jbpe.errors import InputError

from . import Config, provenance
from .targets import build_parts

JAX_SETTINGS = ("default_matmul_precision", "default_prng_impl", "threefry_partitionable")


def calibrate_once(
    folder: Path | None, data: Scan, method: str, seed: int, options: Config
) -> jbpe.Calibration:
    """A job that wants what another is training waits for it. A damaged entry is trained again."""
    parts = build_parts(options)
    calibrate = partial(jbpe.calibrate, data, method, seed, **options | parts)
    is_traceable = method == "network" or not parts
    if folder is None or isinstance(data, jbpe.Readings) or not (is_traceable and _is_unedited()):
        return calibrate()
    recipe = [method, seed, options, data.outcomes, data.settings, data.counts.shape]
    code = [_environment(), parts and _program(data, options.get("hidden"), parts)]
    digest = hashlib.sha256(json.dumps([recipe, code], sort_keys=True).encode())
    digest.update(data.theta.tobytes() + data.counts.tobytes())
    path = folder / f"{method}-{digest.hexdigest()[:24]}.npz"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        with suppress(InputError):
            return jbpe.load(path)
        trained = calibrate()
        if _is_unedited():
            jbpe.save(trained, path)
        return trained


def _is_unedited() -> bool:
    """After an edit, this process runs a mix of old code and new, which no digest names."""
    return provenance.package_digest() == provenance.AT_START


def _environment() -> list[object]:
    settings = [str(jax.config.values.get(f"jax_{name}")) for name in JAX_SETTINGS]
    return [provenance.AT_START, provenance.versions(), jax.devices()[0].device_kind, settings]


def _program(data: jbpe.CalibrationData, hidden: list[int] | None, parts: Config) -> str:
    """A step of training as XLA gets it. That holds all that the user's code imports or reads."""
    from jbpe.paper.classifier import Options, encode
    from jbpe.paper.training import descend

    inputs, classes = encode(data.outcomes), len(data.points)
    learner = Options(hidden, **parts).recipe(1, classes).learner
    with jax.enable_x64(False):
        arguments = jax.random.key(0), inputs, np.ones((len(inputs), classes))
        return jax.jit(partial(descend, learner, 1)).lower(*arguments).as_text()
