"""Bayesian parameter estimation for quantum sensors that nobody has a model of.

The public interface is the names in `__all__`, `jbpe.physics`, `jbpe.paper` and
`jbpe.inference.steps`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jbpe import paper as paper
    from jbpe import physics as physics
    from jbpe.calibration.exact import from_likelihood as from_likelihood
    from jbpe.calibration.methods import calibrate as calibrate
    from jbpe.calibration.methods import with_model as with_model
    from jbpe.calibration.recalibration import recalibrate as recalibrate
    from jbpe.calibration.table import Calibration as Calibration
    from jbpe.data.counts import CalibrationData as CalibrationData
    from jbpe.data.readings import Readings as Readings
    from jbpe.errors import InputError as InputError
    from jbpe.evaluation.check import check as check
    from jbpe.evaluation.stability import allan_deviation as allan_deviation
    from jbpe.inference.belief import Belief as Belief
    from jbpe.inference.belief import best_setting as best_setting
    from jbpe.inference.belief import diffuse as diffuse
    from jbpe.inference.belief import start as start
    from jbpe.inference.belief import update as update
    from jbpe.inference.estimation import estimate as estimate
    from jbpe.inference.posterior import Posterior as Posterior
    from jbpe.inference.series import follow as follow
    from jbpe.io.scans import read_calibration as read_calibration
    from jbpe.io.shots import read_shots as read_shots
    from jbpe.io.store import load as load
    from jbpe.io.store import save as save
    from jbpe.model.model import log_likelihood as log_likelihood
    from jbpe.model.model import refit as refit

# Loaded on first use, so that `jbpe --help` does not wait for JAX.
_HOMES = {
    "Belief": "inference.belief",
    "Calibration": "calibration.table",
    "CalibrationData": "data.counts",
    "InputError": "errors",
    "Posterior": "inference.posterior",
    "Readings": "data.readings",
    "allan_deviation": "evaluation.stability",
    "best_setting": "inference.belief",
    "calibrate": "calibration.methods",
    "check": "evaluation.check",
    "diffuse": "inference.belief",
    "estimate": "inference.estimation",
    "follow": "inference.series",
    "from_likelihood": "calibration.exact",
    "load": "io.store",
    "log_likelihood": "model.model",
    "refit": "model.model",
    "with_model": "calibration.methods",
    "read_calibration": "io.scans",
    "read_shots": "io.shots",
    "recalibrate": "calibration.recalibration",
    "save": "io.store",
    "start": "inference.belief",
    "update": "inference.belief",
}
_PACKAGES = ("paper", "physics")
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return import_module(f"jbpe.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jbpe' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jbpe.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
