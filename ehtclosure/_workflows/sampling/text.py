"""A summary in words, for the terminal and the report."""

from __future__ import annotations

from typing import Any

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
    "flicker": "flicker, as a share of the local brightness",
    "flicker_amplitude": "as a share of the flux, at half the longest baseline",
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
    chosen, checks = summary["chosen"], summary["diagnostics"]
    lines = [f"note: {note}" for note in summary["notes"]]
    lines.append(
        "{npix} pixels over {fov:g} µas; the nominal resolution is {resolution:.3g} µas".format(
            **chosen
        )
    )
    lines += [_quantity(name, summary[name]) for name in list(_UNITS)[:4]]
    lines += [f"ring {_quantity(name, each)}" for name, each in summary.get("ring", {}).items()]
    lines += [_quantity(name, summary[name]) for name in _VARIABLE if name in summary]
    if polarised := summary.get("polarisation"):
        lines += [_quantity(name, polarised[name]) for name in _POLARISED if name in polarised]
    for part in next(iter(chosen["stations"].values())):
        widths = ", ".join(f"{name} {each[part]:.1%}" for name, each in chosen["stations"].items())
        lines.append(f"{'non-closing' if part == 'noise' else 'gain'} {part}: {widths}")
    chi2 = summary["chi2"] | (polarised or {}).get("chi2", {})
    lines.append("χ²/dof: " + ", ".join(f"{k} {value:.2f}" for k, value in chi2.items()))
    if len(summary["modes"]) > 1:
        lines += map(_mode, summary["modes"])
    judged = checks["scalars"].values()
    lines.append(
        f"{'converged' if summary['converged'] else 'not converged'}: {checks['chains']} chains, "
        f"{checks['draws']} draws, {checks['divergent_share']:.1%} divergent; R-hat "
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


def _quantity(name: str, values: dict[str, float]) -> str:
    label = {"flux": "compact flux", **_VARIABLE, **_POLARISED}.get(name, name.replace("_", " "))
    spread = " (95 %: {low:.3g} to {high:.3g})".format(**values)
    fixed = values["low"] == values["high"]
    return f"{label}: {values['median']:.3g}{_UNITS.get(name, '')}{'' if fixed else spread}"
