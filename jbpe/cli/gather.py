"""Gather the jobs of a multirun into a table and a plot, and name any that failed.

It writes summary.csv and summary.png into the folder.

  jbpe gather outputs/multirun/...
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the multirun's own folder")


def execute(options: Namespace) -> int:
    from jbpe.experiments import gather

    jobs = gather.read_jobs(options.folder)
    print(gather.write_summary(jobs, options.folder))
    return int(any(job.status != "done" for job in jobs))
