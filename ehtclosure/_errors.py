"""The one exception and the one warning that users are meant to catch."""

import difflib
import sys
import warnings
from collections.abc import Collection


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """The result stands, but something about the data limits it."""


def warn(message: str) -> None:
    """Warn from the user's own line, however deep in the package the cause lies."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("ehtclosure.", "ehtim.")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


def require_known(name: object, valid: Collection[str], what: str) -> None:
    """Refuse a name that is not in `valid`, and offer the nearest one that is."""
    if isinstance(name, str) and name in valid:
        return
    nearest = difflib.get_close_matches(str(name), valid, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(valid)}"
    raise InputError(f"unknown {what} {name!r}; {hint}")


class Finding(str):
    """The words of a warning or a note, with a `kind` by which code can tell it."""

    kind: str

    @classmethod
    def of(cls, kind: str, text: str) -> "Finding":
        finding = cls(text)
        finding.kind = kind
        return finding


def kind_of(text: str) -> str:
    return text.kind if isinstance(text, Finding) else "other"
