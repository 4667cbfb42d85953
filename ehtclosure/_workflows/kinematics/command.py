"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.kinematics.options import KinematicsSettings
from ehtclosure._workflows.options.arguments import (
    add_output,
    add_settings,
    add_workers,
    given,
    running,
)
from ehtclosure._workflows.running.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "epochs", nargs="+", metavar="FILE", help="UVFITS files and fit folders, or one CSV table"
    )
    add_output(parser, "folder to write or resume")
    add_workers(parser)
    add_settings(parser, KinematicsSettings, "settings")


def run(options: Namespace, console: Console) -> int:
    """Measure the speeds and the ejection dates of a jet's features, from all epochs at once."""
    from ehtclosure._results.text import note_lines
    from ehtclosure._workflows.kinematics.run import kinematics
    from ehtclosure._workflows.kinematics.text import feature_lines

    keywords = running(options, console) | given(options, KinematicsSettings)
    contents = kinematics(options.epochs, options.output, **keywords)._contents
    console.show([*note_lines(contents), *feature_lines(contents.values["features"])])
    print(f"wrote features.csv, components.csv and report.pdf in {options.output}")
    return 0
