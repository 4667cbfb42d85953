"""The components that a user starts a fit from."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.components.shapes import FLUX, Component, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.data.sites import between_sites, widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.units import angle_text
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.difmap_model import DifmapComponent, parse_difmap_model
from ehtclosure._io.ehtim_model import is_ehtim_model, parse_ehtim_model
from ehtclosure._workflows.fit.options import MOST_GIVEN

_NEAR_ENOUGH = 1.5  # times the data's flux; a climb covers that by itself
_FAINTEST = 1e-4  # of the most flux; a component that is fainter could not grow in time
_FARTHEST = 1000.0  # fringes of the shortest baseline; no correlator keeps a wider field
_MOST_FIXED = 3.0  # times the most flux; no gains take up more


def start_name(start: Any) -> str | None:
    if isinstance(start, str | os.PathLike):
        return Path(start).name
    return None if start is None else "an ehtim Model"


def read_start(start: Any) -> list[Component]:
    """From a Difmap model, an ehtim ``Model`` or its text file; and none from ``None``."""
    if start is None:
        return []
    if not isinstance(start, str | os.PathLike):
        from ehtclosure._adapters import model_components  # only now is ehtim needed

        return _checked(model_components.components_of(model_components.described(start)))
    path = Path(start).expanduser()
    try:
        return _checked(_from_text(decode(read_bytes(path))))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def fit_for_data(sky: ComponentSky, data: Visibilities) -> ComponentSky:
    """A start with its free fluxes on the scale of the `data`, if those could see each part."""
    _require_visible(sky, data)
    brightest = max(each.flux for each in sky)
    if sky.can_scale:
        shares = [each.flux / brightest if brightest else 1.0 for each in sky]
        unit = sky.of([each.with_values(FLUX, x) for each, x in zip(sky, shares, strict=True)])
        wanted = np.quantile(np.abs(data.vis), 0.9) / np.quantile(np.abs(unit.visibilities), 0.9)
        if not 1 / _NEAR_ENOUGH < brightest / wanted < _NEAR_ENOUGH:
            sky = unit.of([each.with_values(FLUX, wanted * each.flux) for each in unit])
    most = sky.scales.most_flux
    for number, each in enumerate(sky, 1):
        if not each.free[FLUX] and not 0 < each.flux < _MOST_FIXED * most:
            raise InputError(
                f"component {number} of the start has a fixed flux of {each.flux:g} Jy, where the "
                f"data reach {np.abs(data.vis).max():.3g} Jy; put a v after it, or remove it"
            )
    return sky.of(
        [
            each.with_values(FLUX, np.clip(each.flux, _FAINTEST * most, most))
            if each.free[FLUX]
            else each
            for each in sky
        ]
    )


def _require_visible(sky: ComponentSky, data: Visibilities) -> None:
    farthest = _FARTHEST * widest_fringe(data)
    for number, each in enumerate(sky, 1):
        if (distance := float(np.abs(each.place).max())) > farthest:
            raise InputError(
                f"component {number} of the start lies {angle_text(distance)} out, and these "
                f"baselines see only to {angle_text(farthest)}; is its unit right?"
            )
        if not np.abs(each.profile(sky.coverage.k[:, between_sites(data)])).max() > _FAINTEST:
            raise InputError(
                f"component {number} of the start is so large that no baseline sees it; is the "
                "unit of its size right?"
            )


def _from_text(content: str) -> list[Component]:
    if is_ehtim_model(content):
        from ehtclosure._adapters.model_components import components_of

        return components_of(parse_ehtim_model(content))
    return [*map(gaussian_of, parse_difmap_model(content))]


def gaussian_of(given: DifmapComponent) -> Gaussian:
    if given.frees_index:
        raise InputError(
            "a component frees its spectral index, which a fit does not; remove that v"
        )
    if given.spectral_index:
        raise InputError("a component has a spectral index, which a fit does not use; set it to 0")
    place = given.north, given.east
    return Gaussian.of(
        given.flux, place, given.fwhm, given.ratio, np.radians(given.angle), given.free
    )


def _checked(components: list[Component]) -> list[Component]:
    if not components:
        raise InputError("the model has no components")
    if not any(each.free.any() for each in components):
        raise InputError("the model has nothing to fit; put a v after each number that is free")
    if len(components) > MOST_GIVEN:
        raise InputError(f"the model has {len(components)} components; a fit takes {MOST_GIVEN}")
    for number, each in enumerate(components, 1):
        if not np.isfinite(each.values).all():
            raise InputError(f"component {number} has a number that is NaN or infinite")
        if each.flux < 0:
            raise InputError(f"component {number} has a negative flux, {each.flux:g} Jy")
    return components
