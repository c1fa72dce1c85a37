"""Hand the command line to Hydra, and turn its failures into one-line errors."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from jbpe.conf import SHIPPED
from jbpe.errors import InputError

from . import job
from .guard import Guard, Stop

OF_A_SAVED_CONFIG = {"figure", "scale", "seed", "cache", "redraw"}
CHOICES = {"figure", "sensor", "method", "training", "scale"}  # each stands for many values


def launch(words: Sequence[str]) -> None:
    if len(words) == 1 and words[0].startswith("redraw="):  # leave no new run folder
        job.redraw(Path(words[0].removeprefix("redraw=")))
        return
    if sys.version_info >= (3, 14):  # Hydra 1.3 gives argparse a help text that is no string
        raise InputError("jbpe run needs Python 3.11 to 3.13, because Hydra 1.3 fails on 3.14")
    environment = {
        # Parallel jobs share a GPU only if none takes most of it at start-up.
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false"),
        "HYDRA_FULL_ERROR": "1",  # Hydra then raises, and prints no traceback of its own
    }
    main = hydra.main("pkg://jbpe.conf", "config", version_base="1.3")(job.run)
    job.find_own_modules(str(Path.cwd()))
    try:
        command = ["jbpe run", *_arguments(words)]
        with patch.object(sys, "argv", command), patch.dict(os.environ, environment):
            try:
                main()
            except Stop as stop:
                raise stop.error from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_one_line(error)) from None


def _arguments(words: Sequence[str]) -> list[str]:
    """Overrides go first, since Hydra's parser cannot take a flag between two."""
    parser = get_args_parser()
    parser.prog = "jbpe run"
    given = parser.parse_intermixed_args(words)
    flags = [word for word in words if word not in given.overrides]
    if given.config_dir:
        name = (given.config_name or "config").removesuffix(".yaml")
        flags += _own_config(Path(given.config_dir, f"{name}.yaml"), given)
    return [*given.overrides, f"++hydra.callbacks.guard._target_={Guard.__module__}.Guard", *flags]


def _own_config(path: Path, given: Namespace) -> list[str]:
    """Hydra finds jbpe's files before the user's, so a config.yaml gets another name."""
    for shipped in SHIPPED.glob("*/*.yaml"):
        own = path.parent / shipped.relative_to(SHIPPED)
        if own.is_file() and own.read_bytes() != shipped.read_bytes():
            raise InputError(f"{own} has the name of one of jbpe's, which would win; rename it")
    if not path.is_file():
        if given.config_name and path.stem == "config":
            raise InputError(f"{path} does not exist; give the folder of one run")
        return []
    config = OmegaConf.load(path)
    if not isinstance(config, DictConfig):
        raise InputError(f"{path} is no config: it holds a list")
    if "defaults" not in config:
        config.defaults = ["config", "_self_"]
        if config.keys() >= OF_A_SAVED_CONFIG:
            config.defaults.append({"override figure": None})
            keys = {word.lstrip("+").partition("=")[0] for word in given.overrides}
            if chosen := keys & CHOICES:
                raise InputError(
                    f"{path} holds all its values, which {min(chosen)}= would not change; "
                    "override single keys"
                )
    elif path.stem != "config":
        return []
    ConfigStore.instance().store("own-config", config)
    return ["--config-name", "own-config"]


def _one_line(error: Exception) -> str:
    text = str(error).split("Config search path")[0].split("To append to your")[0]
    if "submitit" in text:
        text += " The Slurm launchers need the slurm extra: pip install hydra-submitit-launcher"
    return " ".join(text.split())
