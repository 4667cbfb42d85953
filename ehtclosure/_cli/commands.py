"""What each command does and prints. Workflows load inside them, to keep start-up quick."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ehtclosure._core.data.visibilities import describe_left_out
from ehtclosure._errors import InputError
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.prior_file import describe_prior
from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.image.options import CalibrationSettings, Settings
from ehtclosure._workflows.running.console import Console, one_line, quiet_dask

if TYPE_CHECKING:
    from ehtclosure._workflows.compare.images import Comparison
    from ehtclosure._workflows.image.result import ImageResult


def image(options: Namespace, console: Console) -> int:
    """Make one quick, regularised image of a source."""
    from ehtclosure._workflows.image.result import make_image, output_files

    extras = {"restored": options.restored, "report": options.report}
    outputs = output_files(options.output, _guard(options, "image"), **extras)
    result = make_image(options.files, progress=console.progress, **_settings(options))
    result.save(options.output, overwrite=options.overwrite, **extras)
    console.flush()
    _print_setup(result)
    for name, value in result.chi2.items():
        print(f"χ²/dof {name:<12} {value:.3f}")
    print(f"wrote {', '.join(map(str, outputs[:-1]))} and {outputs[-1]}")
    return 0


def compare(options: Namespace, console: Console) -> int:
    """Image in each way and write a report; --method vis_marg adds that method."""
    from ehtclosure._workflows.compare import images as comparison

    return _run_comparison(partial(comparison.compare, options.files), options, console)


def demo(options: Namespace, console: Console) -> int:
    """Compare the methods on a simulated ring, beside the truth."""
    from ehtclosure._workflows.compare import images as comparison

    return _run_comparison(comparison.demo, options, console, with_truth=True)


def fit(options: Namespace, console: Console) -> int:
    """Fit Gaussian components with error bars, with no option needed."""
    from ehtclosure._workflows.fit.run import fit as find
    from ehtclosure._workflows.fit.text import summary_lines

    given = {
        name: getattr(options, name) for name in ("start", "overwrite", *FitSettings.meanings())
    }
    result = find(options.files, options.output, progress=console.progress, **given)
    console.flush()
    print("\n".join(summary_lines(result._contents)))
    print(f"wrote components.csv, components.mod, report.pdf and more in {options.output}")
    return 0


def calibrate(options: Namespace, console: Console) -> int:
    """Self-calibrate a UVFITS file against an image, with its leakage if that is polarised."""
    from ehtclosure._workflows.calibrate import run as calibration

    settings = {name: getattr(options, name) for name in CalibrationSettings.meanings()}
    files = options.file, options.image, options.output
    result = calibration.calibrate(*files, overwrite=options.overwrite, **settings)
    console.flush()
    for note in result.notes:
        print(f"note: {one_line(note)}")
    print(f"χ²/dof {result.chi2:.3f}")
    leakage = f", {calibration.leakage_file(options.output)}" * (result.leakage is not None)
    print(f"wrote {options.output}{leakage} and {calibration.gains_file(options.output)}")
    return 0


def inspect(options: Namespace, console: Console) -> int:
    """Describe observations and advise on imaging them."""
    from ehtclosure._io.output import to_json
    from ehtclosure._results.ownership import ResultGuard
    from ehtclosure._workflows.inspect import run as inspection

    if not options.plot and (options.output or options.overwrite):
        raise InputError("--output and --overwrite need --plot")
    picture = (options.output or Path("inspect.pdf")) if options.plot else None
    guard = ResultGuard(options.overwrite, files_named(options.files), kind="inspection")
    report = inspection.inspect_and_draw(options.files, options.source, picture, guard)
    if options.json:
        print(to_json(report))
    else:
        print("\n\n".join(_band_text(report["source"], band) for band in report["bands"]))
        print(f"wrote {picture}\n" * bool(picture), end="")
    return 0


def survey(options: Namespace, console: Console) -> int:
    """Image over a grid of settings; the same command resumes a stopped survey."""
    from ehtclosure._workflows.survey.run import survey as run_survey

    quiet_dask()
    table = run_survey(
        options.plan,
        options.output,
        workers=options.workers,
        scheduler=options.scheduler,
        progress=True,
    )
    console.flush()
    finished = int((table["status"] == "ok").sum())
    print(f"{finished} of {len(table)} runs finished, and {table['fits_data'].sum()} fit the data")
    if finished and not table["fits_data"].any():
        print("so there is no mean image; see the χ² in the report, and max_chi2")
    print(f"wrote results.csv and report.pdf in {options.output}")
    return 0 if finished else 1


def _settings(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in Settings.meanings()}


def _guard(options: Namespace, kind: str) -> Guard:
    from ehtclosure._results.ownership import ResultGuard

    inputs = files_named(getattr(options, "files", ()), _settings(options))
    return ResultGuard(options.overwrite, inputs, kind=kind)


def _run_comparison(
    run: Callable[..., Comparison], options: Namespace, console: Console, with_truth: bool = False
) -> int:
    from ehtclosure._workflows.compare.images import check_folder

    guard = _guard(options, "comparison")
    check_folder(options.output, options.method, options.baseline, with_truth, guard)
    result = run(
        progress=console.progress,
        baseline=options.baseline,
        workers=options.workers,
        **_settings(options),
    )
    result.save(options.output, overwrite=options.overwrite)
    console.flush()
    _print_setup(result.images["marginal"])
    print(f"\nχ²/dof\n{result.chi2.to_string(float_format='{:.2f}'.format)}")
    print(f"\ncorrelation\n{result.correlation.to_string(float_format='{:.3f}'.format)}")
    print(f"\n{result.verdict}")
    print(f"\nwrote report.pdf{', demo.png' * with_truth} and the images in {options.output}")
    return 0


def _print_setup(result: ImageResult) -> None:
    for note in result.notes:
        print(f"note: {one_line(note)}")
    print("{npix} pixels over {fov:g} µas, {flux:g} Jy".format(**result.settings))
    if result.gain_prior:
        print(f"gain prior: {one_line(describe_prior(result.gain_prior))}")


def _band_text(source: str, band: dict[str, Any]) -> str:
    def closures(kind: str) -> str:
        missed = band[f"ehtim_misses_{kind}"]
        ehtim = (
            "too large to count ehtim's"
            if missed is None
            else f"ehtim's minimal set misses {missed}"
        )
        return f"{band[f'{kind}_dof']} degrees of freedom; {ehtim}"

    left_out = describe_left_out(band["left_out"])
    lines = [
        ("source", f"{source} at {band['frequency'] / 1e9:.4g} GHz, MJD {band['mjd']}"),
        ("stations", " ".join(band["stations"])),
        ("time stamps", f"{band['time_stamps']} in {band['scans']} scans"),
        ("visibilities", f"{band['visibilities']} usable; left out: {left_out or 'none'}"),
        ("S/N", f"median {band['median_snr']:.1f}; {band['low_snr_share']:.0%} below 3"),
        ("closure phases", closures("phase")),
        ("closure amplitudes", closures("amplitude")),
        ("redundant sites", ", ".join(map("-".join, band["redundant_sites"])) or "none"),
        *(("note", note) for note in band["notes"]),
        *(("advice", advice) for advice in band["advice"]),
    ]
    return "\n".join(
        [one_line(band["name"]), *(f"  {key:<20}{one_line(text)}" for key, text in lines)]
    )
