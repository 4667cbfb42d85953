import itertools
import pickle

import ehtim as eh
import numpy as np
import pytest
from dense import complex_normal
from scipy import integrate, special, stats

from ehtclosure import GainPrior, InputError, ModelLikelihood, log_closure_amplitudes

UAS = eh.RADPERUAS
RANGE = {"size": (10, 30)}


def blob(u, v, size):
    return 0.6 * np.exp(-((np.pi * size * UAS) ** 2) * (u**2 + v**2) / (4 * np.log(2)))


def observe(obs, seed=0, snr=None):
    model = blob(obs.data["u"], obs.data["v"], 18)
    obs.data["sigma"] = abs(model) / snr if snr else 0.01
    obs.data["vis"] = model + obs.data["sigma"] * complex_normal(
        np.random.default_rng(seed), len(model)
    )
    return obs


def snapshot(obs, stations):
    inside = np.isin(obs.data["t1"], stations) & np.isin(obs.data["t2"], stations)
    obs.data = obs.data[inside & (obs.data["time"] == 5)]
    return obs


def test_an_ehtim_model_and_a_function_agree(obs):
    model = eh.model.Model().add_circ_gauss(0.6, 40 * UAS)
    observe(obs)
    expected = ModelLikelihood(obs, blob, RANGE)([21])
    for name in ("FWHM", "0.FWHM"):
        likelihood = ModelLikelihood(obs, model, {name: (0, 1)})
        assert pickle.loads(pickle.dumps(likelihood))([21 * UAS]) == pytest.approx(expected)
    assert model.params[0]["FWHM"] == 40 * UAS


@pytest.mark.parametrize("kind", ["phase", "logamp"])
def test_explicit_gains_integrate_to_the_marginal_likelihood(obs, kind):
    observe(snapshot(obs, ["AA", "LM", "AZ"]), snr=15)
    prior = GainPrior(0.05, 0.05)
    explicit = ModelLikelihood(obs, blob, RANGE, f"{kind}_gains", gain_prior=prior)
    assert explicit.ndim == 4
    nodes, weights = special.roots_hermitenorm(16)
    terms = [
        explicit(explicit.prior_transform([0.4, *stats.norm.cdf(nodes[list(k)])]))
        + np.log(weights[list(k)]).sum()
        for k in itertools.product(range(16), repeat=3)
    ]
    expected = ModelLikelihood(obs, blob, RANGE, f"{kind}_marg", gain_prior=prior)([18])
    assert special.logsumexp(terms) - 1.5 * np.log(2 * np.pi) == pytest.approx(expected, abs=0.02)


def test_covariance_free_variants(obs):
    observe(obs, snr=20)
    obs.data["vis"] *= 20 * obs.data["sigma"] / abs(obs.data["vis"])  # exactly equal S/N

    def change(term):
        likelihood = ModelLikelihood(obs, blob, RANGE, term)
        return likelihood([19]) - likelihood([18])

    assert change("logcamp_max") == pytest.approx(change("logcamp_cov"))
    closures = log_closure_amplitudes(obs)
    residuals = closures.residuals(eh.model.Model().add_circ_gauss(0.6, 19 * UAS))
    expected = stats.norm(0, closures.table["error"]).logpdf(residuals).sum()
    assert ModelLikelihood(obs, blob, RANGE, "logcamp_indep")([19]) == pytest.approx(expected)


def test_fit_matches_quadrature(obs):
    pytest.importorskip("dynesty")
    likelihood = ModelLikelihood(observe(obs), blob, RANGE)
    fit = likelihood.fit(nlive=100)
    grid = np.linspace(17, 19, 401)
    log_density = np.array([likelihood([size]) for size in grid])
    density = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=density)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert fit.samples["size"].mean() == pytest.approx(mean, abs=0.3 * spread)
    assert fit.samples["size"].std() == pytest.approx(spread, rel=0.2)
    evidence = log_density.max() + np.log(integrate.trapezoid(density, grid) / 20)
    assert fit.log_evidence == pytest.approx(evidence, abs=3 * fit.log_evidence_error)


def test_errors_name_the_cause(obs):
    model = eh.model.Model().add_circ_gauss(0.6, 40 * UAS)
    for arguments, message in [
        ((model, {"FWMH": (0, 1)}), "did you mean 'FWHM'"),
        ((blob, {"size": (2, 1)}), "lower first"),
        ((blob, RANGE, ["cphase_cov", "vis_marg"]), "count the same data twice"),
        ((blob, RANGE, "phase_gains"), "needs gain_prior"),
        (("blob", RANGE), "Model or a function"),
    ]:
        with pytest.raises(InputError, match=message):
            ModelLikelihood(obs, *arguments)
    with pytest.raises(InputError, match="NaN"):
        ModelLikelihood(obs, blob, RANGE)([np.nan])


def test_every_coefficient_of_an_m_ring_can_be_fitted(obs, m_rings):
    def ring(*betas):
        return eh.model.Model().add_thick_mring(0.6, 42 * UAS, 10 * UAS, beta_list=list(betas))

    expected = ModelLikelihood(obs, ring(0.3j, 0.1 - 0.2j), {"F0": (0, 1)})([0.6])
    names = "beta1_arg", "0.beta1_abs", "beta2_im"
    start = ring(0.0, 0.1)
    likelihood = ModelLikelihood(obs, start, dict.fromkeys(names, (-2, 2)))
    assert likelihood([np.pi / 2, 0.3, -0.2]) == pytest.approx(expected)
    assert list(start.params[0]["beta_list"]) == [0.0, 0.1]
    with pytest.raises(InputError, match="another parameter sets"):
        ModelLikelihood(obs, start, dict.fromkeys(("beta1_abs", "beta1_re"), (0, 1)))
