"""The (u, v) coverage, and the model over the data against baseline length."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, wrap
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._plots.images import RESIDUAL_LIMIT, residual_histogram
from ehtclosure._plots.style import COLOURS, literal, page, plain_log_ticks

_MOST_POINTS = 20_000  # more hide each other, and take seconds to draw
_MOST_BARS = 1500  # beyond these, error bars hide the points
_LENGTHS = ("Gλ", 1e9), ("Mλ", 1e6), ("kλ", 1e3), ("λ", 0.0)


def length_unit(data: Visibilities) -> tuple[str, float]:
    name, size = next(each for each in _LENGTHS if data.uv_distance.max() >= each[1])
    return name, max(size, 1.0)


def point_style(count: int) -> dict[str, Any]:
    """Smaller as the points crowd."""
    size = float(np.clip(90 / np.sqrt(max(count, 1)), 1.5, 6))
    return {"marker": ".", "linestyle": "", "markersize": size, "rasterized": count > 200}


def model_over_data(
    axes: Axes, x: Array, values: Array, errors: Array, models: Array, angles: bool = False
) -> None:
    """Data with 1σ bars under the model's median and 95 % band. `angles` come in radians."""
    scale, style = 180 / np.pi if angles else 1.0, point_style(len(x))
    bars = scale * errors if len(x) <= _MOST_BARS else None
    label = "data" if bars is None else "data, 1σ"
    axes.errorbar(
        x, scale * values, bars, color=COLOURS[0], elinewidth=0.5, label=label, zorder=2, **style
    )
    if not len(models):
        return
    if angles:  # in one piece, and on the data's side of ±180°
        typical = values + wrap(np.angle(np.exp(1j * models).mean(axis=0)) - values)
        models = typical + wrap(models - typical)
    low, median, high = scale * np.quantile(models, [0.025, 0.5, 0.975], axis=0)
    size, colour = style["markersize"], COLOURS[1]
    if len(models) > 1:
        band = {"color": colour, "alpha": 0.3, "rasterized": style["rasterized"], "zorder": 1}
        axes.vlines(x, low, high, linewidth=size, label="posterior, 95 %", **band)
    style |= {"marker": "_", "markeredgewidth": size / 5, "zorder": 3}
    axes.plot(x, median, color=colour, label="its median" if len(models) > 1 else "image", **style)


def coverage_panel(axes: Axes, fit: Calibrated) -> None:
    """Coloured by amplitude, since one colour for each baseline fails on a large array."""
    data = fit.thinned(_MOST_POINTS).data
    (unit, size), amplitude = length_unit(data), np.tile(np.abs(data.vis), 2)
    u, v = (np.r_[each, -each] / size for each in (data.u, data.v))
    norm = LogNorm(np.quantile(amplitude, 0.02), 1.001 * amplitude.max())
    area = point_style(len(data))["markersize"] ** 2
    points = axes.scatter(u, v, area, amplitude, norm=norm, linewidths=0, rasterized=True)
    reach = 1.08 * data.uv_distance.max() / size
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    axes.set(xlabel=f"u ({unit})", ylabel=f"v ({unit})", title="Coverage" + _share(data, fit))
    bar = axes.figure.colorbar(points, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label("Amplitude (Jy)")
    plain_log_ticks(bar.ax.yaxis)


def amplitude_panel(axes: Axes, fit: Calibrated) -> None:
    shown = fit.thinned(_MOST_POINTS)
    amplitude = np.abs(shown.data.vis)
    x = _lengths(axes, shown.data, fit)
    model_over_data(axes, x, amplitude, shown.data.sigma, np.abs(shown.models))
    axes.set(yscale="log", ylim=(amplitude.min() / 1.5, 1.5 * amplitude.max()))
    plain_log_ticks(axes.yaxis)
    axes.set_ylabel(f"{_kind(fit)} amplitude (Jy)")
    axes.legend(loc="lower left", markerscale=2, fontsize=8)


def phase_panel(axes: Axes, fit: Calibrated) -> None:
    """Every baseline is turned to point east, or its two directions would mirror the picture."""
    shown = fit.thinned(_MOST_POINTS)
    data, east = shown.data, np.where(shown.data.u < 0, -1, 1)
    values, models = (east * np.angle(each) for each in (data.vis, shown.models))
    model_over_data(axes, _lengths(axes, data, fit), values, 1 / data.snr, models, angles=True)
    axes.set_ylabel(f"{_kind(fit)} phase at u > 0 (°)")
    limit_angles(axes)


def limit_angles(axes: Axes, middle: float = 0.0) -> None:
    """To a little over one turn, whatever the error bars."""
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, middle - 215), min(high, middle + 215))


