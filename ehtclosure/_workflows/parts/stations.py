"""The usual instrument: gains that drift, and each station's noise that does not close."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import cast

import numpy as np

from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.parts import Instrument
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.tuning.instrument import START
from ehtclosure._workflows.imaging.terms import term_names
from ehtclosure._workflows.initialise.pilots import Runs, Search, typical_hyperparameters
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.sample import ErrorOptions, SampleSettings
from ehtclosure._workflows.parts.base import InstrumentPart, Products
from ehtclosure._workflows.sampling.contents import Row
from ehtclosure._workflows.sampling.mode import Mode

_DRIFT_HOURS = 2.0  # gains follow elevation and weather, which change over hours
_NOISE_FLOOR = 0.005  # of the largest amplitude between sites; no mesh or static image is better
_LOWEST_FLOORS = 0.25  # times the usual ones; the time to converge grows as they fall
_NOISY_ARRAY = 0.03  # a typical station's non-closing error; real arrays have about 1 %


class Stations(InstrumentPart):
    def instrument(self, data: Visibilities, settings: SampleSettings) -> Instrument:
        given = settings.given_prior()
        is_estimated = settings.gain_amp == AUTO
        gains = GainModel.of(given, data)
        for name in term_names(settings.method, given):  # refuses data that gains absorb whole
            build_term(name, data, replace(given, amp=0.1) if is_estimated else given)

        *widths, fraction = np.outer(START, np.ones(len(data.stations)))
        if is_estimated:
            timescale = given.amp_timescale if settings.gain_timescale else _DRIFT_HOURS
            gains = GainModel(
                np.array(widths), gains.phase, timescale, shared=True, estimated=PARTS
            )
        if settings.noise is not None:
            noise = StationNoise(np.full_like(fraction, settings.noise / np.sqrt(2)))
        else:
            largest = float(np.quantile(np.abs(data.vis[between_sites(data)]), 0.98))
            noise = StationNoise(fraction, _NOISE_FLOOR * largest, estimated=True)
        return StationErrors(gains, noise)

    def for_chains(self, model: Model, runs: Runs) -> Model:
        if not model.method.fixes_scale:
            # Under closures the widths only serve to report gains, and only blind runs find them.
            blind = typical_hyperparameters(runs.blind)
            model = model.with_hyperparameters({name: blind[name] for name in PARTS})
        # All modes get the same floors, or their evidence could not be compared.
        if np.median([trial.pilot.too_good for trial in runs.best]) <= 0.5:
            return model
        errors = cast(StationErrors, model.instrument)
        noise = replace(errors.noise, lowest=_LOWEST_FLOORS)
        return replace(model, instrument=replace(errors, noise=noise))

    def products(self, search: Search, mode: Mode, name: str) -> Products:
        errors = cast(StationErrors, mode.model.instrument)
        own = self.described(errors, mode.model.data, mode.settings)
        common = super().products(search, mode, name)
        return replace(
            common, chosen=own.chosen | common.chosen, details=own.details, misfits=own.misfits
        )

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
