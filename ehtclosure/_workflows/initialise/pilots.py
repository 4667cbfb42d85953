"""Pilot runs on a wide mesh, before anything is known of the source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import widest_fringe
from ehtclosure._core.posterior.model import MARGINAL, Model
from ehtclosure._core.posterior.pilot import Effort, Pilot, competitive, run_pilot
from ehtclosure._core.sky.components import distant_components
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import leaves_the_field
from ehtclosure._core.sky.layout import Layout, MeshImage, blind_layout, blind_reach, pixels_across
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.initialise.priors import Priors
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Trial:
    """The pilot runs on one layout that fit about as well as the best, which comes first."""

    layout: Layout
    pilots: list[Pilot]

    @property
    def log_evidence(self) -> float:
        return self.pilots[0].log_evidence

    @cached_property
    def image(self) -> MeshImage:
        return MeshImage(self.layout, np.mean([pilot.share for pilot in self.pilots], axis=0))

    @property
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


@dataclass(frozen=True)
class Search:
    """Runs `count` pilots on each layout that it tries."""

    priors: Priors
    count: int
    effort: Effort
    run: Runner
    progress: Progress = silent

    def blindly(self) -> list[Trial]:
        """Plain, with any distant components, and with a halo. The one to go on with is first."""
        data, fov = self.priors.data, self.priors.settings.fov
        trials: list[Trial] = []

        def enter(name: str, peaks: Sequence[Sequence[float]]) -> bool:
            """Further peaks widen the field, so they must be decidedly better to come first."""
            trial = self.on(blind_layout(data.resolution, blind_reach(data, fov), peaks), name)
            better = not trials or trial.log_evidence > trials[0].log_evidence + tuned.DECISIVE
            trials.insert(0 if better else len(trials), trial)
            return better

        enter("plain", ())
        reach = fov or max(widest_fringe(data), tuned.LEAST_COMPONENT_REACH * data.resolution)
        if self.priors.pinned and len(peaks := distant_components(data, reach / data.resolution)):
            enter("components", peaks.tolist())
        components = trials[0].layout.peaks
        for number, halo in enumerate(tuned.HALOS, 1):
            if halo[-1] < blind_reach(data, fov):  # a wider one would not fit the mesh
                enter(f"halo-{number}", [*components, halo])
        return trials

    def on(self, layout: Layout, name: str) -> Trial:
        """Closures alone cannot say how large a source is, so amplitudes take part."""
        method = self.priors.method if self.priors.method.fixes_scale else MARGINAL
        return self.of(self.priors.model(layout, method), name)

    def of(self, model: Model, name: str) -> Trial:
        self.progress(f"pilot runs, {name}")
        pilots = self.run(f"pilot-{name}", run_pilot, [(model, self.effort)] * self.count)
        pilots.sort(key=lambda pilot: -pilot.log_evidence)
        return Trial(model.sky.layout, pilots[: competitive(pilots).sum()])
