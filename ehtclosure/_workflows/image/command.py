"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from ehtclosure._io.guard import files_named
from ehtclosure._io.prior_file import describe_prior
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.options.arguments import (
    add_files,
    add_output,
    add_settings,
    given,
)
from ehtclosure._workflows.running.console import Console, one_line

if TYPE_CHECKING:
    from ehtclosure._workflows.image.result import ImageResult


def add_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    add_output(parser, "FITS file to write; a PNG goes beside it")
    add_settings(parser, Settings)
    parser.add_argument(
        "--restored", action="store_true", help="also write it in Jy per fitted beam"
    )
    parser.add_argument(
        "--report", action="store_true", help="also write a PDF of the model over the data"
    )


def run(options: Namespace, console: Console) -> int:
    """Make one quick, regularised image of a source."""
    from ehtclosure._results.ownership import ResultGuard
    from ehtclosure._workflows.image.result import make_image, output_files

    settings = given(options, Settings)
    guard = ResultGuard(options.overwrite, files_named(options.files, settings), kind="image")
    extras = {"restored": options.restored, "report": options.report}
    outputs = output_files(options.output, guard, **extras)
    result = make_image(options.files, progress=console.progress, **settings)
    result.save(options.output, overwrite=options.overwrite, **extras)
    console.flush()
    print_setup(result)
    for name, value in result.chi2.items():
        print(f"χ²/dof {name:<12} {value:.3f}")
    print(f"wrote {', '.join(map(str, outputs[:-1]))} and {outputs[-1]}")
    return 0


def print_setup(result: ImageResult) -> None:
    for note in result.notes:
        print(f"note: {one_line(note)}")
    print("{npix} pixels over {fov:g} µas, {flux:g} Jy".format(**result.settings))
    if result.gain_prior:
        print(f"gain prior: {one_line(describe_prior(result.gain_prior))}")
