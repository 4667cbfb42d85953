from types import SimpleNamespace

import numpy as np
import pytest

from ehtclosure._core.covariance import Marginalised


def test_woodburys_identity_gives_the_dense_covariance():
    rng = np.random.default_rng(1)
    variance, residual = rng.uniform(0.1, 1, 30), rng.normal(size=30)
    design, widths = rng.normal(size=(30, 4)), rng.uniform(0.5, 2, 4)
    diagonal = SimpleNamespace(
        log_det=np.log(variance).sum(), misfit=lambda r: (r @ (r / variance), r / variance)
    )
    weighted = design / variance[:, None]
    covariance = Marginalised(diagonal, design, design.T @ weighted, widths)
    matrix = np.diag(variance) + (design * widths**2) @ design.T
    chi2, slope = covariance.misfit(residual)
    np.testing.assert_allclose(slope, np.linalg.solve(matrix, residual))
    assert chi2 == pytest.approx(residual @ slope)
    assert covariance.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
