"""The table that observers publish: each component's flux, place, size and temperature."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, as_axis
from ehtclosure._core.components.shapes import (
    ANGLE,
    EAST,
    FLUX,
    NORTH,
    SHAPE,
    SQUARED_RATIO,
    VARIANCE,
    Component,
    Gaussian,
    OtherShape,
)
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

QUANTITIES = "flux", "east", "north", "fwhm", "ratio", "angle", "temperature"
SUFFIXES = "", "_std", "_low", "_high"

_KELVIN = 1.22e12 * 1e18 * 1e6  # for a Gaussian of 1 Jy and 1 µas², at 1 Hz
# A size is measured if its square is this many errors above 0. With the draws cut off at 0, that is
# about where noise alone would put a point in one fit of a hundred.
_RESOLVED = 2.4


def quantities(
    component: Component, values: Array, core: Array, frequency: float, redshift: float
) -> dict[str, Array]:
    """Of each draw of a component's `values`, beside those of the `core`. Angles are in degrees."""
    found = {
        "flux": values[:, FLUX],
        "east": values[:, EAST] - core[:, EAST],
        "north": values[:, NORTH] - core[:, NORTH],
    }
    if isinstance(component, OtherShape):
        for parameter, own in zip(component.shape, values[:, SHAPE].T, strict=True):
            found[parameter.name] = np.degrees(own) if parameter.is_angle else own
        return found
    found["fwhm"] = FWHM_PER_SIGMA * np.sqrt(values[:, VARIANCE])
    found["ratio"] = np.sqrt(values[:, SQUARED_RATIO])
    # An axis repeats every half turn, and its draws are kept in one piece about the best one.
    best = as_axis(np.degrees(component.values[ANGLE]))
    found["angle"] = best + as_axis(np.degrees(values[:, ANGLE]) - best)
    area = found["fwhm"] ** 2 * found["ratio"]
    with np.errstate(divide="ignore"):
        found["temperature"] = _KELVIN * (1 + redshift) * found["flux"] / (frequency**2 * area)
    return found


def table_row(
    component: Component, draws: dict[str, Array], spanning: dict[str, Array]
) -> dict[str, object]:
    """Medians of its own `draws`, and errors from those that span the rival models too.

    The errors are standard deviations, and 95 % intervals that are one-sided for a limit.
    """
    row: dict[str, Any] = {"kind": _kind(component), "resolved": "yes"}
    limits = {}
    if isinstance(component, Gaussian):
        has_size = _is_measured(draws["fwhm"] ** 2)
        has_width = _is_measured((draws["fwhm"] * draws["ratio"]) ** 2)
        row["resolved"] = "yes" if has_size and has_width else "major axis" if has_size else "no"
        limits["fwhm"] = None if has_size else "upper"
        limits["ratio"] = "upper" if component.is_ellipse and not has_width else None
        limits["temperature"] = None if has_size and has_width else "lower"
    for name, values in draws.items():
        columns = (name + suffix for suffix in SUFFIXES)
        row |= dict(zip(columns, _described(values, spanning[name], limits.get(name)), strict=True))
    if 0 < row.get("temperature_std", 0) < np.inf:
        # It goes as one over a size squared, so the rare smallest draws would rule its scatter.
        row["temperature_std"] = row["temperature"] * np.log(spanning["temperature"]).std()
    return row


def component_table(rows: list[dict[str, object]]) -> pd.DataFrame:
    """The columns of a Gaussian always come first, and those of any other shape after them."""
    table = pd.DataFrame(rows)
    usual = ["kind", "resolved", *(name + suffix for name in QUANTITIES for suffix in SUFFIXES)]
    table = table.reindex(columns=list(dict.fromkeys([*usual, *table])))
    table.insert(0, "component", np.arange(1, len(table) + 1))
    return table


def _described(own: Array, values: Array, limit: str | None) -> list[Any]:
    if not np.isfinite(values).all():  # the temperature of a point, whose size is held at 0
        return [np.nan] * 4
    if np.ptp(values) == 0:
        return [values[0], 0.0, values[0], values[0]]
    median = np.median(own)
    if limit == "upper":
        return [median, values.std(), 0.0, np.quantile(values, 0.95)]
    if limit == "lower":  # its tail is so long that it has no standard deviation
        return [median, np.inf, np.quantile(values, 0.05), np.inf]
    return [median, values.std(), *np.quantile(values, [0.025, 0.975])]


def _is_measured(squares: Array) -> bool:
    return bool(np.median(squares) > _RESOLVED * squares.std())


def _kind(component: Component) -> str:
    if isinstance(component, OtherShape):
        return component.kind
    is_point = component.sigma == 0 and not component.free[VARIANCE]
    is_round = component.values[SQUARED_RATIO] == 1 and not component.free[SQUARED_RATIO]
    return "point" if is_point else "circular" if is_round else "elliptical"
