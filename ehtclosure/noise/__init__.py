"""The distributions that thermal noise gives to phases, amplitudes and closure quantities.

``snr`` is the true amplitude over the noise of one component, and ρ the measured amplitude in the
same unit. Arguments broadcast against each other.
"""

from ehtclosure.noise._closures import closure_phase_pdf, log_closure_amplitude_pdf
from ehtclosure.noise._cumulants import (
    ExponentialGaussian,
    fit_exponential_gaussian,
    log_amplitude_cumulants,
    log_closure_amplitude_cumulants,
)
from ehtclosure.noise._densities import (
    log_rice_pdf,
    phase_normal_pdf,
    phase_pdf,
    phase_von_mises_pdf,
    reciprocal_rice_pdf,
    rice_pdf,
)
from ehtclosure.noise._quality import approximation_quality

__all__ = [
    "ExponentialGaussian",
    "approximation_quality",
    "closure_phase_pdf",
    "fit_exponential_gaussian",
    "log_amplitude_cumulants",
    "log_closure_amplitude_cumulants",
    "log_closure_amplitude_pdf",
    "log_rice_pdf",
    "phase_normal_pdf",
    "phase_pdf",
    "phase_von_mises_pdf",
    "reciprocal_rice_pdf",
    "rice_pdf",
]
