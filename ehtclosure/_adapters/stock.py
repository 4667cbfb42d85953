"""ehtim's own imager, self-calibration and closure sets, as the baseline to compare with."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.quiet import ehtim, silenced
from ehtclosure._adapters.sky import image_of
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.gains.prior import GainPrior, station_widths
from ehtclosure._core.sky.regularisers import Regularisers
from ehtclosure._errors import InputError

# Beyond this many visibility-pixel pairs, ehtim's dense matrices are slower than its FFT.
_LARGEST_DIRECT = 3e6
_TOLERANCE_RANGE = 1e-3, 1e3


class StockImager:
    """A stock ``Imager`` with the given terms, and with our prior image and regularisers."""

    def __init__(
        self,
        bands: Sequence[Band],
        pixel: float,
        regularisers: Regularisers,
        terms: Sequence[str],
        inside: Array | bool = True,
        **options: Any,
    ) -> None:
        self._pixel, self._target, self._terms = pixel, bands[0].target, terms
        # ehtim fits only the pixels where the prior is positive, which are those that we fit.
        prior = image_of(np.exp(regularisers.log_prior) * inside, pixel, self._target)
        self._fitted = prior.imvec > 0
        pairs = sum(len(band.data) for band in bands) * np.count_nonzero(prior.imvec)
        options.setdefault("ttype", "direct" if pairs <= _LARGEST_DIRECT else "fast")
        with silenced(), warnings.catch_warnings(action="ignore"):
            try:
                self._imager = ehtim.imager.Imager(
                    [_digestible(band) for band in bands],
                    prior,
                    flux=regularisers.flux,
                    data_term=dict.fromkeys(terms, 1.0),
                    reg_term={k: w for k, w in regularisers.weights.items() if w} or {"flux": 0},
                    norm_reg=True,
                    epsilon_tv=regularisers.tv_epsilon,
                    **options,
                )
            except (IndexError, TypeError, ValueError) as error:
                raise InputError(f"ehtim cannot form {' + '.join(terms)} ({error})") from error
        self._imager.beam_size = regularisers.resolution * pixel

    def minimise(self, start: Array, weight: float, iterations: int) -> Array:
        imager = self._imager
        # ehtim sums over bands where we average.
        imager.dat_term_next = dict.fromkeys(self._terms, weight / len(imager.obslist_next))
        imager.init_next = image_of(start, self._pixel, self._target)
        imager.maxit_next = iterations
        with silenced(), warnings.catch_warnings(action="ignore"):
            return imager.make_image_I(show_updates=False).imarr()

    def chi2(self, pixels: Array) -> dict[str, float]:
        """Each term's reduced χ², averaged over the bands."""
        values = list(self._imager.make_chisq_dict(pixels.ravel()[self._fitted]).values())
        means = np.reshape(values, (len(self._terms), -1)).mean(axis=1)
        return dict(zip(sorted(self._terms), means.tolist(), strict=True))


def stock_gains(band: Band, pixels: Array, pixel: float, prior: GainPrior) -> pd.DataFrame:
    """Time, station and complex gain by ehtim's ``selfcal``, with the prior's amplitude widths."""
    widths = station_widths(prior, band.data)
    # ehtim has no calibrated or unknown gain, only narrow and wide tolerances.
    total = np.clip(np.hypot(widths["amp"], widths["amp_offset"]), *_TOLERANCE_RANGE)
    tolerance: Mapping[str, float] = dict(zip(band.data.stations, total.tolist(), strict=True))
    with silenced(), warnings.catch_warnings(action="ignore"):
        table = ehtim.selfcal(
            _digestible(band),
            image_of(pixels, pixel, band.target),
            gain_tol={"default": 1.0, **tolerance},
            caltable=True,
            use_grad=True,
        )
    rows = [
        (entry["time"], str(station), 1 / entry["rscale"])
        for station, entries in table.data.items()
        for entry in np.atleast_1d(entries)
    ]
    return pd.DataFrame(rows, columns=["time", "station", "gain"])


def minimal_set_sizes(band: Band) -> dict[str, int]:
    """How many closure phases and amplitudes ehtim's ``count='min'`` sets hold."""
    obs = _digestible(band)
    with silenced(), warnings.catch_warnings(action="ignore"):
        return {
            "phase": len(obs.bispectra(count="min")),
            "amplitude": len(obs.c_amplitudes(count="min", ctype="logcamp")),
        }


def _digestible(band: Band) -> Any:
    """ehtim fails if all time stamps have equally many rows; a lone weightless row cures that."""
    obs = obsdata_of(band)
    if np.ptp(np.bincount(band.data.stamp)) == 0:
        extra = obs.data[-1:].copy()
        extra["time"] += 1e-3
        extra["sigma"] *= 1e6
        obs.data = np.concatenate([obs.data, extra])
    return obs
