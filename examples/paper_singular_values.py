"""The paper's singular values: 378 closure amplitudes of nine sites hold 27 degrees of freedom."""

import matplotlib.pyplot as plt
import numpy as np
from shared import options, save

from ehtclosure import matrices

arguments = options(__doc__)
design = matrices.closure_amplitude_design(9, maximal=True)
sigma = np.random.default_rng(0).uniform(0.05, 0.5, design.shape[1])
covariance = matrices.closure_covariance(design, sigma)
rank = np.linalg.matrix_rank(covariance)

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.semilogy(np.arange(1, len(design) + 1), np.linalg.svd(covariance, compute_uv=False), ".")
axes.set(xlabel="Number", ylabel="Singular value", title=f"Rank {rank} of {len(design)}")
save(figure, arguments.output, "singular_values.png")
