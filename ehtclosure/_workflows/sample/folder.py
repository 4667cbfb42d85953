"""Writing a posterior's folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ehtclosure._io.chains_file import write_chains
from ehtclosure._io.fits_image import write_image, write_restored
from ehtclosure._io.output import to_json
from ehtclosure._results.contents import Contents
from ehtclosure._results.outputs import Output, mean_file, record_of
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.base import Parts


def write_folder(contents: Contents, folder: Path, overwrite: bool) -> None:
    assert contents.write
    guard = ResultGuard(overwrite, contents.inputs, kind=contents.summary["kind"])
    with guard.staged(folder) as scratch:
        contents.write(contents, scratch)


def write_outputs(outputs: Sequence[Output], contents: Contents, folder: Path) -> None:
    for output in outputs:
        output.write(contents, folder)
    (folder / "summary.json").write_text(to_json(contents.summary) + "\n")


def write_files(parts: Parts, modes: Sequence[Mode], contents: Contents, folder: Path) -> None:
    """Of a posterior that has just been sampled. `contents` are those of the first mode."""
    from ehtclosure._workflows.sample.report import write_pictures  # slow to load

    main, *others = modes
    write_outputs(parts.outputs, contents, folder)
    record = record_of(contents)
    mean = contents.stokes["I"].mean
    write_restored(
        folder / "restored.fits", mean, contents.grid.fov, main.target, record, main.beam
    )
    for number, mode in enumerate(others, 1):
        own = record | {"position": mode.placement.entry()}
        write_image(folder / mean_file(number), mode.moments[0], mode.grid.fov, mode.target, own)
    _write_chains(main, folder / "chains.nc")
    write_pictures(parts, modes, contents, folder)


def _write_chains(mode: Mode, path: Path) -> None:
    places, pixels = mode.bright
    offsets = ((mode.grid.npix - 1) / 2 - places) * mode.grid.step + mode.placement.middle
    where = dict(zip(("row", "column", "north", "east"), (*places.T, *offsets.T), strict=True))
    scalars = mode.scalars
    write_chains(path, list(mode.chains), scalars, where, pixels, mode.traces("statistics"))
