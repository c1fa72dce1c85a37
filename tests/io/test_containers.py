"""Folders, zips, compressed files and TDMS; other spellings of one table; and bombs."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter

import jbpe
from jbpe.data.units import conversion

THETA, VALUES = [-0.5, 0.25, 2.0], np.arange(12.0).reshape(3, 4) ** 1.5 + 0.125
ROWS = "theta,reading\n" + "".join(f"{t},{x}\n" for t, row in zip(THETA, VALUES) for x in row)


def assert_is_the_scan(data):
    order = np.argsort(data.theta, kind="stable")
    np.testing.assert_allclose(data.theta[order], np.repeat(THETA, 4))
    np.testing.assert_allclose(data.values[order], VALUES.ravel())


def write_points(folder, names, header=""):
    folder.mkdir()
    for name, row in zip(names, VALUES):
        if name.endswith(".npy"):
            np.save(folder / name, row)
        else:
            (folder / name).write_text(header + "".join(f"{x}\n" for x in row))
    return folder


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("names", "header", "named"),
    [
        (["-0.5.txt", "0.25.txt", "2.txt"], "", ("θ", "")),
        (["B_-0p5mT.csv", "B_250uT.csv", "B_2mT.csv"], "Signal (V)\n", ("B", "mT")),
        (["q1_007_x=-0.5.npy", "q1_008_x=0.25.npy", "q1_009_x=2e0.npy"], "", ("x", "")),
    ],
)
def test_one_file_a_point(tmp_path, names, header, named, zipped):
    source = write_points(tmp_path / "scan", names, header)
    (source / "README.md").write_text("notes")
    if zipped:
        with zipfile.ZipFile(tmp_path / "scan.zip", "w") as archive:
            for path in source.iterdir():
                archive.write(path, f"scan/{path.name}")
        source = tmp_path / "scan.zip"
    assert_is_the_scan(data := jbpe.read_calibration(source))
    assert (data.name, data.unit) == named


def test_a_hyphen_in_every_name_is_no_minus(tmp_path):
    source = write_points(tmp_path / "scan", ["step-1.5.txt", "step-2.5.txt", "step-4.txt"])
    assert jbpe.read_calibration(source).points.ravel().tolist() == [1.5, 2.5, 4]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a_1.txt", "a_2.txt", "dark_3.txt"], "differ in more than numbers"),
        (["x1_y5.txt", "x3_y7.txt", "x4_y4.txt"], "several numbers differ"),
        (["B_1mT.txt", "B_2mV.txt", "B_3mT.txt"], "does not convert"),
    ],
)
def test_names_that_do_not_tell_theta(tmp_path, names, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.read_calibration(write_points(tmp_path / "scan", names))


def test_a_folder_of_shots_has_one_run_a_file(tmp_path, coin):
    (tmp_path / "mon.txt").write_text("heads\nheads\n")
    (tmp_path / "tue.txt").write_text("tails\n")
    assert jbpe.read_shots(tmp_path, coin) == {"mon": {"heads": 2}, "tue": {"tails": 1}}


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, packer):
    (path := tmp_path / "a").write_bytes(packed := packer.compress(ROWS.encode()))
    assert_is_the_scan(jbpe.read_calibration(path))
    path.write_bytes(packed[:-9])
    with pytest.raises(jbpe.InputError, match="truncated or damaged"):
        jbpe.read_calibration(path)


def test_tdms(tmp_path):
    with TdmsWriter(path := tmp_path / "a.tdms") as writer:
        field = ChannelObject("Sweep", "Field", np.repeat(THETA, 4), {"unit_string": "mT"})
        writer.write_segment([field, ChannelObject("Sweep", "Lock-in", VALUES.ravel())])
    assert_is_the_scan(data := jbpe.read_calibration(path))
    assert (data.name, data.unit) == ("Field", "mT")


def test_an_axis_names_the_parts(rng):
    theta = np.linspace(0, 1, 9)
    values = rng.normal(np.c_[theta, 2 - theta][:, None], 0.02, (9, 5, 2))
    scan = xr.DataArray(
        values, {"theta": theta, "part": ["I", "Q"]}, ["theta", "shot", "part"], "reading"
    )
    shots = xr.DataArray([[1.7, 0.3]] * 3, {"part": ["Q", "I"]}, ["shot", "part"], "reading")
    sensor = jbpe.calibrate(jbpe.read_calibration(scan), "histogram")
    assert jbpe.read_shots(shots, sensor)[None].values.tolist() == [[0.3, 1.7]] * 3


@pytest.mark.parametrize(
    ("unit", "wanted", "value"),
    [
        ("µV", "mV", 0.002),
        ("°C", "K", 275.15),
        ("mG", "uT", 0.2),
        ("deg", "rad", np.pi / 90),
        ("a.u.", "V", 2),
    ],
)
def test_conversions(unit, wanted, value):
    assert conversion("x", unit, wanted)(2.0) == pytest.approx(value)


@pytest.mark.parametrize(("unit", "wanted"), [("Hz", "rad/s"), ("dBm", "mW"), ("%", "counts")])
def test_units_of_one_dimension_that_are_not_the_same(unit, wanted):
    with pytest.raises(jbpe.InputError, match="does not convert"):
        conversion("x", unit, wanted)


@given(
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["", "Rabi scan\n", "# day 2, 14 h\n", "sample; 12\n\n"]),
    st.sampled_from([("Field (mT)", "Signal (V)"), ("theta", "reading"), ()]),
    st.sampled_from(["", "# "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_spellings_of_one_table(tmp_path_factory, marks, title, header, comment, encoding, end):
    rows = [marks[0].join([str(t), str(x)]) for t, row in zip(THETA, VALUES) for x in row]
    top = title + (comment + marks[0].join(header) + "\n") * bool(header)
    text = top + "\n".join(rows).replace(".", marks[1]) + "\n"
    (path := tmp_path_factory.mktemp("spelt") / "a").write_bytes(
        text.replace("\n", end).encode(encoding)
    )
    assert_is_the_scan(jbpe.read_calibration(path))


CAPPED = """
import resource, sys, jbpe, jbpe.io.scans
from jbpe import limits
limits.UNPACKED_BYTES = limits.HELD_BYTES = 50_000_000
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 300_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        jbpe.read_calibration(path)
    except jbpe.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap reads /proc")
