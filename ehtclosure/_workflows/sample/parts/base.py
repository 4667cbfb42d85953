"""What a part does at each stage of a run.

    posterior = sky × instrument × likelihood, given data

The stages loop over the parts and ask none for its class. Every hook has a default that does
nothing, so a part overrides only those that it needs.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.sky.base import Sky
from ehtclosure._core.sky.grid import Grid
from ehtclosure._results.contents import Contents, Images, Quantity, Row
from ehtclosure._results.outputs import Output, StokesFiles
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.options.polarisation import FeedOptions
from ehtclosure._workflows.pilots.runs import Candidate, Runs, Search, Trial
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.ring import Estimate, described


@dataclass
class Products:
    """What a part has made of the draws of one mode.

    Attributes
    ----------
    summary, chosen
        Entries for ``summary.json``, and for its ``chosen``.
    values
        Under the keys of the part's outputs. They may replace those of an earlier part.
    quantities, details
        Lines of the results, and further tables under their titles.
    grid
        That of its images, if it has given them a wider one than the chains have.
    misfits
        Signs that the model does not fit, which join those of the other parts in one warning.
    """

    summary: dict[str, Any] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    quantities: list[Quantity] = field(default_factory=list)
    details: dict[str, Sequence[Row]] = field(default_factory=dict)
    misfits: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    grid: Grid | None = None


class Part:
    """
    Attributes
    ----------
    outputs
        The files that it adds to the folder.
    labels
        The label and the unit of each number that it reports, by its name in the summary.
    """

    outputs: ClassVar[tuple[Output, ...]] = ()
    labels: ClassVar[Mapping[str, tuple[str, str]]] = {}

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

    def products(self, search: Search, mode: Mode, name: str) -> Products:
        """Further jobs go through `search`, with the mode's `name` in their own."""
        return Products()

    def panels(self, contents: Contents) -> list[Callable[[Any], None]]:
        """Each draws on one matplotlib ``Axes`` of ``posterior.png``."""
        return []

    def pages(self, contents: Contents) -> Iterator[Any]:
        """Matplotlib figures for the report."""
        return iter(())

    def reported(self, draws: Mapping[str, Array]) -> Products:
        """The median and the interval of each of these numbers."""
        summary = {name: described(Estimate(values.ravel())) for name, values in draws.items()}
        quantities = []
        for name, values in summary.items():
            label, unit = self.labels.get(name, (name.replace("_", " "), ""))
            quantities.append(Quantity(label, values, unit))
        return Products(summary, quantities=quantities)


class SkyPart(Part, ABC):
    """Finds a `Sky` that suits the data.

    Attributes
    ----------
    varies
        Whether its sky changes within the track.
    """

    outputs: ClassVar[tuple[Output, ...]] = (StokesFiles("I"),)
    labels: ClassVar[Mapping[str, tuple[str, str]]] = {"flux": ("compact flux", " Jy")}
    varies: ClassVar[bool] = False

    @abstractmethod
    def sky(self, priors: Priors) -> Sky:
        """The one to try first, when nothing is known of the source."""

    def first_runs(self, search: Search) -> tuple[Search, list[Trial]]:
        """Runs from random starts. The search may come back with finer averages."""
        return search, search.blindly(self.sky(search.priors), "plain")

    def challengers(self, search: Search, best: Trial) -> list[Trial]:
        """Runs from the images that are easily mistaken for the `best`, if they are its rivals."""
        return []

    def radius(self, priors: Priors, trial: Trial) -> float:
        """In µas: how far the averaging must spare the sky, for this image."""
        return trial.layout.mesh.grid.fov / 2

    def refined(self, search: Search, trials: list[Trial], name: str) -> list[Trial]:
        """Further runs, from `trials` that have found one image."""
        in_turn = itertools.islice(itertools.cycle(trials), search.count)
        starts = [trial.pilot.positions[-1] for trial in in_turn]
        return search.again(trials[0].model.sky, starts, trials, name)

    def fitted_visibilities(self, mode: Mode) -> Array:
        """What the checks compare with the data: one draw's, since a mean would blur."""
        last = mode.joined("seen")[-1][-1].astype(float)
        return mode.model.sky.seen_by(mode.model.data)(last).visibilities

    def products(self, search: Search, mode: Mode, name: str) -> Products:
        products = self.reported(mode.scalars)
        products.values["I"] = Images(*mode.moments, mode.draws)
        return products


@dataclass(frozen=True)
class Parts:
    """All those of one posterior. The `others` build on the draws of Stokes I, in their order."""

    sky: SkyPart
    others: tuple[Part, ...] = ()

    def __iter__(self) -> Iterator[Part]:
        return iter((self.sky, *self.others))

    @property
    def outputs(self) -> list[Output]:
        return [output for part in self for output in part.outputs]

    @property
    def files(self) -> tuple[str, ...]:
        """All those of the folder, but for the means of further modes."""
        of_parts = (name for output in self.outputs for name in output.files)
        return (
            *of_parts,
            "restored.fits",
            "summary.json",
            "chains.nc",
            "posterior.png",
            "report.pdf",
        )

    def feeds(self, settings: SampleSettings) -> FeedOptions | None:
        return next(filter(None, (part.feeds(settings) for part in self)), None)

    def priors(self, observed: Observed, settings: SampleSettings) -> Priors:
        priors = Priors(observed, settings)
        for part in self:
            part.check(priors)
        return priors
