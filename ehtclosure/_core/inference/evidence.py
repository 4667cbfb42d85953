"""How much of the posterior lies in one mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.target import Target
from ehtclosure._core.tuning.search import EVIDENCE_PROBES

_PROBED = 4  # positions at most, since the probes of each cost as much as a hundred gradients


def log_evidence(
    target: Target,
    positions: Sequence[Array],
    rng: np.random.Generator,
    count: int = EVIDENCE_PROBES,
) -> float:
    """The Laplace approximation for the mode of these draws, less the likelihood's constant.

        −2 log Z ≈ χ² + Σ [w (z² − 1) + log(1 + λ)],    w = λ / (1 + λ)

    The sum is over the directions of the data's curvature, with eigenvalues λ, and z is the
    position along each. The log density itself would not serve: thousands of directions that the
    data never see make it scatter by more than most modes differ. `count` probes find them.
    """
    chi2, volumes = [2 * target(each)[0] - each @ each for each in positions], []
    probed = max(1, _PROBED * EVIDENCE_PROBES // count)
    for position in positions[:: -max(2, len(positions) // probed)]:
        probes = target.curvature_probes(position, count, rng) / np.sqrt(count)
        curvatures, mixtures = np.linalg.eigh(probes @ probes.T)
        curvatures = np.maximum(curvatures, 0)
        along = mixtures.T @ (probes @ position)  # z √λ
        volumes.append(np.sum((along**2 - curvatures) / (1 + curvatures) + np.log1p(curvatures)))
    return -0.5 * float(np.mean(chi2) + np.mean(volumes))
