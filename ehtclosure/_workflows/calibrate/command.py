"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ehtclosure._workflows.calibrate.options import CalibrationSettings
from ehtclosure._workflows.options.arguments import (
    add_output,
    add_settings,
    given,
)
from ehtclosure._workflows.running.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="UVFITS, gzipped or not")
    parser.add_argument(
        "--image",
        required=True,
        help="FITS image, CLEAN components, Difmap model, or a posterior's folder",
    )
    add_output(parser, "UVFITS file to write; the gains go beside it")
    add_settings(parser, CalibrationSettings)


def run(options: Namespace, console: Console) -> int:
    """Self-calibrate a UVFITS file against an image, with its leakage if that is polarised."""
    from ehtclosure._workflows.calibrate.run import calibrate, gains_file, leakage_file

    files = options.file, options.image, options.output
    result = calibrate(*files, overwrite=options.overwrite, **given(options, CalibrationSettings))
    console.show(f"note: {note}" for note in result.notes)
    print(f"χ²/dof {result.chi2:.3f}")
    leakage = f", {leakage_file(options.output)}" * (result.leakage is not None)
    print(f"wrote {options.output}{leakage} and {gains_file(options.output)}")
    return 0
