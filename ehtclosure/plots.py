"""The plots of the reports and the figures of a paper, on your own matplotlib axes.

Most take a `Posterior` or a `ComponentFit`, fresh or loaded, or an `ImageResult`. The plots of
visibilities and closures also take a file name or an ``Obsdata``, or a list of them, and then draw
the scan averages alone. Each draws on `ax`, by default pyplot's current axes, and returns it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from ehtclosure._core.closures.series import ClosureSeries, telling_walks
from ehtclosure._core.closures.walks import short_length
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.prior import station_index
from ehtclosure._errors import InputError, require_known
from ehtclosure._io.load import load_bands
from ehtclosure._plots import closures, visibilities
from ehtclosure._plots.contours import contour_panel
from ehtclosure._plots.gains import gain_panel
from ehtclosure._plots.images import panel, residual_histogram
from ehtclosure._plots.polarisation import Ticks, tick_panel
from ehtclosure._results.report import field_of
from ehtclosure._workflows.compare.images import Comparison
from ehtclosure._workflows.compare.posteriors import PosteriorComparison
from ehtclosure._workflows.fit.kind import ComponentFit
from ehtclosure._workflows.image.result import ImageResult
from ehtclosure._workflows.inspect.run import scan_averages
from ehtclosure._workflows.kinematics.kind import Kinematics
from ehtclosure._workflows.options.cosmology import CosmologyOptions
from ehtclosure._workflows.paper import figures
from ehtclosure._workflows.paper.inputs import images_compared
from ehtclosure._workflows.paper.maps import RestoredMap, restore, restored_alike
from ehtclosure._workflows.paper.ridge import Ridge
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.spectrum.kind import Spectrum

__all__ = [
    "amplitudes",
    "closure_amplitude",
    "closure_phase",
    "closure_residuals",
    "contours",
    "coverage",
    "distances",
    "gains",
    "image",
    "index",
    "journal_map",
    "methods",
    "phases",
    "polarisation",
    "ridge",
    "widths",
]

_Result = Posterior | ComponentFit | ImageResult
_SIGNS = {"phase": PHASE, "amplitude": AMPLITUDE}


def image(result: Posterior | ImageResult, ax: Axes | None = None, *, std: bool = False) -> Axes:
    """The image with its beam; or with `std`, a posterior's standard deviation."""
    moments: Any
    if isinstance(_checked(result), ComponentFit):
        raise InputError("components are shown over contours; use contours")
    if isinstance(result, Posterior):
        held = result._whole if std else result._contents
        moments, field, beam = held.stokes["I"], field_of(held), held.beam
        title = "Standard deviation" if std else "Mean"
    elif std:
        raise InputError("a quick image has no standard deviation; use sample")
    else:
        scene, title = result._scene, result.settings["method"]
        moments, field, beam = (result.pixels,), result._field, scene.observed.beam
    panel(ax := _axes(ax), moments[bool(std)], field, title, beam=beam, like=moments[0])
    return ax


def contours(
    result: _Result | RestoredMap,
    ax: Axes | None = None,
    *,
    lowest: float | None = None,
    beam: Any = None,
) -> Axes:
    """The image restored with a `beam`, in contours that double from `lowest` Jy per beam.

    By default that is three times the rms of the residual map, or the noise of a dirty map. A
    posterior's contours are grey where its mean is under three of its standard deviations, and
    components are outlined. The beam is as in `restore`.
    """
    restored = figures.with_lowest(restore(_checked(result, RestoredMap), beam), lowest)
    contour_panel(ax := _axes(ax), restored._image)
    return ax


def journal_map(
    result: Any,
    ax: Axes | None = None,
    *,
    beam: Any = None,
    lowest: float | None = None,
    components: bool = False,
    **cosmology: Any,
) -> Axes:
    """Plain contours with their beam and levels, of a `RestoredMap` or of what `restore` takes.

    `components` outlines those of a fit. ``redshift`` adds a scale in parsecs, in the universe of
    ``hubble_constant`` and ``matter_density``.
    """
    restored = figures.with_lowest(restore(result, beam), lowest)
    figures.contours(ax := _axes(ax), restored, CosmologyOptions.parse(cosmology), components)
    return ax


def ridge(result: Ridge, ax: Axes | None = None, **cosmology: Any) -> Axes:
    """The ridge line with its 95 % band, over contours."""
    figures.ridge(ax := _axes(ax), _only(result, Ridge), CosmologyOptions.parse(cosmology))
    return ax


def widths(result: Ridge, ax: Axes | None = None) -> Axes:
    """A jet's deconvolved width against distance, with its power law."""
    figures.widths(ax := _axes(ax), _only(result, Ridge))
    return ax


def distances(result: Kinematics, ax: Axes | None = None) -> Axes:
    """Each feature's distance from the core against time. Hollow points are not robust."""
    figures.distances(ax := _axes(ax), _only(result, Kinematics))
    return ax


def index(result: Spectrum, ax: Axes | None = None, **cosmology: Any) -> Axes:
    """The spectral index, under the lowest frequency's contours."""
    figures.index(ax := _axes(ax), _only(result, Spectrum), CosmologyOptions.parse(cosmology))
    return ax


