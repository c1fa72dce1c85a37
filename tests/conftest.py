import gc
import logging
import os
import subprocess
import sys
from collections import Counter
from functools import cache, partial, wraps
from pkgutil import resolve_name
from types import SimpleNamespace

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each child process compiles jbpe anew
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
# Large temporary arrays would be mapped and unmapped each time, which costs the workers a tenth.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

import jax
import jaxtyping
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# The numerical core has its annotations checked, array shapes included.
CORE = """
    core model grid evaluation.fit_quality
    calibration.gp calibration.kernel calibration.referee
    calibration.proposals calibration.search calibration.bad_points calibration.setting
    calibration.fitted_setting calibration.learning calibration.levels calibration.steps
    calibration.smooth calibration.readout
    calibration.task calibration.groups calibration.candidate calibration.drift
    calibration.observation
    calibration.change calibration.reference paper.prior
    inference.likelihood inference.summaries inference.sparse_posterior inference.regions
    inference.moments inference.diagnostics inference.fit_of_counts inference.diffusion
    inference.statistics inference.fit_of_readings inference.quadratic inference.truncated
    inference.drifting inference.run_means inference.blurring
"""
CHECKED_CALLS = 1  # of each function in each file of tests: to check them all doubles a fit's time
calls = Counter()
gc.set_threshold(50_000, 20, 20)  # JAX keeps millions of objects, which each collection visits


def check_first_calls(function=None, *, typechecker, check=jaxtyping.jaxtyped):
    if function is None:
        return lambda function: check_first_calls(function, typechecker=typechecker)
    if isinstance(function, type):
        return check(function, typechecker=typechecker)
    checked = cache(lambda: check(function, typechecker=typechecker))

    key = id(function.__code__)  # a code object is slow to hash

    @wraps(function)
    def call(*arguments, **named):
        if calls[key] == CHECKED_CALLS:
            return function(*arguments, **named)
        calls[key] += 1
        return checked()(*arguments, **named)

    return call


jaxtyping.jaxtyped = check_first_calls  # which the hook puts on every function
jaxtyping.install_import_hook(
    [f"jbpe.{name}" for name in CORE.split()],
    "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True, is_random=False))",
)

import jbpe  # noqa: E402
from jbpe.cli.main import main  # noqa: E402
from jbpe.compilation import keep_compiled_code  # noqa: E402
from jbpe.model import kalman  # noqa: E402

# Tests compile two thousand small functions and run each briefly, so optimising them is a loss.
# Only the Kalman filter runs long enough to repay it.
QUICK_COMPILING = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
for name in ("advance", "leave_one_out"):
    optimised = {"xla_backend_optimization_level": 2}
    setattr(kalman, name, jax.jit(getattr(kalman, name).__wrapped__, compiler_options=optimised))

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Short files go last, so that the workers end together."""
    items.sort(key=lambda item: item.path.parent.name in ("io", "physics"))


def pytest_configure(config):
    """Before any worker starts. XLA's flags come and go, and an unknown one aborts the process."""
    flags = f"{QUICK_COMPILING} {os.environ.get('XLA_FLAGS', '')}"
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    is_set = QUICK_COMPILING in os.environ.get("XLA_FLAGS", "")
    if not (is_set or subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flags}).returncode):
        os.environ["XLA_FLAGS"] = flags


@pytest.fixture(scope="module", autouse=True)
def annotations_checked_anew():
    calls.clear()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jaxtyping.config.update("jaxtyping_disable", bool(item.get_closest_marker("unannotated")))


@pytest.fixture(scope="session", autouse=True)
def kept_compilation_cache(request):
    """The workers and their child processes share it, and so do later runs."""
    os.environ["XDG_CACHE_HOME"] = str(request.config.rootpath / ".pytest_cache" / "compiled")
    keep_compiled_code()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def _fringe(theta):
    up = 0.5 + 0.45 * np.cos(theta)
    return np.stack([1 - up, up], axis=-1)


