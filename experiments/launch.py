"""Hand the command line to Hydra, and turn its failures into one-line errors."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from jbpe.errors import InputError

from . import job


def launch(overrides: Sequence[str]) -> None:
    if len(overrides) == 1 and overrides[0].startswith("redraw="):  # leave no new run folder
        job.redraw(Path(overrides[0].removeprefix("redraw=")))
        return
    if sys.version_info >= (3, 14):  # Hydra 1.3 gives argparse a help text that is no string
        raise InputError("jbpe run needs Python 3.11 to 3.13, because Hydra 1.3 fails on 3.14")
    environment = {
        # Parallel jobs share a GPU only if none takes most of it at start-up.
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false"),
        "HYDRA_FULL_ERROR": "1",  # Hydra then raises, and prints no traceback of its own
    }
    main = hydra.main("pkg://jbpe.conf", "config", version_base="1.3")(job.run)
    # Hydra's parser cannot take a flag between two overrides.
    arguments = sorted(overrides, key=lambda word: word not in ("-m", "--multirun"))
    with patch.object(sys, "argv", ["jbpe run", *arguments]), patch.dict(os.environ, environment):
        try:
            main()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_one_line(error)) from None


def _one_line(error: Exception) -> str:
    text = str(error).split("Config search path")[0].split("To append to your")[0]
    if "submitit" in text:
        text += " The Slurm launchers need the slurm extra: pip install hydra-submitit-launcher"
    return " ".join(text.split())
