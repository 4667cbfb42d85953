"""What the commands that sample a posterior do and print."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.running.console import Console, one_line, quiet_dask
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.spectrum.options import SpectrumSettings


def sample(options: Namespace, console: Console) -> int:
    """Image a source with error bars, with no option needed; the same command resumes."""
    from ehtclosure._workflows.sample.run import sample as draw

    posterior = draw(options.files, options.output, **_running(options, console), **_given(options))
    _print(posterior, console)
    print(f"wrote mean.fits, std.fits, draws.fits, report.pdf and more in {options.output}")
    return 0


def spectrum(options: Namespace, console: Console) -> int:
    """Measure the spectral index and the core shift, from two or more frequencies."""
    from ehtclosure._workflows.sample.text import note_lines, result_lines
    from ehtclosure._workflows.spectrum.run import spectrum as measure

    given = {name: getattr(options, name) for name in SpectrumSettings.meanings()}
    result = measure(options.inputs, options.output, **_running(options, console), **given)
    console.flush()
    for line in (*note_lines(result._contents), *result_lines(result._contents)):
        print(one_line(line))
    print(f"wrote index.fits, core_shift.csv, report.pdf and more in {options.output}")
    return 0


def compare(options: Namespace, console: Console) -> int:
    from ehtclosure._workflows.compare.posteriors import compare_posteriors, verdict

    keywords = _running(options, console) | _given(options)
    result = compare_posteriors(options.files, options.output, **keywords)
    for side in ("closure", "marginal"):
        console.flush()
        print(side)
        _print(getattr(result, side), console, indent="  ")
    print(verdict(result.summary))
    print(f"wrote report.pdf, difference.fits and both posteriors in {options.output}")
    return 0


def demo(options: Namespace, console: Console) -> int:
    from ehtclosure._workflows.demo.posterior import demo as draw

    _print(draw(options.output, _given(options), **_running(options, console)), console)
    print(f"wrote demo.png, report.pdf and the images in {options.output}")
    return 0


def _given(options: Namespace) -> dict[str, Any]:
    """With the regularised image's settings too, so that they are refused by name."""
    return {
        name: getattr(options, name, None)
        for name in SampleSettings.meanings() | Settings.meanings()
    }


def _running(options: Namespace, console: Console) -> dict[str, Any]:
    quiet_dask()
    names = "overwrite", "workers", "scheduler"
    return {"progress": console.progress, **{name: getattr(options, name) for name in names}}


def _print(posterior: Any, console: Console, indent: str = "") -> None:
    from ehtclosure._workflows.sample.text import summary_lines

    console.flush()
    for line in summary_lines(posterior._contents):
        print(indent + one_line(line))
