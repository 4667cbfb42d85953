"""Argument parsing, and the promise that bad input ends in one line and exit status 2."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ehtclosure._cli import commands
from ehtclosure._cli.console import Console, one_line
from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__
from ehtclosure._workflows.settings import HELP, Settings

_REFUSED, _INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today could stop working when an option is added.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for terminals that lack χ and µ
    console = Console()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = console.warning  # type: ignore[assignment]
            options = _parser().parse_args(arguments)
            status: int = options.run(options, console)
        console.flush()
        return status
    except KeyboardInterrupt:
        message, status = "interrupted", _INTERRUPTED
    except MemoryError:
        message, status = "error: out of memory; average for longer or use fewer pixels", _REFUSED
    except (InputError, OSError) as error:
        message, status = f"error: {one_line(error)}", _REFUSED
    console.clear()
    print(f"ehtclosure: {message}", file=sys.stderr)
    return status


def _parser() -> _Parser:
    parser = _Parser(
        prog="ehtclosure", description="Image VLBI data whose station gains are unknown."
    )
    parser.add_argument("--version", action="version", version=f"ehtclosure {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_Parser)

    def command(name: str, *, files: bool = False) -> _Parser:
        run = getattr(commands, name)
        subparser = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(run=run)
        if files:
            subparser.add_argument(
                "files", nargs="+", metavar="FILE", help="UVFITS or ehtim text, gzipped or not"
            )
        return subparser

    _add_imaging(command("image", files=True), "FITS file to write; a PNG goes beside it")
    _add_imaging(command("compare", files=True), "folder to write")
    _add_imaging(command("demo"), "folder to write (default: %(default)s)", Path("ehtclosure-demo"))
    command("inspect", files=True).add_argument("--json", action="store_true", help="print JSON")

    survey = command("survey")
    survey.add_argument("plan", type=Path, metavar="SURVEY.toml")
    survey.add_argument(
        "-o", "--output", type=Path, required=True, help="folder to write or resume"
    )
    survey.add_argument("--workers", help="local processes (default: one for each core)")
    survey.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    return parser


def _add_imaging(parser: _Parser, output: str, default: Path | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, default=default, help=output
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    group = parser.add_argument_group("settings")
    for name, meaning in HELP.items():
        value = getattr(Settings, name, None)
        suffix = "" if value is None else f" (default: {value})"
        group.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=meaning + suffix)
