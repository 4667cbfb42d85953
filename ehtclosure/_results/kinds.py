"""One description of each kind of result. Saving, loading, the guard and the report all read it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ehtclosure._results.commands import modules_of_commands
from ehtclosure._results.contents import Contents
from ehtclosure._results.outputs import Output
from ehtclosure._version import __version__

SUMMARY, REPORT = "summary.json", "report.pdf"
_KNOWN: dict[str, Kind] = {}


@dataclass(frozen=True, kw_only=True)
class Kind:
    """A kind of folder. Making one registers it.

    Attributes
    ----------
    name, version
        The entries ``kind`` and ``version`` of its summary.
    title
        What messages call it, with its article.
    outputs
        Gives the `Output` of each value that the result with a given summary has.
    pages
        Gives the matplotlib figures of the report, from the `Contents`.
    opened
        Gives the user's object, from the `Contents` that `load` has read and any data that it got.
    entries
        Those that its summary must have, besides the common ones.
    inner
        Folders within it that hold results of their own.
    """

    name: str
    title: str
    version: int
    outputs: Callable[[Mapping[str, Any]], Sequence[Output]]
    pages: Callable[[Any], Iterator[Any]] | None = None
    opened: Callable[[Contents, Any], Any] | None = None
    entries: tuple[str, ...] = ()
    inner: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _KNOWN[self.name] = self

    def summary(self, source: str, data: Sequence[str]) -> dict[str, Any]:
        """The entries that every summary has."""
        about = {"version": self.version, "kind": self.name, "ehtclosure": __version__}
        empty: dict[str, Any] = {"settings": {}, "chosen": {}, "notes": [], "warnings": []}
        return about | {"source": source, "data": list(data), "converged": True} | empty

    def files(self, summary: Mapping[str, Any]) -> tuple[str, ...]:
        return files_of(self.outputs(summary))


def files_of(outputs: Sequence[Output]) -> tuple[str, ...]:
    return *(name for each in outputs for name in each.files), SUMMARY, REPORT


def kind_named(name: str) -> Kind | None:
    """Each command has its kind in its ``kind.py``. Those load only until one has the name."""
    modules = modules_of_commands("kind")
    while name not in _KNOWN and next(modules, None):
        pass
    return _KNOWN.get(name)
