"""Make all the figures and the tables that a result has, and write them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

from astropy.table import Table
from matplotlib.figure import Figure

from ehtclosure._errors import InputError
from ehtclosure._io.journal_tables import SUFFIXES, write_table
from ehtclosure._plots.style import COLUMN, JOURNAL, drawing, write_pages
from ehtclosure._results.contents import Contents
from ehtclosure._results.folder import Result
from ehtclosure._results.kinds import files_of
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._results.products import Products, gathered, reported
from ehtclosure._workflows.fit.kind import ComponentFit
from ehtclosure._workflows.kinematics.kind import Kinematics
from ehtclosure._workflows.options.cosmology import CosmologyOptions
from ehtclosure._workflows.paper import figures
from ehtclosure._workflows.paper.inputs import epochs_of, images_compared, result_of
from ehtclosure._workflows.paper.kind import KIND, PaperSummary
from ehtclosure._workflows.paper.maps import RestoredMap, restore, restored_alike, write_map
from ehtclosure._workflows.paper.options import PaperSettings
from ehtclosure._workflows.paper.ridge import NoJet, ridge
from ehtclosure._workflows.paper.stack import stack
from ehtclosure._workflows.paper.tables import tables
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.spectrum.kind import Spectrum

# A figure's height over its width: that of a square map, and of those that differ from it.
_HEIGHT = 0.97
_HEIGHTS = {"distances": 0.8, "widths": 0.75, "index": 1.2, "methods": 1.08}
_OF_RIDGE = {"opening_angle": ("opening angle", "°"), "width_index": ("width's power law", "")}


def paper(
    results: Any, output: str | os.PathLike[str], *, overwrite: bool = False, **settings: Any
) -> list[Path]:
    """Write a result's figures and tables for a journal, and give their paths.

    Parameters
    ----------
    results
        Any result, or its folder or its FITS file. A list of several epochs gives their stack.
    output
        A folder to write.
    **settings
        The options of ``ehtclosure paper``, with underscores. None is needed.
    """
    files = written(results, output, overwrite, settings).summary["files"]
    return [Path(output).expanduser() / name for name in files]


def written(
    results: Any, output: str | os.PathLike[str], overwrite: bool, given: Mapping[str, Any]
) -> Contents[PaperSummary]:
    PaperSettings.parse(given)  # refuses a mistake before anything is read
    folder = Path(output).expanduser()
    ResultGuard(overwrite, kind=KIND.name).check(folder, files_of(()))
    opened = [*map(result_of, results if isinstance(results, list | tuple) else [results])]
    if not opened:
        raise InputError("no result was given")
    settings = _settings_for(opened[0], given)
    made = _Made(settings)
    if len(opened) > 1:
        made.add_map("stack", stack(opened, settings.beam))
    else:
        made.add(opened[0])
    if parsecs := settings.parsecs_per_microarcsecond:
        made.own.chosen["parsecs_per_mas"] = 1e3 * parsecs
        made.own.notes.append(f"1 mas is {1e3 * parsecs:.3g} pc, in {settings.universe}")

    summary = KIND.summary(made.source, []) | {"settings": settings.as_dict(), "files": made.files}
    made.own.values = {"files": made.write, "pages": made.pages}
    contents = cast(Contents[PaperSummary], gathered(summary, made.products, tuple(made.inputs)))
    ResultGuard(overwrite, contents.inputs, kind=KIND.name).check(folder, made.files)
    contents.conclude()
    Result(contents.summary, contents).save(folder, overwrite=overwrite)
    return contents


def _settings_for(result: Any, given: Mapping[str, Any]) -> PaperSettings:
    """The result's own redshift and universe hold, since its tables rest on them."""
    stored = result.summary.get("settings", {}) if isinstance(result, Result) else {}
    own = {name: stored[name] for name in CosmologyOptions.meanings() if stored.get(name)}
    settings = PaperSettings.parse(own | {k: v for k, v in given.items() if v is not None})
    for name, value in own.items():
        if "redshift" in own and getattr(settings, name) != value:
            raise InputError(f"the result was made with a {name} of {value:g}; leave that out")
    return settings


