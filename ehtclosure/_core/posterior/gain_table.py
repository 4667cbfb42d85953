"""Gains and residuals over the draws, so that their errors include the image's."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, value_per_label, wrap
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.space import linear_phase_space
from ehtclosure._core.gains.table import gain_columns, weak_gains
from ehtclosure._core.posterior.model import Model


def shifted(model: Model, log_gains: Array, shifts: Array) -> Array:
    """The draws of the gains that go with images moved by `shifts`, in rows and columns."""
    data = model.noisy_data()
    space = linear_phase_space(data, model.assumed_gains.phase)
    # Moving an image turns each baseline's phase, and the stations' phases must turn back.
    turns = 2 * np.pi * model.sky.layout.mesh.grid.pixel * np.c_[data.v, data.u]
    gains = LinearGains(space, data.snr**2)
    per_pixel = space.nodes.matrix(space.size) @ np.column_stack([gains.solve(t) for t in turns.T])
    return log_gains + 1j * shifts @ per_pixel.T


def gain_table(
    data: Visibilities, assumed: GainModel, log_gains: Array, power: Array
) -> pd.DataFrame:
    """A row for each station and time stamp, from draws of the gains under the `assumed` prior.

    `power` is as for `weak_gains`. The column `band` has the number of each one's band.
    """
    space = linear_phase_space(data, assumed.phase)
    graph = space.graph
    phases = log_gains.imag
    phase = np.angle(np.exp(1j * phases).mean(axis=0))
    phase_error = np.sqrt(np.mean(wrap(phases - phase) ** 2, axis=0))
    log_error = log_gains.real.std(axis=0)
    conditions = {
        "fixed": log_error + phase_error == 0,
        "weak": weak_gains(log_error, phase_error, power, graph),
    }
    time = value_per_label(data.stamp, data.time)
    logs = log_gains.real.mean(axis=0) + 1j * phase
    table = gain_columns(data, space, time, logs, (log_error, phase_error), conditions)
    return table.assign(band=value_per_label(data.stamp, data.band)[graph.group])
