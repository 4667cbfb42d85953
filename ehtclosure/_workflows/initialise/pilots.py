"""Pilot runs on a wide mesh, before anything is known of the source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import typical_resolution, widest_fringe
from ehtclosure._core.fourier.dirty_map import FARTHEST
from ehtclosure._core.posterior.model import MARGINAL, Model
from ehtclosure._core.posterior.pilot import Effort, Pilot, run_pilot
from ehtclosure._core.sky.components import distant_components
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import best_shift, blur, leaves_the_field, overlap
from ehtclosure._core.sky.layout import Layout, MeshImage, blind_layout, blind_reach, pixels_across
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.initialise.priors import Priors
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.progress import Progress, silent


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
        if not priors.pinned:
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
    """Further peaks of the envelope widen the field, so they must be decidedly better to count."""
    close = (each for each in group if each.log_evidence >= group[0].log_evidence - tuned.DECISIVE)
    return min(close, key=lambda each: (len(each.layout.peaks), -each.log_evidence))


@dataclass(frozen=True)
class Search:
    """Runs `count` pilots on each layout that it tries.

    A quick image keeps the blur of its start and has no error map, so it asks for a `sharp` mesh.
    `peaks` are those of `distant_components`.
    """

    priors: Priors
    count: int
    run: Runner
    progress: Progress = silent
    sharp: bool = False
    peaks: tuple[Sequence[float], ...] = ()

    def of_whole_source(self) -> Search:
        """With the source's distant components, on data whose averaging spares them."""
        priors = self.priors
        data, fov = priors.data, priors.settings.fov
        widest = fov or max(widest_fringe(data), tuned.LEAST_COMPONENT_REACH * data.resolution)
        reach = min(widest / data.resolution, FARTHEST)
        searched = priors
        while True:
            peaks = distant_components(searched.data, reach) if priors.pinned else np.empty((0, 4))
            radius = np.hypot(peaks[:, 1], peaks[:, 2]).max(initial=0) * data.resolution
            finer = searched.for_field(radius)
            if finer.observed.has_rows_of(searched.observed):
                return replace(self.for_field(radius), peaks=tuple(peaks.tolist()))
            # A smeared component comes out too faint and too large, and may have hidden others.
            searched = finer
            reach = max(reach, 1.2 * np.abs(peaks[:, 1:3]).max())

    def for_field(self, radius: float) -> Search:
        return replace(self, priors=self.priors.for_field(radius))

    def blindly(self) -> list[Trial]:
        """With a plain envelope, with any distant components, and with halos."""
        data = self.priors.data
        reach = blind_reach(data, self.priors.settings.fov)
        trials = self.on(blind_layout(data.resolution, reach), "plain")
        if self.peaks:
            trials += self.on(blind_layout(data.resolution, reach, self.peaks), "components")
        components = simplest(sorted(trials, key=lambda each: -each.log_evidence)).layout.peaks
        for number, halo in enumerate(tuned.HALOS, 1):
            if halo[-1] < reach:  # a wider one would not fit the mesh
                trials += self.on(
                    blind_layout(data.resolution, reach, [*components, halo]), f"halo-{number}"
                )
        return trials

    def on(self, layout: Layout, name: str) -> list[Trial]:
        """Closures alone cannot say how large a source is, so amplitudes take part."""
        layout = replace(layout, mesh=layout.mesh.with_straight_lines()) if self.sharp else layout
        method = self.priors.method if self.priors.method.fixes_scale else MARGINAL
        return self.of(
            self.priors.model(layout, method), Effort(*tuned.BLIND), [None] * self.count, name
        )

    def challenging(self, best: Trial) -> list[Trial]:
        """Runs from `best` turned by 180°, which has the same amplitudes.

        Those that fit far worse are left out. So are those that turn back, as they are no news.
        """
        if not self.priors.pinned:
            return []
        assert isinstance(best.model.sky, StaticSky)
        model = self.priors.model(best.layout.turned(), best.model.method)
        size = model.sky.blocks.size
        # Only the flicker's part can differ in length, and that starts from zero.
        starts = [
            np.pad(best.model.sky.turned(each), (0, size))[:size]
            for each in best.pilot.positions[-tuned.CHALLENGERS :]
        ]
        rivals: list[Trial] = []
        # A search of one run at a time makes the next only to confirm a rival.
        for first in range(0, len(starts), self.count):
            some = starts[first : first + self.count]
            for trial in self.of(model, Effort(*tuned.CHALLENGE), some, f"turned-{first + 1}"):
                is_good = trial.log_evidence >= best.log_evidence - tuned.DECISIVE
                if is_good and len(grouped([best, trial])) > 1:
                    rivals.append(trial)
            if not rivals:
                break
        return rivals

    def of(
        self, model: Model, effort: Effort, starts: Sequence[Array | None], name: str
    ) -> list[Trial]:
        self.progress(f"pilot runs, {name}")
        pilots = self.run(f"pilot-{name}", run_pilot, [(model, effort, start) for start in starts])
        return [Trial(model, pilot) for pilot in pilots]
