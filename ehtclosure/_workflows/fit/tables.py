"""The components as tables, and as a model for Difmap."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, as_axis, thinned
from ehtclosure._core.components import table
from ehtclosure._core.components.core import core_first
from ehtclosure._core.components.draws import Draws
from ehtclosure._core.components.maps import image_of
from ehtclosure._core.components.rivals import Alternative
from ehtclosure._core.components.shapes import FLUX, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.sky.grid import Grid
from ehtclosure._io.difmap_model import DifmapComponent
from ehtclosure._results.products import Products, reported
from ehtclosure._workflows.fit.summary import RivalModel

_STORED_DRAWS = 500
_OF_SHAPE = {"ratio", "angle"}
_FAINTEST_POINT = 1e-3  # of the brightest, among those that stand for another shape


class RivalDraws(NamedTuple):
    """The `draws` of an `Alternative`, and its `counterparts`."""

    draws: Draws
    counterparts: list[int | None]


def tabulated(
    draws: Draws,
    rivals: list[RivalDraws],
    scale: Array,
    order: list[int],
    frequency: float,
    redshift: float,
) -> Products:
    """`order` has the numbers of the components, with the core's first.

    `scale` is the factor that all fluxes share, in each of the `draws` and then of the `rivals`.
    """

    def of(model: Draws, number: int, core: int) -> dict[str, Array]:
        own = model.sky.components[number], model.values[number]
        return table.quantities(*own, model.values[core], frequency, redshift)

    sky = draws.sky
    rows = []
    frames = []
    for number, k in enumerate(order, 1):
        component = sky.components[k]
        own = of(draws, k, order[0])
        parts = [own]
        for other, counterparts in rivals:
            # What a rival lacks, or has in another shape, keeps draws of its own in that place.
            part = {name: np.resize(values, len(other.vectors)) for name, values in own.items()}
            counterpart, core = counterparts[k], counterparts[order[0]]
            if counterpart is not None and core is not None:
                theirs = of(other, counterpart, core)
                part |= {name: theirs[name] for name in own.keys() - _OF_SHAPE}
            parts.append(part)
        spanning = {name: np.concatenate([each[name] for each in parts]) for name in own}
        rows.append(table.table_row(component, own, spanning))
        unscaled = spanning["flux"] / scale
        rows[-1]["flux_own_std"] = np.std(unscaled) * component.free[FLUX]
        frame = pd.DataFrame({name: thinned(x, _STORED_DRAWS) for name, x in spanning.items()})
        frames.append(frame.rename_axis("draw").reset_index())
        frames[-1].insert(0, "component", number)

    products = reported(
        {"flux": np.sum([each[:, 0] for each in draws.values], axis=0)},
        {"flux": ("total flux", " Jy")},
    )
    products.summary["components"] = len(sky)
    products.values["components"] = table.component_table(rows)
    fluxes = np.array([draws.values[k][:, FLUX] for k in order])
    products.values["flux_scatter"] = fluxes.std(axis=1) / np.median(fluxes, axis=1)
    products.values["draws"] = pd.concat(frames, ignore_index=True)
    ordered = sky.of([sky.components[k] for k in order])
    products.values["difmap"] = list(_for_difmap(ordered, frequency))
    return products


def rival_entries(others: list[Alternative], core: int) -> list[RivalModel]:
    """For the summary, with the likeliest first. `core` is its number in the best fit."""
    entries = []
    for other in sorted(others, key=lambda each: -each.log_odds):
        sky = other.fit.sky
        if other.fit.setup.allowed.jet or not all(isinstance(each, Gaussian) for each in sky):
            continue
        ordered = [sky.components[k] for k in core_first(sky, other.counterparts[core])]
        rows = [_as_row(each, ordered[0].place) for each in ordered if isinstance(each, Gaussian)]
        entries.append(RivalModel(log_evidence=other.log_odds, components=rows))
    return entries


def _as_row(gaussian: Gaussian, core: Array) -> dict[str, float]:
    north, east = gaussian.place - core
    shape = gaussian.fwhm, gaussian.ratio, as_axis(np.degrees(gaussian.angle))
    values = map(float, (gaussian.flux, east, north, *shape))
    return dict(zip(table.QUANTITIES, values, strict=False))


def _for_difmap(sky: ComponentSky, frequency: float) -> Iterator[DifmapComponent]:
    """Difmap lacks most other shapes, so each becomes a grid of points, like CLEAN components."""
    for each in sky:
        if isinstance(each, Gaussian):
            angle = float(as_axis(np.degrees(each.angle)))
            north, east = each.place
            shape = each.fwhm, each.ratio, angle
            yield DifmapComponent(each.flux, east, north, *shape, frequency, free=tuple(each.free))
            continue
        step = sky.resolution / 16
        npix = 2 * min(int(4 * each.sigma / step) + 4, 60) + 1
        grid = Grid(max(npix * step, 8 * each.sigma), npix).moved(each.place)
        pixels = image_of(sky.of([each]), grid)
        kept = pixels > _FAINTEST_POINT * pixels.max()
        fluxes = each.flux * pixels[kept] / pixels[kept].sum()
        for flux, (north, east) in zip(fluxes, grid.places[kept], strict=True):
            yield DifmapComponent(flux, east, north, frequency=frequency)
