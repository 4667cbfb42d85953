"""Which features the visibilities of all epochs ask for.

The search begins with the links between the epochs' own fits. It then tries to link afresh, to add
a track that the residuals show, to let two tracks cross, and to do without a feature. It keeps what
raises the evidence. Trials that came close say how sure each feature is.
"""

from __future__ import annotations

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.misfit import USUAL
from ehtclosure._core.components.sky import NEAREST
from ehtclosure._core.components.smooth_jet import Cone
from ehtclosure._core.data.sites import largest_amplitude, widest_fringe
from ehtclosure._core.kinematics.epoch_fit import scan_epoch
from ehtclosure._core.kinematics.epochs import Epoch, Linked, detections_of
from ehtclosure._core.kinematics.features import FEWEST_EPOCHS, Features, numbered
from ehtclosure._core.kinematics.held import SteadyJet
from ehtclosure._core.kinematics.joint import Each, Joint, Setting, fit_jointly, tasks_of
from ehtclosure._core.kinematics.link import link
from ehtclosure._core.kinematics.rivals import RivalTracks, judged
from ehtclosure._core.kinematics.scan import Probes, Track, best_track

# These bound the number of trials. A long series comes nearer to that bound than a short one.
_PASSES = 3
_MOST_NEW = 4  # tracks that are tried in a row
_WEAKEST = 4  # features that are tried without at the end
_LIKELIER = 5.0  # an accelerating neighbour counts as so many times nearer
_WINDOW = 12  # epochs that are searched for one new track
_WORTH_A_TRIAL = 6.0  # of log evidence; the fit then finds several times what the scan does
_SURELY_REAL = 15.0  # of log evidence in each epoch; a feature that brings more is no blend
_STEADY = 0.15  # the prior of each term of the steady jet, over the largest amplitude
_SMOOTHNESS = 0.3  # its e-folds; finer than in one epoch, since it cannot stand for a moving knot


def fit_together(
    epochs: list[Epoch], each: Each, rng: np.random.Generator
) -> tuple[Joint, Features] | None:
    """None, if no component can be followed from epoch to epoch."""
    start = _linked(epochs, rng)
    if not start.has_features:
        return None
    search = _Search(epochs, each)
    best = search.first(start)
    for rank in range(_PASSES):
        best = search.better(best, _linked(best.seen.epochs, rng))
        best = search.crossed(best)
        best = search.grown(best, is_final=True)
        best = search.crossed(best)
        best = search.rebuilt(best, rank)
        best = search.pruned(best, _WEAKEST if rank == _PASSES - 1 else 1)
    return best, judged(best, search.rivals, search.setting.resolution)


