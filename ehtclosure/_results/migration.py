"""What the results of earlier releases mean today. Their files are never rewritten."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from ehtclosure._core.sky.placement import Placement

# What later settings mean in a record of an earlier release, which lacks them.
THIRD_RELEASE: dict[str, Any] = {"faint": "ignore"}
SECOND_RELEASE = THIRD_RELEASE | {"position": "free"}
_ROWS_OF_FIRST = {"wild_rows": "keep", "unstable_phases": "ignore", "weights": "file"}
_NOT_IN_FIRST = "drop_stations", "drop_baselines", "drop_times", "drop_uv", "source", "scattering"
FIRST_RELEASE = (
    SECOND_RELEASE | dict.fromkeys(_NOT_IN_FIRST) | _ROWS_OF_FIRST | {"start": "gaussian"}
)

# A survey's folder keeps its version, and goes on with the defaults that its runs were made with.
_FOURTH = {"method": "closure", "weights": "file"}
_SCANS = _FOURTH | {"average": "scan"}
SURVEY_DEFAULTS: dict[int, dict[str, Any]] = {
    1: FIRST_RELEASE | _SCANS,
    2: SECOND_RELEASE | _SCANS,
    3: THIRD_RELEASE | _SCANS,
    4: _FOURTH,
    5: {},
}

# Version 1 of a summary gave its warnings no kind, but their words can no longer change.
_WORDS_OF_VERSION_1 = {
    "have not converged": "convergence",
    "chains to judge": "convergence",
    "different images, with probabilities": "modes",
}


def image_settings(given: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """The settings that these lack, if they are a record of an earlier release; or else none.

    Users pass a record's settings without its version. So a record is told by its having all that
    the first release had of today's `names`.
    """
    if not given.keys() >= {*names} - {"method", "gain_prior", *FIRST_RELEASE}:
        return {}
    meant = SECOND_RELEASE if given.keys() & FIRST_RELEASE.keys() else FIRST_RELEASE
    return {name: value for name, value in meant.items() if name not in given}


def placement(record: Mapping[str, Any]) -> Placement | None:
    """Records of version 1 name no axes, and have north first."""
    entry = record.get("position")
    if entry and "axes" not in entry:
        entry = entry | {"middle": entry["middle"][::-1]}
    return Placement.of_entry(entry)


def is_from_pilots(record: Mapping[str, Any], setting: str) -> bool:
    """Whether a run in a survey of version 1 to 3 took this from its pilot runs, as a note says."""
    return any(note.startswith("took the start") and setting in note for note in record["notes"])


def kind_name(summary: Mapping[str, Any]) -> str:
    """Version 1 of a comparison of images named no kind."""
    return str(summary.get("kind", "comparison"))


def resolution(summary: Mapping[str, Any]) -> float:
    """The oldest posteriors called it their beam."""
    return float(summary["chosen"].get("resolution") or summary["chosen"]["beam"])


def warning_kinds(summary: Mapping[str, Any]) -> list[str]:
    """One for each of its warnings."""
    if "warning_kinds" in summary:
        return summary["warning_kinds"]
    return [
        next((kind for words, kind in _WORDS_OF_VERSION_1.items() if words in text), "other")
        for text in summary["warnings"]
    ]
