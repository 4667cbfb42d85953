"""Covariant closure and gain-marginalised likelihoods for eht-imaging.

The names in ``__all__`` are the public interface. They load on first use, so importing the
package neither imports nor patches ehtim.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__

if TYPE_CHECKING:
    from ehtclosure import matrices, minimal_sets, noise, plots, redundancy
    from ehtclosure._adapters.calibration import SelfcalResult, estimate_gain_prior, selfcal
    from ehtclosure._adapters.closure_tables import (
        ClosureTable,
        closure_phases,
        closure_traces,
        log_closure_amplitudes,
    )
    from ehtclosure._adapters.hooks.registry import register, register_term, unregister
    from ehtclosure._core.gains.prior import GainPrior
    from ehtclosure._core.likelihoods.base import Likelihood
    from ehtclosure._core.likelihoods.terms import likelihood
    from ehtclosure._io.prior_file import read_gain_prior
    from ehtclosure._workflows.calibration.file import calibrate
    from ehtclosure._workflows.calibration.obsdata import calibrate_leakage
    from ehtclosure._workflows.calibration.solve import Calibration
    from ehtclosure._workflows.comparison import Comparison, compare
    from ehtclosure._workflows.components.result import ComponentFit
    from ehtclosure._workflows.components.run import fit
    from ehtclosure._workflows.fitting import FitResult, ModelLikelihood
    from ehtclosure._workflows.imaging.result import ImageResult, make_image
    from ehtclosure._workflows.inspection import inspect
    from ehtclosure._workflows.loading import load
    from ehtclosure._workflows.sampling.comparison import PosteriorComparison, compare_posteriors
    from ehtclosure._workflows.sampling.measures import Estimate
    from ehtclosure._workflows.sampling.result import Posterior
    from ehtclosure._workflows.sampling.run import sample
    from ehtclosure._workflows.simulation import simulate
    from ehtclosure._workflows.spectrum.result import Spectrum
    from ehtclosure._workflows.spectrum.run import spectrum
    from ehtclosure._workflows.survey.run import survey

_HOMES = {
    "Calibration": "_workflows.calibration.solve",
    "ClosureTable": "_adapters.closure_tables",
    "Comparison": "_workflows.comparison",
    "ComponentFit": "_workflows.components.result",
    "Estimate": "_workflows.sampling.measures",
    "FitResult": "_workflows.fitting",
    "GainPrior": "_core.gains.prior",
    "ImageResult": "_workflows.imaging.result",
    "Likelihood": "_core.likelihoods.base",
    "ModelLikelihood": "_workflows.fitting",
    "Posterior": "_workflows.sampling.result",
    "PosteriorComparison": "_workflows.sampling.comparison",
    "SelfcalResult": "_adapters.calibration",
    "Spectrum": "_workflows.spectrum.result",
    "calibrate": "_workflows.calibration.file",
    "calibrate_leakage": "_workflows.calibration.obsdata",
    "closure_phases": "_adapters.closure_tables",
    "closure_traces": "_adapters.closure_tables",
    "compare": "_workflows.comparison",
    "compare_posteriors": "_workflows.sampling.comparison",
    "estimate_gain_prior": "_adapters.calibration",
    "fit": "_workflows.components.run",
    "inspect": "_workflows.inspection",
    "likelihood": "_core.likelihoods.terms",
    "load": "_workflows.loading",
    "log_closure_amplitudes": "_adapters.closure_tables",
    "make_image": "_workflows.imaging.result",
    "read_gain_prior": "_io.prior_file",
    "register": "_adapters.hooks.registry",
    "register_term": "_adapters.hooks.registry",
    "sample": "_workflows.sampling.run",
    "selfcal": "_adapters.calibration",
    "simulate": "_workflows.simulation",
    "spectrum": "_workflows.spectrum.run",
    "survey": "_workflows.survey.run",
    "unregister": "_adapters.hooks.registry",
}
_MODULES = ("matrices", "minimal_sets", "noise", "plots", "redundancy")

__all__ = [
    "Calibration",
    "ClosureTable",
    "Comparison",
    "ComponentFit",
    "DataWarning",
    "Estimate",
    "FitResult",
    "GainPrior",
    "ImageResult",
    "InputError",
    "Likelihood",
    "ModelLikelihood",
    "Posterior",
    "PosteriorComparison",
    "SelfcalResult",
    "Spectrum",
    "__version__",
    "calibrate",
    "calibrate_leakage",
    "closure_phases",
    "closure_traces",
    "compare",
    "compare_posteriors",
    "estimate_gain_prior",
    "fit",
    "inspect",
    "likelihood",
    "load",
    "log_closure_amplitudes",
    "make_image",
    "matrices",
    "minimal_sets",
    "noise",
    "plots",
    "read_gain_prior",
    "redundancy",
    "register",
    "register_term",
    "sample",
    "selfcal",
    "simulate",
    "spectrum",
    "survey",
    "unregister",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
