import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jbpe

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "format-1.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_format_1_give_their_estimates(name):
    calibration, expected = jbpe.load(FIXTURES / name), EXPECTED[name]
    posterior = jbpe.estimate(calibration, expected["counts"])
    for summary in ("map", "mean", "std"):
        np.testing.assert_allclose(getattr(posterior, summary), expected[summary], rtol=1e-6)
    assert list(calibration.outcomes) == expected["outcomes"]


@pytest.mark.parametrize(
    ("name", "expected"), json.loads((FIXTURES / "format-2.json").read_text()).items()
)
def test_files_of_format_2_give_their_estimates(name, expected):
    calibration = jbpe.load(FIXTURES / name)
    posterior = jbpe.estimate(calibration, **expected["shots"])
    for summary in ("map", "mean", "std"):
        np.testing.assert_allclose(getattr(posterior, summary), expected[summary], rtol=1e-6)
    assert np.array_equal(calibration.name, expected["name"])
    assert list(calibration.notes) == expected["notes"]


def test_round_trip(tmp_path, smooth):
    jbpe.save(smooth, tmp_path / "sensor")
    loaded = jbpe.load(tmp_path / "sensor")
    found, expected = (jbpe.estimate(c, [3000, 7000]) for c in (loaded, smooth))
    assert (found.probability == expected.probability).all()
    assert loaded.outcomes == smooth.outcomes
    assert loaded.details == smooth.details


def test_a_failed_write_leaves_the_earlier_file(tmp_path, smooth, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "sensor.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(jbpe.InputError, match="No space left"):
        jbpe.save(smooth, path)
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_a_killed_write_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "sensor.npz").write_bytes(b"earlier")
    script = (
        "import os, sys; from jbpe.io.atomic import replacing\n"
        "with replacing(sys.argv[1]) as file: file.write(b'half'); file.flush(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_bytes() == b"earlier"


NEWER = np.frombuffer(b'{"format_version": 99}', np.uint8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a: {"x": a["prior"]}, "not a jbpe calibration"),
        (lambda a: a | {"jbpe_calibration": NEWER}, "version 99 is newer"),
        (lambda a: a | {"prior": np.array([print], object)}, "pickled"),
        (lambda a: a | {"prior": a["prior"][1:]}, "damaged"),
        (lambda a: a | {"log_likelihood": a["log_likelihood"] * np.nan}, "damaged"),
        (lambda a: {k: v for k, v in a.items() if k != "error_overall"}, "damaged"),
    ],
)
def test_foreign_and_damaged_files(tmp_path, smooth, change, cause):
    jbpe.save(smooth, path := tmp_path / "sensor.npz")
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **change(arrays))
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.load(path)


def test_a_truncated_file(tmp_path, smooth):
    jbpe.save(smooth, path := tmp_path / "sensor.npz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(jbpe.InputError, match="truncated"):
        jbpe.load(path)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "big.npz", "w") as archive,
        archive.open("theta.npy", "w") as file,
    ):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(jbpe.InputError, match=r"unpacked bytes.*over the limit"):
        jbpe.load(tmp_path / "big.npz")
    with pytest.raises(jbpe.InputError, match=r"values in theta.*over the limit"):
        jbpe.read_calibration(tmp_path / "big.npz")


def edited(arrays, **changes):
    header = json.loads(arrays["jbpe_calibration"].tobytes()) | changes
    return arrays | {"jbpe_calibration": np.frombuffer(json.dumps(header).encode(), np.uint8)}


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a | {"axis0": np.sort(np.r_[a["axis0"][1:], a["axis0"][1]])},
        lambda a: a | {"prior": 0 * a["prior"]},
        lambda a: a | {"log_likelihood": a["log_likelihood"].swapaxes(0, 1)},
        lambda a: a | {"scanned": a["scanned"] * 1.0},
        lambda a: a | {"error_overall": -a["error_overall"]},
        lambda a: a | {"preview_shots": -a["preview_shots"]},
        lambda a: edited(a, periods=[]),
        lambda a: {k: v[:-1] if k.startswith("model") and v.size > 99 else v for k, v in a.items()},
        lambda a: edited(a, quantities=[["a", ""], ["b", ""]]),
    ],
)
def test_values_that_no_calibration_has(tmp_path, smooth, change):
    test_foreign_and_damaged_files(tmp_path, smooth, change, "damaged")


@pytest.mark.parametrize(
    "change", [lambda x: np.where(x == x.max(), np.nan, x), lambda x: x[..., :-1]]
)
def test_each_array_of_a_readout_is_checked(tmp_path, change):
    scan = jbpe.Readings(np.repeat([0, 1, 2], 60), np.arange(180.0) % 70)
    jbpe.save(jbpe.calibrate(scan, "histogram"), path := tmp_path / "sensor.npz")
    with np.load(path) as file:
        arrays = dict(file)
    names = [name for name in arrays if name.startswith("readout")]
    assert len(names) > 4
    for name in names:
        np.savez(path, **arrays | {name: change(arrays[name])})
        with pytest.raises(jbpe.InputError, match="damaged"):
            jbpe.load(path)


def test_a_write_reaches_the_disk_before_and_after_it_is_renamed(tmp_path, coin, monkeypatch):
    (path := tmp_path / "sensor.npz").write_bytes(b"earlier")
    path.chmod(0o640)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), path.stat().st_size)))
    jbpe.save(coin, path)
    (file, before), (folder, after) = synced
    assert (file.st_size, before) == (after, len(b"earlier"))
    assert os.path.samestat(folder, tmp_path.stat())
    assert path.stat().st_mode & 0o777 == 0o640


def test_what_cannot_be_saved(tmp_path, coin, monkeypatch):
    with pytest.raises(jbpe.InputError, match="must be a Calibration"):
        jbpe.save(tmp_path / "a", coin)
    with pytest.raises(jbpe.InputError, match="must be a file name"):
        jbpe.save(coin, None)
    monkeypatch.setattr("jbpe.limits.UNPACKED_BYTES", 50_000)  # it could not be loaded again
    with pytest.raises(jbpe.InputError, match="over the limit"):
        jbpe.save(coin, tmp_path / "a")
    assert not list(tmp_path.iterdir())
