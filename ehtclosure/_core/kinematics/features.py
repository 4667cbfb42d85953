"""Features, and the measures that observers publish of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.components.table import SUFFIXES
from ehtclosure._core.kinematics.detections import UNLINKED, Detections
from ehtclosure._core.kinematics.link import Links, link
from ehtclosure._core.kinematics.motion import SIGNIFICANT, Motion, fit_motion, sightings_of

MEASURES = "east", "north", "speed", "direction", "ejection", "acceleration", "acceleration_across"
ROBUST_EPOCHS = 5  # as MOJAVE asks
_ROBUST_CERTAINTY = 0.7  # under this, other links often give another speed
FEWEST_EPOCHS = 3  # of a feature that we find, since any two components make a line
_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Features:
    """Linked components, with their tracks.

    Attributes
    ----------
    number
        Each component's feature, counted from 0, or `UNLINKED`.
    certainty
        For each feature, from 0 to 1: how well it stands up among the other likely links.
    motion
        None, if there is no feature.
    """

    found: Detections
    number: Array
    certainty: Array
    motion: Motion | None

    @classmethod
    def none(cls, found: Detections) -> Features:
        return cls(found, np.full(len(found), UNLINKED), np.zeros(0), None)

    @property
    def epochs(self) -> Array:
        return np.bincount(self.number[self.number >= 0], minlength=len(self.certainty))

    @property
    def order(self) -> list[int]:
        """Of those that were seen. The oldest comes first, as observers number them."""

        def age(feature: int) -> tuple[int, float]:
            own = self.number == feature
            return self.found.epoch[own].min(), -self.found.distance[own].mean()

        return sorted(np.flatnonzero(self.epochs).tolist(), key=age)

    @property
    def is_robust(self) -> Array:
        return (self.epochs >= ROBUST_EPOCHS) & (self.certainty >= _ROBUST_CERTAINTY)


def find_features(found: Detections, rng: np.random.Generator) -> Features:
    """Link the components, and fit their tracks. Doubt about the links is in the errors."""
    if not found.distance.any():
        return Features.none(found)
    links = link(found, rng)
    number = numbered(found, links)
    if not (number >= 0).any():
        return Features.none(found)
    motion = fit_motion(sightings_of(found, number), found)
    tracks = [np.flatnonzero(number == each) for each in range(number.max() + 1)]
    covariance = motion.covariance.copy()
    for own, members, middle in zip(covariance, tracks, motion.middle, strict=True):
        own[:4, :4] += _doubt(found, links, members, middle)
    certainty = np.array([*map(links.certainty, tracks)])
    return Features(found, number, certainty, replace(motion, covariance=covariance))


def numbered(found: Detections, links: Links) -> Array:
    """Each component's feature. A track that is too short is none, unless a user gave it."""
    fewest = min(FEWEST_EPOCHS, len(found.times))
    is_given = np.isin(links.best, links.best[found.given != UNLINKED])
    labels = links.best + (links.best.max() + 1) * found.stretches[found.epoch] * ~is_given
    tracks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    tracks = [each for each in tracks if len(each) >= fewest or found.given[each].max() >= 0]
    number = np.full(len(found), UNLINKED)
    for feature, members in enumerate(tracks):
        number[members] = feature
    return number


def _doubt(found: Detections, links: Links, members: Array, middle: float) -> Array:
    """The covariance of a track's place and velocity, over the other ways to link it."""

    def line(rows: Array) -> Array:
        weight = 1 / np.hypot(found.scatter, found.error)[rows, None]
        design = np.c_[np.ones(len(rows)), found.time[rows] - middle]
        return np.linalg.lstsq(weight * design, weight * found.place[rows])[0].ravel()

    masks, counts = np.unique(links.counterparts(members), axis=0, return_counts=True)
    is_line = masks.sum(axis=1) >= min(FEWEST_EPOCHS, len(members))
    changes = np.reshape([line(np.flatnonzero(each)) for each in masks[is_line]], (-1, 4))
    changes -= line(members)
    return changes.T * counts[is_line] @ changes / counts.sum()


def feature_table(features: Features, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each. What a feature lacks, such as the ejection of one that stands, is NaN."""
    rows = []
    if motion := features.motion:
        moves = motion.chi2(1) > SIGNIFICANT
        for number, epochs in enumerate(features.epochs):
            best = motion.values[number]
            draws = rng.multivariate_normal(
                best.ravel(), motion.covariance[number], _DRAWS, check_valid="ignore"
            )
            kind = "moving" if moves[number] else "standing"
            kind = "accelerating" if motion.accelerates[number] else kind
            row = {
                "robust": features.is_robust[number],
                "motion": kind if epochs > 1 else "unknown",
                "epochs": epochs,
                "certainty": features.certainty[number],
                "epoch": motion.middle[number],
            }
            terms = np.vstack([best[None], draws.reshape(-1, 3, 2)])
            rows.append(row | _measures(terms, motion.middle[number], moves[number], epochs))
    measures = (name + suffix for name in MEASURES for suffix in SUFFIXES)
    columns = "robust", "motion", "epochs", "certainty", "epoch", *measures
    return pd.DataFrame(rows, columns=columns).loc[features.order]


def _measures(terms: Array, middle: float, moves: bool, epochs: int) -> dict[str, float]:
    """`terms` are (draw, order, axis), with the best fit first."""
    place, velocity, acceleration = np.moveaxis(terms @ [1, 1j], 1, 0)
    measures = {"east": place.imag, "north": place.real}
    if epochs > 1:
        measures["speed"] = np.abs(velocity)
    if moves:
        turn = wrap(np.angle(velocity / velocity[0]))
        measures["direction"] = np.degrees(np.angle(velocity[0]) % (2 * np.pi) + turn)
    if moves and (place[0] / velocity[0]).real > 0:
        # When its line passes nearest to the core.
        measures["ejection"] = middle - (place / velocity).real
    if acceleration[0]:
        turned = acceleration / velocity * np.abs(velocity)
        measures |= {"acceleration": turned.real, "acceleration_across": turned.imag}

    row: dict[str, float] = {}
    for name, values in measures.items():
        low, below, above, high = np.quantile(values[1:], [0.025, 0.16, 0.84, 0.975])
        if name == "speed" and not moves:
            low, high = 0.0, np.quantile(values[1:], 0.95)
        # A slow draw is ejected long ago, and would rule a plain standard deviation.
        entries = values[0], (above - below) / 2, low, high
        row |= {name + suffix: float(each) for suffix, each in zip(SUFFIXES, entries, strict=True)}
    return row
