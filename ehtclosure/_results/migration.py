"""What the results of earlier releases mean today. Their files are never rewritten."""

from __future__ import annotations

from typing import Any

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


def kind_name(summary: dict[str, Any]) -> str:
    """Version 1 of a comparison of images named no kind."""
    return str(summary.get("kind", "comparison"))


def resolution(summary: dict[str, Any]) -> float:
    """The oldest posteriors called it their beam."""
    return float(summary["chosen"].get("resolution") or summary["chosen"]["beam"])


def warning_kinds(summary: dict[str, Any]) -> list[str]:
    """One for each of its warnings."""
    if "warning_kinds" in summary:
        return summary["warning_kinds"]
    return [
        next((kind for words, kind in _WORDS_OF_VERSION_1.items() if words in text), "other")
        for text in summary["warnings"]
    ]
