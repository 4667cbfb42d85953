"""Progress and warnings on standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from ehtclosure._errors import DataWarning


class Console:
    """Holds warnings back until work starts, so that a refusal is a single line."""

    def __init__(self) -> None:
        self._held: list[str] = []
        self._seen: set[str] = set()
        self._stage = ""
        self._line: tqdm | None = None

    def warning(self, message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, DataWarning) and str(message) not in self._seen:
            self._seen.add(str(message))
            self._held.append(f"warning: {one_line(message)}")

    def progress(self, text: str) -> None:
        """Rewrites one line on a terminal; a log gets a line for each stage."""
        self.flush()
        stage = text.partition(",")[0]
        if sys.stderr.isatty():
            self._line = tqdm(desc=text, bar_format="{desc}", leave=False)
        elif stage != self._stage:
            print(text, file=sys.stderr, flush=True)
        self._stage = stage

    def show(self, lines: Iterable[str], indent: str = "") -> None:
        """Results go to standard output, after any warnings."""
        self.flush()
        for line in lines:
            print(indent + one_line(line))

    def clear(self) -> None:
        if self._line is not None:
            self._line.close()

    def flush(self) -> None:
        self.clear()
        while self._held:
            print(self._held.pop(0), file=sys.stderr, flush=True)


def quiet_dask() -> None:
    """Dask logs a traceback for each try to reach a lost scheduler; we report that in a line."""
    logging.getLogger("distributed.client").disabled = True


def one_line(message: object) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in str(message)).split())
