"""The field, the start and the compact flux of a quick image, from a first look at the data.

That look is a few short pilot runs, and then a search of their residual map for faint emission. It
depends on the data and on few settings. So the settings that it fills in, given back, make the same
image, and the runs of a survey share it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.detection import is_weak
from ehtclosure._core.sky.clean import Cleaned
from ehtclosure._core.sky.grid import MOST_PIXELS, Grid
from ehtclosure._core.sky.images import regrid
from ehtclosure._core.sky.layout import blind_reach, pixels_across
from ehtclosure._core.sky.spots import Spots
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.model.faint import gain_prior_of, search_faint
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.options.model import ModelOptions
from ehtclosure._workflows.pilots.field import FieldSearch
from ehtclosure._workflows.pilots.outline import outlined
from ehtclosure._workflows.pilots.runs import Search, Trial, grouped, simplest
from ehtclosure._workflows.running.executors import in_this_thread
from ehtclosure._workflows.running.jobs import Runner
from ehtclosure._workflows.running.progress import silent

_SKY = FieldSearch(sharp=True, refits=1)
_OUTLINE_MARGIN = 4.0  # resolutions about the Gaussians, in which the beam shows
_OUTLINE_PIXEL = 0.2  # resolutions; weak data resolve nothing finer
_FEWEST_PIXELS = 64  # across the source
_MOST_PIXELS = 192
_COARSENING = 1.5  # pixels may be so much coarser than the mesh's finest spacing


@dataclass(frozen=True, eq=False)
class Vote:
    """How far the pilot runs agree: so many found the `best` image, and so many a fair rival.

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
class FirstImage:
    """The start of a quick image, which already fits the data.

    Attributes
    ----------
    observed
        The data, averaged for this field.
    vote
        That of the pilot runs. Weak data get none, since a short run would follow their noise.
    window
        The part of the grid that holds the bright source, and so is worth fitting.
    spills
        Whether a jet ran into the edge of the pilot runs, and was not followed further.
    cleaned
        What the search for faint emission found, if `pixels` are its image.
    left_outside
        The Jy that this search found outside the field.
    is_outlined
        Whether a fit of Gaussians gave its flux. Its haze is then sky, and not only its prior's.
    """

    observed: Observed
    grid: Grid
    pixels: Array
    window: tuple[slice, slice]
    vote: Vote | None
    spills: bool
    cleaned: Cleaned | None = None
    left_outside: float = 0.0
    is_outlined: bool = False


@dataclass(frozen=True, eq=False)
class FirstLook:
    """The pilot runs, and the start on the field that the data ask for."""

    priors: Priors
    own: FirstImage

    @classmethod
    def at(cls, observed: Observed, settings: Settings) -> FirstLook:
        free = replace(settings, fov=None, npix=None)
        with threadpool_limits(1):
            if is_weak(observed.data):
                priors = outlined(_priors(observed, settings, None), silent)
                if priors.outline:
                    return cls(priors, _from_outline(priors, free))
            priors, vote = _pilot_runs(observed, settings, None)
            start = _deepened(_from_pilots(priors, vote, free), free, may_grow=True)
        return cls(priors, start)

    @staticmethod
    def depends_on(settings: Settings) -> tuple[object, ...]:
        """Runs that agree in these may share a look."""
        names = *DataOptions.meanings(), "gain_phase", "position", "faint"
        return tuple(getattr(settings, name) for name in names)

    def start(self, settings: Settings) -> FirstImage:
        """On the field and pixels that the `settings` ask for."""
        own = self.own.grid
        if settings.fov in (None, own.fov) and settings.npix in (None, own.npix):
            return self.own
        priors = self.priors
        if not (vote := self.own.vote):
            return _from_outline(priors, settings)
        follows_source = settings.fov in (None, own.fov)
        searched = 2 * priors.data.resolution * blind_reach(priors.data, None)
        with threadpool_limits(1):
            if follows_source and self.own.cleaned:
                return _on_other_pixels(self.own, settings.npix or own.npix)
            if (
                not follows_source
                and settings.fov
                and settings.fov > searched
                and settings.faint == "ignore"
            ):
                priors, vote = _pilot_runs(priors.observed, settings, settings.fov)
            return _deepened(_from_pilots(priors, vote, settings), settings, may_grow=False)


def _priors(observed: Observed, settings: Settings, fov: float | None) -> Priors:
    shared = {name: getattr(settings, name) for name in (*DataOptions.meanings(), "gain_phase")}
    priors = Priors(observed, ModelOptions(**shared, fov=fov))
    _SKY.check(priors)
    return priors


def _pilot_runs(observed: Observed, settings: Settings, fov: float | None) -> tuple[Priors, Vote]:
    sky = _SKY
    priors = _priors(observed, settings, fov)
    search, trials = sky.first_runs(Search(priors, 1, Runner(in_this_thread, 0)))
    while not (vote := _vote(trials)).decided and vote.count < tuned.MOST_QUICK_PILOTS:
        trials += search.blindly(vote.best.model.sky, f"again-{len(trials)}")
    vote = _vote(trials + sky.challengers(search, vote.best))
    if len(vote.best.layout.peaks) > 1:  # the blind mesh has too few nodes to keep so many sharp
        sharper = sky.refined(search, [vote.best], "sharper")
        vote = replace(vote, best=sharper[0], as_good=sharper)
    return search.priors, vote


