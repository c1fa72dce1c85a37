"""Before Hydra writes anything: see that the runs destroy and mix with no others."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from jbpe.errors import InputError

from . import folders, targets


class Stop(BaseException):
    """Carries an error past Hydra, which would turn a callback's Exception into a warning."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@contextmanager
def _stopping() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise Stop(error) from None


class Guard(Callback):
    @_stopping()
    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        HydraConfig.instance().set_config(config)  # for a folder named by ${hydra:...}
        folder = Path(config.hydra.run.dir).resolve()
        earlier = folders.homes_in(folder) if (folder / folders.SWEEP).is_file() else []
        _prepare(config, folder, {folder: config}, earlier)

    @_stopping()
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder, plan = Path(config.hydra.sweep.dir).resolve(), {}
        loader = GlobalHydra.instance().config_loader()
        for number, overrides in enumerate(planned_overrides(config.hydra, loader)):
            job = loader.load_sweep_config(config, overrides)
            job.hydra.job.num = job.hydra.job.id = number
            HydraConfig.instance().set_config(job)
            if (home := (folder / str(job.hydra.sweep.subdir)).resolve()) in plan:
                raise InputError(f"two jobs would share {home}; change hydra.sweep.subdir")
            plan[home] = job
        _prepare(config, folder, plan, folders.homes_in(folder))


def planned_overrides(hydra: DictConfig, loader: ConfigLoader | None = None) -> list[list[str]]:
    """Those of each job of a multirun; none, if a plug-in chooses them as it goes."""
    if "Basic" not in hydra.sweeper._target_:
        return []
    words = [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
    words += cast(list[str], OmegaConf.to_container(hydra.overrides.task))
    parsed = OverridesParser.create(loader).parse_overrides(words)
    if loader is None and any(each.value_type == ValueType.GLOB_CHOICE_SWEEP for each in parsed):
        return []
    return [job for batch in BasicSweeper.split_arguments(parsed, None) for job in batch]


def _prepare(
    config: DictConfig, folder: Path, plan: dict[Path, DictConfig], earlier: list[Path]
) -> None:
    if config.get("redraw") is not None:
        return
    if not isinstance(overwrite := config.get("overwrite", False), bool):
        raise InputError(f"overwrite must be true or false; got {overwrite!r}")
    others = [home for home in earlier if home not in plan and folders.read_record(home)]
    for home in others:
        sweeps = (place for place in home.parents if (place / folders.SWEEP).is_file())
        if next(sweeps, None) != folder and home != folder:
            raise InputError(f"{folder} holds other work, such as {home}; choose another folder")
    taken = [home for home in plan if home.is_dir()]
    for path in (home / name for home in taken for name in (folders.RECORD, folders.CONFIG)):
        if path.exists() and not folders.read_record(path.parent):
            raise InputError(f"{path} is not of a run, or is damaged; choose another folder")
    for home in plan if taken or others else ():
        HydraConfig.instance().set_config(job := plan[home])
        wanted = folders.resolved(job, job.hydra.overrides.task)
        if overwrite:
            targets.load_all(wanted)  # a misspelt name is to delete nothing
        else:
            folders.require_no_conflict(home, wanted)
    for home in () if overwrite else others:
        folders.require_no_conflict(home, None)
    for home in [*others, *taken] if overwrite else others:
        folders.remove(home)
    for name in (folders.SWEEP, *folders.SUMMARIES) if overwrite and earlier else ():
        (folder / name).unlink(missing_ok=True)
