"""From nothing to the modes that are worth sampling, each with a start for every chain.

Many cheap pilot runs look at the source from random starts, and share nothing but the priors. Each
image among them that may be the best is then refined by further runs, which also settle the
hyperparameters.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.pilots.ring import with_ring
from ehtclosure._workflows.pilots.runs import (
    Candidate,
    Runs,
    Search,
    Trial,
    grouped,
    simplest,
    typical_hyperparameters,
)
from ehtclosure._workflows.sample.options import settings_of
from ehtclosure._workflows.sample.parts.choose import Parts
from ehtclosure._workflows.sample.parts.sky import FieldSky


class Initialised(NamedTuple):
    """The modes that the pilot runs have found.

    Attributes
    ----------
    search
        It has the data that all candidates use, averaged for the widest of them.
    groups
        The blind pilot runs, in groups of one image. The best comes first.
    """

    search: Search
    groups: list[list[Trial]]
    candidates: list[Candidate]


def initialise(parts: Parts, search: Search) -> Initialised:
    search, groups = search_blindly(parts.sky, search)
    least = groups[0][0].log_evidence - tuned.DECISIVE
    hopeful = [group for group in groups[: tuned.MOST_MODES] if group[0].log_evidence >= least]
    search, refined = _refined(parts.sky, search, hopeful)
    if not parts.sky.varies:  # there the flicker can stand in for the field, and that is untested
        numbered = enumerate(refined, 1)
        refined = [with_ring(parts.sky, search, group, f"ring-{k}") for k, group in numbered]
    candidates = _candidates(parts, search, hopeful, refined)
    for part in parts:
        search, candidates = part.before_chains(search, candidates)
    return Initialised(search, groups, candidates)


def search_blindly(sky: FieldSky, search: Search) -> tuple[Search, list[list[Trial]]]:
    """Pilot runs until enough have found the best image, and then runs that challenge it."""
    search, trials = sky.first_runs(search)
    groups = grouped(trials)
    while len(groups[0]) < tuned.ENOUGH_AGREEING and len(trials) < tuned.MOST_PILOTS:
        # Twice the sky that did best, and then the first, which assumes least.
        like = simplest(groups[0]) if len(trials) // search.count % 3 else trials[0]
        trials += search.blindly(like.model.sky, f"again-{len(trials)}")
        groups = grouped(trials)
    return search, grouped(trials + sky.challengers(search, simplest(groups[0])))


def _refined(
    sky: FieldSky, search: Search, groups: list[list[Trial]]
) -> tuple[Search, list[list[Trial]]]:
    """A refined image may reach further, and must then be refined again on finer averages."""
    for attempt in itertools.count():
        radius = max(sky.radius(search.priors, simplest(group)) for group in groups)
        finer = search.for_field(radius)
        is_settled = attempt and finer.priors.observed.has_rows_of(search.priors.observed)
        search = finer
        if is_settled:
            break
        one_for_each_chain = replace(
            search, count=max(search.count, settings_of(search.priors.settings).chains)
        )
        names = (f"mode-{number}" + "-again" * attempt for number in itertools.count(1))
        groups = [sky.refined(one_for_each_chain, group, next(names)) for group in groups]
    return search, groups


def _candidates(
    parts: Parts, search: Search, blind: list[list[Trial]], refined: list[list[Trial]]
) -> list[Candidate]:
    """Groups that have turned out to be one image, or far worse than the best, are left out."""
    leaders = [group[0] for group in refined]
    distinct = [leaders.index(group[0]) for group in grouped(leaders)]
    best = refined[distinct[0]]
    found = []
    for number in distinct:
        trials = refined[number]
        if trials[0].log_evidence < best[0].log_evidence - tuned.DECISIVE:
            continue
        model = trials[0].model.with_hyperparameters(typical_hyperparameters(trials))
        for part in parts:
            model = part.for_chains(model, Runs(blind[number], trials, best))
        in_turn = itertools.islice(
            itertools.cycle(trials), settings_of(search.priors.settings).chains
        )
        starts = [trial.pilot.positions for trial in in_turn]
        found.append(Candidate(f"mode-{number + 1}", model, starts))
    return found
