"""What a figure computes with: checked settings, sensors, scans, calibrations and seeds."""

import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar, cast

import jax
import numpy as np
from hydra.utils import to_absolute_path
from numpy.typing import ArrayLike
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

import jbpe
from jbpe.calibration.methods import find_method
from jbpe.data.counts import check_table_size
from jbpe.data.labels import Label
from jbpe.data.readings import Scan
from jbpe.errors import InputError, listing, whole_number
from jbpe.evaluation.sweep import STATISTICS, draw_counts, sweep
from jbpe.physics import DriftingSensor, ReadingSensor, Sensor

from . import Config
from .cache import calibrate_once
from .targets import TARGET, build_sensor, given

Settings = TypeVar("Settings")
KEYS = ("figure", "sensor", "method", "training", "scale", "seed", "cache", "overwrite", "redraw")
SYMBOLS = {
    "particles": "N",
    "qubits": "N",
    "chi_t": "χt",
    "depolarisation": "ε",
    "detection_variance": "Δμ²",
}
GOLDEN_RATIO = (1 + 5**0.5) / 2
MARGIN = 0.05  # of the range, at each end, that holds no test value of θ


class Study:
    def __init__(self, config: Config) -> None:
        if unknown := config.keys() - KEYS:
            raise InputError(f"unknown key {min(unknown)!r}; the keys are {listing(KEYS)}")
        if config["scale"] not in ("paper", "quick"):
            raise InputError(f"scale must be paper or quick; got {config['scale']!r}")
        self.config, self.seed = config, whole_number("seed", config["seed"], least=0)
        self.cache = (
            None if config["cache"] is None else Path(to_absolute_path(str(config["cache"])))
        )

    def settings(self, kind: type[Settings]) -> Settings:
        """The `figure` keys as the dataclass `kind`. Its whole numbers count something."""
        given = {key: value for key, value in self.config["figure"].items() if key != "name"}
        try:
            merged = OmegaConf.merge(OmegaConf.structured(kind), given)
            settings = cast(Settings, OmegaConf.to_object(merged))
        except OmegaConfBaseException as error:
            raise InputError(f"figure.{error.full_key}: {str(error).splitlines()[0]}") from None
        for key, value in vars(settings).items():
            if value == []:
                raise InputError(f"figure.{key} must not be empty")
            if kind.__annotations__[key] in (int, list[int]):
                whole_number(f"figure.{key}", min(value) if isinstance(value, list) else value)
        return settings

    def sensor(
        self, config: Config | None = None, parameters: int | None = 1, **changes: object
    ) -> Sensor:
        """The sensor that a config's `_target_` builds; by default, the `sensor` group's."""
        sensor = build_sensor((config or self.config["sensor"]) | changes)
        if not isinstance(sensor, Sensor):
            raise InputError(
                "this figure needs a sensor of counted outcomes; try figure=readings, or drift"
            )
        if len(sensor.ranges) > 2:
            raise InputError("a sensor of three parameters or more needs figure=vector")
        if parameters not in (None, len(sensor.ranges)):
            raise InputError(f"this figure needs a sensor of {parameters} parameter(s)")
        return sensor

    def reading_sensor(self, config: Config | None = None) -> ReadingSensor:
        if not isinstance(sensor := build_sensor(config or self.config["sensor"]), ReadingSensor):
            raise InputError("this figure needs a sensor that reports readings")
        return sensor

    def any_sensor(self) -> Sensor | ReadingSensor:
        sensor = build_sensor(self.config["sensor"])
        if not isinstance(sensor, Sensor | ReadingSensor) or len(sensor.ranges) < 2:
            raise InputError("this figure needs a sensor of several parameters, such as nv-vector")
        return sensor

    def method(self) -> tuple[str, Config]:
        """The name and options of the `method` group."""
        options = given(self.config.get("method", {"name": "network"}))
        return str(options.pop("name")), options

    def drifting_sensor(self) -> DriftingSensor:
        if not isinstance(sensor := build_sensor(self.config["sensor"]), DriftingSensor):
            raise InputError("this figure needs a sensor that drifts: sensor=drifting")
        return sensor

    def plain_sensor(self, config: Config | None = None, **changes: object) -> Sensor:
        """As the paper's are: one parameter and no settings."""
        if (sensor := self.sensor(config, 1, **changes)).settings:
            raise InputError("this figure needs a sensor without settings")
        return sensor

    def stream(self, purpose: str) -> np.random.SeedSequence:
        """Each purpose has its own random numbers, whatever else the run draws."""
        return np.random.SeedSequence([self.seed, zlib.crc32(purpose.encode())])

    def key(self, purpose: str) -> jax.Array:
        return jax.random.key(int(self.stream(purpose).generate_state(1)[0]))

    def scan(
        self,
        sensor: Sensor,
        points: int,
        shots: int,
        purpose: str = "scan",
        q: np.ndarray | None = None,
    ) -> jbpe.CalibrationData:
        """`shots` at each point; with weights `q`, in all."""
        points, shots = whole_number("points", points, least=2), whole_number("shots", shots)
        settings = len(sensor.settings or [None])
        check_table_size(points ** len(sensor.ranges), settings, len(sensor.outcomes))
        theta = sensor.grid(points)
        rng = np.random.default_rng(self.stream(f"{purpose} {points} {shots}"))
        each = shots if q is None else draw_counts(rng, q, shots, 1)[0]
        counts = draw_counts(rng, sensor.likelihood(theta), each, 1)[0]
        return jbpe.CalibrationData(theta, sensor.outcomes, counts, sensor.settings)

    def training_scan(self, sensor: Sensor, purpose: str = "scan") -> jbpe.CalibrationData:
        """The scan that the `training` group describes."""
        if unknown := self.config["training"].keys() - {"points", "shots"}:
            raise InputError(f"training has no key {min(unknown)!r}; it takes points, shots")
        return self.scan(sensor, purpose=purpose, **self.config["training"])

    def calibrate(self, data: Scan, name: str | None = None, **options: object) -> jbpe.Calibration:
        """By the named method; by default, the `method` group's."""
        if name is None:
            name, options = self.method()
        find_method(name, options := given(options))
        return calibrate_once(self.cache, data, name, self.seed, options)

    def learn(self, data: Scan, recipe: Config) -> jbpe.Calibration:
        """By the `method` group's. For the network, the paper's recipe fills what that leaves."""
        name, options = self.method()
        if name == "network":
            options = recipe | ({"hidden": None} if "module" in options else {}) | options
        return self.calibrate(data, name, **options)

    def learner(self) -> str:
        """The `method` group, in a word or two."""
        name, options = self.method()
        parts = [options[key][TARGET] for key in ("module", "optimiser") if key in options]
        return f"{name} ({', '.join(parts)})" if parts else name

    def particles(self, sensor: Sensor, config: Config | None = None) -> int:
        """N, or 0 if neither the sensor nor its config states it. `Sensor` has 1 by default."""
        stated = (config or self.config["sensor"]).get("particles", 0)
        return sensor.particles if sensor.particles > 1 else stated

    def describe_training(self) -> str:
        return "from {shots:,} shots at each of {points:,} values".format(**self.config["training"])

    def describe(self, config: Config | None = None) -> str:
        """A sensor's config for a caption, such as "the twisted state (N = 50)"."""
        options = dict(config or self.config["sensor"])
        name = options.pop(TARGET).removeprefix("jbpe.physics.")
        if name == "spin_sensor":
            state = options.pop("state", "twin-fock")
            name = f"the {state} state" if isinstance(state, str) else "a given state"
        values = [
            f"{SYMBOLS.get(key, key)} = {f'{value:.3g}' if isinstance(value, float) else value}"
            for key, value in options.items()
            if value and not isinstance(value, list | dict)
        ]
        return f"{name} ({', '.join(values)})" if values else name

    def refitted(
        self, calibration: jbpe.Calibration, scans: Iterable[ArrayLike]
    ) -> list[jbpe.Calibration]:
        """The calibration, and its refits to further scans if its method has a model to refit."""
        if calibration.method != "smooth":
            return [calibration]
        models = (jbpe.refit(calibration.model, np.asarray(values)) for values in scans)
        return [calibration, *(jbpe.with_model(calibration, model) for model in models)]

    def sweep(
        self,
        sensor: Sensor,
        calibrations: Sequence[jbpe.Calibration],
        thetas: ArrayLike,
        shots: Sequence[int],
        sequences: int,
        statistics: Sequence[str] = tuple(STATISTICS),
    ) -> dict[str, np.ndarray]:
        seed = self.stream("sequences")
        return sweep(calibrations, sensor.likelihood, thetas, shots, sequences, seed, statistics)


