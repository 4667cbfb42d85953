"""From the data, and any start, to the best components."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.far import far_places
from ehtclosure._core.components.misfit import Allowed
from ehtclosure._core.components.refine import Fit, Setup
from ehtclosure._core.components.search import MOST_COMPONENTS, ComponentSearch, Rival
from ehtclosure._core.components.shapes import Component, Gaussian, Scales
from ehtclosure._core.components.sky import ComponentSky, Coverage
from ehtclosure._core.data.detection import is_weak
from ehtclosure._core.data.sites import rms_amplitude
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.dirty_map import FARTHEST
from ehtclosure._core.gains.space import linear_phase_space
from ehtclosure._core.sky.bold_features import bold_features, usual_reach
from ehtclosure._core.sky.images import FWHM_PER_SIGMA
from ehtclosure._core.sky.placement import measured_shift
from ehtclosure._core.sky.stable_phases import phase_width, position_error
from ehtclosure._errors import InputError
from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.fit.start import fit_for_data
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.running.progress import Progress

# Components allow for their own loss in averaging, and that holds to 8 %. So they need the averages
# of a field only half as wide as an image would.
_SPARED = 0.5
_LEAST_REACH = 40.0  # resolutions; faint knots are sought at least this far out
_FIRST_FWHM = 0.2  # resolutions; as good as a point, but free to grow
_BEYOND_NUMBER = 4  # components, up to which the search runs before it comes down to a number
_MOST_FAR = 6  # components; a lens has up to four images
_FAR_EVIDENCE = 10.0  # in the log; the places of a wide search are far more than Laplace counts
_ROUNDS = 12  # of refining a fit that is kept


@dataclass(frozen=True, eq=False)
class Found:
    """The best components that the search has found.

    Attributes
    ----------
    priors
        With the averages that the `fit` needed.
    evidence
        The log evidence of each number of components that was tried at the end, less the fit's.
    rivals
        The fits among those that came close.
    reach
        How far the residuals were searched, in µas.
    position_error
        North and east in µas, if the data's phases gave the position. The draws add their own.
    """

    priors: Priors
    fit: Fit
    evidence: dict[int, float]
    rivals: list[Rival]
    reach: float
    position_error: Array | None = None

    @property
    def is_measured(self) -> bool:
        return self.position_error is not None


def find(
    priors: Priors, settings: FitSettings, start: list[Component], progress: Progress
) -> Found:
    number = settings.components or len(start) or None
    if number and number < len(start):
        raise InputError(f"the start has {len(start)} components, so components cannot be {number}")
    most = _most_components(priors, start, number)
    progress("finding the brightest components")
    priors = _with_stable_phases(priors)
    sky = _first_sky(priors, start, most)
    priors = priors.for_field(_SPARED * sky.radius)
    sky = _on_rows(sky, priors)
    reach = max(usual_reach(priors.data), _LEAST_REACH, 1.5 * sky.extent / sky.resolution)
    if number:  # the best of a number is reached from the best of any, but a start only grows
        most = number if start else max(min(number + _BEYOND_NUMBER, most), number)
    search = ComponentSearch(min(reach, FARTHEST) * sky.resolution, most, progress)

    fit = Fit.first(_setup(priors, settings), priors.instrument.noise, sky)
    fit = fit.refined(_ROUNDS if start else 2).with_estimated_gains().refined(1)
    fit = search.grown(fit, to_the_most=bool(start))
    if not start or number != len(start):
        fit, priors = _with_far_components(fit, priors, settings, search)
    if not start:
        fit = search.best(fit.with_estimated_gains().refined(_ROUNDS))
    if number and not start:
        fit = search.best_of_number(fit, number)
    if start:
        fit = fit.with_estimated_gains().refined(_ROUNDS)
    evidence, rivals = search.compared(fit)

    fit, priors = _averaged_for(fit.sky.radius, fit, priors, settings)
    fit = fit.with_estimated_gains().refined(_ROUNDS, settled=0.1)
    return Found(priors, fit, evidence, [] if number else rivals, search.reach)


def placed(found: Found, core: int, keeps_place: bool) -> Found:
    """Moved to where the phases put it; or if they do not, with its `core` at the phase centre.

    Under closures it also gets the flux that the shortest baselines see.
    """
    fit = found.fit
    sky = fit.sky
    data = fit.setup.data
    error = None if found.priors.position_is_free else np.zeros(2)
    shift = np.zeros(2)
    if sky.can_move and error is None:
        if (measured := measured_shift(data, fit.model)) is not None:
            shift = measured
            error = position_error(data, fit.model * phase_ramp(data, measured))
        elif not keeps_place:
            shift = -sky.components[core].place
    factor = 1.0
    if sky.can_scale and not fit.setup.method.fixes_scale:
        factor = float(np.median(np.abs(data.vis / fit.model)))
    return replace(found, fit=fit.moved(shift, factor), position_error=error)


def _with_stable_phases(priors: Priors) -> Priors:
    """Weak data cannot solve for unknown phases, so stable ones get the width that they show."""
    data = priors.data
    place = priors.observed.bands[0].steady
    if not (place and priors.position_is_free and priors.method.fixes_scale and is_weak(data)):
        return priors
    if not (width := phase_width(data, np.array(place))):
        return priors
    note = (
        f"the data are weak and their phases stable, so each station's has a prior of {width} rad"
    )
    settings = replace(priors.settings, gain_phase=str(width))
    return Priors(priors.observed.noting(note), settings)


def _with_far_components(
    fit: Fit, priors: Priors, settings: FitSettings, search: ComponentSearch
) -> tuple[Fit, Priors]:
    """And the averages that those need. With a given number, each takes the place of another."""
    unaveraged = [band.unaveraged for band in priors.observed.bands]
    for _ in range(_MOST_FAR):
        if not (places := far_places(fit, unaveraged, search.reach)):
            break
        search.progress("fitting a distant component")
        radius = float(np.linalg.norm(places[0] - fit.sky.steady))
        without, finer = _averaged_for(radius, fit, priors, settings)
        without = without.refined(2)
        more = search.with_one_about(without, places)
        if len(more.sky) > search.most:
            more = search.with_one_fewer(more)
        if more.log_evidence < without.log_evidence + _FAR_EVIDENCE:
            break
        fit = more.with_estimated_gains().refined(_ROUNDS)
        priors = finer
    return fit, priors


def _averaged_for(
    radius: float, fit: Fit, priors: Priors, settings: FitSettings
) -> tuple[Fit, Priors]:
    """The same on averages that spare a component so many µas out."""
    finer = priors.for_field(_SPARED * radius)
    if finer.observed.has_rows_of(priors.observed):
        return fit, finer
    setup = replace(_setup(finer, settings), gains=fit.setup.gains)
    return fit.under(setup, _on_rows(fit.sky, finer)), finer


def _setup(priors: Priors, settings: FitSettings) -> Setup:
    allowed = Allowed(lumps=settings.noise != 0, lasting=settings.noise is None)
    return Setup(priors.data, priors.method, priors.instrument.gains, allowed)


def _on_rows(sky: ComponentSky, priors: Priors) -> ComponentSky:
    return replace(sky, coverage=Coverage.of(priors.data, priors.observed.uv_spread))


def _first_sky(priors: Priors, start: list[Component], most: int) -> ComponentSky:
    data = priors.data
    place = priors.observed.bands[0].steady
    steady = np.array(place or (0.0, 0.0))
    components = start or _first_gaussians(priors)[:most]
    sky = ComponentSky(tuple(components), Coverage.of(data), Scales.of(data), np.zeros(2))
    if start:
        sky = fit_for_data(sky, data)
    # A start counts from the phase centre, unless the phases put the source far from there.
    is_elsewhere = np.linalg.norm(sky.brightest.place - steady) > _LEAST_REACH * sky.resolution
    if sky.can_move and (not start or is_elsewhere):
        sky = _in_place(sky, data, steady)
    # Fringe fitting and self-calibration both leave the phases following the brightest part.
    return replace(sky, steady=sky.brightest.place if priors.position_is_free else steady)


def _in_place(sky: ComponentSky, data: Visibilities, steady: Array) -> ComponentSky:
    """Where the phases put it, or else with its brightest part at the `steady` place.

    The place matters even if the gains' phases are unknown. Baselines with gaps are averaged over
    different times, so their (u, v) do not close, and a misplaced sky gets false closure phases.
    """
    centred = sky.moved(steady - sky.brightest.place)
    shift = measured_shift(data, centred.visibilities)
    return centred if shift is None else centred.moved(shift)


def _first_gaussians(priors: Priors) -> list[Component]:
    """The brightest first. The amplitudes of weak data are mostly noise, and show no shape."""
    data = priors.data
    resolution = data.resolution
    if is_weak(data):
        return [Gaussian.of(rms_amplitude(data), (0, 0), _FIRST_FWHM * resolution)]
    bold = bold_features(priors.data, usual_reach(priors.data))
    places = resolution * bold.places
    fwhm = FWHM_PER_SIGMA * resolution * bold.sigma
    return [Gaussian.of(bold.flux[k], places[k], fwhm[k]) for k in np.argsort(-bold.flux)]


def _most_components(priors: Priors, start: list[Component], number: int | None) -> int:
    """As many as the data could decide. It refuses a `number` that they could not."""
    data = priors.data
    gains = priors.method.gaussian.assumed(priors.instrument.gains)
    unknown_gains = (
        gains.amplitudes(data).flat_count + linear_phase_space(data, gains.phase).flat_count
    )
    independent = 2 * len(data) - unknown_gains
    # Nothing measures the position of the whole, so that takes no data.
    of_start = sum(int(each.free.sum()) for each in start) - 2 * priors.position_is_free
    wanted = of_start + 4 * ((number or 1) - len(start))
    if wanted >= independent:
        raise InputError(
            f"the model has {wanted} free parameters, but the data hold only {independent} numbers "
            "that the gains leave; fit fewer components"
        )
    return int(np.clip(independent // 8, 1, MOST_COMPONENTS))
