"""A posterior's folder."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError
from ehtclosure._io.chains_file import write_chains
from ehtclosure._io.fits_image import write_image, write_restored
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import Output, record_of
from ehtclosure._workflows.sample.mode import Mode, mean_file
from ehtclosure._workflows.sample.parts.choose import Parts, parts_in
from ehtclosure._workflows.sample.stored import posterior_from
from ehtclosure._workflows.sample.summary import PosteriorContents


class _OfChains(Output):
    """What only a fresh posterior can write, since that alone holds its `Mode` objects."""

    def write(self, contents: PosteriorContents, folder: Path) -> None:
        from ehtclosure._plots.posterior import draw_overview  # matplotlib is slow to load
        from ehtclosure._workflows.sample.report import pictures_of

        main, *others = contents.values[self.key]
        record = record_of(contents)
        mean = contents.stokes["I"].mean
        write_restored(
            folder / "restored.fits", mean, contents.grid.fov, main.target, record, main.beam
        )
        for number, mode in enumerate(others, 1):
            own = record | {"position": mode.placement.entry()}
            path = folder / mean_file(number)
            write_image(path, mode.moments[0], mode.grid.fov, mode.target, own)
        _write_chains(main, folder / "chains.nc")
        contents.values["pictures"] = pictures_of(contents)  # the report shows them too
        draw_overview(folder / "posterior.png", contents.values["pictures"])


def outputs_for(parts: Parts, modes: int = 1) -> list[Output]:
    own = "restored.fits", "chains.nc", "posterior.png", *map(mean_file, range(1, modes))
    return [*(output for part in parts for output in part.outputs), _OfChains("modes", own)]


def _outputs(summary: Mapping[str, Any]) -> list[Output]:
    means = [each["mean"] for each in summary["modes"]]
    if means != [*map(mean_file, range(len(means)))]:
        raise InputError("its modes name files that are not a posterior's")
    return outputs_for(parts_in(summary), len(means))


def _pages(contents: PosteriorContents) -> Iterator[Any]:
    from ehtclosure._workflows.sample.report import pages  # matplotlib is slow to load

    return pages(contents)


def _write_chains(mode: Mode, path: Path) -> None:
    places, pixels = mode.bright
    offsets = ((mode.grid.npix - 1) / 2 - places) * mode.grid.step + mode.placement.middle
    where = dict(zip(("row", "column", "north", "east"), (*places.T, *offsets.T), strict=True))
    scalars = mode.scalars
    write_chains(path, list(mode.chains), scalars, where, pixels, mode.traces("statistics"))


KIND = Kind(
    name="posterior",
    title="a posterior",
    version=2,
    outputs=_outputs,
    pages=_pages,
    opened=posterior_from,
    entries=("modes",),
)
