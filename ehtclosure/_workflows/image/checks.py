"""The checks of quick images: those of any result, and whether the pilot runs agree."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.fourier.nufft import triangle_pulse
from ehtclosure._core.gains.checks import typical_gain_error
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.model.review import Review
from ehtclosure._workflows.options.base import AUTO

_BRIGHT_EDGE = 0.25  # of the peak; one image is rougher than the mean of a posterior
_POOR_FIT = 5.0  # χ²/dof; regularisers alone raise it to 2 or 3
_EXCESS_SCATTER = 1.5  # over --noise, before the scatter can be the cause
_WRONG_IMAGE = 0.15  # a scatter on every station that no real array has


def review_images(
    scene: Scene, images: Mapping[str, Array], chi2: Mapping[str, Mapping[str, float]]
) -> tuple[list[str], list[str]]:
    """Warnings and notes on the images by several methods, judged by the one that fits best."""
    worst = {name: max(each.values()) for name, each in chi2.items()}
    best = min(worst, key=worst.__getitem__)
    model = scene.operator.forward(images[best])
    review = Review(
        scene.observed.with_data(scene.thermal),
        images[best][scene.window],
        scene.grid.step,
        model,
        _BRIGHT_EDGE,
        spills=bool(scene.start and scene.start.spills),
        left_outside=scene.start.left_outside if scene.start and scene.start.cleaned else None,
        pixel_blur=-np.log(triangle_pulse(scene.data.u, scene.data.v, scene.grid.pixel).min()),
    )
    poor_fit, cause = None, ""
    if poor := [name for name in images if worst[name] > _POOR_FIT]:
        poor_fit = f"the image by {', '.join(poor)} fits the data poorly"
        cause = _likeliest_cause(scene, chi2[poor[0]], review, None if best in poor else best)
    gain_error = typical_gain_error(scene.data, model) if scene.settings.gain_amp == AUTO else 0
    warnings, notes = review.findings(poor_fit, cause, gain_error)
    explained = poor or scene.observed.warnings or review.varying
    if not explained and (doubt := review.too_few_data() or _disagreement(scene)):
        warnings.append(doubt)
    return warnings, notes


def _disagreement(scene: Scene) -> str | None:
    if not scene.start or not (vote := scene.start.vote) or vote.decided:
        return None
    return (
        f"the data do not decide the image: only {vote.agreeing} of {vote.count} starts "
        "found this one; ehtclosure sample shows the others"
    )


def _likeliest_cause(
    scene: Scene, chi2: Mapping[str, float], review: Review, better: str | None
) -> str:
    settings, scatter = scene.settings, np.sqrt(2) * review.non_closing.typical
    if scene.grid.step > scene.observed.resolution / 3:
        return "the pixels are too coarse; raise --npix"
    if chi2.get("cphase_cov", np.inf) < 2 and "logamp_marg" in chi2:
        return (
            "the phases fit, so the gain prior is too narrow for the amplitudes, or --flux is wrong"
        )
    if better:
        return f"it found a worse optimum than {better} did"
    if review.non_closing.typical > _WRONG_IMAGE:
        return "no station is to blame, so this is probably the wrong image; try ehtclosure sample"
    if scatter > _EXCESS_SCATTER * max(settings.noise, 0.01):
        return (
            f"errors of {scatter:.1%} do not close anywhere in the array, as with leakage or "
            f"decorrelation, where --noise allows {settings.noise:.0%}"
        )
    if settings.gain_amp != AUTO and {"logamp_marg", "vis_marg"} & set(chi2):
        return "the gain prior may be too narrow, or --flux wrong; if not, raise --maxit"
    return "the fit may have stopped early; raise --maxit or --data-weight"
