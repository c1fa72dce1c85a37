"""`jbpe export`: its tables, and its C compiled and run, against `estimate`."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
HOSTILE = 'B */ "x" ??/ \\\n#error é $unit jbpe_x'
COUNTING = r"""
#include <stdio.h>
#include "sensor.h"
int main(void) {
    const char *outcomes[] = SENSOR_OUTCOME_LABELS;
    long count;
    for (;;) {
        sensor_run run = {{{0}}};
        double mean, std;
        for (int cell = 0; cell < SENSOR_SETTINGS * SENSOR_OUTCOMES; cell++) {
            if (scanf("%ld", &count) < 1)
                return fprintf(stderr, "%s|%s", SENSOR_NAME, outcomes[1]) < 0;
            while (count--)
                if (sensor_add(&run, cell / SENSOR_OUTCOMES, cell % SENSOR_OUTCOMES)) return 2;
        }
        int is_rough = sensor_estimate(&run, &mean, &std);
        if (sensor_add(&run, 0, SENSOR_OUTCOMES) != -1) return 3;
        printf("%.12g %.12g %d\n", mean, std, is_rough);
    }
}
"""
LOOKING_UP = r"""
#include <stdio.h>
#include "sensor.h"
int main(void) {
    int32_t theta, std;
    for (double x; scanf("%lf", &x) > 0;) {
        double step = SENSOR_THETA_STEP, code = (x - SENSOR_READING_ZERO) / SENSOR_READING_STEP;
        if (sensor_lookup((int32_t)code, &theta, &std)) return 2;
        printf("%.15g %.15g\n", SENSOR_THETA_ZERO + step * theta, step * std);
    }
    return sensor_lookup(INT32_MAX, &theta, &std) != -1;
}
"""


def ran(program, numbers):
    if not shutil.which("cc"):
        pytest.fail("this test needs a C compiler as `cc`: install gcc or clang")
    Path("main.c").write_text(program)
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-ftrapv", "-O1"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], check=True)
    text = " ".join(map(str, np.ravel(numbers)))
    done = subprocess.run(["./main"], input=text, capture_output=True, text=True, check=True)
    return np.loadtxt(done.stdout.splitlines(), ndmin=2).T, done.stderr


def fringes(theta):
    p = 0.5 + 0.4 * np.cos(theta[:, None] + [0.0, 1.3])
    return np.stack([0.9 * p, 1 - p, 0.1 * p], axis=-1)


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_a_header_of_counts_gives_the_estimate(command, rng, period):
    theta = np.linspace(0, 2 * np.pi, 40, endpoint=False) if period else np.linspace(0.2, 2.5, 30)
    counts = rng.multinomial(2000, fringes(theta))
    scan = jbpe.CalibrationData(theta, ["g", '"e', "f"], counts, ["x", "y"], name=HOSTILE)
    jbpe.save(sensor := jbpe.calibrate(scan, period=period), "sensor.npz")
    said = command("export sensor.npz -o sensor.h").out
    truth = np.array([0.21, 0.9, 1.7, 2.45, 6.27 if period else 1.2])
    runs = np.concatenate([rng.multinomial(m, fringes(truth)) for m in (0, 3, 100, 5000, 500_000)])
    (mean, std, is_rough), labels = ran(COUNTING, runs)
    expected = jbpe.estimate(sensor, runs)
    apart = sensor.grid.difference(mean[:, None], expected.mean[:, None])[:, 0]
    has_mean = np.arange(len(runs)) >= (5 if period else 0)  # a flat circle has none
    np.testing.assert_allclose((apart / expected.std)[has_mean], 0, atol=0.1)
    np.testing.assert_allclose(std, expected.std, rtol=0.1)
    assert labels == f'{HOSTILE}|"e' and not is_rough.any()
    assert "any number of shots" in said and re.search(r"[\d,]+ bytes", said)


def test_a_coarse_grid_says_how_many_shots_it_takes(command, rng):
    theta = np.linspace(0.2, 2.5, 400)
    exact = jbpe.from_likelihood(theta, range(3), fringes(theta)[:, 0])
    jbpe.save(exact, "sensor.npz")
    said = command("export sensor.npz -o sensor.h --points 47").out
    most = int(re.search(r"up to ([\d,]+) shots", said)[1].replace(",", ""))
    assert most == pytest.approx(1 / (0.64 * 0.05**2), rel=0.02)  # 1 / (F step²), at θ = π / 2
    runs = rng.multinomial([most, 1000 * most], fringes(np.array([1.56]))[0, 0])
    mean, std, is_rough = ran(COUNTING, runs)[0]
    expected = jbpe.estimate(exact, runs[0])
    assert (mean[0], std[0]) == pytest.approx((expected.mean, expected.std), abs=0.02 * std[0])
    assert is_rough.tolist() == [0, 1]


@pytest.fixture
def thermometer(command, rng):
    theta = np.linspace(4, 300, 60)
    table = {"T (K)": theta, "reading (=V)": rng.normal(2 + 30 / (theta + 40), 1e-4)}
    jbpe.save(sensor := jbpe.calibrate(jbpe.read_calibration(table)), "sensor.npz")
    return sensor


def test_a_table_interpolates_to_the_estimate(command, thermometer, rng):
    readings = rng.uniform(2.089, 2.68, 300)
    expected = jbpe.estimate(thermometer, readings=readings[:, None])
    said = command("export sensor.npz -o sensor.csv --points 90").out
    stated, table = float(re.search(r"at most (\S+) σ", said)[1]), pd.read_csv("sensor.csv")
    assert list(table) == ["reading (=V)", "theta (K)", "std (K)"] and len(table) <= 90

    def departure(rows, theta):
        return abs((np.interp(readings, rows, theta) - expected.mean) / expected.std).max()

    assert 0.5 * stated < departure(*table.to_numpy().T[:2]) < 1.1 * stated < 0.5
    even = np.linspace(2.089, 2.68, 90)
    assert departure(even, jbpe.estimate(thermometer, readings=even[:, None]).mean) > 2 * stated

    command("export sensor.npz -o sensor.h --points 90")
    theta, std = ran(LOOKING_UP, readings)[0]
    np.testing.assert_allclose((theta - expected.mean) / expected.std, 0, atol=1.1 * stated)
    np.testing.assert_allclose(std, expected.std, rtol=1.1 * stated)


@pytest.mark.parametrize(
    ("name", "output", "reason"),
    [
        ("format-4-drifting-counts", "a.h", "drifts"),
        ("format-4-three-parameters", "a.h", "3 parameters"),
        ("format-4-letters", "a.h", "several parts"),
        ("format-1-smooth", "a.csv", "write a .h file"),
        ("format-1-smooth", "a.txt", "must end in .csv or .h"),
    ],
)
def test_what_cannot_be_exported_is_refused(command, name, output, reason):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / f"{name}.npz", "sensor.npz")
    assert reason in command(f"export sensor.npz -o {output}", 1).err and not Path(output).exists()


def test_a_reading_that_turns_back_is_refused(command, rng):
    theta = np.linspace(0, 3, 30)
    jbpe.save(jbpe.calibrate(jbpe.Readings(theta, rng.normal(np.sin(theta), 0.01))), "a.npz")
    assert "turns back near 1.5" in command("export a.npz -o a.csv", 1).err
