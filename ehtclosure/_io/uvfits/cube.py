"""The values of some rows of a UVFITS file, with its flags applied and swapped hands put right."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import PLACES
from ehtclosure._core.data.swapped_hands import swapped_stations
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._io.uvfits.file import Uvfits
from ehtclosure._io.uvfits.spectrum import SpectralParts

_MOST_JUDGED = 1_000_000  # values of each product; far fewer show swapped hands


class Cube:
    """The visibilities of some rows, by IF, channel and product.

    `layout` describes the `rows`, and `frequency` is that of each (IF, channel).

    Attributes
    ----------
    swapped
        The names of the stations whose hands are swapped.
    places
        Where on the file's Stokes axis each row really holds each product.
    """

    def __init__(
        self, file: Uvfits, rows: Array, flags: Array | None, layout: Visibilities, frequency: Array
    ) -> None:
        self._values = file.cube
        self._weight_scale = file.weight_scale
        self._rows = rows
        self._flags = flags
        self._frequency = frequency
        self.places = np.tile(np.arange(len(file.products), dtype=np.int8), (len(rows), 1))
        self.swapped: list[str] = []
        if PLACES.keys() <= file.named_products.keys():
            self._exchange_hands(layout, file.named_products)

    def parts(self, number: int, channels: Array, product: int, step: int = 1) -> SpectralParts:
        """One product of the IF of this `number`, in every `step`-th row."""
        cells = self._rows[::step, None], number, channels, self.places[::step, product, None]
        with np.errstate(invalid="ignore"):
            vis = self._values[(*cells, 0)] + 1j * self._values[(*cells, 1)]
        has_weights = self._values.shape[-1] > 2
        weight = (
            self._weight_scale * self._values[(*cells, 2)] if has_weights else np.ones(vis.shape)
        )
        good = weight > 0 if self._flags is None else (weight > 0) & ~self._flags[cells]
        frequency = np.broadcast_to(self._frequency[number, channels], vis.shape)
        return SpectralParts(vis, np.where(good, weight, 0), frequency)

    def _exchange_hands(self, layout: Visibilities, named: dict[str, int]) -> None:
        ifs, channels = self._frequency.shape
        step = 1 + len(layout) * ifs * channels // _MOST_JUDGED
        judged = layout.select(np.arange(0, len(layout), step))
        power = np.zeros((len(judged), 2, 2))
        product_at = np.empty((2, 2), int)
        for name, hands in PLACES.items():
            product_at[hands] = named[name]
            for number in range(ifs):
                parts = self.parts(number, np.arange(channels), named[name], step).finite()
                power[:, *hands] += np.sum(parts.weight * np.abs(parts.vis.astype(complex)) ** 2, 1)
        swapped = swapped_stations(judged, power)
        self.swapped = [layout.stations[k] for k in np.flatnonzero(swapped)]
        for name, (first, second) in PLACES.items():
            real = product_at[first ^ swapped[layout.first], second ^ swapped[layout.second]]
            self.places[:, named[name]] = real
