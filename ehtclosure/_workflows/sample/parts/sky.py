"""The sky of a posterior: a field on a mesh."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.seen_detail import seen_detail
from ehtclosure._core.sky.detail import Detail
from ehtclosure._results.contents import Images
from ehtclosure._results.outputs import Output, StokesFiles
from ehtclosure._results.products import Labels, Products, Values, reported
from ehtclosure._workflows.pilots.field import FieldSearch, sky_of
from ehtclosure._workflows.pilots.runs import Candidate, Runs, Search
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.part import Part


class FieldSky(FieldSearch, Part):
    """Stokes I as a field on a mesh. `varies` says whether it changes within the track."""

    varies: ClassVar[bool] = False
    outputs: ClassVar[tuple[Output, ...]] = (StokesFiles("I"),)
    labels: ClassVar[Labels] = {
        "flux": ("compact flux", " Jy"),
        "extended_flux": ("extended flux", " Jy"),
        "smoothness": ("smoothness", " µas"),
    }

    def for_chains(self, model: Model, runs: Runs) -> Model:
        if not model.position_is_free:
            return model
        template = np.median([trial.pilot.share for trial in runs.refined], axis=0)
        return replace(model, sky=replace(sky_of(model), template=template))

    def before_chains(
        self, search: Search, candidates: list[Candidate]
    ) -> tuple[Search, list[Candidate]]:
        jobs = [(each.model, np.concatenate(each.starts)) for each in candidates]
        return search, [*map(_with_detail, candidates, search.run("detail", seen_detail, jobs))]

    def fitted_visibilities(self, mode: Mode) -> Array:
        """Those of the mean image, which are steadier than one draw's."""
        data = mode.observed.data
        extended = np.median(mode.scalars["extended_flux"])
        compact = mode.grid.operator(data).forward(mode.moments[0])
        return compact + extended * unresolving(data, mode.grid.fov)

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        products = reported(mode.scalars, self.labels)
        products.values["I"] = Images(*mode.moments, mode.draws)
        return products


def _with_detail(candidate: Candidate, detail: Detail) -> Candidate:
    """Its starts keep their images."""
    model = candidate.model
    sky = model.sky.seen_by(model.data)
    place = model.sky.blocks["detail"].start
    starts = [
        np.array([np.insert(each, place, detail.neutral(sky(each).share)) for each in start])
        for start in candidate.starts
    ]
    detailed = replace(sky_of(model), detail=detail)
    return Candidate(candidate.name, replace(model, sky=detailed), starts)
