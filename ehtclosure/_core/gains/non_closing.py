"""Which baseline or station has errors that do not close, given a model.

A baseline is suspected of a lasting complex factor, which the slope and curvature of the closure χ²
measure. A station is suspected of scatter on all its baselines. Either must stand out from the
rest of the array, or the model is the likelier culprit. An image absorbs part of any such error,
so the sizes are lower limits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, value_per_label, wrap
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.estimate import estimate_errors, residual_and_weight
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import UNCALIBRATED, GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.noise import StationNoise

_FRACTION, _FLOOR = 0.02, 0.005  # of each amplitude and of the largest; what any image is off by
_LEAST_SNR = 7.0  # weaker rows have skewed errors
# Real files with nothing wrong stay below these: a baseline's error and its significance, that
# over the others', and a station's scatter.
_BASELINE_SIZE, _BASELINE_SIGMAS, _STANDS_OUT, _STATION_SIZE = 0.1, 7.0, 3.0, 0.04
_MOST_BASELINES = 3  # with more, the model is at fault


class NonClosing:
    """The errors that no gains explain, by baseline and by station. `data` have thermal sigmas."""

    def __init__(self, data: Visibilities, model: Array) -> None:
        floor = _FLOOR * float(np.quantile(np.abs(model), 0.9))
        self.baselines: dict[str, complex] = {}
        keep = np.minimum(np.abs(data.vis), np.abs(model)) > _LEAST_SNR * np.hypot(
            data.sigma, floor
        )
        while len(self.baselines) < _MOST_BASELINES and keep.any():
            if not (worst := _worst_baseline(data.select(keep), model[keep], floor)):
                break
            first, second, factor = worst
            self.baselines[f"{data.stations[first]}-{data.stations[second]}"] = factor
            keep &= (data.first != first) | (data.second != second)
        self.stations: dict[str, float] = {}
        self.typical = 0.0
        self.scattered: dict[str, float] = {}
        if not keep.any():
            return
        data, model = data.select(keep), model[keep]
        noise = _station_noise(data, model, floor)
        self.typical = float(np.median(noise[data.observing]))
        limit = max(_STATION_SIZE, _STANDS_OUT * self.typical)
        # One bad baseline makes a station look noisy, so see whether dropping one clears it.
        suspects = worst_baselines(data, model) if noise[data.observing].max() >= limit else {}
        for name, size in list(suspects.items())[:1]:
            others = np.char.add(np.char.add(data.station1, "-"), data.station2) != name
            without = _station_noise(data.select(others), model[others], floor)
            ends = np.r_[data.first[~others], data.second[~others]]
            if size >= _BASELINE_SIZE and np.any(((noise >= limit) & (without < noise / 2))[ends]):
                self.scattered[name], noise = size, without
        named = np.flatnonzero(data.observing & (noise >= limit))
        self.stations = {data.stations[k]: float(noise[k]) for k in named}

    def of_baselines(self, blur: float = 0.0) -> tuple[list[str], list[str]]:
        """Warnings; and notes, for errors that the `blur` of the model's pixels could explain.

        That is the log of the most by which a pixel dims a point. The gains of distant stations
        take up part of it, and so pass it on to their short baselines. It spares the phases.
        """
        sizes = {
            name: f"{np.expm1(factor.real):+.0%} and {np.degrees(factor.imag):+.0f}°"
            for name, factor in self.baselines.items()
        } | {name: f"{size:.0%}" for name, size in self.scattered.items()}
        warnings = []
        notes = []
        for name, error in (self.baselines | self.scattered).items():
            if abs(error.real) < blur and abs(error.imag) < _BASELINE_SIZE / 2:
                notes.append(
                    f"baseline {name} is off by {sizes[name]}, which pixels so coarse can cause; "
                    "if a higher --npix leaves that, the baseline is at fault"
                )
            else:
                warnings.append(
                    f"baseline {name} does not close: it is off by at least {sizes[name]}; try "
                    f"--drop-baselines {name}"
                )
        return warnings, notes

    def of_stations(self) -> list[str]:
        return [
            f"the baselines of {name} have errors of {size:.0%} that do not close"
            for name, size in self.stations.items()
        ]


def _station_noise(data: Visibilities, model: Array, floor: float) -> Array:
    unknown = GainModel.of(GainPrior(), data)
    noise = StationNoise(np.full(len(data.stations), _FRACTION), floor, estimated=True)
    for _ in range(2):
        noise = estimate_errors(data, [model], unknown, noise)[1]
    return noise.fraction


def worst_baselines(data: Visibilities, model: Array) -> dict[str, float]:
    """The three that fit worst once gains are taken out, with their rms fractional errors."""
    floor = _FLOOR * float(np.quantile(np.abs(model), 0.9))
    data = replace(data, sigma=np.hypot(data.sigma, np.hypot(floor, _FRACTION * np.abs(data.vis))))
    solver, baseline = (
        GainSolver(data, GainPrior(UNCALIBRATED)),
        label_rows(data.first, data.second),
    )
    misfit = np.abs(data.vis - model * solver.baseline_gains(solver.solve(model))) ** 2
    size = np.sqrt(np.bincount(baseline, misfit) / np.bincount(baseline, np.abs(data.vis) ** 2))
    one, other = (value_per_label(baseline, end) for end in (data.station1, data.station2))
    worst = np.argsort(-mean_per_label(baseline, misfit / data.sigma**2))[:_MOST_BASELINES]
    return {f"{one[k]}-{other[k]}": float(size[k]) for k in worst}


def _worst_baseline(
    data: Visibilities, model: Array, floor: float
) -> tuple[int, int, complex] | None:
    weight = 1 / ((data.sigma**2 + floor**2) / np.abs(data.vis) ** 2 + _FRACTION**2)
    baseline, graph = label_rows(data.first, data.second), GainGraph(data)
    residuals = residual_and_weight(data, model)[0], np.angle(data.vis / model)
    sizes, scores = [], []
    for sign, residual in zip((AMPLITUDE, PHASE), residuals, strict=True):
        loops = Loops(graph, sign, weight, np.full(len(data.stations), np.inf))
        closures = loops.close(residual)
        slope = np.bincount(
            baseline, loops.spread(loops.weigh(wrap(closures) if sign == PHASE else closures))
        )
        curvature = np.bincount(baseline, loops.row_precision())
        sizes.append(slope / np.maximum(curvature, 1.0))
        scores.append(sizes[-1] * slope)
    significance, factor = np.sqrt(np.sum(scores, axis=0)), sizes[0] + 1j * sizes[1]
    worst = significance.argmax()
    first, second = (
        int(value_per_label(baseline, end)[worst]) for end in (data.first, data.second)
    )
    # A bad baseline drags along those that share a station with it, so the others are the measure.
    apart = np.unique(
        baseline[~np.isin(data.first, (first, second)) & ~np.isin(data.second, (first, second))]
    )
    ordinary = significance[apart].max(initial=0) if len(apart) > 2 else np.inf
    if abs(factor[worst]) < _BASELINE_SIZE or significance[worst] < max(
        _BASELINE_SIGMAS, _STANDS_OUT * ordinary
    ):
        return None
    return first, second, complex(factor[worst])
