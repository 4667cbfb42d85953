"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.options.arguments import (
    add_output,
    add_settings,
    add_workers,
    given,
    running,
)
from ehtclosure._workflows.running.console import Console
from ehtclosure._workflows.spectrum.options import SpectrumSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a posterior's folder, or a file to sample"
    )
    add_output(parser, "folder to write or resume")
    add_workers(parser)
    add_settings(parser, SpectrumSettings)


def run(options: Namespace, console: Console) -> int:
    """Measure the spectral index and the core shift, from two or more frequencies."""
    from ehtclosure._results.text import note_lines, result_lines
    from ehtclosure._workflows.spectrum.run import spectrum

    keywords = running(options, console) | given(options, SpectrumSettings)
    contents = spectrum(options.inputs, options.output, **keywords)._contents
    console.show([*note_lines(contents), *result_lines(contents)])
    print(f"wrote index.fits, core_shift.csv, report.pdf and more in {options.output}")
    return 0
