"""Detail in the bright parts of an image, which the mesh and its smooth field cannot hold.

    shares = the field's shares + Σ a_k pattern_k,        a_k ~ N(0, 1)

The patterns are those that the data see of a fine Matérn field times a pilot run's image. So they
absorb small errors where the sky is bright, and none where it is faint. They carry no flux.

They also make the chains mix. The data fix some sums of the shares very tightly, and the field
reaches those through an exponential, which confines it to a thin, curved sheet. The patterns reach
them linearly. So the sampler's parameters z are measured from the amplitudes that would make up for
the field:

    a = scale × z − pulls · (the field's shares − the pilot run's)

The field then feels only what the patterns cannot make up for, as if they had been marginalised.
This change of variables is exact. Poor `pulls` cost speed, and nothing else.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.sky.field import MaternField
from ehtclosure._core.sky.layout import MeshImage

# The rms over the local brightness. Twice this hardly mixes better, and takes five times the flux
# below zero.
SIZE = 0.1
LENGTH = 0.15  # resolutions; the correlation falls to a half in about twice this
SMOOTHING = 0.4  # resolutions, of the pilot run's image, whose specks mean nothing
LEAST_SNR = 0.5  # of a pattern; a weaker one changes nothing
MOST_PATTERNS = 60  # real files need 20 to 30
# Of the posterior along each z. The metric and the evidence assume a unit prior, which must be a
# small part of it.
_CURVATURE = 100.0


class Detail(NamedTuple):
    """A linear term for the image's fine detail.

    `patterns` and `pulls` are (pattern, node), and `reference` holds the pilot run's shares.
    """

    patterns: Array
    pulls: Array
    reference: Array
    scale: Array

    @classmethod
    def none(cls) -> Detail:
        nothing = np.zeros((0, 0), np.float32)
        return cls(nothing, nothing, np.zeros(0), np.zeros(0))

    @classmethod
    def seen(cls, image: MeshImage, probes: Array) -> Detail:
        """`probes` are random gradients by the shares, whose covariance is the data's curvature."""
        layout = image.layout
        weight = layout.smoothed(layout.mesh.render(image.share), SMOOTHING)
        matern = MaternField.on(layout.mesh)
        amplitudes = SIZE * matern.amplitudes(LENGTH * layout.resolution)
        probes = probes / np.sqrt(len(probes))

        design = matern.by_modes(weight, probes) * amplitudes
        mixtures, snr, modes = np.linalg.svd(design.reshape(len(probes), -1), full_matrices=False)
        count = min(int(np.sum(snr > LEAST_SNR)), MOST_PATTERNS)
        snr = snr[:count]
        patterns = matern.patterns(weight, amplitudes * modes[:count].reshape(-1, *weight.shape))
        # These are the least-squares amplitudes, under their prior.
        pulls = (mixtures[:, :count] * snr / (1 + snr**2)).T @ probes.reshape(len(probes), -1)
        return cls(
            patterns.reshape(count, weight.size).astype(np.float32),
            pulls.astype(np.float32),
            image.share.ravel(),
            np.sqrt(_CURVATURE / (1 + snr**2)),
        )

    def neutral(self, share: Array) -> Array:
        """The z that adds nothing to a field with these shares."""
        return self.pulls @ (share.ravel() - self.reference) / self.scale


@compiled
def added(detail: Detail, share: Array, own: Array) -> tuple[Array, Array]:
    """The shares with the detail, and its amplitudes a."""
    if not len(own):
        return share, own
    single = detail.pulls.dtype
    offset = (share.ravel() - detail.reference).astype(single)
    amplitudes = detail.scale * own - np.dot(detail.pulls, offset)
    change = np.dot(amplitudes.astype(single), detail.patterns)
    return share + change.reshape(share.shape), amplitudes


@compiled
def pull_back(detail: Detail, by_share: Array, by_amplitudes: Array) -> tuple[Array, Array]:
    """The gradients by the field's shares, and by z."""
    if not len(by_amplitudes):
        return by_share, by_amplitudes
    single = detail.pulls.dtype
    whole = by_amplitudes + np.dot(detail.patterns, by_share.ravel().astype(single))
    pulled = np.dot(whole.astype(single), detail.pulls)
    return by_share - pulled.reshape(by_share.shape), detail.scale * whole
