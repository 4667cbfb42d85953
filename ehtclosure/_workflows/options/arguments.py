"""The command-line arguments that commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ehtclosure._workflows.options.base import ALIASES, Options
from ehtclosure._workflows.running.console import Console, quiet_dask


def add_workers(parser: ArgumentParser) -> None:
    parser.add_argument("--workers", help="local processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def add_output(parser: ArgumentParser, output: str, default: Path | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, default=default, help=output
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def add_settings(
    parser: ArgumentParser,
    defaults: type[Options],
    title: str = "settings, which the data decide unless given",
    only: Sequence[str] = (),
) -> None:
    group = parser.add_argument_group(title)
    for name in only or defaults.meanings():
        value = getattr(defaults, name, None)
        suffix = "" if value is None else f" (default: {value})"
        flags = map(flag_of, [name, *(alias for alias, own in ALIASES.items() if own == name)])
        if value is False:
            group.add_argument(
                *flags, action="store_const", const=True, help=defaults.meanings()[name]
            )
        else:
            group.add_argument(*flags, metavar="X", help=defaults.meanings()[name] + suffix)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_files(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="UVFITS or ehtim text, gzipped or not"
    )


def given(options: Namespace, *groups: type[Options]) -> dict[str, Any]:
    """The settings of these `groups`, as they were typed."""
    return {name: getattr(options, name, None) for group in groups for name in group.meanings()}


def running(options: Namespace, console: Console) -> dict[str, Any]:
    """The keywords of a command that runs its jobs on workers."""
    quiet_dask()
    names = "overwrite", "workers", "scheduler"
    return {"progress": console.progress, **{name: getattr(options, name) for name in names}}
