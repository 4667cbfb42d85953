"""The features in words, for the terminal and the report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ehtclosure._results.contents import Row
from ehtclosure._results.text import with_error

_SHOWN = {
    "speed": "µas a year",
    "beta": "Speed over c",
    "direction": "Direction (°)",
    "ejection": "Ejection",
}


def feature_rows(features: pd.DataFrame) -> list[Row]:
    """Their titles, and a row for each but the core."""
    names = [name for name in _SHOWN if name in features]
    rows: list[Row] = [("Feature", "Robust", "Motion", "Epochs", *(_SHOWN[each] for each in names))]
    for _, each in features.iloc[1:].iterrows():
        about = str(each["feature"]), "yes" if each["robust"] else "no", each["motion"]
        rows.append((*about, str(each["epochs"]), *(_cell(each, name) for name in names)))
    return rows


def feature_lines(features: pd.DataFrame) -> list[str]:
    lines = []
    for _, each in features.iloc[1:].iterrows():
        parts = [f"{each['motion']}, in {each['epochs']} epochs"]
        templates = {"speed": "{} µas a year", "beta": "{} c", "ejection": "ejected in {}"}
        cells = {name: _cell(each, name) for name in templates if name in each}
        parts += [templates[name].format(cell) for name, cell in cells.items() if cell]
        doubt = "" if each["robust"] else " (not robust)"
        lines.append(f"feature {each['feature']}{doubt}: {'; '.join(parts)}")
    return lines


def _cell(feature: pd.Series, name: str) -> str:
    if np.isnan(feature[name]):
        return ""
    if feature["motion"] == "standing":
        limit = float(format(feature[f"{name}_high"], ".2g"))
        return f"< {limit:g}"
    return with_error(feature[name], feature[f"{name}_std"])