@dataclass
class _Made:
    """The figures, the tables and the maps, each under the stem of its files."""

    settings: PaperSettings
    source: str = ""
    inputs: list[Path] = field(default_factory=list)
    products: list[Products] = field(default_factory=lambda: [Products()])
    figures: dict[str, Callable[..., None]] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    maps: dict[str, RestoredMap] = field(default_factory=dict)

    @property
    def own(self) -> Products:
        return self.products[0]

    @property
    def files(self) -> list[str]:
        of_tables = (name + suffix for name in self.tables for suffix in SUFFIXES)
        return [*(f"{k}.pdf" for k in self.figures), *of_tables, *(f"{k}.fits" for k in self.maps)]

    def add(self, result: Any) -> None:
        if isinstance(result, Kinematics):
            self._add_kinematics(result)
        elif isinstance(result, Spectrum):
            self._add_spectrum(result)
        elif compared := images_compared(result):
            maps = restored_alike(compared, self.settings.beam)
            maps = {k: figures.with_lowest(each, self.settings.lowest) for k, each in maps.items()}
            self.figures["methods"] = partial(figures.methods, maps=maps, cosmology=self.settings)
            for each in maps.values():
                self._credit_map(each)
        else:
            self.add_map("contours", restore(result, self.settings.beam))
        if isinstance(result, ComponentFit):
            self.figures["components"] = partial(self.figures["contours"], components=True)
            self.tables |= tables(result)
        if isinstance(result, Posterior):
            self._add_ridge(result)

    def add_map(self, name: str, restored: RestoredMap) -> None:
        self.maps[name] = restored
        shown = figures.with_lowest(restored, self.settings.lowest)
        self.figures[name] = partial(figures.contours, restored=shown, cosmology=self.settings)
        self._credit_map(restored)

    def write(self, folder: Path) -> None:
        for name in self.figures:
            write_pages(folder / f"{name}.pdf", map(self._figure, [name]), style=JOURNAL)
        for name, table in self.tables.items():
            write_table(table, folder / name)
        for name, restored in self.maps.items():
            write_map(restored, folder / f"{name}.fits")

    def pages(self) -> Iterator[Figure]:
        with drawing(JOURNAL):
            yield from map(self._figure, self.figures)

    def _figure(self, name: str) -> Figure:
        figure = Figure(
            figsize=(COLUMN, COLUMN * _HEIGHTS.get(name, _HEIGHT)), layout="constrained"
        )
        self.figures[name](figure.subplots())
        return figure

    def _add_kinematics(self, result: Kinematics) -> None:
        self.figures["distances"] = partial(figures.distances, kinematics=result)
        self.tables |= tables(result)
        self._credit(result.summary["source"], result.summary["warnings"], result._contents.inputs)
        if epochs := epochs_of(result):
            self.add_map("stack", stack(epochs, self.settings.beam))
        else:
            self.own.notes.append("its epochs' fits are not in its folder; give those for a stack")
        if self.settings.redshift and "beta" not in result.features:
            self.own.notes.append("for the speeds over c, give the redshift to kinematics itself")

    def _add_spectrum(self, result: Spectrum) -> None:
        if self.settings.beam or self.settings.lowest:
            raise InputError("an index map has the beam and the levels that spectrum gave it")
        self.figures["index"] = partial(figures.index, spectrum=result, cosmology=self.settings)
        self.tables |= tables(result)
        self._credit(result.summary["source"], result.summary["warnings"], result._contents.inputs)

    def _add_ridge(self, posterior: Posterior) -> None:
        try:
            found = ridge(posterior, self.settings.beam)
        except NoJet as reason:
            self.own.notes.append(str(reason))
            return
        self.figures["ridge"] = partial(figures.ridge, found=found, cosmology=self.settings)
        self.figures["widths"] = partial(figures.widths, found=found)
        self.tables |= tables(found)
        estimates = {name: getattr(found, name) for name in _OF_RIDGE}
        draws = {name: each.values for name, each in estimates.items() if each}
        self.products.append(reported(draws, _OF_RIDGE))

    def _credit_map(self, restored: RestoredMap) -> None:
        origin = restored._of
        self.own.summary["beam"] = asdict(restored._image.beam)
        self._credit(origin.target.source, origin.warnings, origin.inputs)

    def _credit(self, source: str, warnings: Any, inputs: tuple[Path, ...]) -> None:
        """A result's warnings hold for its figures too."""
        self.source = source
        self.own.warnings = [*dict.fromkeys([*self.own.warnings, *warnings])]
        self.inputs += inputs
