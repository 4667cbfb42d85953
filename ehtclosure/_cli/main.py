"""Argument parsing, and the promise that bad input ends in one line and exit status 2."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ehtclosure._cli import commands, sampling
from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__
from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.image.options import CalibrationSettings, Settings
from ehtclosure._workflows.options.base import ALIASES, Options
from ehtclosure._workflows.running.console import Console, one_line
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.spectrum.options import SpectrumSettings

_REFUSED, _INTERRUPTED = 2, 130
_POSTERIOR_ONLY = [name for name in SampleSettings.meanings() if name not in Settings.meanings()]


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
            status: int = _command(options)(options, console)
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


def _command(options: argparse.Namespace) -> Callable[[argparse.Namespace, Console], int]:
    if not hasattr(options, "posterior"):
        return options.run
    if options.posterior:
        return getattr(sampling, options.run.__name__)
    for name in (*_POSTERIOR_ONLY, "scheduler"):
        if getattr(options, name) is not None:
            raise InputError(f"{_flag(name)} needs --posterior")
    return options.run


def _parser() -> _Parser:
    parser = _Parser(
        prog="ehtclosure", description="Image VLBI data whose station gains are unknown."
    )
    parser.add_argument("--version", action="version", version=f"ehtclosure {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_Parser)

    def command(name: str, *, files: bool = False) -> _Parser:
        run = getattr(sampling if name in ("sample", "spectrum") else commands, name)
        subparser = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(run=run)
        if files:
            subparser.add_argument(
                "files", nargs="+", metavar="FILE", help="UVFITS or ehtim text, gzipped or not"
            )
        return subparser

    sample = command("sample", files=True)
    _add_output(sample, "folder to write or resume")
    _add_workers(sample)
    _add_settings(sample, "settings, which the data decide unless given", SampleSettings)

    image, compare, demo = (
        command("image", files=True),
        command("compare", files=True),
        command("demo"),
    )
    _add_output(image, "FITS file to write; a PNG goes beside it")
    _add_output(compare, "folder to write")
    _add_output(demo, "folder to write (default: %(default)s)", Path("ehtclosure-demo"))
    for each in (image, compare, demo):
        _add_settings(each, "settings", Settings)
    for each, meaning in (
        (compare, "compare the closure and the marginal posterior instead"),
        (demo, "show the posterior beside the truth instead"),
    ):
        each.add_argument("--posterior", action="store_true", help=meaning)
        each.add_argument(
            "--no-baseline",
            dest="baseline",
            action="store_false",
            help="leave out ehtim's image, the slowest",
        )
        _add_workers(each)
        _add_settings(each, "settings of --posterior", SampleSettings, _POSTERIOR_ONLY)
    image.add_argument(
        "--restored", action="store_true", help="also write it in Jy per fitted beam"
    )
    image.add_argument(
        "--report", action="store_true", help="also write a PDF of the model over the data"
    )

    fit = command("fit", files=True)
    _add_output(fit, "folder to write")
    fit.add_argument(
        "--start", metavar="FILE", help="Difmap or ehtim model to fit, in place of a search"
    )
    _add_settings(fit, "settings, which the data decide unless given", FitSettings)

    spectrum = command("spectrum")
    spectrum.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a posterior's folder, or a file to sample"
    )
    _add_output(spectrum, "folder to write or resume")
    _add_workers(spectrum)
    _add_settings(spectrum, "settings, which the data decide unless given", SpectrumSettings)

    calibrate = command("calibrate")
    calibrate.add_argument("file", metavar="FILE", help="UVFITS, gzipped or not")
    calibrate.add_argument(
        "--image",
        required=True,
        help="FITS image, CLEAN components, Difmap model, or a posterior's folder",
    )
    _add_output(calibrate, "UVFITS file to write; the gains go beside it")
    _add_settings(calibrate, "settings", CalibrationSettings)

    inspect = command("inspect", files=True)
    inspect.add_argument("--json", action="store_true", help="print JSON")
    inspect.add_argument("--source", metavar="X", help=Settings.meanings()["source"])
    inspect.add_argument("--plot", action="store_true", help="also draw the data, into a PDF")
    inspect.add_argument("-o", "--output", type=Path, help="that PDF (default: inspect.pdf)")
    inspect.add_argument("--overwrite", action="store_true", help="replace it")

    survey = command("survey")
    survey.add_argument("plan", type=Path, metavar="SURVEY.toml")
    survey.add_argument(
        "-o", "--output", type=Path, required=True, help="folder to write or resume"
    )
    _add_workers(survey)
    return parser


def _add_workers(parser: _Parser) -> None:
    parser.add_argument("--workers", help="local processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_output(parser: _Parser, output: str, default: Path | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, default=default, help=output
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def _add_settings(
    parser: _Parser, title: str, defaults: type[Options], only: Sequence[str] = ()
) -> None:
    group = parser.add_argument_group(title)
    for name in only or defaults.meanings():
        value = getattr(defaults, name, None)
        suffix = "" if value is None else f" (default: {value})"
        flags = map(_flag, [name, *(alias for alias, own in ALIASES.items() if own == name)])
        if value is False:
            group.add_argument(
                *flags, action="store_const", const=True, help=defaults.meanings()[name]
            )
        else:
            group.add_argument(*flags, metavar="X", help=defaults.meanings()[name] + suffix)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
