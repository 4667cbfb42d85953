"""Choosing among the transforms, which agree to 10⁻¹⁰ of the flux."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.fourier.low_rank import LowRankOperator
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.fourier.patch import PatchOperator

# Measured bounds within which each beats the FFT; `benchmarks/nufft.py` times the choice.
_LOW_RANK_ROWS, _LOW_RANK_WORK_PER_PIXEL = 1200, 500
_PATCH_FRINGES, _PATCH_CROWDING, _PATCH_ROWS = 24, 30, 200_000


def fastest_operator(
    u: Array, v: Array, shape: tuple[int, int], pixel: float, pulse: Array | None = None
) -> FourierOperator:
    """It takes longer to set up than the FFT, so it pays only over many evaluations."""
    fringes = 2 * pixel * np.array([np.abs(v).max(), np.abs(u).max()]) * shape
    rank = np.minimum(1.2 * fringes + 14, shape)
    kind = FourierOperator
    if len(u) <= min(_LOW_RANK_ROWS, _LOW_RANK_WORK_PER_PIXEL * np.prod(shape / rank)):
        kind = LowRankOperator
    elif (
        fringes.max() <= _PATCH_FRINGES
        and _PATCH_CROWDING * fringes.prod() <= len(u) <= _PATCH_ROWS
    ):
        kind = PatchOperator
    return kind(u, v, shape, pixel, pulse)
