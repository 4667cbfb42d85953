"""What a part does at each stage of a run.

    posterior = sky × instrument × likelihood, given data

The stages loop over the parts and ask none for its class. Every hook has a default that does
nothing, so a part overrides only those that it needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from ehtclosure._core.posterior.model import Model
from ehtclosure._results.outputs import Output
from ehtclosure._results.products import Labels, Products, Values
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.options.polarisation import FeedOptions
from ehtclosure._workflows.pilots.runs import Candidate, Runs, Search
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.summary import PosteriorContents


class Part:
    """A part of a posterior, with a hook for each stage.

    Attributes
    ----------
    outputs
        The files that it adds to the folder.
    labels
        The label and the unit of each number that it reports, by its name in the summary.
    """

    outputs: ClassVar[tuple[Output, ...]] = ()
    labels: ClassVar[Labels] = {}

    def feeds(self, settings: SampleSettings) -> FeedOptions | None:
        """How to treat the feeds, if it needs all four products of the data."""
        return None

    def check(self, priors: Priors) -> None:
        """Refuse, before any work, data or settings that it cannot use."""

    def for_chains(self, model: Model, runs: Runs) -> Model:
        """The `model` that a mode's chains sample, with what its pilot runs have taught."""
        return model

    def before_chains(
        self, search: Search, candidates: list[Candidate]
    ) -> tuple[Search, list[Candidate]]:
        """Any work that all modes must share."""
        return search, candidates

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        """Further jobs go through `search`, with the mode's `name` in their own.

        `earlier` has the values that the parts before it have made.
        """
        return Products()

    def panels(self, contents: PosteriorContents) -> list[Callable[[Any], None]]:
        """Each draws on one matplotlib ``Axes`` of ``posterior.png``."""
        return []

    def pages(self, contents: PosteriorContents) -> Iterator[Any]:
        """Matplotlib figures for the report."""
        return iter(())