class _Search:
    """Makes the trials, and keeps them as `rivals`."""

    def __init__(self, epochs: list[Epoch], each: Each) -> None:
        found = detections_of(epochs)
        data = [epoch.calibrated.data for epoch in epochs]
        resolution = float(np.median([own.resolution for own in data]))
        reach = float(np.median([*map(widest_fringe, data)]))
        self.setting = Setting(resolution, found, each)
        self.rivals: list[RivalTracks] = []
        self._amplitude = float(np.median([*map(largest_amplitude, data)]))
        cone = Cone.along(found.place, found.flux, NEAREST * resolution, reach)
        self._cone = cone._replace(smoothness=_SMOOTHNESS)
        self._refused: list[Track] = []
        self._trials = WeakKeyDictionary[Joint, dict[tuple[object, ...], Joint | None]]()

    def first(self, start: Linked) -> Joint:
        values = np.zeros(len(self._cone.is_brightness))
        jet = SteadyJet(self._cone, _STEADY * self._amplitude, values)
        return self._kept(fit_jointly(start, jet, [USUAL] * len(start.epochs), self.setting))

    def better(self, best: Joint, trial: Linked) -> Joint:
        return _likelier(best, self._fitted(trial, best))

    def grown(self, joint: Joint, is_final: bool) -> Joint:
        """With new tracks that raise the evidence. Those that do not may be refused for good."""
        if not len(self._cone.logs):
            return joint
        refused = self._refused if is_final else [*self._refused]
        probes = Probes.along(self._cone, self.setting.resolution, self._amplitude)
        times = self.setting.scales.times
        windows = _windows(joint, self.setting.scales.stretches)
        earlier = None
        for _ in range(_MOST_NEW):
            if joint is not earlier:
                tasks = tasks_of(joint.linked, joint.motion, joint.jet, joint.sizes, self.setting)
                evidence = np.array(self.setting.each(partial(scan_epoch, probes=probes), tasks))
            tracks = [best_track(probes, times, evidence, own, refused) for own in windows]
            tracks = [each for each in tracks if each.log_evidence > _WORTH_A_TRIAL]
            if not tracks:
                break
            trial = joint.seen
            for track in tracks:
                trial = trial.with_feature(track.knots, self.setting.resolution)
            earlier = joint
            joint = self.better(joint, trial)
            if joint is earlier:
                refused += tracks
        return joint

    def crossed(self, best: Joint) -> Joint:
        """Two knots that cross can be fitted as two that meet and turn away, so both accelerate."""
        known = self._trials.setdefault(best, {})
        for feature in np.flatnonzero(best.motion.accelerates)[:_MOST_NEW]:
            meeting = _meeting(best, feature)
            if not meeting or (pair := ("crossed", *sorted([feature, meeting[0]]))) in known:
                continue
            known[pair] = None
            fit = self._fitted(best.seen.with_tails_swapped(feature, *meeting), best)
            if (better := self._with_new_tracks(best, fit)) is not best:
                return better
        return best

    def pruned(self, best: Joint, trials: int) -> Joint:
        """Without those of its weakest features that it does not need."""
        rank = 0
        for _ in range(trials):
            weakest = _by_strength(best)[rank:]
            if not len(weakest):
                break
            earlier = best
            best = _likelier(best, self._without(best, int(weakest[0])))
            rank += best is earlier
        return best

    def rebuilt(self, best: Joint, rank: int) -> Joint:
        """With new tracks in place of a feature, of which the innermost has `rank` 0.

        Knots that pass one place in turn can look like one feature, most of all near the core.
        """
        outward = np.argsort(np.hypot(*best.motion.values[:, 0].T))
        return self._with_new_tracks(best, self._without(best, int(outward[rank % len(outward)])))

    def _with_new_tracks(self, best: Joint, fit: Joint | None) -> Joint:
        """A change can uncover a knot, and be worse until that has a track."""
        if not fit or best.lead_over(fit) > _SURELY_REAL * len(best.fits):
            return best
        return _likelier(best, self.grown(fit, is_final=False))

    def _without(self, best: Joint, feature: int) -> Joint | None:
        """Such trials are kept for as long as the `best` stays the same."""
        known = self._trials.setdefault(best, {})
        if ("without", feature) not in known:
            known["without", feature] = self._fitted(best.seen.without(feature), best)
        return known["without", feature]

    def _fitted(self, trial: Linked, best: Joint) -> Joint | None:
        trial = trial.renumbered(min(FEWEST_EPOCHS, len(trial.epochs)))
        if not trial.has_features:
            return None
        fit = fit_jointly(trial, best.jet, best.sizes, self.setting, best)
        return self._kept(fit)

    def _kept(self, fit: Joint) -> Joint:
        self.rivals.append(RivalTracks(fit.motion, fit.score))
        return fit


def _likelier(best: Joint, trial: Joint | None) -> Joint:
    return trial if trial and trial.lead_over(best) > 0 else best


def _linked(epochs: list[Epoch], rng: np.random.Generator) -> Linked:
    found = detections_of(epochs)
    number = numbered(found, link(found, rng)) if found.distance.any() else found.given
    return Linked(epochs, [number[found.epoch == each] for each in range(len(epochs))])


def _meeting(joint: Joint, feature: int) -> tuple[int, int] | None:
    """The feature that comes nearest to this one within its life, and the epoch.

    One that accelerates too is the likelier to have been mistaken for it.
    """
    found = detections_of(joint.linked.epochs)
    number = joint.linked.number
    meetings = []
    for own in np.flatnonzero(number == feature)[2:-1]:
        others = np.flatnonzero((found.epoch == found.epoch[own]) & (number >= 0))
        for other in others[others != own]:
            gap = np.linalg.norm(found.place[other] - found.place[own])
            gap /= _LIKELIER if joint.motion.accelerates[number[other]] else 1
            meetings.append((gap, int(number[other]), int(found.epoch[own])))
    return min(meetings)[1:] if meetings else None


def _by_strength(joint: Joint) -> Array:
    """The weakest feature first. Two features that share one knot are both weak."""
    number = joint.linked.number
    significance = np.concatenate([each.significance[1:] for each in joint.fits])
    support = np.bincount(number[number >= 0], np.maximum(significance[number >= 0], 0) ** 2)
    return np.argsort(support)


def _windows(joint: Joint, stretches: Array) -> list[Array]:
    """The usable epochs of each stretch, in even parts."""
    windows = []
    for stretch in np.unique(stretches):
        usable = np.flatnonzero((stretches == stretch) & (joint.score.weights > 0))
        if len(usable) >= FEWEST_EPOCHS:
            windows += np.array_split(usable, -(-len(usable) // _WINDOW))
    return windows
