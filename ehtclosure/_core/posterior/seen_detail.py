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
    """About the mean of some `skies`, which are parameters.

    The gains are marginalised. So are the fluxes inside and outside the field, or the detail would
    try to make up for every change of a faint halo.
    """
    layout = model.sky.layout
    values = [*map(model.sky.seen_by(model.data), skies)]
    likelihood = model.gaussian_likelihood()
    operator = SeparableOperator(*layout.mesh.fringes(model.data))
    count = -(-_PROBES // len(values))
    by_shares = []
    by_fluxes = []
    for value in values:
        for probe in likelihood.curvature_probes(value.visibilities, count, rng):
            probe = np.ascontiguousarray(probe)
            by_shares.append(operator.adjoint(probe, value.scalars.flux).ravel())
            by_sky = value.pull_back(probe, np.zeros_like(value.constraints))
            by_fluxes.append(by_sky[model.sky.blocks["scalars"]][:2])
    probes = _marginalised(np.array(by_shares), np.array(by_fluxes))
    image = MeshImage(layout, np.mean([value.share for value in values], axis=0))
    return Detail.seen(image, probes.reshape(-1, *layout.mesh.shape))


def _marginalised(probes: Array, by_others: Array) -> Array:
    """Less what some other parameters take up. Those have a unit prior, and probes of their own."""
    axes, snr, _ = np.linalg.svd(by_others / np.sqrt(len(probes)), full_matrices=False)
    taken = 1 - 1 / np.hypot(1, snr)
    return probes - axes * taken @ (axes.T @ probes)
