"""Whether the methods' images agree within their errors, and where on the sky they do not.

A quick image has no errors of its own. They are taken from its scatter when the data get fresh
noise and gains, and the entropy gets a prior image that is changed by as much as its weight allows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import align, blur, sky_coordinates
from ehtclosure._core.sky.simulate import corrupt
from ehtclosure._core.tuning.sampler import BRIGHT
from ehtclosure._workflows.image.methods import METHODS_WITH_PRIOR, Methods
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.schedule import own_minimiser
from ehtclosure._workflows.image.terms import Terms

REFERENCE = "marginal"
_REDRAWS = 8  # they give each error to a quarter, and to less once its neighbours are averaged in
_SIGNIFICANT = 3.0  # sigmas


class Difference(NamedTuple):
    """The most significant one between an image and the reference, at half the resolution.

    Attributes
    ----------
    sigmas, share
        Its size over the two images' errors in quadrature, and over the reference's peak.
    east, north
        Its place in the reference image, in µas.
    """

    sigmas: float
    share: float
    east: float
    north: float


def differences(methods: Methods, images: Mapping[str, Array]) -> dict[str, Difference]:
    """For each image but the reference."""
    scene = methods.scene
    fwhm = scene.regularisers.resolution / 2
    smooth = {name: blur(pixels, fwhm) for name, pixels in images.items()}
    reference = smooth.pop(REFERENCE)
    variance = {
        name: _variance(methods, name, images[name], reference, fwhm)
        for name in ("closure", REFERENCE)
    }
    east, north = sky_coordinates(scene.grid.npix, scene.grid.fov)
    found = {}
    for name, pixels in smooth.items():
        moved = align(pixels, reference)
        # The other methods use the same information as one of those two.
        own = variance[REFERENCE if name in METHODS_WITH_PRIOR else "closure"]
        gap = np.abs(moved - reference)
        is_bright = np.maximum(moved, reference) >= BRIGHT * reference.max()
        sigmas = is_bright * gap / np.sqrt(own + variance[REFERENCE] + np.finfo(float).tiny)
        sizes = sigmas, gap / reference.max(), east, north
        found[name] = Difference(*(float(each.flat[sigmas.argmax()]) for each in sizes))
    return found


def verdict(found: Mapping[str, Difference]) -> str:
    """The `differences` in one sentence."""
    agreeing = [name for name, each in found.items() if each.sigmas < _SIGNIFICANT]
    clauses = [_in_words(name, each) for name, each in found.items() if name not in agreeing]
    if agreeing:
        names = f"{', '.join([REFERENCE, *agreeing[:-1]])} and {agreeing[-1]}"
        clauses.insert(0, f"{names} agree within their errors ({_SIGNIFICANT:g}σ)")
    return f"At half the resolution, {'; '.join(clauses)}."


def _in_words(name: str, difference: Difference) -> str:
    sigmas, share, east, north = difference
    across = f"{abs(east):.0f} µas {'east' if east >= 0 else 'west'}"
    up = f"{abs(north):.0f} µas {'north' if north >= 0 else 'south'}"
    return (
        f"{name} differs from {REFERENCE} by {sigmas:.1f}σ, or {share:.0%} of the peak, "
        f"{across} and {up} of the centre"
    )


def _variance(methods: Methods, method: str, pixels: Array, reference: Array, fwhm: float) -> Array:
    """Of a method's image, once that is blurred to `fwhm` pixels and moved onto the `reference`."""
    scene, prior = methods.scene, methods.instrument.prior
    rng = np.random.default_rng(0)
    draws = []
    for number in range(1, _REDRAWS + 1):
        methods.progress(f"errors of {method}, redraw {number} of {_REDRAWS}")
        terms = Terms(corrupt(scene.data, prior, rng), prior).terms(method)
        shaken = _with_another_prior_image(scene, min(term.dof for term in terms.values()), rng)
        redrawn = own_minimiser(shaken, list(terms.values()))(pixels, scene.data_weight)
        draws.append(align(blur(redrawn, fwhm), reference))
    return blur(np.var(draws, axis=0, ddof=1), fwhm)


def _with_another_prior_image(scene: Scene, dof: int, rng: np.random.Generator) -> Scene:
    """Beside a χ², the entropy acts as if the flux came in quanta, whose number scatters."""
    regularisers = scene.regularisers
    quanta = regularisers.weights["simple"] * dof / (2 * scene.data_weight)
    fwhm = regularisers.resolution / 4  # finer changes would hardly show, and are slow to fit
    expected = quanta * blur(np.exp(regularisers.log_prior), fwhm) / regularisers.flux
    noise = blur(rng.normal(size=expected.shape), fwhm)
    # Where under one quantum is expected, the change is held to about an e-fold.
    log_prior = regularisers.log_prior + noise / np.sqrt(expected + noise.var())
    return replace(scene, regularisers=replace(regularisers, log_prior=log_prior))
