"""The field, the start and the compact flux of a quick image, from a few short pilot runs.

The runs depend on the data and the phase prior alone, unless the field is wider than they reach. So
the settings that they fill in, given back, make the same image, and a survey's runs share them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import digest
from ehtclosure._core.sky.grid import MOST_PIXELS, Grid
from ehtclosure._core.sky.layout import blind_reach, pixels_across
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.executors import in_this_thread
from ehtclosure._workflows.initialise.pilots import Search, Trial, grouped, simplest
from ehtclosure._workflows.initialise.priors import Priors
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.options.image import Settings
from ehtclosure._workflows.options.sample import SampleSettings

# Across the source. Pixels may be coarser than the mesh's finest spacing by this factor.
_PIXELS, _COARSENING = (64, 192), 1.5

_last: dict[tuple[str, str], dict[float | None, Vote]] = {}


@dataclass(frozen=True, eq=False)
class Vote:
    """Of `count` runs, so many found the `best` image, and so many another that is not hopeless.

    Those that found it and fit about `as_good` are averaged, since one run is speckled.
    """

    best: Trial
    as_good: list[Trial]
    count: int
    agreeing: int
    dissenting: int

    @property
    def decided(self) -> bool:
        return self.agreeing > max(self.dissenting, 1)


@dataclass(frozen=True, eq=False)
class Start:
    """`window` is the part of the grid that holds the source, and so is worth fitting.

    `spills` says that a jet ran into the edge of the pilot runs.
    """

    grid: Grid
    pixels: Array
    window: tuple[slice, slice]
    vote: Vote
    spills: bool


def start_from_data(observed: Observed, settings: Settings) -> Start:
    def look(searched: float | None, fov: float | None) -> tuple[Vote, Array]:
        priors = Priors(observed, SampleSettings(gain_phase=settings.gain_phase, fov=searched))
        vote = _remembered(priors)
        if settings.position == "free" and priors.pinned:
            return vote, vote.best.image.box.mean(axis=1)
        return vote, vote.best.middle_of_field(priors, fov)

    (vote, middle), resolution = look(None, None), observed.resolution
    own = vote.best.image.field_around(middle)
    fov = settings.fov or own
    if given := fov != own:
        beyond = fov > 2 * resolution * blind_reach(observed.data, None)
        vote, middle = look(fov if beyond else None, fov)
    image, width = vote.best.image, fov / resolution
    fitted = width if given else np.ptp(image.box, axis=1).max()
    pixel = fitted / pixels_across(fitted, _COARSENING * image.pixel, *_PIXELS)
    grid = Grid(fov, settings.npix or pixels_across(width, pixel, 0, MOST_PIXELS))
    edges = (middle - image.box.mean(axis=1))[:, None] * (not given) + [-fitted / 2, fitted / 2]
    down, across = (slice(max(round(a), 0), round(b)) for a, b in grid.npix * (0.5 + edges / width))
    shifts = (
        each.shift_onto(vote.best) * (not vote.best.model.gains.fixes_position)
        for each in vote.as_good
    )
    renders = (t.image.render(grid, middle - s) for t, s in zip(vote.as_good, shifts, strict=True))
    pixels = vote.best.pilot.flux * sum(renders, np.zeros(1)) / len(vote.as_good)
    return Start(grid, pixels, (down, across), vote, not given and vote.best.spills)


def _remembered(priors: Priors) -> Vote:
    if (key := (digest(priors.observed.bands), priors.settings.gain_phase)) not in _last:
        _last.clear()
    known = _last.setdefault(key, {})
    if (fov := priors.settings.fov) not in known:
        search = Search(priors, 1, Runner(in_this_thread, 0), sharp=True)
        trials = search.blindly()
        while not (vote := _vote(trials)).decided and vote.count < tuned.MOST_QUICK_PILOTS:
            trials += search.on(vote.best.layout, f"again-{len(trials)}")
        known[fov] = vote
    return known[fov]


def _vote(trials: list[Trial]) -> Vote:
    best, *others = grouped(trials)
    hopeless = best[0].log_evidence - 2 * tuned.DECISIVE
    dissenting = sum(trial.log_evidence > hopeless for group in others for trial in group)
    as_good = [each for each in best if each.log_evidence >= best[0].log_evidence - tuned.DECISIVE]
    return Vote(simplest(best), as_good, len(trials), len(best), dissenting)
