"""The components as tables, and as a model for Difmap."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.components import table
from ehtclosure._core.components.draws import Draws
from ehtclosure._core.components.maps import image_of
from ehtclosure._core.components.shapes import FLUX, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.sky.grid import Grid
from ehtclosure._io.difmap_model import DifmapComponent
from ehtclosure._results.products import Products, reported

_STORED_DRAWS = 500
_FAINTEST_POINT = 1e-3  # of the brightest, among those that stand for another shape


def tabulated(
    draws: Draws, scale: Array, order: list[int], frequency: float, redshift: float
) -> Products:
    """`order` has the numbers of the components, with the core's first.

    `scale` is the factor that all fluxes of each draw share.
    """
    sky = draws.sky
    core = draws.values[order[0]]
    rows = []
    frames = []
    for number, k in enumerate(order, 1):
        component = sky.components[k]
        own = table.quantities(component, draws.values[k], core, frequency, redshift)
        rows.append(table.table_row(component, own))
        rows[-1]["flux_own_std"] = np.std(own["flux"] / scale) * component.free[FLUX]
        frame = pd.DataFrame(own).iloc[:: -(-len(core) // _STORED_DRAWS)]
        frames.append(frame.reset_index(drop=True).rename_axis("draw").reset_index())
        frames[-1].insert(0, "component", number)
    products = reported(
        {"flux": np.sum([each[:, 0] for each in draws.values], axis=0)},
        {"flux": ("total flux", " Jy")},
    )
    products.summary["components"] = len(sky)
    products.values["components"] = table.component_table(rows)
    products.values["draws"] = pd.concat(frames, ignore_index=True)
    ordered = sky.of([sky.components[k] for k in order])
    products.values["difmap"] = list(_for_difmap(ordered, frequency))
    return products


def _for_difmap(sky: ComponentSky, frequency: float) -> Iterator[DifmapComponent]:
    """Difmap lacks most other shapes, so each becomes a grid of points, like CLEAN components."""
    for each in sky:
        if isinstance(each, Gaussian):
            angle = (np.degrees(each.angle) + 90) % 180 - 90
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
