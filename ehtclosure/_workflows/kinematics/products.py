"""From what was measured to what users get: the two tables, and ``summary.json``."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from ehtclosure._core.components.table import QUANTITIES, SUFFIXES
from ehtclosure._core.data.band import calendar_time
from ehtclosure._core.kinematics.features import FEWEST_EPOCHS, ROBUST_EPOCHS, feature_table
from ehtclosure._io.dates import year_of
from ehtclosure._results.products import Products, gathered
from ehtclosure._workflows.kinematics.kind import KIND, typed_labels
from ehtclosure._workflows.kinematics.measured import CORE, Measured
from ehtclosure._workflows.kinematics.options import KinematicsSettings
from ehtclosure._workflows.kinematics.summary import KinematicsContents

_OF_FIT = [name + suffix for name in QUANTITIES for suffix in SUFFIXES]


def summarise(
    measured: Measured,
    settings: KinematicsSettings,
    inputs: tuple[Path, ...],
    rng: np.random.Generator,
) -> KinematicsContents:
    """Its warnings are given here."""
    years = year_of(measured.mjds)
    dates = [*map(calendar_time, measured.mjds)]
    features = feature_table(measured.features, rng)
    # The joint fit may have left a feature with too few epochs of its own.
    is_kept = features["epochs"] >= min(FEWEST_EPOCHS, len(years))
    features = features[is_kept | features.index.isin([*measured.labels])]
    labels = dict(_labels(features.index, measured.labels)) | {CORE: "0"}

    components = _component_table(measured.components, labels, dates, years)
    core = _core_row(components["epoch"][measured.components["number"].to_numpy() == CORE])
    rows = [core, *features.to_dict("records")]
    table = pd.DataFrame(rows, columns=features.columns)
    table.insert(
        0, "feature", typed_labels(pd.Series([labels[k] for k in (CORE, *features.index)]))
    )
    products = Products(values={"features": table, "components": components, "maps": measured.maps})
    if factor := settings.beta_per_speed:
        _add_speeds_over_c(products, factor, settings)

    details = measured.details or [{}] * len(years)
    summary = KIND.summary(measured.source, measured.data) | {
        "settings": settings.as_dict(),
        "epochs": [
            {"date": date, "epoch": float(year)} | own
            for date, year, own in zip(dates, years, details, strict=True)
        ],
        "features": len(features),
        "robust": int(features["robust"].sum()),
    }
    contents = cast(KinematicsContents, gathered(summary, [measured.products, products], inputs))
    contents.conclude([*_doubts(len(years), features)])
    return contents


def _labels(numbers: pd.Index, given: dict[int, str]) -> Iterator[tuple[int, str]]:
    """The user's own, or else the next whole number that the user has not taken."""
    taken = {label.lstrip("0") for label in given.values()}
    free = (label for label in map(str, itertools.count(1)) if label not in taken)
    for number in numbers:
        yield number, given.get(number) or next(free)


def _component_table(
    found: pd.DataFrame, labels: dict[int, str], dates: list[str], years: np.ndarray
) -> pd.DataFrame:
    found = found.reset_index(drop=True)
    table = found.reindex(columns=["kind", "resolved", *_OF_FIT])
    table[["kind", "resolved"]] = table[["kind", "resolved"]].astype(object).fillna("").astype(str)
    table.insert(0, "feature", typed_labels(found["number"].map(labels)))
    table.insert(1, "epoch", years[found["day"]])
    table.insert(2, "date", [dates[day] for day in found["day"]])
    distance = np.hypot(found["east"], found["north"]).where(found["number"] != CORE, -1)
    order = distance.groupby(found["day"]).rank(method="first")
    table.insert(3, "component", order.astype(int))
    return table.assign(row=found["row"]) if "row" in found else table


def _core_row(years: pd.Series) -> dict[str, object]:
    at_rest = (name + suffix for name in ("east", "north", "speed") for suffix in SUFFIXES)
    row = {"robust": True, "motion": "core", "epochs": len(years), "certainty": 1.0}
    return row | {"epoch": years.mean()} | dict.fromkeys(at_rest, 0.0)


def _add_speeds_over_c(products: Products, factor: float, settings: KinematicsSettings) -> None:
    table = products.values["features"]
    for suffix in SUFFIXES:
        table[f"beta{suffix}"] = factor * table[f"speed{suffix}"]
    products.chosen["beta_per_speed"] = factor
    products.notes.append(
        f"at a redshift of {settings.redshift:g}, 100 µas a year are {100 * factor:.3g} c, in "
        f"{settings.universe}"
    )


def _doubts(epochs: int, features: pd.DataFrame) -> Iterator[str]:
    if features.empty:
        yield "no component could be followed from epoch to epoch, so there are no speeds"
    elif epochs < ROBUST_EPOCHS:
        yield f"no feature is robust, which takes {ROBUST_EPOCHS} epochs; there are {epochs}"
    elif not features["robust"].any():
        yield "no feature is robust; the components can be linked in several ways"
