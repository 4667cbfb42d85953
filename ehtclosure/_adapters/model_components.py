"""The components of an ehtim ``Model`` as ours, to start a fit from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehtclosure._adapters.model_function import ModelFunction
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import Component, Gaussian, OtherShape, Parameter
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError

# Our names for ehtim's parameters that are lengths, which we give in µas.
_LENGTHS = {"d": "diameter", "alpha": "width", "FWHM": "floor_fwhm"}
_ANGLES = {"phi": "orientation", "stretch_PA": "stretch_angle"}
_FRACTIONS = "fr", "fo", "ff"
_LEAST_LENGTH = 1e-3  # of the starting size; ehtim divides by some of them
_MOST_FRACTION = 0.999  # at 1 a crescent has no flux


def components_of(described: Iterable[tuple[str, Mapping[str, Any]]]) -> list[Component]:
    """From each component's type and parameters. All of those that shape Stokes I are free."""
    components = []
    for number, (kind, parameters) in enumerate(described, 1):
        try:
            components.append(_component(kind, parameters))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"component {number} is not a whole {kind!r} of ehtim's: {error}"
            ) from None
    return components


def described(model: Any) -> list[tuple[str, Mapping[str, Any]]]:
    if not isinstance(model, ehtim.model.Model):
        raise InputError(f"start must be a file name or an ehtim Model, not {type(model).__name__}")
    return list(zip(model.models, model.params, strict=True))


def _component(kind: str, parameters: Mapping[str, Any]) -> Component:
    flux = float(parameters["F0"])
    place = np.array([parameters["y0"], parameters["x0"]], float) / MICROARCSECOND
    if kind == "point":
        return Gaussian.of(flux, place, 0.0, free=(True,) * 3 + (False,) * 3)
    if kind == "circ_gauss":
        return Gaussian.of(flux, place, parameters["FWHM"] / MICROARCSECOND)
    if kind == "gauss":
        major = parameters["FWHM_maj"]
        ratio = parameters["FWHM_min"] / major if major else 1.0
        return Gaussian.of(
            flux, place, major / MICROARCSECOND, ratio, parameters["PA"], (True,) * 6
        )
    if not parameters["d"] > 0:
        raise ValueError("its diameter must be above 0")

    keys = [key for key in (*_LENGTHS, *_ANGLES, *_FRACTIONS, "stretch") if key in parameters]
    given = [float(parameters[key]) / _unit(key) for key in keys]
    for order, coefficient in enumerate(np.ravel(parameters.get("beta_list", ())), 1):
        keys += [f"beta{order}_re", f"beta{order}_im"]
        given += [coefficient.real, coefficient.imag]
    model = ehtim.model.Model()
    model.models = [kind]
    model.params = [{**parameters, "F0": 1.0, "x0": 0.0, "y0": 0.0}]
    profile = _Profile(ModelFunction(model, keys, "I"), keys)
    shape = tuple(_parameter(key, parameters["d"] / MICROARCSECOND) for key in keys)
    values = np.clip(given, [each.lowest for each in shape], [each.highest for each in shape])
    if not np.allclose(profile(np.full((2, 1), 1e-3 / shape[0].span), values), 1, atol=1e-3):
        raise ValueError("it has no visibilities")
    every = np.r_[flux, place, values]
    return OtherShape(every, np.ones(len(every), bool), kind, profile, shape)


def _unit(key: str) -> float:
    return MICROARCSECOND if key in _LENGTHS else 1.0


def _parameter(key: str, diameter: float) -> Parameter:
    if key in _LENGTHS:
        return Parameter(_LENGTHS[key], _LEAST_LENGTH * diameter, np.inf, 2 * diameter)
    if key in _ANGLES:
        return Parameter(_ANGLES[key], -np.inf, np.inf, 2 * np.pi, is_angle=True)
    if key in _FRACTIONS:
        return Parameter(key, 0.0, _MOST_FRACTION, 1.0)
    if key == "stretch":
        return Parameter(key, 0.1, 10.0, 2.0)
    return Parameter(key, -1.0, 1.0, 2.0)  # no positive ring has a larger coefficient


@dataclass(frozen=True)
class _Profile:
    """The Fourier transform of one of ehtim's shapes, as a function of its values."""

    function: ModelFunction
    keys: list[str]

    def __call__(self, k: Array, values: Array) -> Array:
        v, u = k / (2 * np.pi * MICROARCSECOND)
        named = {key: value * _unit(key) for key, value in zip(self.keys, values, strict=True)}
        return self.function(u, v, **named)
