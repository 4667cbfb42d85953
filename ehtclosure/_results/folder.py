"""Saving a result of any kind into its folder, and opening it again."""

from __future__ import annotations

import json
import os
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from ehtclosure._errors import InputError, warn
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.fits_image import read_header
from ehtclosure._io.output import to_json
from ehtclosure._results import migration
from ehtclosure._results.contents import Contents, MapContents
from ehtclosure._results.kinds import REPORT, SUMMARY, Kind, kind_named
from ehtclosure._results.outputs import grid_in, opened
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._results.summary import Summary

Held = TypeVar("Held", bound=Contents)
_COMMON_ENTRIES = "source", "data", "settings", "converged", "warnings"


@dataclass(frozen=True, eq=False)
class Result(Generic[Held]):
    """A result as users hold it. Each kind adds properties for its values."""

    summary: Any = field(repr=False)
    _contents: Held = field(repr=False)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all its files, with the summary and the report. A loaded result copies them."""
        contents = replace(self._contents, summary=self.summary)
        guard = ResultGuard(overwrite, contents.inputs, kind=self.summary["kind"])
        with guard.staged(Path(folder).expanduser()) as scratch:
            if contents.folder:
                _copy(contents, contents.folder, scratch)
            else:
                _write(contents, scratch)


def load(folder: str | os.PathLike[str], observations: Any = None) -> Any:
    """Open a folder of this or an earlier release, and repeat its warnings.

    It gives a `Posterior`, a `ComponentFit`, a `Spectrum` or `Kinematics`, as was written. The
    draws of a posterior are those of ``draws.fits``, and each of its `others` has only a `mean`.

    Parameters
    ----------
    observations
        The data that were sampled. They are needed only to plot the fit of a folder that has no
        ``visibilities.nc``, and are ignored otherwise.
    """
    is_name = isinstance(folder, str | os.PathLike)
    if not is_name or not (path := Path(folder).expanduser()).is_dir():
        raise InputError(
            f"{folder} is not a folder; give one that sample, fit, spectrum or kinematics wrote"
        )
    result = read_folder(path, observations)
    for text in result.summary["warnings"]:
        warn(text)
    return result


def read_folder(folder: Path, observations: Any = None) -> Result[Any]:
    """All is read at once, so a later run there cannot mix two results."""
    summary, kind, files = opened(folder / SUMMARY, _read_summary)
    values = {output.key: output.read(folder, summary) for output in kind.outputs(summary)}
    paths = (folder.absolute() / name for name in files)
    contents = Contents(
        summary=cast(Summary, summary),
        values={key: value for key, value in values.items() if value is not None},
        inputs=tuple(path for path in paths if path.exists()),
        folder=folder.absolute(),
    )
    assert kind.opened
    return kind.opened(contents, observations)


def with_maps(contents: Contents) -> MapContents:
    """Stored `contents`, with the target and the beam of their ``restored.fits``."""
    summary, folder = contents.summary, contents.folder
    assert folder
    target, beam = opened(folder / "restored.fits", read_header)
    return MapContents(
        **vars(contents),
        target=replace(target, source=summary["source"]),
        beam=beam,
        grid=grid_in(summary),
        placement=opened(folder / SUMMARY, lambda _: migration.placement(summary)),
        resolution=opened(folder / SUMMARY, lambda _: migration.resolution(summary)),
    )


def _write(contents: Contents, folder: Path) -> None:
    from ehtclosure._plots.style import write_pages  # matplotlib is slow to load

    kind = kind_named(contents.summary["kind"])
    assert kind and kind.pages
    for output in kind.outputs(contents.summary):
        output.write(contents, folder)
    (folder / SUMMARY).write_text(to_json(contents.summary) + "\n")
    write_pages(folder / REPORT, kind.pages(contents))


def _copy(contents: Contents, source: Path, folder: Path) -> None:
    if opened(source / SUMMARY, _read_summary)[0] != contents.summary:
        raise InputError(f"{source} has changed since it was loaded")
    for path in contents.inputs:
        shutil.copyfile(path, folder / path.name)


def _read_summary(path: Path) -> tuple[dict[str, Any], Kind, tuple[str, ...]]:
    summary = json.loads(decode(read_bytes(path)))
    kind = kind_named(migration.kind_name(summary)) if isinstance(summary, dict) else None
    if kind and kind.inner:
        raise InputError(f"this is {kind.title}; load its folder {' or '.join(kind.inner)}")
    if not (kind and kind.opened):
        raise InputError("this is not the summary of a posterior, a fit, a spectrum or kinematics")
    if summary["version"] > kind.version:
        raise InputError("it was written by a newer ehtclosure; upgrade to open it")
    if missing := {*_COMMON_ENTRIES, *kind.entries} - summary.keys():
        raise InputError(f"it lacks {', '.join(sorted(missing))}")
    if "position" in summary:
        grid_in(summary)  # refuses a damaged grid here, where the error names the summary
    return summary, kind, kind.files(summary)
