"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.options.arguments import add_output, add_settings, given
from ehtclosure._workflows.paper.options import PaperSettings
from ehtclosure._workflows.running.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    meaning = "a result's folder or a quick image; or several epochs' to stack"
    parser.add_argument("results", nargs="+", metavar="RESULT", help=meaning)
    add_output(parser, "folder to write")
    add_settings(parser, PaperSettings, "settings, which the result decides unless given")


def run(options: Namespace, console: Console) -> int:
    """Make the figures and the tables of a paper from a result, without fitting again."""
    from ehtclosure._results.text import note_lines, result_lines
    from ehtclosure._workflows.paper.run import written

    settings = given(options, PaperSettings)
    contents = written(options.results, options.output, options.overwrite, settings)
    console.show([*note_lines(contents), *result_lines(contents)])
    print(f"wrote {', '.join(contents.summary['files'])} in {options.output}")
    return 0
