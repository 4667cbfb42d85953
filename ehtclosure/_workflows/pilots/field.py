"""The usual sky: a positive field about an envelope, on a mesh that follows the source."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.detection import is_weak
from ehtclosure._core.data.sites import likely_total_flux, unresolving
from ehtclosure._core.fourier.dirty_map import FARTHEST
from ehtclosure._core.posterior.methods import Method
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.sky.bold_features import distant_components, usual_reach
from ehtclosure._core.sky.layout import Layout, blind_layout, blind_reach
from ehtclosure._core.sky.model import Scalars, StaticSky
from ehtclosure._core.tuning import search as tuned
from ehtclosure._core.tuning import sky as prior
from ehtclosure._errors import InputError
from ehtclosure._workflows.data.observed import check_field
from ehtclosure._workflows.model.priors import Outline, Priors
from ehtclosure._workflows.pilots.outline import outlined
from ehtclosure._workflows.pilots.runs import Search, Trial, simplest

_RESIZED = 1.4  # a field or a pixel that changes by this factor is worth another round


@dataclass(frozen=True)
class FieldSearch:
    """Finds a mesh and an image on it that suit the data.

    Attributes
    ----------
    sharp
        Whether straight lines join the nodes of the blind mesh. A quick image asks for that, since
        it keeps the blur of its start and has no error map in which the mesh would show.
    refits
        How often an image may move to a new mesh, if not the usual number of times.
    """

    sharp: bool = False
    refits: int | None = None

    def check(self, priors: Priors) -> None:
        settings = priors.settings
        if not settings.fov:
            return
        check_field(settings.fov, settings.npix, priors.data.resolution)
        if settings.extended_flux and not unresolving(priors.data, settings.fov).any():
            raise InputError("extended_flux is given, but no baseline is short enough to see it")

    def sky(self, priors: Priors, peaks: Sequence[Sequence[float]] = ()) -> StaticSky:
        """On a wide mesh, with any further `peaks` in its envelope."""
        reach = blind_reach(priors.data, priors.settings.fov)
        if priors.outline and not priors.settings.fov:
            reach = max(reach, priors.outline.reach)
        layout = blind_layout(priors.data.resolution, reach, peaks)
        if self.sharp:
            layout = replace(layout, mesh=layout.mesh.with_straight_lines())
        return self.sky_on(layout, priors, priors.blind_method)

    def sky_on(
        self, layout: Layout, priors: Priors, method: Method, rough: Array | None = None
    ) -> StaticSky:
        """`rough` is an earlier image on the layout's grid, for a subclass that wants one."""
        settings = priors.settings
        fov = layout.mesh.grid.fov
        total = likely_total_flux(priors.data, fov)
        sees_extended = unresolving(priors.data, fov).any()
        flux = prior.FLUX_BESIDE_EXTENDED if sees_extended else prior.FLUX_ALONE
        if priors.outline:
            width = prior.QUICK_OUTLINE_WIDTH if self.sharp else flux[1]
            total = max(total, priors.outline.flux) if sees_extended else priors.outline.flux
            flux = priors.outline.flux / total, width
        extended_flux = settings.extended_flux if sees_extended else 0.0
        contrast = prior.RING_CONTRAST if layout.ring else prior.CONTRAST
        smoothness = prior.RING_SMOOTHNESS if layout.ring else prior.SMOOTHNESS
        medians, widths = zip(
            _unless_given(settings.flux, flux, total),
            _unless_given(extended_flux, prior.EXTENDED_FLUX, total),
            _unless_given(settings.contrast, contrast, 1.0),
            _unless_given(settings.smoothness, smoothness, priors.data.resolution),
            strict=True,
        )
        total_flux = None if method.fixes_scale else total
        return StaticSky(layout, Scalars(*medians), Scalars(*widths), total_flux=total_flux)

    def first_runs(self, search: Search) -> tuple[Search, list[Trial]]:
        """With a plain envelope, with any distant components, and with halos."""
        search = replace(search, priors=outlined(search.priors, search.progress))
        if outline := search.priors.outline:
            return self._outlined_runs(search, outline)
        peaks, radius = _distant_peaks(search.priors)
        search = search.for_field(radius)
        priors = search.priors
        trials = search.blindly(self.sky(priors), "plain")
        if peaks:
            trials += search.blindly(self.sky(priors, peaks), "components")
        kept = simplest(sorted(trials, key=lambda each: -each.log_evidence)).layout.peaks
        reach = blind_reach(priors.data, priors.settings.fov)
        halos = [each for each in tuned.HALOS if each[-1] < reach]  # wider ones would not fit
        for number, halo in enumerate(halos, 1):
            some = replace(search, count=-(-search.count // len(halos)))
            trials += some.blindly(self.sky(priors, [*kept, halo]), f"halo-{number}")
        return search, trials

    def _outlined_runs(self, search: Search, outline: Outline) -> tuple[Search, list[Trial]]:
        """Strong data may also show that the source is not made of those Gaussians."""
        distances = np.hypot(*outline.gaussians[:, 1:3].T)
        search = search.for_field(distances.max() * search.priors.data.resolution)
        priors = search.priors
        trials = search.blindly(self.sky(priors, outline.peaks), "outline")
        if outline.peaks and not is_weak(priors.data):
            trials += search.blindly(self.sky(priors), "plain")
        return search, trials

    def challengers(self, search: Search, best: Trial) -> list[Trial]:
        """From `best` turned by 180°, which has the same amplitudes."""
        if not search.priors.position_is_free:  # then the phases leave no such doubt
            return []
        sky = self.sky_on(best.layout.turned(), search.priors, best.model.method)
        size = sky.blocks.size
        turned = map(sky_of(best.model).turned, best.pilot.positions[-tuned.CHALLENGERS :])
        # Only parameters beyond the static ones can differ in number, and those start from zero.
        return search.rivals(best, sky, [np.pad(each, (0, size))[:size] for each in turned])

    def radius(self, priors: Priors, trial: Trial) -> float:
        given = priors.settings.fov
        middle = trial.middle_of_field(priors, given)
        return trial.image.radius(given or trial.image.field_around(middle))

    def refined(self, search: Search, trials: list[Trial], name: str) -> list[Trial]:
        """The same image on a mesh that fits it, from as many independent runs as possible."""
        priors = search.priors
        settings = priors.settings
        for number in range(self.refits or tuned.MOST_REFITS):
            lead = simplest(trials)
            alike = (each for each in trials if each.layout.peaks == lead.layout.peaks)
            trials = [lead, *(each for each in alike if each is not lead)]
            middle = lead.middle_of_field(priors, settings.fov)
            layout = lead.image.fitted_layout(middle, settings.fov, settings.npix)
            if number and not _is_resized(layout, lead.layout):
                break
            rough = lead.image.render(layout.mesh.grid, middle)
            sky = self.sky_on(layout, priors, priors.method, rough)
            starts = []
            for trial in itertools.islice(itertools.cycle(trials), search.count):
                shift = trial.shift_onto(lead) * priors.position_is_free
                starts.append(sky.adopt(sky_of(trial.model), trial.pilot.positions[-1], shift))
            if priors.position_is_free:
                sky = replace(sky, template=sky.seen_by(priors.data)(starts[0]).share)
            trials = search.again(sky, starts, trials, f"{name}-{number + 1}")
        return trials


def sky_of(model: Model) -> StaticSky:
    return cast(StaticSky, model.sky)


def _distant_peaks(priors: Priors) -> tuple[list[list[float]], float]:
    """Those of `distant_components`, and how many µas out the farthest lies."""
    if not priors.position_is_free:
        return [], 0.0
    resolution = priors.data.resolution
    fov = priors.settings.fov
    reach = min(fov / resolution, FARTHEST) if fov else usual_reach(priors.data)
    while True:
        peaks = distant_components(priors.data, reach)
        radius = np.hypot(peaks[:, 1], peaks[:, 2]).max(initial=0) * resolution
        finer = priors.for_field(radius)
        if finer.observed.has_rows_of(priors.observed):
            return peaks.tolist(), radius
        # A smeared component comes out too faint and too large, and may have hidden others.
        priors = finer
        reach = max(reach, 1.2 * np.abs(peaks[:, 1:3]).max())


def _is_resized(layout: Layout, earlier: Layout) -> bool:
    new = layout.mesh.grid
    old = earlier.mesh.grid
    return max(new.fov / old.fov, old.fov / new.fov, old.step / new.step) >= _RESIZED


def _unless_given(
    value: float | None, usual: tuple[float, float], unit: float
) -> tuple[float, float]:
    """The median and the width of a log-normal prior. A given value has no width."""
    median, width = usual
    return (median * unit, width) if value is None else (value, 0.0)
