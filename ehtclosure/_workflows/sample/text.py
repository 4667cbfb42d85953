"""A posterior's summary in words, for the terminal and the report."""

from __future__ import annotations

from typing import Any

from ehtclosure._core.units import angle_text
from ehtclosure._results.text import note_lines, result_lines
from ehtclosure._workflows.sample.summary import PosteriorContents, PosteriorSummary


def summary_lines(contents: PosteriorContents) -> list[str]:
    grid, *rest = run_lines(contents.summary)
    return [*note_lines(contents), grid, *result_lines(contents), *rest]


def run_lines(summary: PosteriorSummary) -> list[str]:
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
