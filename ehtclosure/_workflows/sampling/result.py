"""A posterior as users hold it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError, require_known, warn
from ehtclosure._workflows.options.sample import MEASURES
from ehtclosure._workflows.sampling import measures
from ehtclosure._workflows.sampling.measures import Estimate
from ehtclosure._workflows.sampling.mode import Mode


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of an image, aligned on each other.

    If several images fit, this holds the likeliest mode, and `others` the rest.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the fit, the diagnostics and the warnings.
    """

    summary: dict[str, Any] = field(repr=False)
    _mode: Mode = field(repr=False)
    others: tuple[Posterior, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Posterior of {self.summary['source']}: {len(self)} draws, {state}>"

    def __len__(self) -> int:
        return len(self._mode.stokes["I"])

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @cached_property
    def mean(self) -> Any:
        """The mean of the draws, as an ehtim ``Image``; with Q and U, if they were sampled."""
        return self._moment(0)

    @cached_property
    def std(self) -> Any:
        """Each pixel's standard deviation, as an ehtim ``Image``."""
        return self._moment(1)

    @property
    def gains(self) -> pd.DataFrame:
        """As in `ImageResult`, with errors that include the image's uncertainty."""
        return self._mode.gains

    @property
    def leakage(self) -> pd.DataFrame | None:
        """What ``leakage.csv`` holds, if the polarisation was sampled."""
        return self._mode.polarisation.leakage if self._mode.polarisation else None

    @property
    def light_curve(self) -> pd.DataFrame | None:
        """What ``light_curve.csv`` holds, if the source was let vary."""
        return self._mode.movie.light_curve() if self._mode.settings.variable else None

    def draws(self, count: int | None = None) -> list[Any]:
        """`count` draws, spread evenly over the chains, as ehtim ``Image`` objects; or all."""
        return list(self._images(count))

    def apply(self, function: Callable[[Any], Any], count: int | None = None) -> Estimate:
        """The posterior of ``function(image)``, which gives a number or an array of numbers."""
        results = [function(image) for image in self._images(count)]
        try:
            values = np.array(results)
            usable = values.dtype.kind in "biuf"
        except ValueError:
            usable = False
        if not usable:
            raise InputError("the function must give real numbers, equally many for every draw")
        if bad := int(np.sum(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))):
            raise InputError(f"the function gave NaN or infinity for {bad} of {len(values)} draws")
        return Estimate(values.astype(float))

    def measure(self, shape: str = "ring") -> dict[str, Estimate]:
        """A ring's ``diameter`` and ``width`` in µas, ``orientation`` in degrees east of north,
        ``asymmetry``, ``central_brightness`` as a fraction of the ring's, and ``enclosure``."""
        require_known(shape, MEASURES, "shape")
        ring = measures.estimates(self._mode.ring)
        for finding in measures.ring_warnings(ring):
            warn(finding)
        return ring

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the images, gains, chains, summary and report."""
        from ehtclosure._workflows.sampling.folder import write_folder  # slow to load

        others = [each._mode for each in self.others]
        write_folder(Path(folder).expanduser(), self._mode, others, self.summary, overwrite)

    def _images(self, count: int | None) -> Iterator[Any]:
        count = len(self) if count is None else units.whole(count, "count", 1)
        stokes = [draws.some(count) for draws in self._mode.stokes.values()]
        return (
            self._image(*(draws.take(slice(k, k + 1)).render()[0] for draws in stokes))
            for k in range(len(stokes[0]))
        )

    def _moment(self, which: int) -> Any:
        linear = self._mode.polarisation.moments.values() if self._mode.polarisation else ()
        return self._image(*(each[which] for each in (self._mode.moments, *linear)))

    def _image(self, pixels: Array, *linear: Array) -> Any:
        from ehtclosure._adapters.sky import image_of  # only now is ehtim needed

        mode = self._mode
        return image_of(
            pixels.astype(float),
            mode.grid.pixel,
            mode.observed.target,
            mode.placement,
            linear,
        )
