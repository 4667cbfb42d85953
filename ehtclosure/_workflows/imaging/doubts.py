"""Reasons not to trust a quick image, each with its likeliest cause."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import varying_flux
from ehtclosure._core.gains.estimate import MOST_TYPICAL_WIDTH, typical_gain_error
from ehtclosure._core.likelihoods.non_closing import NonClosing
from ehtclosure._core.sky.images import edge_brightness
from ehtclosure._errors import warn
from ehtclosure._workflows.imaging.scene import Scene
from ehtclosure._workflows.settings import AUTO
from ehtclosure._workflows.wording import large_gains, varying_source

_POOR_FIT = 5.0
_EXCESS_SCATTER = 1.5  # over --noise, before the scatter can be the cause
_BRIGHT_EDGE = 0.25  # of the peak


def review(
    scene: Scene, images: Mapping[str, Array], chi2: Mapping[str, Mapping[str, float]]
) -> tuple[str, ...]:
    """Warn of what is doubtful, and return notes on stations whose errors do not close."""
    best = min(images, key=lambda name: max(chi2[name].values()))
    open_errors = NonClosing(scene.thermal, scene.operator.forward(images[best]))
    cut = [name for name, pixels in images.items() if edge_brightness(pixels) > _BRIGHT_EDGE]
    varying = varying_flux(scene.thermal)
    if poor := [name for name in images if max(chi2[name].values()) > _POOR_FIT]:
        cause = _likeliest_cause(scene, chi2[poor[0]], open_errors, bool(cut), bool(varying))
        if best not in poor and not (cut or varying or _only_amplitudes_misfit(chi2[poor[0]])):
            cause = f"it found a worse optimum than {best} did"
        warn(f"the image by {', '.join(poor)} fits the data poorly: {cause}")
    if varying:
        warn(varying_source(*varying))
    if cut:
        warn(f"the image by {', '.join(cut)} is bright at its edge; widen --fov")
    for finding in [] if varying else open_errors.of_baselines():
        warn(finding)
    if scene.settings.gain_amp == AUTO:
        errors = {
            name: typical_gain_error(scene.data, scene.operator.forward(each))
            for name, each in images.items()
        }
        if wild := {name: error for name, error in errors.items() if error > MOST_TYPICAL_WIDTH}:
            warn(large_gains(f"the image by {', '.join(wild)}", max(wild.values())))
    return () if varying else tuple(open_errors.findings())  # then no station is to blame


def _likeliest_cause(
    scene: Scene, chi2: Mapping[str, float], open_errors: NonClosing, cut: bool, varying: bool
) -> str:
    settings = scene.settings
    if varying:
        return "the source varies within the track"
    if cut:
        return "the source does not fit into the field"
    if scene.grid.fov / scene.grid.npix > scene.observed.beam / 3:
        return "the pixels are too coarse; raise --npix"
    if findings := open_errors.findings():
        return findings[0]
    if _only_amplitudes_misfit(chi2):
        return (
            "the phases fit, so the gain prior is too narrow for the amplitudes, or --flux is wrong"
        )
    if open_errors.typical > 0.15:
        return "no station is to blame, so this is probably the wrong image; try ehtclosure sample"
    if (scatter := np.sqrt(2) * open_errors.typical) > _EXCESS_SCATTER * max(settings.noise, 0.01):
        allowed = f"{settings.noise:.0%}"
        return f"all baselines are off by about {scatter:.0%}, where --noise allows {allowed}"
    if settings.gain_amp != AUTO and {"logamp_marg", "vis_marg"} & set(chi2):
        return "the gain prior may be too narrow, or --flux wrong; if not, raise --maxit"
    return "the fit may have stopped early; raise --maxit or --data-weight"


def _only_amplitudes_misfit(chi2: Mapping[str, float]) -> bool:
    return chi2.get("cphase_cov", np.inf) < 2 and "logamp_marg" in chi2
