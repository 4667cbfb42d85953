"""The usual instrument: gains that drift, and each station's noise that does not close."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.posterior.model import Model
from ehtclosure._results.outputs import OF_STATIONS
from ehtclosure._results.products import Products, Values
from ehtclosure._workflows.model.stations import station_products
from ehtclosure._workflows.pilots.runs import Runs, Search, typical_hyperparameters
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.part import Part

_NOTABLE_LOSS = 0.02  # below this, the flux moves by less than the error of its scale
_LOWEST_FLOORS = 0.25  # times the usual ones; the time to converge grows as they fall


class Stations(Part):
    """The gains, the calibrated data, and the sizes of each station's errors."""

    outputs = OF_STATIONS

    def for_chains(self, model: Model, runs: Runs) -> Model:
        if not model.method.fixes_scale:
            # Under closures the widths only serve to report gains, and only blind runs find them.
            blind = typical_hyperparameters(runs.blind)
            model = model.with_hyperparameters({name: blind[name] for name in PARTS})
        # All modes get the same floors, or their evidence could not be compared.
        if np.median([trial.pilot.too_good for trial in runs.best]) <= 0.5:
            return model
        noise = replace(model.instrument.noise, lowest=_LOWEST_FLOORS)
        return replace(model, instrument=replace(model.instrument, noise=noise))

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        products = station_products(mode.model.instrument, mode.model.data, mode.settings)
        products.values = {"gains": mode.gains, "calibrated": mode.calibrated}
        scale = mode.flux_scale
        products.chosen |= {"gain_loss": scale.mean_loss, "flux_scale_error": scale.error}
        if mode.settings.gain_loss is None and scale.mean_loss > _NOTABLE_LOSS:
            products.notes.append(
                f"the gains vary so much that stations probably lose {scale.mean_loss:.0%} of "
                f"their amplitude; fluxes are raised by {(1 - scale.mean_loss) ** -2 - 1:.0%} to "
                "make up for it (see --gain-loss)"
            )
        return products
