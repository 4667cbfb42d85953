"""Pilot runs: how they are made, and how they are compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import typical_resolution
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Effort, Pilot, run_pilot
from ehtclosure._core.posterior.stations import Hyperparameters, median_of
from ehtclosure._core.sky.base import Sky
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import best_shift, blur, leaves_the_field, overlap
from ehtclosure._core.sky.layout import Layout, MeshImage, pixels_across
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.running.jobs import Runner
from ehtclosure._workflows.running.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Trial:
    """A pilot run, with the model that it ran on."""

    model: Model
    pilot: Pilot

    @property
    def layout(self) -> Layout:
        return self.model.sky.layout

    @property
    def log_evidence(self) -> float:
        return self.pilot.log_evidence

    @cached_property
    def likeliest_flux(self) -> float:
        """The compact flux of its skies, each scaled to leave the likeliest gains.

        A short run wanders slowly along the flux scale, since only the gains' prior holds that.
        """
        if self.model.method.complex:  # the data are weak, and their log amplitudes biased
            return self.pilot.flux
        sky = self.model.sky.seen_by(self.model.data)
        likelihood = self.model.gaussian_likelihood()
        values = map(sky, self.pilot.positions)
        fluxes = [each.scalars.flux * likelihood.best_scale(each.visibilities) for each in values]
        return float(np.mean(fluxes))

    @cached_property
    def image(self) -> MeshImage:
        return MeshImage(self.layout, self.pilot.share)

    @cached_property
    def overview(self) -> tuple[Grid, Array]:
        """A small grid that just holds the source, and the position of its middle."""
        fov = self.image.field_around(middle := self.image.box.mean(axis=1))
        return Grid(fov, pixels_across(fov / self.layout.resolution, 0.1, 32, 192)), middle

    @property
    def spills(self) -> bool:
        """Whether a jet runs into the edge of the mesh."""
        grid = Grid(self.layout.mesh.grid.fov, 100)
        return leaves_the_field(
            self.image.render(grid, np.zeros(2)), self.layout.resolution / grid.step
        )

    def middle_of_field(self, priors: Priors, fov: float | None) -> Array:
        """The position to centre the field on."""
        if not priors.position_is_free:
            return np.zeros(2)
        grid, middle = self.overview
        placed = Placement.of(self.image.render(grid, middle), grid, priors.data)
        return self.image.middle_for(middle - np.divide(placed.middle, self.layout.resolution), fov)

    def shift_onto(self, lead: Trial) -> Array:
        """North and east, in resolutions."""
        grid, middle = lead.overview
        pixels = best_shift(self.blurred(grid, middle), lead.blurred(grid, middle))
        return -pixels * grid.step / lead.layout.resolution

    def blurred(self, grid: Grid, middle: Array) -> Array:
        """To what most baselines resolve, since the specks of a short run mean nothing."""
        fwhm = typical_resolution(self.model.data) / 4 / grid.step
        return blur(self.image.render(grid, middle), fwhm)


def grouped(trials: Sequence[Trial]) -> list[list[Trial]]:
    """Trials that found the same image. Groups, and the trials in each, go from the best down."""
    grid = max((trial.overview[0] for trial in trials), key=lambda each: each.fov)
    groups: list[tuple[Array, list[Trial]]] = []
    for trial in sorted(trials, key=lambda each: -each.log_evidence):
        image = trial.blurred(grid, trial.overview[1])
        alike = (
            group for first, group in groups if overlap(image, first) >= tuned.SAME_PILOT_IMAGE
        )
        if group := next(alike, None):
            group.append(trial)
        else:
            groups.append((image, [trial]))
    return [group for _, group in groups]


def simplest(group: Sequence[Trial]) -> Trial:
    """Further features widen the field, so they must be decidedly better to count."""
    close = _as_good_as_the_first(group)
    return min(close, key=lambda each: (each.model.sky.features, -each.log_evidence))


def _as_good_as_the_first(trials: Sequence[Trial]) -> list[Trial]:
    return [each for each in trials if each.log_evidence >= trials[0].log_evidence - tuned.DECISIVE]


def typical_hyperparameters(trials: Sequence[Trial]) -> Hyperparameters:
    return median_of([trial.pilot.hyperparameters for trial in trials])


@dataclass(frozen=True)
class Search:
    """Makes `count` pilot runs of each sky that it is given."""

    priors: Priors
    count: int
    run: Runner
    progress: Progress = silent

    def for_field(self, radius: float) -> Search:
        return replace(self, priors=self.priors.for_field(radius))

    def blindly(self, sky: Sky, name: str) -> list[Trial]:
        """From random starts."""
        model = self.priors.model(sky, self.priors.blind_method)
        return self.of(model, Effort(*tuned.BLIND), [None] * self.count, name)

    def again(
        self, sky: Sky, starts: Sequence[Array], earlier: Sequence[Trial], name: str
    ) -> list[Trial]:
        """Longer runs that settle the hyperparameters. Only good ones return, the best first."""
        model = self.priors.model(sky, self.priors.method)
        values = typical_hyperparameters(earlier)
        model = replace(model, instrument=model.instrument.restarted(values))
        trials = self.of(model, Effort(*tuned.FITTED), starts, name)
        trials.sort(key=lambda each: -each.log_evidence)
        # The fit is judged first: if only runs that slipped fit, then the pin's template was wrong.
        trials = _as_good_as_the_first(trials)
        return [each for each in trials if not sky.slipped(each.pilot.share)] or trials

    def rivals(self, best: Trial, sky: Sky, starts: Sequence[Array]) -> list[Trial]:
        """Runs from `starts` that end in another image than `best`, and fit about as well."""
        model = self.priors.model(sky, best.model.method)
        found: list[Trial] = []
        # A search of one run at a time makes the next only to confirm a rival.
        for first in range(0, len(starts), self.count):
            some = starts[first : first + self.count]
            for trial in self.of(model, Effort(*tuned.CHALLENGE), some, f"turned-{first + 1}"):
                is_good = trial.log_evidence >= best.log_evidence - tuned.DECISIVE
                if is_good and len(grouped([best, trial])) > 1:
                    found.append(trial)
            if not found:
                break
        return found

    def of(
        self, model: Model, effort: Effort, starts: Sequence[Array | None], name: str
    ) -> list[Trial]:
        self.progress(f"pilot runs, {name}")
        pilots = self.run(f"pilot-{name}", run_pilot, [(model, effort, start) for start in starts])
        return [Trial(model, pilot) for pilot in pilots]


class Runs(NamedTuple):
    """The `blind` and `refined` pilot runs of one mode, and the refined ones of the `best`."""

    blind: list[Trial]
    refined: list[Trial]
    best: list[Trial]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A mode that is worth sampling.

    Attributes
    ----------
    name
        For its checkpoints.
    starts
        For each chain, some positions of the sky's parameters.
    """

    name: str
    model: Model
    starts: list[Array]
