"""One run of one figure: compute, save the numbers, judge the claims, draw."""

import sys
import time
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

import jbpe.conf  # noqa: F401  (a worker process needs its resolver too)
from jbpe.compilation import keep_compiled_code
from jbpe.data.quantity import spell_out_symbols
from jbpe.errors import InputError, listing
from jbpe.io.atomic import replacing, write_text

from . import Config, folders, provenance, targets
from .claims import Claim
from .figures import FIGURES
from .folders import RECORD, Record, write_json

VERDICTS = {True: "holds", False: "FAILS", None: ""}


def find_own_modules(folder: str) -> None:
    """A `_target_` may lie in the folder where the command was given, as for `python -m`."""
    if folder not in sys.path:
        sys.path.append(folder)


def run(config: DictConfig) -> None:
    """The record is written first, so that a killed job is told from one that never began."""
    if config.redraw is not None:
        redraw(Path(config.redraw))
        return
    spell_out_symbols()  # a worker process has its own streams
    hydra = HydraConfig.get()
    find_own_modules(hydra.runtime.cwd)
    folder, began = Path(hydra.runtime.output_dir), time.perf_counter()
    overrides = list(hydra.overrides.task)
    if earlier := folders.read_record(folder):
        # Another sweep may have come while this job waited in a queue.
        folders.require_no_conflict(folder, folders.resolved(config, overrides))
        if folders.is_complete(folder):
            write_json(folder / RECORD, earlier | {"overrides": overrides})
            print(f"{earlier['figure']}: {folder} is done already", flush=True)
            return
        folders.clear(folder)
    record: Record = {"status": "unfinished", "overrides": overrides}
    write_json(folder / RECORD, record)
    try:
        claims = _make(folders.resolved(config, overrides), folder, record)
        record["status"] = "done"
    except Exception as error:
        record |= {"status": "failed", "error": " ".join(str(error).split()) or repr(error)}
        raise
    finally:
        write_json(folder / RECORD, record | {"seconds": round(time.perf_counter() - began, 1)})
    lines = [f"{record['figure']}: wrote {folder} in {time.perf_counter() - began:.0f} s"]
    if record["scale"] == "quick":
        lines.append("  scale=quick is too small to judge a claim")
    else:
        lines += [f"  {VERDICTS[c.holds]}  {c.measured:<9.3g} {c.claim}" for c in claims]
    print("\n".join(lines), flush=True)


def _make(config: Config, folder: Path, record: Record) -> list[Claim]:
    import jax

    from .study import Study

    write_text(folder / folders.CONFIG, OmegaConf.to_yaml(config))
    study = Study(config)
    figure = _module(name := config["figure"]["name"])
    record |= {"figure": name, "seed": config["seed"], "scale": config["scale"]}
    record["versions"] = provenance.versions()
    record["devices"] = [f"{d.platform}: {d.device_kind}" for d in jax.local_devices()]
    provenance.loaded_code(targets.load_all(config))  # before the user can edit it
    keep_compiled_code()
    computed = figure.compute(study.settings(figure.Settings), study)
    record["code"] = provenance.loaded_code(targets.load_all(config))
    write_json(folder / RECORD, record)
    computed["caption"] += f" Simulated, with seed\N{NO-BREAK SPACE}{study.seed}."
    numbers = {key: np.asarray(value) for key, value in computed.items()}
    with replacing(folder / f"{name}.npz") as file:
        np.savez(file, **numbers)  # type: ignore[arg-type]
    claims = figure.claims(numbers)
    if config["scale"] == "quick":
        claims = [claim._replace(holds=None) for claim in claims]
    write_json(folder / folders.CLAIMS, [claim.as_json() for claim in claims])
    _draw(name, numbers | {"scale": config["scale"]}, folder)
    return claims


def redraw(folder: Path) -> None:
    names = [name for name in FIGURES if (folder / f"{name}.npz").is_file()]
    if not names:
        raise InputError(f"{folder}: no saved numbers here; give the folder of one finished run")
    scale = folders.read_record(folder).get("scale")
    for name in names:
        _draw(name, folders.read_numbers(folder / f"{name}.npz") | {"scale": scale}, folder)
        print(f"{name}: redrew {folder}")


def _draw(name: str, numbers: Config, folder: Path) -> None:
    _module(name).draw(numbers, [folder / f"{name}.pdf", folder / f"{name}.png"])


def _module(name: str) -> ModuleType:
    if name not in FIGURES:
        raise InputError(f"unknown figure {name!r}; choose from {listing(FIGURES)}")
    return import_module(f"jbpe.experiments.figures.{name}")
