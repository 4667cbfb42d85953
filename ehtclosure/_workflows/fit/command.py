"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.options.arguments import (
    add_files,
    add_output,
    add_settings,
    given,
)
from ehtclosure._workflows.running.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    add_output(parser, "folder to write")
    parser.add_argument(
        "--start", metavar="FILE", help="Difmap or ehtim model to fit, in place of a search"
    )
    add_settings(parser, FitSettings)


def run(options: Namespace, console: Console) -> int:
    """Fit Gaussian components with error bars, with no option needed."""
    from ehtclosure._workflows.fit.run import fit
    from ehtclosure._workflows.fit.text import summary_lines

    keywords = given(options, FitSettings) | {
        "start": options.start,
        "overwrite": options.overwrite,
    }
    result = fit(options.files, options.output, progress=console.progress, **keywords)
    console.flush()
    print("\n".join(summary_lines(result._contents)))
    print(f"wrote components.csv, components.mod, report.pdf and more in {options.output}")
    return 0