def exact(sensor: Sensor, points: int) -> jbpe.Calibration:
    theta = sensor.grid(points)
    return jbpe.from_likelihood(theta, sensor.outcomes, sensor.likelihood, sensor.settings)


def spread_over(sensor: Sensor | ReadingSensor, count: int) -> np.ndarray:
    """Test values of θ, even over the range. An irrational offset keeps them off any grid."""
    low, high = np.transpose(sensor.ranges)
    shares = (np.arange(count) + 2**-0.5) / count
    if len(low) == 2:
        shares = np.c_[shares, (np.arange(count) + 1) * GOLDEN_RATIO % 1]
    return low + (high - low) * (MARGIN + (1 - 2 * MARGIN) * shares)


def fisher_matrix(sensor: Sensor, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """4 Σ ∇√P ∇√Pᵀ, of one shot at each setting. A user's likelihood need not be JAX's."""
    shifts = np.diag(steps).reshape(len(steps), *np.shape(theta))
    after, before = (
        np.reshape(sensor.likelihood(theta + x), (len(steps), -1)) ** 0.5 for x in (shifts, -shifts)
    )
    return (slopes := (after - before) / steps[:, None]) @ slopes.T


def true_theta(sensor: Sensor, over_pi: float) -> float:
    low, high = np.array(sensor.ranges[0]) / np.pi
    if not low <= over_pi <= high:
        raise InputError(
            f"figure.theta_over_pi must lie in the sensor's range, {low:g} to {high:g}"
        )
    return over_pi * np.pi


def single_shot(calibration: jbpe.Calibration, outcome: Label) -> np.ndarray:
    """The posterior density after one shot."""
    return density(jbpe.estimate(calibration, {outcome: 1}))


def density(posterior: jbpe.Posterior) -> np.ndarray:
    return posterior.probability / np.gradient(posterior.theta)


def require_outcome(sensor: Sensor, outcome: Label) -> None:
    if outcome not in sensor.outcomes:
        raise InputError(f"figure.outcome must be one of {listing(sensor.outcomes)}")


def with_fixed(shots: Sequence[int], fixed: int) -> tuple[list[int], int]:
    """The sorted sequence lengths with `fixed` among them, and its index."""
    merged = sorted({*shots, fixed})
    return merged, merged.index(fixed)