def methods(
    result: Comparison | PosteriorComparison,
    ax: Axes | None = None,
    *,
    beam: Any = None,
    **cosmology: Any,
) -> Axes:
    """The contours of each method's image, aligned and in one beam."""
    maps = restored_alike(images_compared(_only(result, Comparison, PosteriorComparison)), beam)
    figures.methods(ax := _axes(ax), maps, CosmologyOptions.parse(cosmology))
    return ax


def polarisation(result: Posterior, ax: Axes | None = None) -> Axes:
    """Ticks along the electric vector, where it is significant, over Stokes I."""
    if not isinstance(result, Posterior) or "Q" not in (held := result._whole).stokes:
        raise InputError("this needs a posterior that was sampled with polarisation")
    tick_panel(ax := _axes(ax), Ticks.of(held.draws, held.resolution), field_of(held))
    return ax


def coverage(result: Any, ax: Axes | None = None) -> Axes:
    """The (u, v) points, coloured by amplitude."""
    fit = _fit(result)
    visibilities.coverage_panel(ax := _axes(ax), fit)
    return ax


def amplitudes(result: Any, ax: Axes | None = None) -> Axes:
    """Calibrated amplitudes against baseline length, with a posterior's 95 % band."""
    fit = _fit(result)
    visibilities.amplitude_panel(ax := _axes(ax), fit)
    return ax


def phases(result: Any, ax: Axes | None = None) -> Axes:
    """Calibrated phases against baseline length, about the middle of the image and at u > 0."""
    fit = _fit(result)
    visibilities.phase_panel(ax := _axes(ax), fit)
    return ax


def closure_phase(
    result: Any, ax: Axes | None = None, *, stations: Sequence[str] | None = None
) -> Axes:
    """A triangle's closure phase against time. By default, the one least like a point's."""
    return _series(_fit(result), ax, stations, PHASE)


def closure_amplitude(
    result: Any, ax: Axes | None = None, *, stations: Sequence[str] | None = None
) -> Axes:
    """A quadrangle (a, b, c, d) against time: the log of ``|V_ab V_cd| / |V_bc V_da|``."""
    return _series(_fit(result), ax, stations, AMPLITUDE)


def closure_residuals(result: _Result, ax: Axes | None = None, *, kind: str = "phase") -> Axes:
    """A histogram of whitened residuals beside the unit normal; `kind` may be "amplitude"."""
    require_known(kind, _SIGNS, "kind")
    name, found = (
        closures.NAMES[_SIGNS[kind]],
        closures.Whitened.of(_fit(_checked(result)), _SIGNS[kind]),
    )
    if not len(found.values):
        raise InputError(f"the data have no {name} on strong baselines")
    residual_histogram(ax := _axes(ax), found.values, f"{len(found.values)} {name}")
    ax.set(xlabel="Whitened residual (σ)", ylabel="Density")
    return ax


def gains(
    result: _Result,
    ax: Axes | None = None,
    *,
    station: str,
    kind: str = "amplitude",
) -> Axes:
    """One station's gains against time, with a colour for each band; `kind` may be "phase"."""
    require_known(kind, _SIGNS, "kind")
    if (table := _checked(result).gains) is None:
        raise InputError("this method solves no gains; marginal does")
    names = tuple(sorted(set(table["station"])))
    name = names[station_index(str(station), names, "station")]
    gain_panel(ax := _axes(ax), table, name, "phase" if kind == "phase" else "amp")
    ax.set_xlabel("Time (h)")
    return ax


def _series(fit: Calibrated, ax: Axes | None, stations: Sequence[str] | None, sign: int) -> Axes:
    loop, known = closures.LOOPS[sign], fit.data.stations
    if stations is None:
        if not (walks := telling_walks(fit.data, sign, 1)):
            raise InputError(f"the data have no {loop}")
        stations = [known[k] for k in walks[0]]
    length = short_length(sign)
    given = [stations] if isinstance(stations, str) else stations
    walk = [station_index(str(name), known, "stations") for name in given]
    if not len(walk) == len(set(walk)) == length:
        raise InputError(f"a {loop} takes {length} different stations, not {stations!r}")
    names, series = [known[k] for k in walk], ClosureSeries.of(fit, walk, sign)
    if not len(series.time):
        raise InputError(f"no time stamp has all the baselines of {'-'.join(names)}")
    closures.series_panel(ax := _axes(ax), series, names, sign)
    ax.legend(fontsize=8)
    return ax


def _only(result: Any, *kinds: type) -> Any:
    if not isinstance(result, kinds):
        names = " or a ".join(each.__name__ for each in kinds)
        raise InputError(f"expected a {names}, not {type(result).__name__}")
    return result


def _checked(result: Any, *others: type) -> Any:
    if not isinstance(result, (_Result, *others)):
        raise InputError(
            f"expected a Posterior, a ComponentFit or an ImageResult, not {type(result).__name__}"
        )
    return result


def _fit(result: Any) -> Calibrated:
    if isinstance(result, ImageResult):
        return result._calibrated
    if isinstance(result, ComponentFit):
        return result._contents.values["calibrated"]
    if not isinstance(result, Posterior):
        return scan_averages(load_bands(result))
    if (fit := result._whole.values.get("calibrated")) is None:
        raise InputError("its folder has no visibilities.nc, so give the data: load(folder, files)")
    return fit


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only now, since it chooses a backend

        return pyplot.gca()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax
