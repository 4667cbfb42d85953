"""Sample each mode of a posterior, and weigh them against each other."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import softmax

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import typical_resolution
from ehtclosure._core.sky.images import align, blur, overlap, regrid
from ehtclosure._core.sky.layout import MeshImage
from ehtclosure._core.tuning import sampler as tuned
from ehtclosure._core.tuning.search import DECISIVE, MOST_MODES, SAME_PILOT_IMAGE
from ehtclosure._workflows.pilots.runs import Candidate, Search, Trial, simplest
from ehtclosure._workflows.sample.candidates import Initialised
from ehtclosure._workflows.sample.chains import run_chains
from ehtclosure._workflows.sample.mode import Mode, mean_file


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a posterior that were sampled.

    Attributes
    ----------
    kept
        The likeliest comes first.
    trials
        The pilot runs.
    unsampled
        How many further images among those fit about as well, but were too many to sample.
    spills
        Whether a jet ran into the edge of their field.
    """

    kept: list[Mode]
    trials: list[Trial]
    notes: list[str]
    unsampled: int
    spills: bool

    def described(self) -> list[dict[str, Any]]:
        """Probabilities are averaged over the evidence's errors, which give their intervals."""
        evidence, error = np.transpose([mode.log_evidence for mode in self.kept])
        scores = list(scored(self.kept).values())
        noise = np.random.default_rng(0).normal(size=(4000, len(self.kept)))
        weights = softmax(scores + noise * np.hypot(error, tuned.LAPLACE_ERROR), axis=1)
        starts = self._starts()
        return [
            {
                "chains": list(mode.chains),
                "mean": mean_file(number),
                "log_density": mode.log_density,
                "overlap": likeness(mode, self.kept[0]),
                "log_evidence": evidence[number],
                "probability": weights[:, number].mean(),
                "probability_interval": np.quantile(weights[:, number], [0.025, 0.975]).tolist(),
                "found_by": int(starts[number]),
                "starts": len(self.trials),
                "converged": mode.convergence.reached,
            }
            for number, mode in enumerate(self.kept)
        ]

    def dispensable(self) -> float:
        """The brightest feature that some good pilot runs do without, as a share of the peak.

        Errors that we do not model can give the evidence of a ghost as much as `DECISIVE`. Runs
        that spread wider than the mean do not count: any ghosts are then their own.
        """
        pilots, (mean, *_) = self._on_one_grid
        evidence = np.array([trial.log_evidence for trial in self.trials])
        good = evidence >= np.sort(evidence)[-2:].mean() - DECISIVE
        good &= np.array([*map(_spread, pilots)]) < _spread(mean)
        absent = sum(_absent(mean, each) for each in itertools.compress(pilots, good))
        return float(np.max(mean * (absent >= 2)) / mean.max())

    @cached_property
    def _on_one_grid(self) -> tuple[list[Array], list[Array]]:
        """The pilots' images and the modes', blurred as pilots are for their comparison."""
        grid = max((trial.overview[0] for trial in self.trials), key=lambda each: each.fov)
        fwhm = typical_resolution(self.kept[0].model.data) / 4 / grid.step
        means = [MeshImage(m.model.sky.layout, m.draws.fluxes.mean(axis=0)) for m in self.kept]
        shares = [replace(each, share=each.share / each.share.sum()) for each in means]
        images = [
            blur(each.render(grid, each.box.mean(axis=1)), fwhm)
            for each in (*(trial.image for trial in self.trials), *shares)
        ]
        return images[: len(self.trials)], images[len(self.trials) :]

    def _starts(self) -> list[int]:
        """Each pilot run counts for the mode that it is most like, if it is like any."""
        pilots, means = self._on_one_grid
        alike = np.array([[overlap(pilot, mean) for mean in means] for pilot in pilots])
        found = alike.argmax(axis=1)[alike.max(axis=1) >= SAME_PILOT_IMAGE]
        return np.bincount(found, minlength=len(means)).tolist()


def sample_modes(found: Initialised) -> Modes:
    search, groups, candidates = found
    kept, dropped = _worth_keeping(_sampled(search, candidates))
    notes = [*search.priors.notes, *dropped]
    trials = [trial for group in groups for trial in group]
    close = groups[0][0].log_evidence - tuned.DROPPED
    unsampled = sum(group[0].log_evidence > close for group in groups[MOST_MODES:])
    if (worse := len(trials) - len(groups[0])) and len(kept) == 1 and not unsampled:
        notes.append(f"{worse} of {len(trials)} pilot runs ended in other images, which fit worse")
    if (starts := kept[0].starts) < (chains := len(kept[0].chains)):
        notes.append(
            f"the {chains} chains began from only {starts} different starts, so their agreement "
            "says less than usual"
        )
    is_bounded = search.priors.settings.fov or search.priors.outline
    spills = not is_bounded and simplest(groups[0]).spills
    return Modes(kept, trials, notes, unsampled, spills)


