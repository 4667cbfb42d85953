"""Bands from a UVFITS file: Stokes I, and on request all four products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data import scatter
from ehtclosure._core.data.band import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS, Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.polarisation import STOKES
from ehtclosure._core.data.visibilities import Visibilities, describe_left_out, find_scans
from ehtclosure._errors import InputError, warn
from ehtclosure._io.uvfits.file import Uvfits
from ehtclosure._io.uvfits.flags import flagged
from ehtclosure._io.uvfits.sources import Source, choose_source
from ehtclosure._io.uvfits.spectrum import Averager, Parts, frequency_groups

FLAGGED, UNREADABLE = "a flag in the file", "an unreadable baseline, date or set-up"

_STOKES_I, _PARALLEL_HANDS = 1, ((-1, -2), (-5, -6))
_POSSIBLE_MJD = 36934, 88069  # 1960 to 2100


@dataclass(frozen=True, eq=False)
class Piece:
    """A band, with the numbers of the file's rows and the mask of (IF, channel) it came from."""

    band: Band
    rows: Array
    channels: Array


def read_pieces(
    file: Uvfits, name: str, wanted: str | None = None, polarised: bool = False
) -> list[Piece]:
    source = choose_source(file, wanted)
    usable = source.rows & file.readable & np.isfinite(file.days)
    lost = {UNREADABLE: int(np.sum(source.rows & ~usable)), FLAGGED: 0}
    if not usable.any():
        raise InputError("no row has a date and two antennas that the antenna table knows")
    first, last = file.days[usable].min(), file.days[usable].max()
    if first < _POSSIBLE_MJD[0] or last > _POSSIBLE_MJD[1]:
        warn(f"the dates of {name} are impossible: they run from MJD {first:.1f} to {last:.1f}")
    flags, setups, pieces = flagged(file), np.unique(file.setup[usable]).tolist(), []
    for setup in setups:
        rows = np.flatnonzero(usable & (file.setup == setup))
        label = name if len(setups) == 1 else f"{name}, set-up {setup}"
        found = list(
            _Setup(file, source, rows, flags, int(np.floor(first)), polarised).pieces(label)
        )
        lost[FLAGGED] += 0 if found else len(rows)
        pieces += found
    lost = {reason: count for reason, count in lost.items() if count}
    if not pieces:
        raise InputError(f"no usable visibilities: {describe_left_out(lost)}")
    band = pieces[0].band
    counts = {reason: band.left_out.get(reason, 0) + count for reason, count in lost.items()}
    return [replace(pieces[0], band=replace(band, left_out=band.left_out | counts)), *pieces[1:]]


