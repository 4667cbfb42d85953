"""The job that finds which fine detail the data can see, between the pilot runs and the chains."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.fourier.separable import SeparableOperator
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.sky.detail import Detail
from ehtclosure._core.sky.layout import MeshImage

_PROBES = 400  # many times the patterns, so that their pulls are nearly the best ones


def seen_detail(model: Model, skies: Array, rng: np.random.Generator) -> Detail:
    """About the mean of some `skies`, which are parameters, and with the gains marginalised."""
    layout = model.sky.layout
    values = [*map(model.sky.seen_by(model.data), skies)]
    likelihood = model.gaussian_likelihood()
    operator = SeparableOperator(*layout.mesh.fringes(model.data))
    count = -(-_PROBES // len(values))
    probes = [
        operator.adjoint(np.ascontiguousarray(probe), value.scalars.flux)
        for value in values
        for probe in likelihood.curvature_probes(value.visibilities, count, rng)
    ]
    image = MeshImage(layout, np.mean([value.share for value in values], axis=0))
    return Detail.seen(image, np.array(probes))
