"""The options that say how the feeds turn."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ehtclosure._core.data.feeds import KINDS, Mount
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import AUTO, Options, one_of, option
from ehtclosure._workflows.options.data import items

_MOUNT = re.compile(rf"(.+?)\s*=\s*({'|'.join(KINDS.values())})\s*([-+]\s*\d+\.?\d*)?", re.I)


def mounts_in(text: str | None) -> dict[str, Mount]:
    found = {}
    for item in items(text):
        if not (match := _MOUNT.fullmatch(item)):
            raise InputError(
                f"mounts takes entries such as XY=nasmyth-left+45, not {item!r}; the kinds are "
                + ", ".join(KINDS.values())
            )
        found[match[1]] = Mount(match[2].lower(), float((match[3] or "0").replace(" ", "")))
    return found


def _mounts(value: Any, name: str) -> str | None:
    """As text. In Python, a dictionary serves too."""
    pairs = value.items() if isinstance(value, Mapping) else mounts_in(str(value)).items()
    checked = mounts_in(",".join(f"{station}={mount}" for station, mount in pairs))
    return ",".join(f"{station}={mount}" for station, mount in checked.items()) or None


@dataclass(frozen=True)
class FeedOptions(Options):
    mounts: str | None = option(None, "mounts and feed offsets (XY=nasmyth-left+45)", _mounts)
    feed_rotation: str = option(
        AUTO,
        "whether the data have it corrected or uncorrected",
        one_of(AUTO, "corrected", "uncorrected"),
    )