def test_bombs_are_refused_under_a_cap_on_memory(tmp_path):
    """Each unpacks to 600 MB, twice what the process may take."""
    for name, start, filling in (("line", b"", b"1"), ("array", b"\x93NUMPY", b"\0")):
        (tmp_path / name).write_bytes(gzip.compress(start) + gzip.compress(filling * 10**7) * 60)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for point in range(60):
            archive.writestr(f"{point}.txt", b"1\n" * 5_000_000)
    paths = sorted(tmp_path.iterdir())
    said = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=True
    )
    assert ["over the limit" in line for line in said.stdout.splitlines()] == [True] * 3


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace("-0.5,", "n/a,", 1), "row 2: f 'n/a' is a missing value"),
        (lambda text: text.replace("-0.5,", "about -0.5,", 1), "row 2: f 'about -0.5' is not a"),
        (lambda text: text.replace("5\n", "5 V\n"), "row 2: signal '0.125 V' is not a number"),
    ],
)
def test_a_fault_is_not_guessed_away(tmp_path, spoil, cause):
    (path := tmp_path / "a").write_text(spoil(ROWS.replace("theta,reading", "f,signal")))
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.read_calibration(path)


def test_the_limit_on_rows_is_for_all_files_together(tmp_path, monkeypatch):
    monkeypatch.setattr("jbpe.limits.ROWS", 10)
    with pytest.raises(jbpe.InputError, match="rows: 12 is over"):
        jbpe.read_calibration(write_points(tmp_path / "scan", ["1.txt", "2.txt", "4.txt"]))
