"""The modes that are worth sampling, each with a model and a start for every chain.

Many cheap pilot runs look at the source on a wide mesh, and share nothing but the priors. Each
image among them that may be the best gets a mesh of its own, on which further runs settle the
widths of the gains and the noise.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Effort
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.tuning import search as tuned
from ehtclosure._core.tuning.instrument import LOWEST_FLOORS
from ehtclosure._workflows.initialise.pilots import Search, Trial, grouped, simplest


@dataclass(frozen=True, eq=False)
class Candidate:
    """`starts` hold some positions of the sky for each chain, and `name` is for checkpoints."""

    name: str
    model: Model
    starts: list[Array]


def search_blindly(search: Search) -> list[list[Trial]]:
    """Pilot runs in groups of one image, until enough have found the best; then its mirror."""
    groups = grouped(trials := search.blindly())
    while len(groups[0]) < tuned.ENOUGH_AGREEING and len(trials) < tuned.MOST_PILOTS:
        # In turn the layout that did best and the first, which assumes least.
        layout = simplest(groups[0]).layout if len(trials) // search.count % 3 else trials[0].layout
        groups = grouped(trials := [*trials, *search.on(layout, f"again-{len(trials)}")])
    return grouped(trials + search.challenging(simplest(groups[0])))


def candidates(search: Search, groups: list[list[Trial]]) -> tuple[Search, list[Candidate]]:
    """The best comes first. Groups that turn out to be one image, or far worse, are left out.

    The search that comes back has the data that they all use, averaged for the widest of them.
    """
    least = groups[0][0].log_evidence - tuned.DECISIVE
    hopeful = [group for group in groups[: tuned.MOST_MODES] if group[0].log_evidence >= least]
    fitted = hopeful
    for attempt in itertools.count():
        finer = search.for_field(max(_radius(search, simplest(group)) for group in fitted))
        settled = attempt and finer.priors.observed.has_rows_of(search.priors.observed)
        search = finer
        if settled:
            break
        again = "-again" * attempt
        one_for_each_chain = replace(search, count=max(search.count, search.priors.settings.chains))
        fitted = [
            refitted(one_for_each_chain, group, f"mode-{k}{again}", tuned.MOST_REFITS)
            for k, group in enumerate(fitted, 1)
        ]
    by_best = {trials[0]: (k, trials) for k, trials in enumerate(fitted)}
    distinct = [group[0] for group in grouped(list(by_best))]
    least, found = distinct[0].log_evidence - tuned.DECISIVE, []
    # All modes get the same floors, or their evidence could not be compared.
    lowest = LOWEST_FLOORS if _typical(by_best[distinct[0]][1], "too_good") > 0.5 else 1.0
    for k, trials in (by_best[each] for each in distinct if each.log_evidence >= least):
        # Under closures the widths only serve to report gains, and only blind runs estimate them.
        widths = _typical(trials if search.priors.method.fixes_scale else hopeful[k], "gain_widths")
        model = replace(
            _pinned(trials[0].model, search, _typical(trials, "share")),
            gains=replace(search.priors.gains, widths=widths),
            noise=replace(search.priors.noise, fraction=_typical(trials, "noise"), lowest=lowest),
        )
        chains = range(search.priors.settings.chains)
        starts = [trials[each % len(trials)].pilot.positions for each in chains]
        found.append(Candidate(f"mode-{k + 1}", model, starts))
    return search, found


def _radius(search: Search, trial: Trial) -> float:
    """Of the field that the trial's image would get."""
    given = search.priors.settings.fov
    middle = trial.middle_of_field(search.priors, given)
    return trial.image.radius(given or trial.image.field_around(middle))


def refitted(search: Search, trials: list[Trial], name: str, rounds: int) -> list[Trial]:
    """The same image on a mesh that fits it, from as many of the independent runs as possible."""
    priors, settings = search.priors, search.priors.settings
    for number in range(rounds):
        lead = simplest(trials)
        trials = [
            lead,
            *(t for t in trials if t is not lead and t.layout.peaks == lead.layout.peaks),
        ]
        middle = lead.middle_of_field(priors, settings.fov)
        layout = lead.image.fitted_layout(middle, settings.fov, settings.npix)
        new, old = layout.mesh.grid, lead.layout.mesh.grid
        if (
            number
            and max(new.fov / old.fov, old.fov / new.fov, old.step / new.step) < tuned.RESIZED
        ):
            break
        # Widths start wide again, or one poor image could pass its flaws on as good calibration.
        widths = np.maximum(priors.gains.widths, _typical(trials, "gain_widths"))
        model = replace(
            priors.model(layout, priors.method, lead.image.render(new, middle)),
            gains=replace(priors.gains, widths=widths),
        )
        chosen = (trials[k % len(trials)] for k in range(search.count))
        starts = [_adopted(model, each, lead, priors.pinned) for each in chosen]
        model = _pinned(model, search, model.sky.seen_by(model.data)(starts[0]).share)
        trials = search.of(model, Effort(*tuned.FITTED), starts, f"{name}-{number + 1}")
        assert isinstance(model.sky, StaticSky)
        trials = [t for t in trials if not model.sky.slipped(t.pilot.share)] or trials
        trials.sort(key=lambda each: -each.log_evidence)
        trials = [t for t in trials if t.log_evidence >= trials[0].log_evidence - tuned.DECISIVE]
    return trials


def _adopted(model: Model, trial: Trial, lead: Trial, movable: bool) -> Array:
    """The parameters under `model` of the trial's last image, laid onto that of `lead`."""
    assert isinstance(model.sky, StaticSky) and isinstance(trial.model.sky, StaticSky)
    shift = trial.shift_onto(lead) * movable
    return model.sky.adopt(trial.model.sky, trial.pilot.positions[-1], shift)


def _pinned(model: Model, search: Search, template: Array) -> Model:
    assert isinstance(model.sky, StaticSky)
    return (
        replace(model, sky=replace(model.sky, template=template)) if search.priors.pinned else model
    )


def _typical(trials: list[Trial], name: str) -> Array:
    return np.median([getattr(trial.pilot, name) for trial in trials], axis=0)
