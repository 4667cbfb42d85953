"""The usual instrument: gains that drift, and each station's noise that does not close."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import ClassVar

import numpy as np

from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._results.contents import Row
from ehtclosure._results.outputs import CalibratedFile, Output, Table
from ehtclosure._workflows.pilots.runs import Runs, Search, typical_hyperparameters
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import ErrorOptions
from ehtclosure._workflows.sample.parts.base import Part, Products

_NOTABLE_LOSS = 0.02  # below this, the flux moves by less than the error of its scale
_LOWEST_FLOORS = 0.25  # times the usual ones; the time to converge grows as they fall
_NOISY_ARRAY = 0.03  # a typical station's non-closing error; real arrays have about 1 %


class Stations(Part):
    """The gains, the calibrated data, and the sizes of each station's errors."""

    outputs: ClassVar[tuple[Output, ...]] = (
        Table(
            "gains",
            texts=("station", "reference", "status", "band"),
            numbers=("time", "amp", "phase", "amp_err", "phase_err"),
        ),
        CalibratedFile("calibrated"),
    )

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

    def products(self, search: Search, mode: Mode, name: str) -> Products:
        products = self.described(mode.model.instrument, mode.model.data, mode.settings)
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

    def described(
        self, errors: StationErrors, data: Visibilities, settings: ErrorOptions
    ) -> Products:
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
