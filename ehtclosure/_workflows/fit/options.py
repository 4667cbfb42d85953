"""The options of a fit of components."""

from __future__ import annotations

from dataclasses import dataclass, fields

from ehtclosure._workflows.options.base import option, positive, whole
from ehtclosure._workflows.options.model import ErrorOptions, ModelOptions

MOST_GIVEN = 100  # components, by --components or in a start; more are an image


@dataclass(frozen=True)
class FitSettings(ErrorOptions):
    components: int | None = option(
        None, "how many to fit, in place of the evidence's choice", whole(1, MOST_GIVEN)
    )
    core: int | None = option(
        None, "the component to measure from, by its number without this option", whole(1)
    )
    redshift: float = option(0.0, "for the brightness temperatures", positive(or_zero=True))
    effective: int | None = option(
        None, "effective draws that a chain must reach, however long it takes", whole(10, 1e5)
    )

    def of_model(self) -> ModelOptions:
        """Those that `sample` would have for the same data and errors."""
        return ModelOptions(
            **{each.name: getattr(self, each.name) for each in fields(ErrorOptions)}
        )
