"""The survey's table, and the mean and scatter of its images, read one at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.likelihoods.terms import TERMS
from ehtclosure._core.sky.images import align, regrid
from ehtclosure._io.fits_image import read_pixels, read_record, write_image
from ehtclosure._io.output import write_csv
from ehtclosure._results import migration
from ehtclosure._results.kinds import REPORT
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.survey.plan import Plan
from ehtclosure._workflows.survey.store import image_file
from ehtclosure._workflows.survey.task import Task


def table_row(task: Task, record: Mapping[str, Any], max_chi2: float) -> dict[str, Any]:
    chi2 = record.get("chi2", {})
    return {
        "run": task.name,
        **record.get("settings", task.settings.as_dict()),
        **{f"chi2_{name}": chi2.get(name, np.nan) for name in TERMS},
        "seconds": record.get("seconds", np.nan),
        "status": record["status"],
        "fits_data": bool(chi2) and max(chi2.values()) <= max_chi2,
        "image": image_file(task.name) if chi2 else "",
        "reason": record.get("reason", ""),
        "warnings": "; ".join(record.get("warnings", ())),
    }


def write_table(folder: Path, table: pd.DataFrame) -> None:
    with ResultGuard(kind="survey").staged(folder) as scratch:
        write_csv(table, scratch / "results.csv")


def write_report(folder: Path, table: pd.DataFrame, plan: Plan, target: Target) -> None:
    # matplotlib is slow to load.
    from ehtclosure._plots.images import Field
    from ehtclosure._plots.survey import draw_report

    ranked = table.assign(worst_chi2=table.filter(like="chi2_").max(axis=1))
    fitting = ranked[ranked["fits_data"]].sort_values("worst_chi2", kind="stable")
    maps, counts, fov = _maps(folder, ranked, fitting, plan) if len(fitting) else ({}, {}, 0.0)
    placement = migration.placement(read_record(folder / fitting.iloc[0]["image"]) if maps else {})
    field = Field.of(fov, placement)
    with ResultGuard(kind="survey").staged(folder) as scratch:
        write_csv(table, scratch / "results.csv")
        for name, pixels in maps.items():
            record = {"runs": counts[name], "position": placement and placement.entry()}
            write_image(scratch / f"{name}.fits", pixels, fov, target, record)
        titled = {f"{name} of {counts[name]} runs": pixels for name, pixels in maps.items()}
        title = (
            f"{target.source}: {len(fitting)} of {len(table)} runs have χ²/dof ≤ {plan.max_chi2:g}"
        )
        draw_report(scratch / REPORT, title, titled, field, ranked, plan.swept, plan.max_chi2)


def _maps(
    folder: Path, table: pd.DataFrame, fitting: pd.DataFrame, plan: Plan
) -> tuple[dict[str, Array], dict[str, int], float]:
    """Maps on the grid of the best-fitting run, how many runs are in each, and their field."""
    best = fitting.iloc[0]
    reference, fov = read_pixels(folder / best["image"]), best["fov"]

    def aligned(runs: pd.DataFrame) -> Iterable[Array]:
        for image, own_fov in zip(runs["image"], runs["fov"], strict=True):
            yield align(
                regrid(read_pixels(folder / image), own_fov, len(reference), fov), reference
            )

    observed = fitting[fitting["redraw"] == 0]
    chosen = observed if len(observed) else fitting
    mean, squares = _mean_and_squares(aligned(chosen))
    maps = {"mean": mean, "scatter": np.sqrt(squares / max(len(chosen) - 1, 1))}
    counts = dict.fromkeys(maps, len(chosen))

    # Redraws are compared only within one choice of settings, so that these add no scatter.
    # They are not selected by their own χ², which would hide the ones that stray.
    others = [name for name in plan.swept if name != "redraw"]
    families = table.groupby(others, dropna=False) if others else [(None, table)]
    groups = [
        redraws
        for _, family in families
        if family["fits_data"].any()
        and len(redraws := family[(family["redraw"] > 0) & (family["status"] == "ok")]) > 1
    ]
    if groups:
        counts["uncertainty"] = sum(map(len, groups))
        total = sum(_mean_and_squares(aligned(group))[1] for group in groups)
        maps["uncertainty"] = np.sqrt(total / (counts["uncertainty"] - len(groups)))
    return maps, counts, fov


def _mean_and_squares(images: Iterable[Array]) -> tuple[Array, Array]:
    """The mean and the summed squared deviations from it, by Welford's update."""
    mean, squares = np.zeros(()), np.zeros(())
    for count, pixels in enumerate(images, 1):
        deviation = pixels - mean
        mean = mean + deviation / count
        squares = squares + deviation * (pixels - mean)
    return mean, np.maximum(squares, 0)
