"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ehtclosure._workflows.options.arguments import (
    add_workers,
)
from ehtclosure._workflows.running.console import Console, quiet_dask


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("plan", type=Path, metavar="SURVEY.toml")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="folder to write or resume"
    )
    add_workers(parser)


def run(options: Namespace, console: Console) -> int:
    """Image over a grid of settings; the same command resumes a stopped survey."""
    from ehtclosure._workflows.survey.run import survey

    quiet_dask()
    table = survey(
        options.plan,
        options.output,
        workers=options.workers,
        scheduler=options.scheduler,
        progress=True,
    )
    console.flush()
    finished = int((table["status"] == "ok").sum())
    print(f"{finished} of {len(table)} runs finished, and {table['fits_data'].sum()} fit the data")
    if finished and not table["fits_data"].any():
        print("so there is no mean image; see the χ² in the report, and max_chi2")
    print(f"wrote results.csv and report.pdf in {options.output}")
    return 0 if finished else 1