def _vote(trials: list[Trial]) -> Vote:
    best, *others = grouped(trials)
    hopeless = best[0].log_evidence - 2 * tuned.DECISIVE
    dissenting = sum(trial.log_evidence > hopeless for group in others for trial in group)
    as_good = [each for each in best if each.log_evidence >= best[0].log_evidence - tuned.DECISIVE]
    return Vote(simplest(best), as_good, len(trials), len(best), dissenting)


def _from_pilots(priors: Priors, vote: Vote, settings: Settings) -> FirstImage:
    """The mean of the good runs, on a field that holds the best."""
    image = vote.best.image

    def middle_for(fov: float | None) -> Array:
        if settings.position == "free" and priors.position_is_free:
            return image.box.mean(axis=1)
        return vote.best.middle_of_field(priors, fov)

    middle = middle_for(None)
    fov = image.field_around(middle)
    if given := settings.fov not in (None, fov):
        assert settings.fov
        fov = settings.fov
        middle = middle_for(fov)
    width = fov / priors.data.resolution
    fitted = width if given else np.ptp(image.box, axis=1).max()
    pixel = fitted / pixels_across(fitted, _COARSENING * image.pixel, _FEWEST_PIXELS, _MOST_PIXELS)
    grid = Grid(fov, settings.npix or pixels_across(width, pixel, 0, MOST_PIXELS))
    edges = (middle - image.box.mean(axis=1))[:, None] * (not given) + [-fitted / 2, fitted / 2]
    down, across = (slice(max(round(a), 0), round(b)) for a, b in grid.npix * (0.5 + edges / width))
    movable = not vote.best.model.gains.fixes_position
    renders = [
        each.image.render(grid, middle - each.shift_onto(vote.best) * movable)
        for each in vote.as_good
    ]
    outline = priors.outline
    flux = outline.flux if outline else np.mean([each.likeliest_flux for each in vote.as_good])
    pixels = flux * np.mean(renders, axis=0)
    observed = priors.observed.for_field(image.radius(fov), settings)
    spills = not given and vote.best.spills and not outline
    return FirstImage(
        observed, grid, pixels, (down, across), vote, spills, is_outlined=bool(outline)
    )


def _from_outline(priors: Priors, settings: Settings) -> FirstImage:
    """The Gaussians themselves, with the brightest in the middle unless the phases place it."""
    assert priors.outline
    resolution = priors.data.resolution
    width = 2 * (priors.outline.reach + _OUTLINE_MARGIN)
    fov = settings.fov or float(f"{width * resolution:.2g}")
    npix = pixels_across(fov / resolution, _OUTLINE_PIXEL, _FEWEST_PIXELS, _MOST_PIXELS)
    grid = Grid(fov, settings.npix or npix)
    flux, lengths = np.hsplit(priors.outline.gaussians, [1])
    lengths = resolution * lengths
    pixels = Spots(grid, flux[:, 0], lengths[:, :2], np.maximum(lengths[:, 2], grid.step)).render(0)
    whole = slice(0, grid.npix)
    observed = priors.observed.for_field(fov / 2, settings)
    return FirstImage(observed, grid, pixels, (whole, whole), None, False, is_outlined=True)


def _deepened(start: FirstImage, settings: Settings, may_grow: bool) -> FirstImage:
    """With any faint emission that the residual map shows, on a field that has grown to hold it."""
    if settings.faint == "ignore" or not start.vote:
        return start
    grid = start.grid
    best = start.vote.best
    phase = settings.given_prior().phase
    faint = search_faint(
        start.observed,
        settings,
        gain_prior_of(best.pilot.hyperparameters, best.model.data.stations, phase),
        Cleaned.starting(start.pixels, grid, start.observed.resolution, start.is_outlined),
        lambda cleaned, data: cleaned.adds_to(data, settings.noise),
    )
    if not faint.is_worthwhile:
        return start
    finer, fit, margin, _ = faint
    cleaned = fit.result
    if start.is_outlined:  # a few short baselines set the search's scale, with their own gains
        apart = cleaned.apart(finer.resolution).flux.sum()
        cleaned = cleaned.scaled((start.pixels.sum() + apart) / cleaned.flux)
    start = replace(start, observed=finer, spills=False, cleaned=cleaned)
    if not may_grow:
        return replace(start, pixels=cleaned.render(), left_outside=faint.outside)
    npix = grid.npix + 2 * margin
    down, across = (
        slice(each.start + margin, min(each.stop, grid.npix) + margin) for each in start.window
    )
    grown = Grid(round(npix * grid.step, 6), npix)
    start = replace(start, grid=grown, pixels=cleaned.render(margin), window=(down, across))
    return start if npix <= MOST_PIXELS else _on_other_pixels(start, MOST_PIXELS)


def _on_other_pixels(start: FirstImage, npix: int) -> FirstImage:
    fov = start.grid.fov
    scale = npix / start.grid.npix
    down, across = (
        slice(int(scale * each.start), int(np.ceil(scale * each.stop))) for each in start.window
    )
    pixels = regrid(start.pixels, fov, npix, fov)
    return replace(start, grid=Grid(fov, npix), pixels=pixels, window=(down, across))
