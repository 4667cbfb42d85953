"""A posterior as users hold it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError, require_known, warn
from ehtclosure._results.estimate import Estimate
from ehtclosure._results.folder import Result
from ehtclosure._workflows.sample import ring as rings
from ehtclosure._workflows.sample.options import MEASURES
from ehtclosure._workflows.sample.summary import PosteriorContents, PosteriorSummary

_MOST_RING_DRAWS = 1200  # three for each effective one


@dataclass(frozen=True, eq=False)
class Posterior(Result[PosteriorContents]):
    """Draws of an image, aligned on each other.

    If several images fit, this holds the likeliest mode, and `others` the rest.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the fit, the diagnostics and the warnings.
    """

    summary: PosteriorSummary = field(repr=False)
    others: tuple[Posterior, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Posterior of {self.summary['source']}: {len(self)} draws, {state}>"

    def __len__(self) -> int:
        return len(self._contents.draws.get("I", ()))

    @property
    def converged(self) -> bool:
        """Whether the chains of every mode reach R-hat 1.01 and 400 effective draws."""
        return bool(self.summary["converged"])

    @cached_property
    def mean(self) -> Any:
        """The mean of the draws, as an ehtim ``Image``; with Q and U, if they were sampled."""
        return self._image(*(each.mean for each in self._contents.stokes.values()))

    @cached_property
    def std(self) -> Any:
        """Each pixel's standard deviation, as an ehtim ``Image``."""
        return self._image(*(each.std for each in self._whole.stokes.values()))

    @property
    def gains(self) -> pd.DataFrame:
        """As in `ImageResult`, with errors that include the image's uncertainty."""
        return self._whole.values["gains"]

    @property
    def leakage(self) -> pd.DataFrame | None:
        """What ``leakage.csv`` holds, if the polarisation was sampled."""
        return self._contents.values.get("leakage")

    @property
    def light_curve(self) -> pd.DataFrame | None:
        """What ``light_curve.csv`` holds, if the source was let vary."""
        return self._contents.values.get("light_curve")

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
        ring = rings.estimates(self._ring)
        for finding in rings.ring_warnings(ring):
            warn(finding)
        return ring

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the images, gains, chains, summary and report. A loaded posterior copies them."""
        Result(self.summary, self._whole).save(folder, overwrite=overwrite)

    @cached_property
    def _ring(self) -> dict[str, Array]:
        """Its parameters in each draw. Sampling may have measured them already."""
        held = self._whole
        if "ring" in held.values:
            return held.values["ring"]
        draws = held.draws["I"].some(_MOST_RING_DRAWS)
        return rings.measure_ring(draws, held.stokes["I"].mean, held.resolution)

    @property
    def _whole(self) -> PosteriorContents:
        if not len(self):
            raise InputError("a folder keeps only the mean of each mode after the first")
        return self._contents

    def _images(self, count: int | None) -> Iterator[Any]:
        count = len(self) if count is None else units.whole(count, "count", 1)
        stokes = [draws.some(count) for draws in self._whole.draws.values()]
        return (
            self._image(*(draws.take(slice(k, k + 1)).render()[0] for draws in stokes))
            for k in range(len(stokes[0]))
        )

    def _image(self, pixels: Any, *linear: Any) -> Any:
        from ehtclosure._adapters.sky import image_of  # only now is ehtim needed

        held = self._contents
        return image_of(pixels.astype(float), held.grid.pixel, held.target, held.placement, linear)
