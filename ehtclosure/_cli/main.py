"""Argument parsing, and the promise that bad input ends in one line and exit status 2."""

from __future__ import annotations

import argparse
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ehtclosure._errors import DataWarning, InputError
from ehtclosure._results.commands import modules_of_commands
from ehtclosure._version import __version__
from ehtclosure._workflows.running.console import Console, one_line

_REFUSED, _INTERRUPTED = 2, 130
# Imports and plots make objects by the million. At Python's default of 700, looking for garbage
# among them takes a tenth of a short command.
_OBJECTS_PER_COLLECTION = 100_000


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are an `InputError`."""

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
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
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
    finally:
        gc.set_threshold(*thresholds)
    console.clear()
    print(f"ehtclosure: {message}", file=sys.stderr)
    return status


def _parser() -> _Parser:
    parser = _Parser(
        prog="ehtclosure", description="Image VLBI data whose station gains are unknown."
    )
    parser.add_argument("--version", action="version", version=f"ehtclosure {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_Parser)

    for command in modules_of_commands("command"):
        name, meaning = command.__name__.split(".")[-2], command.run.__doc__
        subparser = subparsers.add_parser(name, help=meaning, description=meaning)
        subparser.set_defaults(run=command.run)
        command.add_arguments(subparser)
    return parser
