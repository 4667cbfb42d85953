"""A summary in words, for the terminal and the report."""

from __future__ import annotations

import math
from typing import Any

from ehtclosure._core.units import angle_text
from ehtclosure._results.contents import Contents, Quantity, Row


def summary_lines(contents: Contents) -> list[str]:
    grid, *rest = run_lines(contents.summary)
    return [*note_lines(contents), grid, *result_lines(contents), *rest]


def note_lines(contents: Contents) -> list[str]:
    return [f"note: {note}" for note in contents.summary["notes"]]


def result_lines(contents: Contents) -> list[str]:
    lines = []
    for label, median, interval in result_rows(contents):
        lines.append(f"{label}: {median}" + f" (95 %: {interval})" * bool(interval))
    for titles, *rows in contents.details.values():
        for column, title in enumerate(titles[1:], 1):
            lines.append(f"{title}: " + ", ".join(f"{row[0]} {row[column]}" for row in rows))
    return lines


def with_error(value: float, std: float) -> str:
    """The error has two digits, or all those before the point."""
    digits = max(1 - math.floor(math.log10(std)), 0)
    return f"{value:.{digits}f} ± {std:.{digits}f}"


def result_rows(contents: Contents) -> list[Row]:
    """Each quantity's name, median and 95 % interval."""
    return [*map(_row, contents.quantities)]


def run_lines(summary: dict[str, Any]) -> list[str]:
    """The grid, any modes, and the diagnostics."""
    checks = summary["diagnostics"]
    chosen = summary["chosen"]
    fov, resolution = angle_text(chosen["fov"]), angle_text(chosen["resolution"])
    lines = [f"{chosen['npix']} pixels over {fov}; the nominal resolution is {resolution}"]
    if len(summary["modes"]) > 1:
        lines += map(_mode, summary["modes"])
    judged = checks["scalars"].values()
    retried = f", {checks['retried_share']:.1%} tried again"
    lines.append(
        f"{'converged' if summary['converged'] else 'not converged'}: {checks['chains']} chains, "
        f"{checks['draws']} draws, {checks['divergent_share']:.1%} divergent{retried}; R-hat "
        f"{max((each['rhat'] for each in judged), default=1):.3f} for the worst scalar and "
        f"{checks['pixel_rhat']:.3f} for the pixels, with "
        f"{min((min(each['bulk'], each['tail']) for each in judged), default=checks['draws']):.0f} "
        f"and {checks['pixel_effective']:.0f} effective draws"
    )
    return lines


def _mode(mode: dict[str, Any]) -> str:
    return (
        "{mean}: probability {probability:.2f} (95 %: {probability_interval[0]:.2f} to "
        "{probability_interval[1]:.2f}), found by {found_by} of {starts} starts"
    ).format(**mode)


def _row(quantity: Quantity) -> Row:
    label, values, unit = quantity
    interval = ""
    if values.get("low") != values.get("high"):
        interval = f"{_rounded(values['low'])} to {_rounded(values['high'])}"
    return label, _rounded(values["median"]) + unit, interval


def _rounded(value: float) -> str:
    """Three digits, and no exponent for thousands of µas."""
    return f"{float(f'{value:.3g}'):g}"
