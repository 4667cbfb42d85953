"""The data terms by name."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.data.power import GAUSSIAN_SNR, LOW_SNR_SHARE
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import GainPrior, couples_times, require_prior, station_widths
from ehtclosure._core.likelihoods.amplitude import (
    AmplitudeLikelihood,
    CorrelatedAmplitudeLikelihood,
)
from ehtclosure._core.likelihoods.base import Likelihood, on_rows
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.phase import PhaseLikelihood
from ehtclosure._core.likelihoods.visibility import MarginalVisibilityLikelihood
from ehtclosure._errors import InputError, require_known, warn

CLOSURE_TERMS = ("cphase_cov", "logcamp_cov")
PHASE_TERMS = ("cphase_cov", "phase_marg")
GAUSSIAN_TERMS = (*CLOSURE_TERMS, "phase_marg", "logamp_marg")
TERMS = (*GAUSSIAN_TERMS, "vis_marg")

LEAST_MEDIAN_SNR = 5.0  # below it, benchmarks/low_snr.py finds the Gaussian terms biased
_REMEDIES = {
    True: "(a closure phase needs 3 stations at one time stamp); give the phases a prior, as with "
    "--method marginal --gain-phase 0.5",
    False: "(a closure amplitude needs 4 stations at one time stamp); give the amplitudes a prior, "
    "as --method marginal does",
}


class NoFreedomError(InputError):
    """Unknown gains absorb all the data."""


def likelihood(
    term: str,
    time: ArrayLike,
    station1: ArrayLike,
    station2: ArrayLike,
    vis: ArrayLike,
    sigma: ArrayLike,
    *,
    gain_prior: GainPrior | None = None,
    scan: ArrayLike | None = None,
    debias: bool = False,
) -> Likelihood:
    """Build a likelihood from plain arrays, without ehtim.

    Parameters
    ----------
    term
        ``cphase_cov``, ``logcamp_cov``, ``phase_marg``, ``logamp_marg`` or ``vis_marg``.
    time
        Hours. Rows with equal times share their gains; they may come in any order.
    station1, station2
        Names or numbers. A visibility carries the gain ``g[station1] * conj(g[station2])``.
    vis, sigma
        Complex visibilities, and the noise of their real or imaginary part.
    gain_prior
        Needed by the ``*_marg`` terms.
    scan
        A label for each row, for gains that are constant per scan. By default a gap of a minute
        starts a new scan.
    debias
        Take log-amplitude variances from the noise-debiased S/N.
    """
    data = Visibilities.from_arrays(time, station1, station2, vis, sigma, scan=scan)
    keep = data.usable_rows()
    usable, options = data.select(keep), TermOptions(debias=debias)
    inner = build_term(term, usable, gain_prior, options)
    warn_of_low_snr(usable, {term: options})
    return on_rows(inner, keep)


def term_names(method: str, unknown_phases: bool) -> tuple[str, ...]:
    """Our terms that an imaging method uses, or that stand for the ones it does."""
    if method == "marginal":
        return ("cphase_cov" if unknown_phases else "phase_marg"), "logamp_marg"
    return CLOSURE_TERMS if method in ("closure", "ehtim") else ("vis_marg",)


def build_term(
    name: str, data: Visibilities, prior: GainPrior | None, options: TermOptions | None = None
) -> Likelihood:
    """The named likelihood of usable `data`."""
    require_known(name, TERMS, "data term")
    options = options or TermOptions()
    phase, closure = name in PHASE_TERMS, name in CLOSURE_TERMS
    prior = GainPrior() if closure else require_prior(prior, name)
    widths = station_widths(prior, data)
    term: Likelihood
    if name == "vis_marg":
        kept, keep = options.complex_rows(data, name)
        term = MarginalVisibilityLikelihood(kept, prior)
    else:
        kept, keep = options.select(data, name, phase=phase, closure=closure)
        variance = options.variance(kept, phase=phase, closure=closure)
        if phase:
            term = PhaseLikelihood(kept, variance, widths["phase"])
        elif couples_times(prior, data):
            space = GainModel.of(prior, data).amplitudes(kept)
            term = CorrelatedAmplitudeLikelihood(kept, variance, space)
        else:
            term = AmplitudeLikelihood(kept, variance, widths["amp"])
    if term.dof == 0:
        raise NoFreedomError(
            f"{name} has no degrees of freedom: unknown gains absorb all {len(kept)} visibilities "
            + _REMEDIES[name in PHASE_TERMS]
        )
    return on_rows(term, keep)


def weak_for_logs(data: Visibilities, least_median: float = LEAST_MEDIAN_SNR) -> str | None:
    """Words for it, if the terms of phases and log amplitudes would be biased on these data."""
    share = np.mean(data.snr < GAUSSIAN_SNR)
    median = np.median(data.snr)
    if share <= LOW_SNR_SHARE and median >= least_median:
        return None
    return f"the data are weak (median S/N {median:.1f}, {share:.0%} below {GAUSSIAN_SNR:g})"


def warn_of_low_snr(data: Visibilities, terms: dict[str, TermOptions]) -> None:
    """One warning if any Gaussian term among `terms` rests on much weak data."""
    cuts = [options.snrcut for name, options in terms.items() if name in GAUSSIAN_TERMS]
    snr = data.snr[data.snr >= min(cuts, default=np.inf)]
    if len(snr) and (share := np.mean(snr < GAUSSIAN_SNR)) > LOW_SNR_SHARE:
        warn(
            f"{share:.0%} of the visibilities have S/N below {GAUSSIAN_SNR:g}, where phases and "
            "log amplitudes are not Gaussian; average for longer, or use vis_marg"
        )