def _best_alone(weights):
    return 1.0 * (np.arange(len(weights))[:, None] == weights.argmax(axis=0))


SHORT_LATTICE = {  # one link and one prior, with no kink and no warp along the response
    "jbpe.calibration.gp.pilot.CLEAR_KINK": np.inf,
    "jbpe.calibration.gp.search.CUTOFF_STEP": {1: 2**0.5, 2: 2**0.5},
    "jbpe.calibration.gp.search.PLAUSIBLE": 0.0,
    "jbpe.calibration.gp.search.RESPONSE_WARP_STRENGTHS": (),
    "jbpe.calibration.gp.search.representatives": _best_alone,
    "jbpe.calibration.smooth.selection.CUTOFF_STEPS": (),
    "jbpe.calibration.smooth.selection.ROUGHER": (),
    "jbpe.calibration.smooth.selection.SOFTNESSES": (5.0,),
}
WHOLE_LATTICE = {name: resolve_name(name) for name in SHORT_LATTICE}


@pytest.fixture(scope="module")
def quick_search():
    """Shortens each search in a whole file and its commands, for tests of something else."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SHORT_LATTICE.items():
            patch.setattr(name, value)
        patch.setattr("jbpe.calibration.kernel.search.SEARCHED_POINTS", 250)
        patch.setattr("jbpe.calibration.kernel.formula.COPIED_POINTS", 800)
        patch.setattr("jbpe.calibration.search.MOST_EXPANDED", 1)
        patch.setattr("jbpe.calibration.search.MOST_KEPT", 3)
        patch.setattr("jbpe.calibration.search.ADAPTED", 1)
        patch.setattr("jbpe.calibration.bad_points.TRIED", 1)
        patch.setattr("jbpe.paper.classifier.DEFAULT_STEPS", 1500)
        yield


@pytest.fixture
def whole_lattice(monkeypatch):
    """Gives one test of such a file the lattice's whole search back."""
    for name, value in WHOLE_LATTICE.items():
        monkeypatch.setattr(name, value)


@pytest.fixture(scope="session")
def calibrate_off_the_core():
    """`jbpe.calibrate`, for a test of the lattice on a scan that the core would win."""

    def calibrate(scan, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jbpe.calibration.driver.fit_penalised", lambda *_: None)
            return jbpe.calibrate(scan, **options)

    return calibrate


@pytest.fixture(scope="session")
def fringe():
    """The likelihood of a qubit with 90% contrast."""
    return _fringe


@pytest.fixture(scope="session")
def simulate():
    def scan(likelihood, theta, shots, seed=0, settings=None):
        counts = np.random.default_rng(seed).multinomial(shots, np.asarray(likelihood(theta)))
        return jbpe.CalibrationData(theta, range(counts.shape[-1]), counts, settings)

    return scan


@pytest.fixture(scope="session")
def fringe_scan(simulate):
    return simulate(_fringe, np.linspace(0, np.pi, 60), 200)


@pytest.fixture(scope="session", autouse=True)  # so that no `quick_search` can reach it
def smooth(fringe_scan):
    return jbpe.calibrate(fringe_scan)


@pytest.fixture(scope="session")
def coin():
    """Its posterior is a Beta distribution."""
    theta = np.linspace(0, 1, 2001)
    return jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, request):
    """Run `jbpe` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # Spacing the panels takes most of a picture's time. The manual's examples still do it.
    monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)
    # Hydra resets logging, upon which absl's handler would close pytest's own stream.
    monkeypatch.setattr("logging.shutdown", lambda *_: None)
    # It also silences the loggers, which later tests read.
    root, own = logging.getLogger(), logging.getLogger("jbpe")
    request.addfinalizer(partial(root.setLevel, root.level))
    monkeypatch.setattr(own, "disabled", False)
    monkeypatch.setattr(root, "handlers", root.handlers.copy())  # a multirun adds one to stdout

    def run(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, out + err
        assert "Traceback" not in out + err
        return SimpleNamespace(out=out, err=err)

    return run
