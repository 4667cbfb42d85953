"""Checks that need no model. Each gives its finding in words, or nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ehtclosure._core.data import scatter
from ehtclosure._core.data.band import Band, calendar_date
from ehtclosure._core.data.detection import holds_only_noise
from ehtclosure._core.data.sites import varying_flux
from ehtclosure._core.data.smearing import MOST_LOSS
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.units import angle_text
from ehtclosure._errors import InputError

_NOISY_HANDS = 0.025  # one station's in the cross-hands; with the right mount it is under 1 %
_CHANGING_LEAKAGE = 0.01  # as large as a good receiver's whole leakage
_HIGH_FLOOR, _LOOSE_HANDS = 0.008, 0.25  # real files that fit need under a third of either
_POOR_POLARISED_FIT = 2.5  # closure traces are further from normal than closure phases
# The range of scatter over sigma in which weights stand. Files with right weights give 0.6 to 1.25,
# since steps of weak amplitudes, and self-calibration, both lower the scatter.
_TRUE_SIGMAS = 0.5, 1.5
_FLICKER = 0.003  # of the amplitude; gains scatter as much, whatever the weights
# A usual spectrum then changes the flux by 10 %. The IFs of one receiver span up to about this.
WIDEST_FREQUENCY_RATIO = 1.11
_ONE_RECEIVER = 1.5  # the widest ratio of frequencies in one file that is still imaged
_LONGEST_SPAN = 8.0  # days: a campaign of one week, with the whole of its last track


def weight_complaint(band: Band) -> tuple[float, str | None]:
    """The data's scatter over their sigmas, and words for it if it is far from 1."""
    ratio = band.sigma_ratio
    if ratio >= _TRUE_SIGMAS[1]:
        # Steps in time come second, because self-calibration smooths them.
        ratio = min(ratio, scatter.sigma_ratio(*scatter.in_time(band.data)))
    flicker = 1 < ratio < _FLICKER * np.median(band.data.snr)
    if np.isinf(ratio) or flicker or _TRUE_SIGMAS[0] < ratio < _TRUE_SIGMAS[1]:
        return ratio, None
    return ratio, (
        f"the weights of {band.name} are not 1/σ²: the data scatter {ratio:.3g} times as much as "
        "they say"
    )


def distant_frequencies(bands: Sequence[Band]) -> str | None:
    frequencies = sorted(band.target.frequency / 1e9 for band in bands)
    if frequencies[-1] <= WIDEST_FREQUENCY_RATIO * frequencies[0]:
        return None
    listed = ", ".join(dict.fromkeys(f"{each:.3g}" for each in frequencies))
    return (
        f"the data are at frequencies of {listed} GHz, too far apart for one image with no "
        "spectrum; treat each frequency on its own, or give the files to ehtclosure spectrum"
    )


def distant_dates(bands: Sequence[Band]) -> str | None:
    days = np.concatenate([band.target.mjd + band.data.time / 24 for band in bands])
    if np.ptp(days) <= _LONGEST_SPAN:
        return None
    return (
        f"the dates of the data run from {calendar_date(days.min())} to "
        f"{calendar_date(days.max())}, {np.ptp(days):.0f} days in which a source changes; treat "
        "each epoch on its own, with one ehtclosure image, sample or fit for each"
    )


def require_one_sky(bands: Sequence[Band]) -> None:
    """Refuse inputs that no one image could hold.

    The IFs of one file cannot be chosen apart, so they pass with a warning unless they are those
    of two receivers.
    """
    inputs: dict[str, list[Band]] = {}
    for band in bands:
        inputs.setdefault(band.origin, []).append(band)
    frequencies = [band.target.frequency for band in bands]
    for check in (distant_frequencies, distant_dates):
        of_receivers = check is distant_frequencies and (
            max(frequencies) > _ONE_RECEIVER * min(frequencies)
        )
        if (finding := check(bands)) and (of_receivers or not any(map(check, inputs.values()))):
            names = ", ".join(own[0].name for own in inputs.values())
            raise InputError(f"{names}: {finding}")


def no_signal(bands: Sequence[Band]) -> str | None:
    """With sigmas that are far too large a signal hides too, and the weights get the blame."""
    if bands[0].steady or not holds_only_noise(
        Visibilities.join_bands([band.data for band in bands])
    ):
        return None
    if any(weight_complaint(band)[1] for band in bands):
        return None
    return "no source is detected: the data are no stronger than their noise"


def unstable_phases(name: str, decorrelated: float) -> str | None:
    if not decorrelated:
        return None
    return (
        f"the phases of {name} are not stable: averaging loses over 10% of the amplitude in "
        f"{decorrelated:.0%} of the strong averages; shorten --average, or set it to none"
    )


def smeared(name: str, radius: float, loss: float, own_loss: float) -> str | None:
    """A point `radius` µas out has that `loss`, and would have `own_loss` with no averaging."""
    if loss < MOST_LOSS:
        return None
    effect = f"a point at the field's edge, {angle_text(radius)} out, loses {loss:.0%} of its peak"
    if own_loss < MOST_LOSS or loss > own_loss + MOST_LOSS:
        return f"--average smears {name}: {effect}; leave that option out, or shorten it"
    return (
        f"the integrations and channels of {name} smear the sky: {effect}; only data that were "
        "averaged less can restore it"
    )


def varying_source(data: Visibilities) -> str | None:
    if not (flux := varying_flux(data)):
        return None
    return (
        f"a static image does not fit: the total flux changes between {flux[0]:.3g} and "
        f"{flux[1]:.3g} Jy, alike at two sites, so the source varies within the track. Gains and "
        "specks of false structure absorb that; do not rely on the image, and use sample --variable"
    )


def dead_station(name: str, scans: int, of: int) -> str:
    when = "" if scans == of else f" in {scans} of its {of} scans"
    return (
        f"station {name} is dead{when}: it holds only noise where similar baselines of other "
        "stations see the source, so it is left out"
    )


def poor_cross_hands(chi2: Mapping[str, float], noise: Mapping[str, Any]) -> str | None:
    """A wrong mount or feed rotation shows as `noise`, which swallows the misfit."""
    signs = [
        f"χ²/dof is {value:.1f} for the {name.replace('_', ' ')}"
        for name, value in chi2.items()
        if value > _POOR_POLARISED_FIT
    ]
    signs += [
        f"{name} needs errors of {size:.1%} of Stokes I"
        for name, size in noise["stations"].items()
        if size > _NOISY_HANDS
    ]
    signs += [
        f"the leakage of {name} seems to change by {size:.1%} from scan to scan"
        for name, size in noise["leakage_misfit"].items()
        if size > _CHANGING_LEAKAGE
    ]
    if noise["floor"] > _HIGH_FLOOR or noise["cross_hands"] > _LOOSE_HANDS:
        signs.append(
            f"all baselines need errors of {noise['floor']:.1%} of the flux and "
            f"{noise['cross_hands']:.0%} of their own size"
        )
    if not signs:
        return None
    return (
        f"the cross-hands fit poorly ({', '.join(signs)}), so do not rely on the polarisation or "
        "the leakage; check --mounts and --feed-rotation"
    )
