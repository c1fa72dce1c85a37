"""What only a fresh process can show."""

import os
import subprocess
import sys

import numpy as np

import jbpe


def python(script, *arguments, devices=1):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"XLA_FLAGS": flags}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def imported_by(*arguments):
    script = (
        "import sys, contextlib; from jbpe.cli.main import main\n"
        "with contextlib.suppress(SystemExit): assert main(sys.argv[1:]) == 0\n"
        "print(*sys.modules)"
    )
    return set(python(script, *arguments).split())


def test_help_needs_no_jax():
    assert "jax" not in imported_by("calibrate", "--help")


def test_estimate_imports_only_what_it_uses(tmp_path, smooth):
    jbpe.save(smooth, tmp_path / "sensor.npz")
    (tmp_path / "shots").write_text("0\n1\n")
    modules = imported_by("estimate", tmp_path / "sensor.npz", tmp_path / "shots")
    assert "jax" in modules
    assert not modules & {"flax", "optax", "hydra", "matplotlib", "jbpe.physics"}


def test_importing_changes_no_setting_and_makes_no_array():
    script = (
        "import jax, jbpe; before = dict(jax.config.values)\n"
        "[getattr(jbpe, name) for name in [*jbpe.__all__, 'physics', 'paper']]\n"
        "print(all(jax.config.values[k] == v for k, v in before.items()), len(jax.live_arrays()))"
    )
    assert python(script) == "True 0"


def test_four_devices_agree_with_one(tmp_path, smooth, rng):
    jbpe.save(smooth, tmp_path / "sensor.npz")
    np.save(tmp_path / "counts.npy", counts := rng.integers(0, 200, (5000, 2)))
    script = """
import os, sys, jbpe, numpy as np
from jbpe.inference import batching
os.chdir(sys.argv[1])
devices, compiled = set(), batching._compiled
batching._compiled = lambda f: lambda t, c, *x: devices.update(c.devices()) or compiled(f)(t, c, *x)
p = jbpe.estimate(jbpe.load("sensor.npz"), np.load("counts.npy"))
np.save("found.npy", [p.map, p.std, p.covers(1.5)])
print(len(devices))
"""
    assert python(script, tmp_path, devices=4) == "4"
    one = jbpe.estimate(smooth, counts)
    expected = [one.map, one.std, one.covers(1.5)]
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), expected, rtol=1e-7)


def test_an_ensemble_is_shared_among_devices_that_do_not_divide_it():
    script = """
import jax, numpy as np, optax
from jbpe.paper import Classifier, train_ensemble
counts = np.array([[[9, 1]], [[2, 8]], [[6, 4]]])
module, keys, inputs = Classifier(2, ()), jax.random.split(jax.random.key(0), 3), np.ones((1, 1))
weights, _ = train_ensemble(module, optax.sgd(1.0), keys, inputs, counts, 200)
found = jax.nn.softmax(jax.vmap(module.apply, (0, None))(weights, inputs))
print(*np.round(np.asarray(found, float)[:, 0, 0], 3))
"""
    assert python(script, devices=2) == "0.9 0.2 0.6"


def test_the_model_runs_on_the_device_that_holds_it(tmp_path, fringe_scan, quick_search):
    quick = jbpe.calibrate(fringe_scan)
    jbpe.save(quick, tmp_path / "sensor.npz")
    np.save(tmp_path / "counts.npy", fringe_scan.counts)
    script = """
import os, sys, jax, jbpe, numpy as np
os.chdir(sys.argv[1])
second = jax.devices()[1]
model, counts = jax.device_put((jbpe.load("sensor.npz").model, np.load("counts.npy")), second)
found = jax.jit(lambda m, c: jbpe.log_likelihood(jbpe.refit(m, c), 1.0, c[20]))(model, counts)
print(found.devices() == {second}, float(found))
"""
    placed, value = python(script, tmp_path, devices=2).split()
    expected = jbpe.log_likelihood(quick.model, 1.0, fringe_scan.counts[20])
    assert placed == "True"
    np.testing.assert_allclose(float(value), expected, rtol=1e-4)


def test_a_device_without_float64_leaves_posteriors_to_the_cpu():
    """A second CPU device stands in for the accelerator."""
    script = """
import jax, jbpe, numpy as np
from jbpe import precision
from jbpe.inference import batching
cpu, accelerator = jax.devices()
jax.config.update("jax_default_device", accelerator)
put, compiled, used = jax.device_put, batching._compiled, set()
def refusing(*_): raise jax.errors.JaxRuntimeError("no float64")
jax.default_backend, jax.device_put = lambda: "METAL", refusing
jax.local_devices = lambda backend=None: [cpu if backend == "cpu" else accelerator]
precision.float64_devices()
jax.device_put = put
batching.UNCOMPILED_BLOCKS = 0
batching._compiled = lambda f: lambda *x: used.update((y := compiled(f)(*x))[1].devices()) or y
theta = np.linspace(0, 1, 101)
coin = jbpe.from_likelihood(theta, [0, 1], np.c_[theta, 1 - theta])
print(jbpe.estimate(coin, [30, 70]).map, used == {cpu})
"""
    assert python(script, devices=2) == "0.3 True"
