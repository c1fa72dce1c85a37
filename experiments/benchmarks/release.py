"""This checkout beside an earlier release, which comes from its git history."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from .timing import Row, Timing

RELEASE = "39d5ac7"
JOBS = Path(__file__).with_name("release_jobs.py")
CHECKOUT = JOBS.parents[2]


def _timings(source: Path) -> dict[str, Timing]:
    """-P keeps the script's folder off the path, where its modules would hide others."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    printed = subprocess.check_output([sys.executable, "-P", JOBS], env=environment)
    return {work: Timing(*figures) for work, figures in json.loads(printed).items()}


def release_rows() -> Iterator[Row]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "jbpe"], cwd=CHECKOUT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        theirs = _timings(Path(folder))
    for work, ours in _timings(CHECKOUT).items():
        yield Row(work, ours, RELEASE, theirs[work], at_least=1)