def _sampled(search: Search, candidates: list[Candidate]) -> list[Mode]:
    """The chains of each candidate. If they part, each side is sampled again on its own."""
    queue = [(candidate, True) for candidate in candidates]
    modes: list[Mode] = []
    while queue:
        candidate, may_part = queue.pop(0)
        parts = run_chains(search, candidate, partial(_is_wanted, modes), may_part)
        if len(parts) > 1 and may_part:
            # Each image that is still in the running gets a whole set of chains.
            kept, _ = _worth_keeping([*modes, *parts])
            hopeful = [mode for mode in kept if mode in parts][:MOST_MODES]
            queue[:0] = [(_resumed(candidate, part, k), False) for k, part in enumerate(hopeful)]
            parts = [part for part in parts if part not in hopeful]
        modes += parts
    return modes


def _is_wanted(earlier: list[Mode], mode: Mode) -> bool:
    """Whether it would be kept. Chains often leave their own image for one that is done."""
    return not earlier or mode in _worth_keeping([*earlier, mode])[0]


def _worth_keeping(modes: list[Mode]) -> tuple[list[Mode], list[str]]:
    """The distinct modes that are not far behind, the likeliest first; and notes on the rest."""
    scores = scored(modes)
    kept: list[Mode] = []
    notes = []
    top = max(scores.values())
    # Of two runs on one image, the one with more draws speaks for it.
    for mode in sorted(
        modes, key=lambda each: (scores[each] < top - tuned.DROPPED, -len(each.draws))
    ):
        if any(likeness(mode, other) >= tuned.SAME_IMAGE for other in kept):
            continue
        if (behind := top - scores[mode]) <= tuned.DROPPED:
            kept.append(mode)
        elif scores[mode] < mode.log_evidence[0]:
            notes.append("dropped an image that adds features to this one, for too little evidence")
        else:
            notes.append(f"dropped another image, whose log evidence is lower by {behind:.0f}")
    return sorted(kept, key=lambda mode: -scores[mode]), notes


def scored(modes: list[Mode]) -> dict[Mode, float]:
    """Each log evidence, less `DECISIVE` for an image that is another one with further features.

    Those are mostly ghosts, which errors that we do not model can give that much.
    """

    def adds_to(one: Mode, other: Mode) -> bool:
        ours, theirs = _at_half_resolution(one, other)
        more, fewer = (
            np.max(a * _absent(a, b)) / a.max() for a, b in ((ours, theirs), (theirs, ours))
        )
        return bool(more > tuned.DISPENSABLE > fewer)

    return {
        mode: mode.log_evidence[0]
        - DECISIVE * any(adds_to(mode, other) for other in modes if other is not mode)
        for mode in modes
    }


def likeness(one: Mode, other: Mode) -> float:
    return overlap(*_at_half_resolution(one, other))


def _at_half_resolution(one: Mode, other: Mode) -> list[Array]:
    """Their means, on one grid."""
    grid = max(one.grid, other.grid, key=lambda each: each.fov)
    images = (
        regrid(each.draws.rough_mean(), each.grid.fov, grid.npix, grid.fov) for each in (one, other)
    )
    return [blur(each, one.observed.resolution / 2 / grid.step) for each in images]


def _absent(image: Array, other: Array) -> Array:
    """The pixels of `image` whose brightness the `other` lacks."""
    return align(other, image) / other.max() < tuned.ABSENT * image / image.max()


def _spread(image: Array) -> float:
    """The mean squared distance from the centroid, weighted so that a faint halo hardly counts."""
    places = np.indices(image.shape).reshape(2, -1)
    return float(np.trace(np.cov(places, aweights=image.ravel() ** 2)))


def _resumed(whole: Candidate, part: Mode, number: int) -> Candidate:
    size = whole.model.sky.blocks.size
    chains = list(part.chains.values())
    ends = [np.array([segment.position[:size] for segment in chain]) for chain in chains]
    starts = [ends[k % len(ends)] for k in range(len(whole.starts))]
    return Candidate(f"{whole.name}.{number + 1}", whole.model, starts)
