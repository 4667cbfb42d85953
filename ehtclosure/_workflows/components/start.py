"""The components that a user starts a fit from."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.components.shapes import Component, Gaussian
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.difmap_model import DifmapComponent, parse_difmap_model
from ehtclosure._io.ehtim_model import is_ehtim_model, parse_ehtim_model
from ehtclosure._workflows.options.fit import MOST_GIVEN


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


def _from_text(content: str) -> list[Component]:
    if is_ehtim_model(content):
        from ehtclosure._adapters.model_components import components_of

        return components_of(parse_ehtim_model(content))
    return [*map(_gaussian, parse_difmap_model(content))]


def _gaussian(given: DifmapComponent) -> Gaussian:
    if given.spectral_index:
        raise InputError("a component has a spectral index, which a fit does not use; set it to 0")
    place = given.east, given.north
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
        if each.flux <= 0:
            raise InputError(
                f"component {number} has a flux of {each.flux:g} Jy; it must be above 0"
            )
    return components
