"""``kinematics`` on MOJAVE's table of components, with the team's labels taken off.

A robust feature of theirs is found if one of ours is mostly the same rows: over half of each. Its
speed counts if ours is within 20 % or two of their errors. Their speed is that of a line through
the rows that they used. The defaults were chosen on every other jet; the rest are reported.

The features are those of Lister et al. 2021, ApJ 923, 30: an expert's judgement, not the truth.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import real_files, resumed, show

import ehtclosure

COLUMNS = {
    "source": (0, 8),
    "feature": (9, 11),
    "unused": (12, 13),
    "date": (14, 25),
    "flux": (26, 33),
    "r": (34, 39),
    "pa": (40, 45),
    "fwhm": (46, 51),
    "ratio": (52, 56),
    "angle": (57, 60),
    "robust": (61, 62),
}
FOR_KINEMATICS = ["date", "flux", "east", "north", "fwhm"]


@functools.cache
def components():
    """In Jy, µas from the core and degrees."""
    (path,) = real_files("epochs/mojave_features.txt")
    table = pd.read_fwf(path, colspecs=[*COLUMNS.values()], names=[*COLUMNS], dtype=str)
    table = table[table["source"].str.fullmatch(r"\d{4}[+-]\d{3}", na=False)]
    table = table.astype(
        dict.fromkeys(["feature", "flux", "r", "pa", "fwhm", "ratio", "angle"], float)
    )
    table["date"] = pd.to_datetime(table["date"], format="mixed")
    radius = 1e3 * table["r"] * (table["feature"] > 0)
    table["east"] = (radius * np.sin(np.radians(table["pa"]))).fillna(0)
    table["north"] = (radius * np.cos(np.radians(table["pa"]))).fillna(0)
    table["flux"] /= 1e3
    table["fwhm"] *= 1e3
    return table.fillna({"fwhm": 0, "ratio": 1, "angle": 0})


def jets(half):
    """The names of those to tune on, for `half` 0, or of the others."""
    epochs = components().groupby("source")["date"].nunique()
    return list(epochs.index[epochs > 1][half::2])


def their_speeds(rows):
    """For each robust feature: its rows, its speed in µas a year, and the error of that."""
    for feature, own in rows[rows["feature"] > 0].groupby("feature"):
        used = own[own["unused"].isna()]
        if len(used) < 5 or not (used["robust"] == "Y").all():
            continue
        years = (used["date"] - used["date"].min()).dt.days / 365.25
        line, covariance = np.polyfit(years, used[["east", "north"]], 1, cov=True)
        speed = np.hypot(*line[0])
        yield feature, own.index, speed, np.sqrt(line[0] ** 2 @ covariance[0, 0]) / speed


def run(source):
    rows = components().query("source == @source").reset_index(drop=True)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = ehtclosure.kinematics(rows[FOR_KINEMATICS])
    seconds = time.perf_counter() - began
    labels = result.components.set_index("row")["feature"]
    ours = result.features.set_index("feature")
    scores = []
    for _, own, speed, error in their_speeds(rows):
        shared = labels[own].value_counts()
        score = {"found": False, "speed": False, "robust": False}
        if len(shared) and shared.max() > max(len(own), (labels == shared.idxmax()).sum()) / 2:
            feature = ours.loc[shared.idxmax()]
            is_close = abs(feature["speed"] - speed) <= max(0.2 * speed, 2 * error)
            score = {"found": True, "speed": bool(is_close), "robust": bool(feature["robust"])}
        scores.append(score)
    return {"rows": len(rows), "seconds": seconds, "scores": scores}


def timed(path, half):
    """One after another, once the loops are compiled."""
    run(jets(0)[0])
    return resumed(path, [(name,) for name in jets(half)], run)


def totals(results):
    jets = pd.DataFrame(results)
    scores = pd.DataFrame(jets["scores"].sum())
    row = {"jets": len(jets), "features": len(scores), **scores.mean()}
    row["speeds of our robust ones"] = scores.loc[scores["robust"], "speed"].mean()
    return row | {"mean seconds": jets["seconds"].mean(), "most seconds": jets["seconds"].max()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", type=int, choices=(0, 1), default=1)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/mojave.jsonl"))
    options = parser.parse_args()
    results = timed(options.output, options.half)
    show(
        [totals(results), totals([each for each in results if each["rows"] < 450])],
        "All jets, and those of under 450 rows",
    )
