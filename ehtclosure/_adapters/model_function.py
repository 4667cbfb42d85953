"""An ehtim ``Model`` as a function of some of its parameters."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ehtclosure._adapters.sky import sample_model
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError, require_known

_CARTESIAN, _POLAR = ("re", "im"), ("abs", "arg")


class _Place(NamedTuple):
    """Where one free parameter lies in an ehtim ``Model``.

    `entry` and `part` are for a complex coefficient in a list.
    """

    component: int
    key: str
    entry: int | None = None
    part: str = "re"


class ModelFunction:
    """A model's visibilities as a function of its free parameters."""

    def __init__(self, model: Any, names: Sequence[str], pol: str) -> None:
        self._model, self._pol = copy.deepcopy(model), pol
        found = [each for k, values in enumerate(model.params) for each in _places(k, values)]
        keys = [key for key, _ in found]
        self._places = {f"{place.component}.{key}": place for key, place in found}
        self._places |= {key: place for key, place in found if keys.count(key) == 1}
        parts: dict[tuple[Any, ...], list[str]] = {}
        for name in names:
            require_known(name, self._places, "model parameter")
            place = self._places[name]
            (others := parts.setdefault(place[:3], [])).append(place.part)
            if (len(others) > 1 and set(others) not in (set(_CARTESIAN), set(_POLAR))) or len(
                others
            ) > 2:
                raise InputError(f"{name} sets a value that another parameter sets too")

    def __call__(self, u: Array, v: Array, **values: float) -> Array:
        model = copy.copy(self._model)
        model.params = [dict(component) for component in model.params]
        coefficients: dict[tuple[Any, ...], dict[str, float]] = {}
        for name, value in values.items():
            place = self._places[name]
            if place.entry is None:
                model.params[place.component][place.key] = value
            else:
                coefficients.setdefault(place[:3], {})[place.part] = value
        for (component, key, entry), given in coefficients.items():
            listed = model.params[component][key] = np.array(model.params[component][key], complex)
            listed[entry] = _with_parts(listed[entry], given)
        return sample_model(model, u, v, self._pol)


def _places(component: int, values: Mapping[str, Any]) -> Iterator[tuple[str, _Place]]:
    for key, value in values.items():
        if isinstance(value, numbers.Real):
            yield key, _Place(component, key)
        elif key.startswith("beta_list") and value is not None:
            kind = key.removeprefix("beta_list").lstrip("_")
            lowest = {"": 1, "pol": -(len(value) // 2), "cpol": 0}[kind]
            for entry in range(len(value)):
                name = f"beta{kind}{lowest + entry}"
                if kind == "cpol" and entry == 0:  # the mean circular polarisation is real
                    yield name, _Place(component, key, entry)
                else:
                    for part in (*_CARTESIAN, *_POLAR):
                        yield f"{name}_{part}", _Place(component, key, entry, part)


def _with_parts(old: complex, given: Mapping[str, float]) -> complex:
    if given.keys() & _POLAR:
        return given.get("abs", abs(old)) * np.exp(1j * given.get("arg", np.angle(old)))
    return complex(given.get("re", old.real), given.get("im", old.imag))