def visibilities_page(fit: Calibrated) -> Figure:
    with_model = "The model over the calibrated data"
    figure = page(with_model if len(fit.models) else "The data, averaged over scans")
    axes = figure.subplot_mosaic("ca;sp", width_ratios=(2, 3))
    coverage_panel(axes["c"], fit)
    _schedule_panel(axes["s"], fit.data)
    amplitude_panel(axes["a"], fit)
    phase_panel(axes["p"], fit)
    return figure


def residuals_page(data: Visibilities, residuals: Array) -> Figure:
    """`residuals` are (draw, row), with the amplitude's misfit real and the phase's imaginary."""
    figure = page("Residuals after calibration, in sigmas that include the non-closing errors")
    axes = figure.subplot_mosaic("abc;def;sss", width_ratios=(2, 2, 1), height_ratios=(3, 3, 2))
    unit, size = length_unit(data)
    against = {f"Baseline length ({unit})": data.uv_distance / size, "Time (h)": data.time}
    ends = label_rows(np.r_[data.first, data.second])
    names = np.array(data.stations)[data.observing]
    for k, (keys, kind, values) in enumerate(
        (("abc", "Amplitude", residuals.real), ("def", "Phase", residuals.imag))
    ):
        mean = np.clip(values.mean(axis=0), -RESIDUAL_LIMIT, RESIDUAL_LIMIT)
        for key, (label, x) in zip(keys, against.items(), strict=False):
            axes[key].plot(x, mean, color=COLOURS[2 * k], **point_style(len(x)))
            axes[key].axhline(0, color="grey", linewidth=0.5)
            axes[key].set(xlabel=label, ylabel=kind + ", mean over draws" * (len(values) > 1))
        residual_histogram(axes[keys[2]], values.ravel(), kind)
        rms = np.sqrt(mean_per_label(ends, np.tile(np.mean(values**2, axis=0), 2)))
        places = np.arange(len(names)) + 0.4 * k - 0.2
        axes["s"].bar(places, rms, 0.4, color=COLOURS[2 * k], label=kind)
    axes["s"].axhline(1, color="grey", linewidth=0.5)
    axes["s"].set_xticks(range(len(names)), map(literal, names), rotation=90 * (len(names) > 15))
    axes["s"].set_ylabel("Rms on its baselines")
    axes["s"].margins(y=0.3)
    axes["s"].legend(ncols=2, loc="upper right", fontsize=8)
    return figure


def _schedule_panel(axes: Axes, data: Visibilities) -> None:
    place, names = np.cumsum(data.observing) - 1, np.array(data.stations)[data.observing]
    seen = np.unique([np.tile(data.time, 2), place[np.r_[data.first, data.second]]], axis=1)
    axes.plot(*seen, "|", markersize=min(8, 150 / len(names)), rasterized=seen.size > 400)
    axes.set_yticks(range(len(names)), map(literal, names), fontsize=min(9, 200 / len(names)))
    axes.set(xlabel="Time (h)", title="When each station observes", ylim=(len(names), -1))


def _lengths(axes: Axes, shown: Visibilities, fit: Calibrated) -> Array:
    unit, size = length_unit(shown)
    axes.set_xlabel(f"Baseline length ({unit})" + _share(shown, fit))
    return shown.uv_distance / size


def _share(shown: Visibilities, fit: Calibrated) -> str:
    return f"; {len(shown)} of {len(fit.data)} rows" * (len(shown) < len(fit.data))


def _kind(fit: Calibrated) -> str:
    return "Calibrated" if len(fit.models) else "Observed"
