"""Bands from a UVFITS file: Stokes I, and on request all four products."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data import scatter
from ehtclosure._core.data.band import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS, Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.polarisation import CIRCULAR
from ehtclosure._core.data.subbands import Subbands
from ehtclosure._core.data.swapped_hands import describe_swapped
from ehtclosure._core.data.visibilities import Visibilities, describe_left_out, find_scans
from ehtclosure._errors import Finding, InputError, warn
from ehtclosure._io.uvfits.calibration_tables import unapplied_warning
from ehtclosure._io.uvfits.cube import Cube
from ehtclosure._io.uvfits.file import Uvfits
from ehtclosure._io.uvfits.flags import flagged
from ehtclosure._io.uvfits.sources import Source, choose_source
from ehtclosure._io.uvfits.spectrum import Averager, SpectralParts, Turns, frequency_groups

FLAGGED, UNREADABLE = "a flag in the file", "an unreadable baseline, date or set-up"

_STOKES_I, _PARALLEL_HANDS = 1, ((-1, -2), (-5, -6))
_POSSIBLE_MJD = 36934, 88069  # 1960 to 2100


_SUBBANDS = 32  # to a band of 5 %, they keep a point 150 resolutions out within 2 %


@dataclass(frozen=True, eq=False)
class Alignment:
    """The station phases that aligned the channels and IFs of one band.

    Attributes
    ----------
    channels
        The channels that are used, under the number of their IF.
    within, across
        Under each product that makes Stokes I: the turns within each IF, and those between the IFs.
    """

    ends: tuple[Array, Array]
    named_products: dict[str, int]
    channels: dict[int, Array]
    within: dict[int, dict[int, Turns]]
    across: dict[int, Turns]

    def factors(self, number: int, product: int) -> Array | float:
        """For the used channels of one IF. A cross-hand takes those of its two parallel hands."""
        name = next((k for k, place in self.named_products.items() if place == product), "")
        if product in self.across:
            first = second = product
        elif name in CIRCULAR:
            first, second = (self.named_products.get(2 * hand, -1) for hand in name)
        else:
            first = second = self.named_products.get("I", -1)
        return np.conj(self._at(number, first, 0)) * self._at(number, second, 1)

    def _at(self, number: int, product: int, end: int) -> Array | float:
        if product not in self.across:
            return 1.0
        place = list(self.channels).index(number)
        across = self.across[product].at(self.ends[end], slice(place, place + 1))
        return self.within[product][number].at(self.ends[end]) * across


@dataclass(frozen=True, eq=False)
class Piece:
    """A band, and how it came from the file.

    Attributes
    ----------
    rows, channels
        The numbers of the file's rows, and a mask of (IF, channel).
    places
        As in `Cube`.
    frequency
        Of each (IF, channel).
    flags
        Those of the file's flag table, as `flagged` gives them.
    """

    band: Band
    rows: Array
    channels: Array
    places: Array
    frequency: Array
    alignment: Alignment
    flags: Array | None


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
    flags = flagged(file)
    pieces = []
    setups = np.full(len(file), -1)
    setups[usable] = label_rows(file.setup[usable], file.frequency_shifts[usable])
    for setup in range(setups.max() + 1):
        rows = np.flatnonzero(setups == setup)
        label = f"{name}, set-up {file.setup[rows[0]]}" if np.ptp(file.setup[usable]) else name
        if np.ptp(file.frequency_shifts[usable]):
            label += f", subarray {file.antennas[0][rows[0]]}"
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
    findings = *band.warnings, *unapplied_warning(file, name), *_other_frequency(file, name)
    band = replace(band, left_out=band.left_out | counts, warnings=findings)
    return [replace(pieces[0], band=band), *pieces[1:]]


def _other_frequency(file: Uvfits, name: str) -> list[str]:
    if not (shifts := file.frequency_shifts).all():
        return []
    return [
        f"the antenna table of {name} gives another frequency than its header, by "
        f"{shifts[0] / 1e6:+.6g} MHz; the table's is used, as in AIPS"
    ]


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
        self.file, self.source, self.rows, self.mjd = file, source, rows, mjd
        self.frequency, self.width = file.frequencies(int(file.setup[rows[0]]), source.entry)
        self.frequency = self.frequency + file.frequency_shifts[rows[0]]
        self.flags = flags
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
        self.cube = Cube(file, rows, flags, self.layout, self.frequency)
        every = np.arange(self.frequency.shape[1])
        self.used = np.zeros(self.frequency.shape, dtype=bool)
        for number, product in itertools.product(range(len(self.used)), self.products):
            self.used[number] |= self.cube.parts(number, every, product).weight.any(axis=0)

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
        ends = self.layout.first, self.layout.second
        averager = Averager(ends, self.layout.scan, self.layout.time)
        used = mask & self.used
        ifs = np.flatnonzero(used.any(axis=1))
        channels = {k: np.flatnonzero(used[k]) for k in ifs.tolist()}
        alignment = Alignment(ends, self.named, channels, {}, {})
        hands = []
        agreed = True
        for product in self.products:
            means = {
                k: averager.mean(self.cube.parts(k, own, product), "channels")
                for k, own in channels.items()
            }
            hand = averager.mean(
                SpectralParts.side_by_side([each.parts for each in means.values()]), "IFs"
            )
            alignment.within[product] = {k: each.turns for k, each in means.items()}
            alignment.across[product] = hand.turns
            hands.append(hand.parts)
            agreed &= hand.agreed and all(each.agreed for each in means.values())
        if agreed:
            band = self._band(
                SpectralParts.side_by_side(hands), alignment, averager, used, name, whole
            )
            yield Piece(
                band, self.rows, mask, self.cube.places, self.frequency, alignment, self.flags
            )
            return
        note = f"kept parts of {name} apart: they differ by more than station phases"
        # Unused channels go with the used ones before them.
        rank = np.maximum(np.cumsum(used).reshape(used.shape) - 1, 0)
        part = np.maximum(np.searchsorted(ifs, np.arange(len(used)), "right") - 1, 0)[:, None]
        part = part if len(ifs) > 1 else 2 * rank // used.sum()
        for number in range(part.max() + 1):
            for piece in self._agreeing(mask & (part == number), name, False):
                yield replace(piece, band=piece.band.noting(note))

    def _held(self, channels: dict[int, Array]) -> str:
        if self.file.linear_feeds(self.rows):
            return LINEAR_FEEDS
        crossed = (self.named[name] for name in ("Q", "U", "RL", "LR") if name in self.named)
        parts = (
            self.cube.parts(k, own, product).finite()
            for product in crossed
            for k, own in channels.items()
        )
        return CROSS_HANDS if any(each.weight.any() for each in parts) else PARALLEL_HANDS

    def _subbands(
        self, alignment: Alignment, averager: Averager, hand_turns: Turns, four: bool
    ) -> Subbands:
        """Each IF in equal runs of channels, with all four products if `four`."""
        products = {*self.products, *self.named.values()} if four else set(self.products)
        runs_in_if = -(-_SUBBANDS // len(alignment.channels))
        frequency, width, stokes, correlations = [], [], [], []
        for number, channels in alignment.channels.items():
            aligned = {
                k: self.cube.parts(number, channels, k).times(alignment.factors(number, k))
                for k in products
            }
            for run in np.array_split(np.arange(len(channels)), min(runs_in_if, len(channels))):
                centres = self.frequency[number, channels[run]]
                frequency.append(centres.mean())
                width.append(np.ptp(centres) + self.width[number, 0])
                means = {k: parts.take(run).mean() for k, parts in aligned.items()}
                hands = SpectralParts.side_by_side([means[k] for k in self.products])
                stokes.append(averager.stokes_i(hands, hand_turns).finite().compact())
                if four:
                    measured = {name: means[k].measured() for name, k in self.named.items()}
                    correlations.append(Correlations.of(measured))
        order = np.argsort(frequency, kind="stable")
        return Subbands(
            np.array(frequency)[order],
            np.array(width)[order],
            np.hstack([stokes[k].vis for k in order]),
            np.hstack([stokes[k].weight for k in order]),
            tuple(correlations[k] for k in order) if four else (),
        )

    def _band(
        self,
        hands: SpectralParts,
        alignment: Alignment,
        averager: Averager,
        used: Array,
        name: str,
        whole: bool,
    ) -> Band:
        layout, source = self.layout, self.source
        held = self._held(alignment.channels)
        four = self.polarised and held == CROSS_HANDS
        hand_turns = averager.mean(hands, "hands").turns
        if four:  # that served to measure their scatter; they are aligned with the feed angles
            averager.turned.pop("hands", None)
            hand_turns = Turns()
        stokes = averager.stokes_i(hands, hand_turns)
        vis, sigma = stokes.measured()
        frequency = stokes.frequency[:, 0]
        u, v = layout.u * frequency, layout.v * frequency
        keep = stokes.weight[:, 0] != 0
        hertz = float(self.frequency[used].mean())
        place = source.ra * 12 / 180 % 24, source.dec, hertz, float(self.width[used].sum())
        subbands = None
        if four or used.sum() > 1:
            subbands = self._subbands(alignment, averager, hand_turns, four)
        swapped = self.cube.swapped
        band = Band(
            name if whole else f"{name}, {hertz / 1e9:.6g} GHz",
            Target(source.name, *place, self.mjd, source.equinox),
            replace(layout, vis=vis, sigma=sigma, u=u, v=v, frequency=frequency),
            self.integration,
            self.file.positions,
            {} if keep.all() else {FLAGGED: int(np.sum(~keep))},
            self._notes(averager, len(alignment.channels), name, whole),
            sigma_ratio=min(
                (scatter.sigma_ratio(*each) for each in averager.scatters), default=np.inf
            ),
            warnings=(describe_swapped(swapped, name),) if swapped else (),
            products=held,
            correlations=Correlations.mean(subbands.correlations) if subbands and four else None,
            mounts=self.file.mounts,
            subbands=subbands if used.sum() > 1 else None,
        )
        if self.file.cube.shape[-1] < 3:
            band = replace(band.noisier(_measured_noise(band.data, averager)), sigma_ratio=1.0)
            band = band.noting(
                f"{name} has no weights; took each baseline's noise from its scatter"
            )
        return band.select(keep)

    def _notes(self, averager: Averager, ifs: int, name: str, whole: bool) -> tuple[str, ...]:
        notes = [f"averaged the {ifs} IFs of {name}"] if whole and ifs > 1 else []
        for kind, stations in averager.turned.items():
            at = " ".join(self.layout.stations[k] for k in sorted(stations))
            text = f"aligned the {kind} of {name} before averaging: their phases differ at {at}"
            notes.append(
                Finding.of(
                    "aligned band" if kind in ("IFs", "channels") else "aligned phases", text
                )
            )
        return tuple(notes)


def _products(codes: list[int]) -> list[int]:
    """The places on the Stokes axis that make Stokes I."""
    for wanted in ((_STOKES_I,), *_PARALLEL_HANDS):
        if found := [codes.index(code) for code in wanted if code in codes]:
            return found
    raise InputError("the file has neither Stokes I nor a parallel-hand correlation")


def _measured_noise(data: Visibilities, averager: Averager) -> Array:
    """Each row's true sigma over its stated one."""
    chi2, dof = min(
        [*averager.scatters, scatter.in_time(data)], key=lambda each: scatter.sigma_ratio(*each)
    )
    if np.isinf(scatter.sigma_ratio(chi2, dof)):
        raise InputError(
            "the file has no weights, and no second hand, channel or sample within a scan from "
            "which to measure the noise"
        )
    return scatter.sigma_ratio_by_baseline(data, np.nan_to_num(chi2), dof)
