"""One run of one figure: compute, save the numbers, judge the claims, draw."""

import json
import platform
import time
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import cast

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

import jbpe
import jbpe.conf  # a worker process needs its resolver too
from jbpe.compilation import keep_compiled_code
from jbpe.data.quantity import spell_out_symbols
from jbpe.errors import InputError, listing, naming
from jbpe.io.atomic import replacing, write_text

from . import Config
from .claims import Claim
from .figures import FIGURES

RECORD = "run.json"
LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy", "matplotlib", "hydra-core")


def run(config: DictConfig) -> None:
    """The record is written first, so that a killed job is told from one that never began."""
    if config.redraw is not None:
        redraw(Path(config.redraw))
        return
    spell_out_symbols()  # a worker process has its own streams
    hydra = HydraConfig.get()
    folder, began = Path(hydra.runtime.output_dir), time.perf_counter()
    record: dict[str, object] = {"status": "unfinished", "overrides": list(hydra.overrides.task)}
    _write_json(folder / RECORD, record)
    try:
        claims = _make(config, folder, record)
        record["status"] = "done"
    except Exception as error:
        record |= {"status": "failed", "error": " ".join(str(error).split()) or repr(error)}
        raise
    finally:
        _write_json(folder / RECORD, record | {"seconds": round(time.perf_counter() - began, 1)})
    lines = [f"{record['figure']}: wrote {folder} in {time.perf_counter() - began:.0f} s"]
    lines += [f"  {'holds' if c.holds else 'FAILS'}  {c.measured:<9.3g} {c.claim}" for c in claims]
    if config.scale == "quick":
        lines.append("  scale=quick is too small to judge a claim")
    print("\n".join(lines), flush=True)


def _make(config: DictConfig, folder: Path, record: dict[str, object]) -> list[Claim]:
    import jax

    from .study import Study

    resolved = cast(Config, OmegaConf.to_container(config, resolve=True))
    write_text(folder / "config.yaml", OmegaConf.to_yaml(resolved))
    name = resolved["figure"]["name"]
    record |= {"figure": name, "seed": resolved["seed"], "scale": resolved["scale"]}
    versions = {"jbpe": jbpe.__version__, "python": platform.python_version()}
    record["versions"] = versions | {library: metadata.version(library) for library in LIBRARIES}
    record["devices"] = [f"{d.platform}: {d.device_kind}" for d in jax.local_devices()]
    keep_compiled_code()
    figure, study = _module(name), Study(resolved)
    computed = figure.compute(study.settings(figure.Settings), study)
    numbers = {key: np.asarray(value) for key, value in computed.items()}
    with replacing(folder / f"{name}.npz") as file:
        np.savez(file, **numbers)  # type: ignore[arg-type]
    claims = figure.claims(numbers)
    _write_json(folder / "claims.json", [claim.as_json() for claim in claims])
    _draw(name, numbers, folder)
    return claims


def redraw(folder: Path) -> None:
    names = [name for name in FIGURES if (folder / f"{name}.npz").is_file()]
    if not names:
        raise InputError(f"{folder}: no saved numbers here; give the folder of one finished run")
    for name in names:
        _draw(name, read_numbers(folder / f"{name}.npz"), folder)
        print(f"{name}: redrew {folder}")


def read_numbers(path: Path) -> dict[str, np.ndarray]:
    from jbpe.io.formats.numpy_files import read_npz

    with naming(path), path.open("rb") as file:
        return read_npz(file)


def _draw(name: str, numbers: dict[str, np.ndarray], folder: Path) -> None:
    _module(name).draw(numbers, [folder / f"{name}.pdf", folder / f"{name}.png"])


def _module(name: str) -> ModuleType:
    if name not in FIGURES:
        raise InputError(f"unknown figure {name!r}; choose from {listing(FIGURES)}")
    return import_module(f"jbpe.experiments.figures.{name}")


def _write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