class _Setup:
    """The rows of one source under one frequency set-up."""

    def __init__(
        self,
        file: Uvfits,
        source: Source,
        rows: Array,
        flags: Array | None,
        mjd: int,
        polarised: bool,
    ) -> None:
        self.file, self.source, self.rows, self.flags, self.mjd = file, source, rows, flags, mjd
        self.frequency, self.width = file.frequencies(int(file.setup[rows[0]]), source.entry)
        if not np.all(self.frequency > 0):
            raise InputError("the file's frequencies are not all positive")
        self.products, self.polarised = _products(file.products), polarised
        self.named = file.named_products
        self.integration = file.parameter("INTTIM", default=0.0)[rows]
        time, empty = (file.days[rows] - mjd) * 24, np.zeros(len(rows))
        self.layout = Visibilities.from_arrays(
            time,
            file.stations[0][rows],
            file.stations[1][rows],
            empty,
            empty,
            u=file.parameter("UU")[rows],
            v=file.parameter("VV")[rows],
            scan=find_scans(time, self.integration / 3600),
            array=file.positions,
        )
        every = np.arange(self.frequency.shape[1])
        self.used = np.array(
            [
                np.any([self._weights(k, every, p).any(axis=0) for p in self.products], axis=0)
                for k in range(len(self.frequency))
            ]
        )

    def pieces(self, name: str) -> Iterator[Piece]:
        if not self.used.any():
            return
        groups = frequency_groups(self.frequency, self.used)
        note = f"kept {len(groups)} parts of {name} apart: their frequencies differ too much"
        for mask in groups:
            for piece in self._agreeing(mask, name, whole=len(groups) == 1):
                yield replace(piece, band=piece.band.noting(*[note] * (len(groups) > 1)))

    def _agreeing(self, mask: Array, name: str, whole: bool) -> Iterator[Piece]:
        """One piece, or several if parts differ by more than station phases."""
        averager = Averager(
            (self.layout.first, self.layout.second), self.layout.scan, self.layout.time
        )
        used, hands, agreed = mask & self.used, [], []
        ifs = np.flatnonzero(used.any(axis=1))
        turns = {}
        for product in self.products:
            means, factors = [], []
            for k in ifs:
                parts = self._parts(k, np.flatnonzero(used[k]), product)
                means.append(averager.mean(parts, "channels"))
                factors += [averager.factors] * self.polarised
            hand, agree = averager.mean(Parts.side_by_side([mean for mean, _ in means]), "IFs")
            turns[product] = [*factors, averager.factors]
            hands.append(hand)
            agreed += [agree, *(each for _, each in means)]
        if all(agreed):
            # With all four products, the hands are aligned later, once the feed angles are known.
            held = self._held(used)
            four = (
                self._correlations(used, turns) if self.polarised and held == CROSS_HANDS else None
            )
            stokes = averager.stokes_i(Parts.side_by_side(hands), align=four is None)
            band = self._band(stokes, four, used, averager, name, whole)
            yield Piece(replace(band, products=held, mounts=self.file.mounts), self.rows, mask)
            return
        note = f"kept parts of {name} apart: they differ by more than station phases"
        # Unused channels go with the used ones before them.
        rank = np.maximum(np.cumsum(used).reshape(used.shape) - 1, 0)
        part = np.maximum(np.searchsorted(ifs, np.arange(len(used)), "right") - 1, 0)[:, None]
        part = part if len(ifs) > 1 else 2 * rank // used.sum()
        for number in range(part.max() + 1):
            for piece in self._agreeing(mask & (part == number), name, False):
                yield replace(piece, band=piece.band.noting(note))

    def _held(self, used: Array) -> str:
        if self.file.linear_feeds(self.rows):
            return LINEAR_FEEDS
        crossed = (self.named[name] for name in ("Q", "U", "RL", "LR") if name in self.named)
        parts = (
            self._parts(k, np.flatnonzero(used[k]), product).finite()
            for product in crossed
            for k in np.flatnonzero(used.any(axis=1))
        )
        return CROSS_HANDS if any(each.weight.any() for each in parts) else PARALLEL_HANDS

    def _correlations(self, used: Array, turns: dict[int, list[tuple[Any, Any]]]) -> Correlations:
        """Each product is turned by the station phases that aligned its feeds' parallel hands."""
        measured, unturned = {}, [(1.0, 1.0)] * len(turns[self.products[0]])
        for name, product in self.named.items():
            feeds = ("I", "I") if name in STOKES else (2 * name[0], 2 * name[1])
            first, second = (turns.get(self.named.get(each, -1), unturned) for each in feeds)
            *in_ifs, across = (one[0] * other[1] for one, other in zip(first, second, strict=True))
            means = [
                self._parts(k, np.flatnonzero(used[k]), product).times(factor).mean()
                for k, factor in zip(np.flatnonzero(used.any(axis=1)), in_ifs, strict=True)
            ]
            mean = Parts.side_by_side(means).times(across).mean()
            measured[name] = (
                mean.vis[:, 0],
                np.where(mean.weight > 0, mean.weight, np.nan)[:, 0] ** -0.5,
            )
        return Correlations.of(measured)

    def _weights(self, number: int, channels: Array, product: int) -> Array:
        cube, cells = self.file.cube, (self.rows[:, None], number, channels, product)
        weight = (
            cube[(*cells, 2)] if cube.shape[-1] > 2 else np.ones((len(self.rows), len(channels)))
        )
        good = weight > 0 if self.flags is None else (weight > 0) & ~self.flags[cells]
        return np.where(good, weight, 0)

    def _parts(self, number: int, channels: Array, product: int) -> Parts:
        real, imaginary = (
            self.file.cube[self.rows[:, None], number, channels, product, k] for k in (0, 1)
        )
        with np.errstate(invalid="ignore"):
            vis = real + 1j * imaginary
        frequency = np.broadcast_to(self.frequency[number, channels], vis.shape)
        return Parts(vis, self._weights(number, channels, product), frequency)

    def _band(
        self,
        stokes: Parts,
        four: Correlations | None,
        used: Array,
        averager: Averager,
        name: str,
        whole: bool,
    ) -> Band:
        layout, source, hertz = self.layout, self.source, float(self.frequency[used].mean())
        weight, frequency = stokes.weight[:, 0], stokes.frequency[:, 0]
        keep = weight != 0
        sigma = np.where(keep, weight, np.nan) ** -0.5
        data = replace(
            layout,
            vis=stokes.vis[:, 0],
            sigma=sigma,
            u=layout.u * frequency,
            v=layout.v * frequency,
            frequency=frequency,
        )
        ifs = int(used.any(axis=1).sum())
        notes = [f"averaged the {ifs} IFs of {name}"] * (whole and ifs > 1)
        for kind, stations in averager.turned.items():
            at = " ".join(layout.stations[k] for k in sorted(stations))
            notes.append(
                f"aligned the {kind} of {name} before averaging: their phases differ at {at}"
            )
        ratio = min((scatter.sigma_ratio(*each) for each in averager.scatters), default=np.inf)
        if self.file.cube.shape[-1] < 3:
            data, ratio = _with_measured_noise(data, averager), 1.0
            four = four and replace(
                four, weight=four.weight * ((sigma / data.sigma) ** 2)[:, None, None]
            )
            notes.append(f"{name} has no weights; took each baseline's noise from its scatter")
        place = source.ra * 12 / 180 % 24, source.dec, hertz, float(self.width[used].sum())
        return Band(
            name if whole else f"{name}, {hertz / 1e9:.6g} GHz",
            Target(source.name, *place, self.mjd, source.equinox),
            data,
            self.integration,
            self.file.positions,
            {} if keep.all() else {FLAGGED: int(np.sum(~keep))},
            tuple(notes),
            sigma_ratio=ratio,
            correlations=four,
        ).select(keep)


def _products(codes: list[int]) -> list[int]:
    """The places on the Stokes axis that make Stokes I."""
    for wanted in ((_STOKES_I,), *_PARALLEL_HANDS):
        if found := [codes.index(code) for code in wanted if code in codes]:
            return found
    raise InputError("the file has neither Stokes I nor a parallel-hand correlation")


def _with_measured_noise(data: Visibilities, averager: Averager) -> Visibilities:
    chi2, dof = min(
        [*averager.scatters, scatter.in_time(data)], key=lambda each: scatter.sigma_ratio(*each)
    )
    if np.isinf(scatter.sigma_ratio(chi2, dof)):
        raise InputError(
            "the file has no weights, and no second hand, channel or sample within a scan from "
            "which to measure the noise"
        )
    return replace(
        data, sigma=data.sigma * scatter.sigma_ratio_by_baseline(data, np.nan_to_num(chi2), dof)
    )
