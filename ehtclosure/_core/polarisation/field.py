"""The fractional polarisation m = (Q + iU) / I, a complex Matérn field on the nodes of a mesh."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.separable import SeparableOperator
from ehtclosure._core.sky.field import MaternField
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.tuning import polarisation as tuned


class FractionField:
    """The fractional polarisation across the image, as a field on the mesh."""

    def __init__(self, mesh: Mesh, data: Visibilities) -> None:
        self._matern, self.shape, self._resolution = (
            MaternField.on(mesh),
            mesh.shape,
            data.resolution,
        )
        down, across = mesh.fringes(data)
        self._operator = SeparableOperator(down, across)
        self._down, self._across = down.T.astype(np.complex64), across.T.astype(np.complex64)

    def amplitudes(self, size: float, length: float) -> Array:
        """The rms of each mode, for that of m and a correlation `length` in resolutions."""
        amplitudes = size * self._matern.amplitudes(length * self._resolution).ravel()
        amplitudes[0] *= tuned.MEAN_WIDTH / size
        return amplitudes

    def values(self, modes: Array) -> Array:
        return self._matern.rows @ modes.reshape(self.shape) @ self._matern.columns.T

    def visibilities(self, fluxes: Array, fraction: Array) -> Array:
        """The transform of P at each row's (u, v), and at (−u, −v)."""
        q, u = (
            self._operator.forward(fluxes * part, 1.0) for part in (fraction.real, fraction.imag)
        )
        return np.array([q + 1j * u, q.conj() + 1j * u.conj()])

    def design(self, fluxes: Array, rows: Array, modes: Array) -> Array:
        """That at (u, v) for each of these `rows`, of each of these `modes`."""
        down, across = np.unravel_index(modes, self.shape)
        left, right = (
            basis[:, : used.max() + 1].astype(np.complex64)
            for basis, used in ((self._matern.rows, down), (self._matern.columns, across))
        )
        waves = (self._down[rows, None, :] * left.T).reshape(-1, self.shape[0])
        waves = (waves @ fluxes.astype(np.complex64)).reshape(len(rows), -1, self.shape[1])
        waves = (waves * self._across[rows, None, :]).reshape(-1, self.shape[1]) @ right
        return waves.reshape(len(rows), -1, right.shape[1])[:, down, across]
