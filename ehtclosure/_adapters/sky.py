"""Model visibilities of an ehtim ``Image``, ``Movie`` or ``Model``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.sky.placement import Placement, labelled_shift, warn_of_frequency
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError


def operator_for(
    image: Any, u: Array, v: Array, kind: Callable[..., FourierOperator] = FourierOperator
) -> FourierOperator:
    """The transform of images on the grid of `image`, with its pulse and position angle."""
    if image.pa:
        cosine, sine = np.cos(image.pa), np.sin(image.pa)
        u, v = cosine * u - sine * v, sine * u + cosine * v
    pulse = None
    if image.pulse is not ehtim.observing.pulses.trianglePulse2D:
        # ehtim's pulses take one point at a time.
        points = zip(2 * np.pi * u, 2 * np.pi * v, strict=True)
        pulse = np.array([image.pulse(x, y, image.psize, dom="F") for x, y in points])
    return kind(u, v, (image.ydim, image.xdim), image.psize, pulse)


def model_visibilities(sky: Any, data: Visibilities, pol: str = "I", mask: Any = ()) -> Array:
    if isinstance(sky, ehtim.model.Model):
        return sample_model(sky, data.u, data.v, pol)
    if isinstance(sky, ehtim.image.Image):
        return _sample_image(sky, data.u, data.v, pol, mask)
    if not isinstance(sky, ehtim.movie.Movie):
        raise InputError(f"expected an ehtim Image, Movie or Model, not {type(sky).__name__}")
    model = np.empty(len(data), dtype=complex)
    for time in np.unique(data.time):
        rows = data.time == time
        model[rows] = _sample_image(sky.get_image(time), data.u[rows], data.v[rows], pol, mask)
    return model


def as_observed(sky: Any, obs: Any, data: Visibilities, pol: str) -> Array:
    """Model visibilities at the frequency and about the phase centre of `obs`."""
    is_image = isinstance(sky, ehtim.image.Image)
    if is_image and len(sky.specvec):
        sky = sky.get_image_mf(obs.rf)
    model = model_visibilities(sky, data, pol)
    if is_image:
        warn_of_frequency(sky.rf, obs.rf)
    # A Model's position is seldom set, so its being far off is no news.
    field = max(sky.fovx(), sky.fovy()) if is_image else None
    places = (sky.ra, sky.dec), (obs.ra, obs.dec)
    return model * phase_ramp(data, labelled_shift(data, model, *places, field, quiet=not is_image))


def polarised_transforms(image: Any) -> list[Callable[[Array, Array, Array], Array]]:
    """Those of Stokes I, and of Q and U if it has them, as functions of u, v and the frequency."""
    if not isinstance(image, ehtim.image.Image):
        raise InputError(f"expected an ehtim Image or a file name, not {type(image).__name__}")
    image = image.switch_polrep("stokes")

    def transform(pol: str, u: Array, v: Array, frequency: Array) -> Array:
        return _sample_image(image, u, v, pol, ())

    return [
        partial(transform, pol) for pol in ("IQU" if len(image.qvec) and len(image.uvec) else "I")
    ]


def sample_model(model: Any, u: Array, v: Array, pol: str = "I") -> Array:
    # Component by component, because Model.sample_uv fails on numpy 2.4.
    total = np.zeros(len(u), dtype=complex)
    for kind, parameters in zip(model.models, model.params, strict=True):
        total += ehtim.model.sample_1model_uv(u, v, kind, parameters, pol=pol)
    return total


def image_of(
    pixels: Array,
    pixel: float,
    target: Target,
    placement: Placement | None = None,
    linear: Sequence[Array] = (),
) -> Any:
    """`linear` holds Stokes Q and U, or nothing."""
    label = (placement or Placement()).label((target.ra, target.dec), pixel / MICROARCSECOND)
    image = ehtim.image.Image(
        np.array(pixels),
        pixel,
        *label,
        rf=target.frequency,
        source=target.source,
        mjd=target.mjd,
    )
    if linear:
        image.add_qu(*(np.array(each, float) for each in linear))
    return image


def model_correlations(sky: Any, data: Visibilities) -> Array:
    """The four products of each row. A Stokes parameter that an image lacks is zero."""
    is_image = isinstance(sky, ehtim.image.Image)
    sky = sky.switch_polrep("stokes") if is_image else sky
    i, q, u, v = (
        model_visibilities(sky, data, pol)
        if not is_image or len(sky.get_polvec(pol))
        else 0 * data.u
        for pol in "IQUV"
    )
    return np.moveaxis(np.array([[i + v, q + 1j * u], [q - 1j * u, i - v]]), -1, 0)


def _sample_image(image: Any, u: Array, v: Array, pol: str, mask: Any) -> Array:
    pixels = image.get_polvec(pol)
    if not len(pixels) and pol in ("I", "RR", "LL") and image.pol_prim in ("I", "RR", "LL"):
        pixels = image.imvec  # with one plane only, the source has no circular polarisation
    if not len(pixels):
        raise InputError(f"the image has no {pol} plane")
    if not np.isfinite(pixels).all():
        raise InputError("the image contains NaN or infinite pixels")
    if mask is not None and len(mask):
        pixels = np.where(mask, pixels, 0.0)
    return operator_for(image, u, v).forward(pixels)
