"""Kinematics from a table of components that were fitted elsewhere."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import mean_per_label
from ehtclosure._core.kinematics.detections import UNLINKED, Detections
from ehtclosure._core.kinematics.features import find_features
from ehtclosure._errors import InputError
from ehtclosure._io.component_table import read_components
from ehtclosure._io.content import unpacked
from ehtclosure._io.dates import year_of
from ehtclosure._results.products import Products
from ehtclosure._workflows.data.checks import WIDEST_FREQUENCY_RATIO
from ehtclosure._workflows.kinematics.measured import CORE, Measured, days_of

_CORE_LABEL = "0"
_SMALLEST_JET = 30.0  # µas; the EHT resolves nothing smaller, so such numbers are likely in mas
_OBSERVATION_STARTS = b"SIMPLE", b"SRC", b"# SRC"


def is_table(given: Any) -> bool:
    """A ``DataFrame``, or a file that does not begin as an observation does."""
    if not (isinstance(given, str | os.PathLike) and (path := Path(given).expanduser()).is_file()):
        return isinstance(given, pd.DataFrame)
    try:
        with unpacked(path) as plain, plain.open("rb") as file:
            return not file.read(16).startswith(_OBSERVATION_STARTS)
    except InputError as error:
        raise InputError(f"{given}: {error}") from None


def from_table(given: Any, rng: np.random.Generator) -> Measured:
    table = read_components(given)
    name = "a table" if isinstance(given, pd.DataFrame) else Path(given).name
    source = _one_source(table) or name
    table["day"] = days_of(table["mjd"].to_numpy())
    table["row"] = table.index
    table["distance"] = np.hypot(table["east"], table["north"])
    table["faintness"] = -table["flux"]
    # The result must not depend on the order of the rows.
    table = table.sort_values(["day", "distance", "faintness", "east", "north", "fwhm"])
    is_core = (table["distance"] == 0) & ~table["day"].duplicated()
    _check_cores(table, is_core)

    others = table[~is_core]
    _check_labels(others)
    given_numbers, labels = pd.factorize(others["feature"].replace("", None), sort=True)
    errors = others.reindex(columns=["east_std", "north_std"]).replace(np.inf, np.nan)
    mjds = mean_per_label(table["day"].to_numpy(), table["mjd"].to_numpy())
    found = Detections(
        times=year_of(mjds),
        epoch=others["day"].to_numpy(),
        flux=others["flux"].to_numpy(),
        place=others[["north", "east"]].to_numpy(),
        fwhm=others["fwhm"].fillna(0).to_numpy(),
        error=np.sqrt(errors.pow(2).mean(axis=1).fillna(0).to_numpy()),
        given=given_numbers,
    )
    features = find_features(found, rng)

    table["number"] = CORE
    table.loc[~is_core, "number"] = features.number
    pairs = zip(features.number.tolist(), given_numbers, strict=True)
    named = {number: labels[own] for number, own in pairs if own != UNLINKED}
    products = Products(chosen={"fitted": "table"})
    if 0 < table["distance"].max() < _SMALLEST_JET:
        products.warnings.append(
            f"no component lies over {table['distance'].max():.3g} µas from the core; if the table "
            "is in mas, multiply east, north and fwhm by 1000"
        )
    return Measured(source, [name], mjds, features, table, products, named)


def _one_source(table: pd.DataFrame) -> str | None:
    """Its name, if the table has one. It refuses several sources, or several frequencies."""
    if "frequency" in table:
        lowest, highest = table["frequency"].agg(["min", "max"])
        if highest > WIDEST_FREQUENCY_RATIO * lowest:
            raise InputError(
                f"the table mixes frequencies, {lowest:g} and {highest:g}, between which the core "
                "shifts; give one at a time"
            )
    names = sorted({*table.get("source", ())} - {""})
    if len(names) > 1:
        raise InputError(f"the table has different sources, {names[0]!r} and {names[1]!r}")
    return names[0] if names else None


def _check_cores(table: pd.DataFrame, is_core: pd.Series) -> None:
    """Places that count from a map's centre would give every feature the core's own wander."""
    if not is_core.any():
        raise InputError(
            "no row of the table lies at 0; east and north must count from the core, which has a "
            "row of its own"
        )
    if (is_off := (table["feature"] == _CORE_LABEL) & ~is_core).any():
        raise InputError(
            f"row {is_off.idxmax()}, counted from 0, has feature 0, which is the core's, but is "
            "not its epoch's row at 0"
        )


def _check_labels(others: pd.DataFrame) -> None:
    is_repeated = others.duplicated(["day", "feature"]) & (others["feature"] != "")
    if is_repeated.any():
        row = is_repeated.idxmax()
        raise InputError(
            f"row {row}, counted from 0, is a second component of feature "
            f"{others['feature'][row]!r} in one epoch"
        )
