"""A summary in words, for the terminal and the report."""

from __future__ import annotations

from typing import Any

Row = tuple[str, ...]

_UNITS = {
    "flux": " Jy",
    "extended_flux": " Jy",
    "smoothness": " µas",
    "contrast": "",
    "diameter": " µas",
    "width": " µas",
    "orientation": "°",
    "flicker_length": " µas",
    "flicker_timescale": " h",
    "flux_timescale": " h",
    "net_angle": "°",
    "beta2_angle": "°",
}
_VARIABLE = {
    "flicker": "flicker over the local brightness",
    "flicker_amplitude": "over the flux, at half the longest baseline",
    "flicker_length": "its length",
    "flicker_timescale": "its time scale",
    "flux_variation": "variation of the total flux",
    "flux_timescale": "its time scale",
}
_POLARISED = {
    "net_fraction": "net fractional polarisation",
    "net_angle": "its angle",
    "mean_fraction": "mean fractional polarisation",
    "beta2_amplitude": "|β₂|",
    "beta2_angle": "angle of β₂",
}


def summary_lines(summary: dict[str, Any]) -> list[str]:
    grid, *rest = run_lines(summary)
    lines = [*(f"note: {note}" for note in summary["notes"]), grid]
    for label, median, interval in _quantities(summary):
        lines.append(f"{label}: {median}" + f" (95 %: {interval})" * bool(interval))
    (_, *parts), *rows = station_rows(summary)
    for k, part in enumerate(parts, 1):
        lines.append(f"{part}: " + ", ".join(f"{row[0]} {row[k]}" for row in rows))
    lines.append("χ²/dof: " + ", ".join(f"{k} {v:.2f}" for k, v in _chi2(summary).items()))
    return lines + rest


def result_rows(summary: dict[str, Any]) -> list[Row]:
    """Each quantity's name, median and 95 % interval; then each χ²."""
    chi2 = [(f"χ²/dof, {name}", f"{value:.2f}", "") for name, value in _chi2(summary).items()]
    return [*_quantities(summary), *chi2]


def station_rows(summary: dict[str, Any]) -> list[Row]:
    """The first holds the titles."""
    stations = summary["chosen"]["stations"]
    parts = list(next(iter(stations.values())))
    titles = (f"{'non-closing' if part == 'noise' else 'gain'} {part}" for part in parts)
    rows = ((name, *(f"{each[part]:.1%}" for part in parts)) for name, each in stations.items())
    return [("station", *titles), *rows]


def run_lines(summary: dict[str, Any]) -> list[str]:
    """The grid, any modes, and the diagnostics."""
    checks = summary["diagnostics"]
    grid = "{npix} pixels over {fov:g} µas; the nominal resolution is {resolution:.3g} µas"
    lines = [grid.format(**summary["chosen"])]
    if len(summary["modes"]) > 1:
        lines += map(_mode, summary["modes"])
    judged = checks["scalars"].values()
    retried = f", {checks['retried_share']:.1%} tried again" if "retried_share" in checks else ""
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


def _chi2(summary: dict[str, Any]) -> dict[str, float]:
    return summary["chi2"] | summary.get("polarisation", {}).get("chi2", {})


def _quantities(summary: dict[str, Any]) -> list[Row]:
    polarised = summary.get("polarisation", {})
    return [
        *(_quantity(name, summary[name]) for name in list(_UNITS)[:4]),
        *(_quantity(name, each, "ring ") for name, each in summary.get("ring", {}).items()),
        *(_quantity(name, summary[name]) for name in _VARIABLE if name in summary),
        *(_quantity(name, polarised[name]) for name in _POLARISED if name in polarised),
    ]


def _quantity(name: str, values: dict[str, float], prefix: str = "") -> Row:
    label = {"flux": "compact flux", **_VARIABLE, **_POLARISED}.get(name, name.replace("_", " "))
    median, low, high = (_rounded(values[key]) for key in ("median", "low", "high"))
    interval = f"{low} to {high}" * (values["low"] != values["high"])
    return prefix + label, median + _UNITS.get(name, ""), interval


def _rounded(value: float) -> str:
    """Three digits, and no exponent for thousands of µas."""
    return f"{float(f'{value:.3g}'):g}"
