"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.options.arguments import (
    add_files,
    add_output,
    add_settings,
    add_workers,
    given,
    running,
)
from ehtclosure._workflows.running.console import Console
from ehtclosure._workflows.sample.options import SampleSettings


def add_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    add_output(parser, "folder to write or resume")
    add_workers(parser)
    add_settings(parser, SampleSettings)


def run(options: Namespace, console: Console) -> int:
    """Image a source with error bars, with no option needed; the same command resumes."""
    from ehtclosure._workflows.sample.run import sample
    from ehtclosure._workflows.sample.text import summary_lines

    keywords = running(options, console) | given(options, SampleSettings)
    console.show(summary_lines(sample(options.files, options.output, **keywords)._contents))
    print(f"wrote mean.fits, std.fits, draws.fits, report.pdf and more in {options.output}")
    return 0
