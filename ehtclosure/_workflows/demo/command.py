"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ehtclosure._workflows.compare.command import add_methods, compare_images
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.options.arguments import (
    add_output,
    given,
    running,
)
from ehtclosure._workflows.running.console import Console
from ehtclosure._workflows.sample.options import SampleSettings


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "folder to write (default: %(default)s)", Path("ehtclosure-demo"))
    add_methods(parser, "show the posterior beside the truth instead")


def run(options: Namespace, console: Console) -> int:
    """Compare the methods on a simulated ring, beside the truth."""
    if options.posterior:
        return _sample(options, console)
    from ehtclosure._workflows.compare.images import demo

    return compare_images(demo, options, console, with_truth=True)


def _sample(options: Namespace, console: Console) -> int:
    from ehtclosure._workflows.demo.posterior import demo
    from ehtclosure._workflows.sample.text import summary_lines

    settings = given(options, SampleSettings, Settings)
    posterior = demo(options.output, settings, **running(options, console))
    console.show(summary_lines(posterior._contents))
    print(f"wrote demo.png, report.pdf and the images in {options.output}")
    return 0
