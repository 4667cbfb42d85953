"""The arguments of the command, and what it prints. Its work loads only once it runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ehtclosure._core.data.visibilities import describe_left_out
from ehtclosure._errors import InputError
from ehtclosure._io.guard import files_named
from ehtclosure._workflows.options.arguments import (
    add_files,
)
from ehtclosure._workflows.options.data import RowOptions
from ehtclosure._workflows.running.console import Console, one_line


def add_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--source", metavar="X", help=RowOptions.meanings()["source"])
    parser.add_argument("--plot", action="store_true", help="also draw the data, into a PDF")
    parser.add_argument("-o", "--output", type=Path, help="that PDF (default: inspect.pdf)")
    parser.add_argument("--overwrite", action="store_true", help="replace it")


def run(options: Namespace, console: Console) -> int:
    """Describe observations and advise on imaging them."""
    from ehtclosure._io.output import to_json
    from ehtclosure._results.ownership import ResultGuard
    from ehtclosure._workflows.inspect.run import inspect_and_draw

    if not options.plot and (options.output or options.overwrite):
        raise InputError("--output and --overwrite need --plot")
    picture = (options.output or Path("inspect.pdf")) if options.plot else None
    guard = ResultGuard(options.overwrite, files_named(options.files), kind="inspection")
    report = inspect_and_draw(options.files, options.source, picture, guard)
    if options.json:
        print(to_json(report))
    else:
        print("\n\n".join(_band_text(report["source"], band) for band in report["bands"]))
        print(f"wrote {picture}\n" * bool(picture), end="")
    return 0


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
