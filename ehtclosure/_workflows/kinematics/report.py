"""The report of kinematics. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ehtclosure._core.components.maps import image_of
from ehtclosure._core.components.shapes import Gaussian
from ehtclosure._core.sky.beam import round_beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._plots.components import table_pages
from ehtclosure._plots.front import Findings, front_pages, warning_count
from ehtclosure._plots.kinematics import Tracks, contours_page, histories_page, sky_page
from ehtclosure._plots.style import page
from ehtclosure._workflows.kinematics.measured import EpochMap
from ehtclosure._workflows.kinematics.summary import KinematicsContents
from ehtclosure._workflows.kinematics.text import feature_rows

_MOST_MAPS = 12  # evenly spread; more would be too narrow to read
_NPIX = 257
_FAINTEST = 0.25  # the lowest contour of a table's map, over the peak of its faintest components


def pages(contents: KinematicsContents) -> Iterator[Figure]:
    summary = contents.summary
    features = contents.values["features"]
    tracks = Tracks.of(features, contents.values["components"])
    epochs = summary["epochs"]
    how = {
        "table": "the places that the table gives",
        "together": "the visibilities of all epochs together",
        "alone": "each epoch alone",
    }
    findings = Findings(
        verdict=f"{summary['robust']} robust of {summary['features']} features, "
        + warning_count(summary["warnings"]),
        sound=not summary["warnings"],
        warnings=summary["warnings"],
        results=[
            ("Epochs", "First", "Last"),
            (str(len(epochs)), epochs[0]["date"][:10], epochs[-1]["date"][:10]),
        ],
        notes=[f"fitted to {how[summary['chosen']['fitted']]}", *summary["notes"]],
        details={},
    )
    for number, figure in enumerate(front_pages(summary["source"], None, findings)):
        if not number:
            tracks.distances(figure.add_axes((0.075, 0.12, 0.41, 0.76)))
        yield figure
    yield from table_pages("The features, with 1σ errors and 95 % limits", feature_rows(features))
    figure = page("Distance from the core. Hollow points are not robust, and grey ones unlinked")
    tracks.distances(figure.subplots())
    yield figure
    yield sky_page(tracks)
    yield histories_page(tracks)

    shown = np.unique(np.linspace(0, len(epochs) - 1, _MOST_MAPS).round().astype(int))
    years = [epochs[k]["epoch"] for k in shown]
    maps = contents.values["maps"]
    chosen = [maps[k] for k in shown] if maps else _maps_of_table(tracks.components, years)
    yield contours_page(tracks, years, chosen)


def _maps_of_table(components: pd.DataFrame, years: list[float]) -> list[EpochMap]:
    """A table states no beam, so this one is as wide as its innermost components are far out."""
    distance = np.hypot(components["east"], components["north"])
    fov = 3 * distance.max() or 1.0
    width = max(np.nan_to_num(distance[distance > 0].quantile(0.1)), 3 * fov / _NPIX)
    beam = round_beam(width)
    grid = Grid(fov, _NPIX)
    sizes = components["fwhm"].fillna(0)
    lowest = _FAINTEST * (components["flux"].abs() / (1 + (sizes / width) ** 2)).quantile(0.1)
    maps = []
    for year in years:
        rows = components.assign(fwhm=sizes)[components["epoch"] == year].itertuples()
        gaussians = [Gaussian.of(each.flux, (each.north, each.east), each.fwhm) for each in rows]
        maps.append(EpochMap(image_of(gaussians, grid, beam), grid, beam, lowest))
    return maps
