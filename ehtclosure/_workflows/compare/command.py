"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ehtclosure._errors import InputError
from ehtclosure._io.guard import files_named
from ehtclosure._workflows.image.command import print_setup
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.options.arguments import (
    add_files,
    add_output,
    add_settings,
    add_workers,
    flag_of,
    given,
    running,
)
from ehtclosure._workflows.running.console import Console
from ehtclosure._workflows.sample.options import SampleSettings

if TYPE_CHECKING:
    from ehtclosure._workflows.compare.images import Comparison

_POSTERIOR_ONLY = [name for name in SampleSettings.meanings() if name not in Settings.meanings()]


def add_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    add_output(parser, "folder to write")
    add_methods(parser, "compare the closure and the marginal posterior instead")


def add_methods(parser: ArgumentParser, of_posterior: str) -> None:
    add_settings(parser, Settings)
    parser.add_argument("--posterior", action="store_true", help=of_posterior)
    parser.add_argument(
        "--no-baseline",
        dest="baseline",
        action="store_false",
        help="leave out ehtim's image, the slowest",
    )
    add_workers(parser)
    add_settings(parser, SampleSettings, "settings of --posterior", _POSTERIOR_ONLY)


def run(options: Namespace, console: Console) -> int:
    """Image in each way and write a report; --method vis_marg adds that method."""
    if options.posterior:
        return _compare_posteriors(options, console)
    from ehtclosure._workflows.compare.images import compare

    return compare_images(partial(compare, options.files), options, console)


def compare_images(
    make: Callable[..., Comparison], options: Namespace, console: Console, with_truth: bool = False
) -> int:
    from ehtclosure._results.ownership import ResultGuard
    from ehtclosure._workflows.compare.images import check_folder

    for name in (*_POSTERIOR_ONLY, "scheduler"):
        if getattr(options, name) is not None:
            raise InputError(f"{flag_of(name)} needs --posterior")
    settings = given(options, Settings)
    inputs = files_named(getattr(options, "files", ()), settings)
    guard = ResultGuard(options.overwrite, inputs, kind="comparison")
    check_folder(options.output, options.method, options.baseline, with_truth, guard)
    result = make(
        progress=console.progress, baseline=options.baseline, workers=options.workers, **settings
    )
    result.save(options.output, overwrite=options.overwrite)
    console.flush()
    print_setup(result.images["marginal"])
    print(f"\nχ²/dof\n{result.chi2.to_string(float_format='{:.2f}'.format)}")
    print(f"\ncorrelation\n{result.correlation.to_string(float_format='{:.3f}'.format)}")
    print(f"\n{result.verdict}")
    print(f"\nwrote report.pdf{', demo.png' * with_truth} and the images in {options.output}")
    return 0


def _compare_posteriors(options: Namespace, console: Console) -> int:
    from ehtclosure._workflows.compare.posteriors import compare_posteriors, verdict
    from ehtclosure._workflows.sample.text import summary_lines

    # With the regularised image's settings too, so that they are refused by name.
    keywords = running(options, console) | given(options, SampleSettings, Settings)
    result = compare_posteriors(options.files, options.output, **keywords)
    for side in ("closure", "marginal"):
        console.show([side])
        console.show(summary_lines(getattr(result, side)._contents), indent="  ")
    print(verdict(result.summary))
    print(f"wrote report.pdf, difference.fits and both posteriors in {options.output}")
    return 0
