"""The baseline: rounds in ehtim's own ``Imager``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.schedule import Minimiser, Reconstruction, follow_schedule
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.running.progress import Progress, silent

STOCK_TERMS = ("cphase", "logcamp")


def stock_imager(scene: Scene, terms: Sequence[str] = STOCK_TERMS, **options: Any) -> Any:
    from ehtclosure._adapters.stock import StockImager  # the other methods need no ehtim

    inside = np.zeros((scene.grid.npix,) * 2, dtype=bool)
    inside[scene.window] = True
    bands, pixel = scene.observed.bands, scene.grid.pixel
    return StockImager(bands, pixel, scene.regularisers, terms, inside, **options)


def stock_minimiser(scene: Scene, terms: Sequence[str] = STOCK_TERMS, **options: Any) -> Minimiser:
    @cache  # built in the first round, so that the set-up is timed
    def imager() -> Any:
        return stock_imager(scene, terms, **options)

    def minimise(start: Array, weight: float) -> Array:
        return imager().minimise(start, weight, scene.settings.maxit)

    return minimise


def stock_image(scene: Scene, progress: Progress = silent) -> Reconstruction:
    closures = Terms(scene.data, GainPrior())
    return follow_schedule(scene, closures, "ehtim", stock_minimiser(scene), progress)
