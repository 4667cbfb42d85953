"""Which components are one feature: a Markov chain over all the ways to link them.

`tracks` is a table with a column for each epoch, whose cells hold a component's number or −1. A
move exchanges some epochs between two rows. With an empty row, that splits a track or takes out a
component; the other way round, it joins them. The chain's draws say how sure each link is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.kinematics.detections import UNLINKED, Detections
from ehtclosure._core.kinematics.track_evidence import Habits, described, log_evidence

_NEIGHBOURS = 3, 3, 2, 1, 1, 1  # that a component may be joined to, so many epochs away
_TO_EMPTY = 4  # further choices of each component, which all mean an empty row
_SPANS = np.array([1, 1, 1, 2, 3, 10**6, 10**6, 10**6])  # epochs in an exchange; the last are tails
_MOVES = 8  # for each component, between two draws of the habits

# Knots that follow each other can be linked at a wrong speed, so short chains try several. These
# are in the usual distance of a component over the span of the epochs.
_FIRST_SPEEDS = 0.25, 0.8, 2.5, 8.0
_COOLING = np.geomspace(2.0, 1.0, 16)  # their temperatures
_DRAWS = 70
_QUENCH = np.geomspace(0.8, 0.05, 12)
# The habits of MOJAVE's jets, with the memory in gaps between epochs; and the widths of their logs.
_USUAL = Habits(scatter=1.0, wander=1.8, speed=0.75, memory=3.8, missed=0.06, lost=0.07, new=0.16)
_LOG_WIDTHS = np.array(Habits(0.5, 0.6, 1.5, 0.8, 0.7, 0.7, 0.7))
_HABIT_STEP = 0.2  # in their logs


@dataclass(frozen=True, eq=False)
class Links:
    """A label for each component, shared within a track: the `best`, and (draw, component)."""

    best: Array
    draws: Array

    def counterparts(self, members: Array) -> Array:
        """For each draw, a mask of the track that has most of these components."""
        labels = [np.bincount(each).argmax() for each in self.draws[:, members]]
        return self.draws == np.array(labels)[:, None]

    def certainty(self, members: Array) -> float:
        """The mean share that a track and its counterpart have in common."""
        theirs = self.counterparts(members)
        both = theirs[:, members].sum(axis=1)
        return float(np.mean(2 * both / (theirs.sum(axis=1) + len(members))))


class Chain:
    """Links and habits. Components that were `given` a feature stay in it."""

    def __init__(self, found: Detections, habits: Habits, rng: np.random.Generator) -> None:
        self.habits = habits
        self._usual = np.log(_usual_habits(found))
        self._rng = rng
        self._table = described(found)
        self._fixed = found.epoch, found.given != UNLINKED, *_neighbours(found)
        alone = found.given.max() + 1 + np.arange(len(found))
        labels = np.where(found.given == UNLINKED, alone, found.given)
        self.labels = np.unique(labels, return_inverse=True)[1]
        self._tracks = np.full((len(found) + 1, len(found.times)), -1)
        self._tracks[self.labels, found.epoch] = np.arange(len(found))
        self._scores = _scores(self._tracks, self._table, habits)

    @property
    def log_posterior(self) -> float:
        return self._log_posterior(self._scores, self.habits)

    def move_links(self, temperature: float) -> None:
        luck = self._rng.random((_MOVES * len(self.labels), 4))
        state = self._tracks, self.labels, self._scores
        _exchange(*state, self._table, self.habits, *self._fixed, luck, temperature)

    def move_habits(self) -> None:
        for name, value in self.habits._asdict().items():
            habits = self.habits._replace(**{name: value * self._rng.lognormal(0, _HABIT_STEP)})
            scores = _scores(self._tracks, self._table, habits)
            if self.log_posterior - self._log_posterior(scores, habits) < self._rng.exponential():
                self.habits = habits
                self._scores = scores

    def run(self, temperatures: Array) -> Array:
        """The labels after each round."""
        draws = []
        for temperature in temperatures:
            self.move_links(temperature)
            self.move_habits()
            draws.append(self.labels.copy())
        return np.array(draws)

    def _log_posterior(self, scores: Array, habits: Habits) -> float:
        expected = len(self.labels) * habits.new / (1 + habits.new)
        offsets = (np.log(habits) - self._usual) / _LOG_WIDTHS
        return float(scores.sum() - expected - offsets @ offsets / 2)


def link(found: Detections, rng: np.random.Generator) -> Links:
    usual = _usual_habits(found)
    chains = [Chain(found, usual._replace(speed=k * usual.speed), rng) for k in _FIRST_SPEEDS]
    for chain in chains:
        chain.run(_COOLING)
    chain = max(chains, key=lambda each: each.log_posterior)
    draws = chain.run(np.ones(_DRAWS))[_DRAWS // 4 :]
    return Links(chain.run(_QUENCH)[-1], draws)


def _usual_habits(found: Detections) -> Habits:
    distance = max(float(np.median(found.distance)), found.innermost)
    gap = float(np.median(np.diff(found.times)))
    return _USUAL._replace(speed=distance / float(np.ptp(found.times)), memory=_USUAL.memory * gap)


def _neighbours(found: Detections) -> tuple[Array, Array]:
    """The choices of each component, with −1 for an empty row; and how many it has."""
    choices = np.full((len(found), _TO_EMPTY + 2 * sum(_NEIGHBOURS)), -1)
    counts = np.full(len(found), _TO_EMPTY)
    members = [np.flatnonzero(found.epoch == each) for each in range(len(found.times))]
    for epoch, own in enumerate(members):
        for apart, most in enumerate(_NEIGHBOURS, 1):
            for other in (epoch - apart, epoch + apart):
                if not (len(own) and 0 <= other < len(members)):
                    continue
                gaps = np.linalg.norm(found.place[own, None] - found.place[members[other]], axis=2)
                nearest = members[other][np.argsort(gaps, axis=1)[:, :most]]
                first = counts[own[0]]
                choices[own, first : first + nearest.shape[1]] = nearest
                counts[own] += nearest.shape[1]
    return choices, counts


@compiled
def _scores(tracks: Array, table: Array, habits: Habits) -> Array:
    scores = np.zeros(len(tracks))
    for row in range(len(tracks)):
        if tracks[row].max() >= 0:
            scores[row] = log_evidence(tracks[row], table, habits)
    return scores


@compiled
def _exchange(
    tracks: Array,
    labels: Array,
    scores: Array,
    table: Array,
    habits: Habits,
    epochs: Array,
    is_given: Array,
    choices: Array,
    counts: Array,
    luck: Array,
    temperature: float,
) -> None:
    """A Metropolis–Hastings move for each row of `luck`, in place."""
    empty = len(tracks) - 1
    for move in range(len(luck)):
        picked = int(luck[move, 0] * len(labels))
        partner = choices[picked, int(luck[move, 1] * counts[picked])]
        empty = _empty_row(tracks, empty)
        one = labels[picked]
        other = empty if partner < 0 else labels[partner]
        first = epochs[picked]
        last = min(first + _SPANS[int(luck[move, 2] * len(_SPANS))], tracks.shape[1])
        if one == other or _holds_given(tracks, one, other, first, last, is_given):
            continue
        forth = _chance(tracks, labels, one, other, first, choices, counts)
        _swap(tracks, labels, one, other, first, last)
        back = _chance(tracks, labels, one, other, first, choices, counts)
        if back:
            ours = log_evidence(tracks[one], table, habits)
            theirs = log_evidence(tracks[other], table, habits)
            gain = (ours + theirs - scores[one] - scores[other]) / temperature
            if luck[move, 3] * forth < back * math.exp(min(gain, 100.0)):
                scores[one] = ours
                scores[other] = theirs
                continue
        _swap(tracks, labels, one, other, first, last)


@compiled
def _empty_row(tracks: Array, start: int) -> int:
    """There is always one, since there are more rows than components."""
    for step in range(len(tracks)):
        row = (start + step) % len(tracks)
        if tracks[row].max() < 0:
            break
    return row


@compiled
def _holds_given(
    tracks: Array, one: int, other: int, first: int, last: int, is_given: Array
) -> bool:
    for row in (one, other):
        for epoch in range(first, last):
            if tracks[row, epoch] >= 0 and is_given[tracks[row, epoch]]:
                return True
    return False


@compiled
def _swap(tracks: Array, labels: Array, one: int, other: int, first: int, last: int) -> None:
    for epoch in range(first, last):
        tracks[one, epoch], tracks[other, epoch] = tracks[other, epoch], tracks[one, epoch]
        for row in (one, other):
            if tracks[row, epoch] >= 0:
                labels[tracks[row, epoch]] = row


@compiled
def _chance(
    tracks: Array, labels: Array, one: int, other: int, epoch: int, choices: Array, counts: Array
) -> float:
    """Of picking these two rows at this `epoch`, up to a constant."""
    chance = 0.0
    for own in (one, other):
        wanted = one + other - own
        picked = tracks[own, epoch]
        if picked < 0:
            continue
        ways = _TO_EMPTY if tracks[wanted].max() < 0 else 0
        for k in range(_TO_EMPTY, counts[picked]):
            ways += labels[choices[picked, k]] == wanted
        chance += ways / counts[picked]
    return chance
