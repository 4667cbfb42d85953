"""The sizes of the stations' errors, as a result reports them."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._results.contents import Row
from ehtclosure._results.products import Products
from ehtclosure._workflows.options.model import ErrorOptions

_NOISY_ARRAY = 0.03  # a typical station's non-closing error; real arrays have about 1 %


def station_products(errors: StationErrors, data: Visibilities, settings: ErrorOptions) -> Products:
    """The widths of each station's `errors`, for the summary and the report."""
    products = Products()
    gains = errors.gains
    values = errors.hyperparameters
    names = (*PARTS, "noise") if gains.estimated else ("noise",)
    stations = {
        data.stations[number]: {key: float(values[key][number]) for key in names}
        for number in np.flatnonzero(data.observing)
    }
    products.chosen = {
        "gain_prior": None if gains.estimated else asdict(settings.given_prior()),
        "gain_timescale": gains.timescale,
        "stations": stations,
        "noise_floor": float(values["noise_floor"]),
    }
    products.details["Widths of each station's errors"] = _table(stations, names)
    # Estimated noise can swallow a misfit, so much of it is a misfit too.
    typical = np.median(values["noise"][data.observing])
    if settings.noise is None and typical > _NOISY_ARRAY:
        products.misfits.append(f"a typical station needs non-closing errors of {typical:.0%}")
    return products


def _table(stations: dict[str, dict[str, float]], names: tuple[str, ...]) -> list[Row]:
    titles = ("non-closing noise" if name == "noise" else f"gain {name}" for name in names)
    rows = [(key, *(f"{widths[name]:.1%}" for name in names)) for key, widths in stations.items()]
    return [("station", *titles), *rows]
