"""Gather the jobs of a multirun into a table and a plot, and name any that failed.

It writes summary.csv, summary.png and summary.pdf into the folder. Jobs that differ only in their
seed share a line and a band.

  jbpe gather outputs/multirun/...
  jbpe gather outputs/by-n --against sensor.particles
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the multirun's own folder")
    parser.add_argument("--against", metavar="KEY", help="draw against this swept key, and not m")


def execute(options: Namespace) -> int:
    from jbpe.experiments import gather

    jobs = gather.read_jobs(options.folder)
    print(gather.write_summary(jobs, options.folder, options.against))
    return int(any(job.status != "done" for job in jobs))
