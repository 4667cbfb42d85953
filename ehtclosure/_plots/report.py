"""The PDF reports: of raw data, of a quick image, of a fit of components and of a posterior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.calibrated import Calibrated, misfit
from ehtclosure._plots.closures import closure_pages
from ehtclosure._plots.components import table_pages
from ehtclosure._plots.contours import ComponentOutline, Restored
from ehtclosure._plots.front import Findings, Table, front_pages
from ehtclosure._plots.gains import gain_pages
from ehtclosure._plots.posterior import Pictures, gallery, moments_page, traces_page
from ehtclosure._plots.residual_maps import residual_maps_page
from ehtclosure._plots.visibilities import residuals_page, visibilities_page


def data_pages(fit: Calibrated) -> Iterator[Figure]:
    yield visibilities_page(fit)
    yield from closure_pages(fit)


def image_pages(
    title: str, image: Restored, findings: Findings, fit: Calibrated, gains: pd.DataFrame | None
) -> Iterator[Figure]:
    yield from front_pages(title, image, findings)
    yield from data_pages(fit)
    yield residuals_page(fit.data, misfit(fit.data, fit.models))
    if gains is not None:
        yield from gain_pages(gains, "Gains, with 1σ errors that take the image as exact")


def component_pages(
    title: str,
    image: Restored,
    findings: Findings,
    tables: Mapping[str, Table],
    rival: Sequence[ComponentOutline],
    residual_maps: Mapping[str, Array],
    fit: Calibrated,
    gains: pd.DataFrame,
) -> Iterator[Figure]:
    yield from front_pages(title, image, findings)
    for caption, table in tables.items():
        yield from table_pages(caption, table)
    yield residual_maps_page(image.field, residual_maps, image.outlines, rival)
    yield visibilities_page(fit)
    yield residuals_page(fit.data, misfit(fit.data, fit.models.mean(axis=0, keepdims=True)))
    yield from gain_pages(gains, "Gains, with 1σ errors that include the model's")


def posterior_pages(
    pictures: Pictures,
    image: Restored,
    findings: Findings,
    fit: Calibrated,
    residuals: Array,
    gains: pd.DataFrame,
    traces: Mapping[str, Array],
    of_parts: Iterator[Figure],
) -> Iterator[Figure]:
    yield from front_pages(pictures.title, image, findings)
    yield moments_page(pictures)
    yield from data_pages(fit)
    yield residuals_page(fit.data, residuals)
    draws = {f"draw {k}": pixels for k, pixels in enumerate(pictures.draws, 1)}
    yield gallery("Some draws: believe only what they share", pictures, draws)
    yield gallery("Each chain's mean", pictures, pictures.chain_means)
    yield from of_parts
    yield from gain_pages(gains, "Gains, with 1σ errors that include the image's")
    yield traces_page(traces)
