"""A result's tables, in the units and with the columns that papers print."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from astropy import units
from astropy.table import Table

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._errors import InputError
from ehtclosure._io.journal_tables import add_count, add_measure, add_number, add_text
from ehtclosure._workflows.fit.kind import ComponentFit
from ehtclosure._workflows.kinematics.kind import Kinematics
from ehtclosure._workflows.paper.inputs import result_of
from ehtclosure._workflows.paper.ridge import Ridge, about_the_jet
from ehtclosure._workflows.spectrum.kind import Spectrum

_LEAST_FOR_MAS = 300.0  # µas; only the EHT's sources, and core shifts at 3 mm, are smaller
_LEAST_FOR_JY = 0.1
_TEMPERATURE = units.Unit(1e10 * units.K)
_OF_RINGS = {"diameter": "Diameter", "width": "Width"}


def tables(result: Any) -> dict[str, Table]:
    """The tables of a fit, of kinematics, of a spectrum or of a `Ridge`, as astropy's.

    Values are rounded to their errors. A column X has its standard deviation in ``e_X``, and
    ``l_X`` has < or > where X is a 95 % limit.
    """
    result = result_of(result)
    if isinstance(result, ComponentFit):
        return {"components": _of_fit(result)}
    if isinstance(result, Kinematics):
        return {"features": _features(result), "components": _of_epochs(result)}
    if isinstance(result, Spectrum):
        return {"core_shift": _core_shift(result)}
    if isinstance(result, Ridge):
        return {"ridge": _ridge(result)}
    raise InputError("only a fit, kinematics, a spectrum and a ridge have tables")


def _of_fit(fit: ComponentFit) -> Table:
    table = _titled("Components", fit.summary["source"])
    add_count(table, "Comp", "Number of the component; the core is 1", fit.components["component"])
    _add_components(table, fit.components, fit.draws)
    return table


def _of_epochs(kinematics: Kinematics) -> Table:
    rows = kinematics.components
    table = _titled("Components", kinematics.summary["source"])
    add_number(table, "Epoch", "Decimal year", rows["epoch"], units.yr, 3)
    add_text(
        table, "Feature", "Its feature; the core is 0", rows["feature"].astype("string").fillna("")
    )
    _add_components(table, rows)
    return table


def _add_components(table: Table, rows: pd.DataFrame, draws: pd.DataFrame | None = None) -> None:
    unit = _angle_unit(rows)
    flux_unit = units.Jy if rows["flux"].min() >= _LEAST_FOR_JY else units.mJy
    _add(table, "Flux", "Flux density", rows, "flux", units.Jy, flux_unit)
    _add_polar(table, rows, unit, draws)
    _add(table, "FWHM", "Of the major axis", rows, "fwhm", units.uas, unit)
    if (is_ellipse := rows["ratio"] < 1).any():
        ellipses = rows.where(is_ellipse)
        _add(table, "Ratio", "Minor over major axis", ellipses, "ratio")
        _add(table, "Angle", "Of the major axis, east of north", ellipses, "angle", units.deg)
    for column, name in _OF_RINGS.items():
        if column in rows:
            _add(table, name, f"{name} of a ring or the like", rows, column, units.uas, unit)
    _add(table, "Tb", "Brightness temperature", rows, "temperature", units.K, _TEMPERATURE)


def _features(kinematics: Kinematics) -> Table:
    rows = kinematics.features.iloc[1:]
    if rows.empty:
        rows = kinematics.features
    unit = _angle_unit(rows)
    table = _titled("Features", kinematics.summary["source"])
    add_text(table, "Feature", "Its label", rows["feature"])
    add_text(table, "Robust", "Y if it is", np.where(rows["robust"], "Y", "N"))
    add_count(table, "N", "Number of epochs", rows["epochs"])
    add_number(table, "Epoch", "Mean of those", rows["epoch"], units.yr, 2)
    _add_polar(table, rows, unit)
    _add(table, "Speed", "Proper motion", rows, "speed", units.uas / units.yr, unit / units.yr)
    if "beta" in rows:
        _add(table, "Beta", "Apparent speed over c", rows, "beta")
    _add(table, "Direction", "Of the motion, east of north", rows, "direction", units.deg)
    _add(table, "Ejection", "Date of ejection", rows, "ejection", units.yr)
    rates = units.uas / units.yr**2, unit / units.yr**2
    _add(table, "Along", "Acceleration along the motion", rows, "acceleration", *rates)
    _add(table, "Across", "Acceleration across it", rows, "acceleration_across", *rates)
    return table


def _core_shift(spectrum: Spectrum) -> Table:
    rows = spectrum.core_shift
    unit = _angle_unit(rows)
    table = _titled("Core shift", spectrum.summary["source"])
    add_number(table, "Freq", "Frequency", rows["frequency"] / 1e9, units.GHz, 2)
    for name in ("East", "North"):
        meaning = f"{name} of the core at the highest frequency"
        _add(table, name, meaning, rows, name.lower(), units.uas, unit)
    _add_polar(table, rows, unit)
    return table


def _ridge(ridge: Ridge) -> Table:
    rows = ridge.table
    unit = units.mas if rows["distance"].max() > _LEAST_FOR_MAS else units.uas
    table = _titled("Ridge line", ridge._map._of.target.source)
    distance = units.uas.to(unit, rows["distance"])
    add_number(table, "Radius", "Distance from the core", distance, unit, 3 if unit == "mas" else 1)
    _add(table, "PA", "Position angle, east of north", rows, "angle", units.deg)
    _add(table, "Width", "Deconvolved FWHM across the jet", rows, "width", units.uas, unit)
    # The machine-readable form has no unit for a beam.
    _add(
        table,
        "Peak",
        "Flux density in a beam, on the ridge",
        rows,
        "brightness",
        units.Jy,
        units.mJy,
    )
    return table


def _titled(what: str, source: str) -> Table:
    return Table(meta={"title": f"{what} of {' '.join(source.split())}"})


def _angle_unit(rows: pd.DataFrame) -> Any:
    lengths = rows.reindex(columns=["east", "north", "fwhm"]).abs()
    return units.mas if lengths.max(axis=None) > _LEAST_FOR_MAS else units.uas


def _add(
    table: Table,
    name: str,
    meaning: str,
    rows: pd.DataFrame,
    column: str,
    own: Any = None,
    unit: Any = None,
) -> None:
    """A `column` in its `own` unit, as the measure of this `name`. An open interval is a limit."""
    columns = [column + suffix for suffix in ("", "_std", "_low", "_high")]
    value, std, low, high = rows.reindex(columns=columns).to_numpy(float).T
    limits = np.select([(low == 0) & (high > 0), np.isinf(high)], ["<", ">"], "")
    value = np.select([limits == "<", limits == ">"], [high, low], value)
    factor = own.to(unit) if unit else 1.0
    add_measure(table, name, meaning, factor * np.array([value, std]), unit or own, limits)


def _add_polar(
    table: Table, rows: pd.DataFrame, unit: Any, draws: pd.DataFrame | None = None
) -> None:
    place = (rows["north"] + 1j * rows["east"]).to_numpy()
    radius = np.abs(place)
    angle = np.where(radius > 0, about_the_jet(place), np.nan)
    errors = _from_draws(draws, angle) if draws is not None else _from_errors(rows, angle, radius)
    in_unit = units.uas.to(unit, np.array([radius, errors[0]]))
    add_measure(table, "Radius", "Distance from the core", in_unit, unit)
    in_degrees = np.degrees([angle, errors[1]])
    add_measure(table, "PA", "Position angle, east of north", in_degrees, units.deg)


def _from_draws(draws: pd.DataFrame, angles: Array) -> Array:
    """The errors of each component's radius and angle."""
    errors = []
    for (_, own), angle in zip(draws.groupby("component"), angles, strict=True):
        places = (own["north"] + 1j * own["east"]).to_numpy()
        errors.append((np.abs(places).std(), wrap(np.angle(places) - angle).std()))
    return np.transpose(errors)


def _from_errors(rows: pd.DataFrame, angle: Array, radius: Array) -> Array:
    """The same, with east and north taken as independent."""
    north, east = rows["north_std"].to_numpy(float), rows["east_std"].to_numpy(float)
    along = np.hypot(north * np.cos(angle), east * np.sin(angle))
    across = np.hypot(north * np.sin(angle), east * np.cos(angle))
    return np.array([along, np.arctan2(across, radius)])
