import numpy as np
import pytest
from dense import assert_gradient, random_case
from scipy import special, stats

from ehtclosure import GainPrior

PRIORS = [
    GainPrior(0.2),
    GainPrior({"default": 0.3, "S0": 0, "S1": np.inf}, {"default": 0.4, "S2": 0, "S3": np.inf}),
    GainPrior(0.1, amp_timescale=1.0, amp_offset=0.2),
    GainPrior(0.2, amp_timescale="track"),
    GainPrior(0, 0),
]


@pytest.mark.parametrize("prior", [*PRIORS, GainPrior()])
def test_agrees_with_the_gaussian_terms_at_high_snr(prior):
    rng = np.random.default_rng(0)
    case = random_case(rng, snr=(1e3, 1e4), misfit=0).with_noise(rng)
    gaussian = [case.term(name, prior) for name in ("phase_marg", "logamp_marg")]
    term = case.term("vis_marg", prior)
    assert term.dof == sum(each.dof for each in gaussian)
    assert term.chi2(case.model) == pytest.approx(
        sum(g.chi2(case.model) for g in gaussian), rel=2e-3
    )


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("snr", [(0.5, 5), (1, 1e3)], ids=["weak", "mixed"])
def test_gradient_is_exact_and_history_does_not_matter(prior, snr):
    rng = np.random.default_rng(1)
    case = random_case(rng, stamps=5, snr=snr, misfit=0.4)
    term = case.term("vis_marg", prior)
    first, gradient = term.chi2_and_gradient(case.model)
    assert_gradient(term.chi2, case.model, gradient, rng, step=1e-5, tolerance=2e-6)
    term.chi2(case.model[::-1])
    assert term.chi2(case.model) == first


def test_many_time_stamps_together_equal_each_alone():
    case = random_case(np.random.default_rng(2), stamps=250, snr=(0.5, 100), misfit=0.5)
    parts = (case.take(case.time == time) for time in np.unique(case.time))
    expected = sum(part.term("vis_marg", PRIORS[0]).chi2(part.model) for part in parts)
    assert case.term("vis_marg", PRIORS[0]).chi2(case.model) == pytest.approx(expected, rel=1e-10)


def test_any_gain_phase_is_absorbed():
    rng = np.random.default_rng(3)
    case = random_case(rng, stamps=10, snr=(1, 30))
    count = len(case.nodes)
    turned = case.with_gains(np.zeros(count), rng.uniform(-np.pi, np.pi, count))
    assert turned.term("vis_marg", PRIORS[0]).log_likelihood(case.model) == pytest.approx(
        case.term("vis_marg", PRIORS[0]).log_likelihood(case.model), rel=1e-9
    )


def brute_force(case, width):
    """The integral over a triangle's gains: a grid in three amplitudes, a series in the phases."""
    axis = np.linspace(-5, 5, 25)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    model_snr = np.exp(width * grid @ case.design(1).T) * abs(case.model) / case.sigma
    snr = abs(case.vis) / case.sigma
    # Around one loop, the average of exp(Σ κ cos) over the phases is Σ_n Π I_n(κ) e^{inψ}.
    loop = np.linalg.svd(case.design(-1).T)[2][-1] * np.sqrt(3)
    closure = np.round(loop) @ case.residual(-1)
    log_rest = stats.norm.logpdf(grid).sum(axis=1) - 0.5 * np.sum((snr - model_snr) ** 2, axis=1)
    relevant = log_rest > log_rest.max() - 20
    phases = sum(
        (2 - (n == 0))
        * np.cos(n * closure)
        * special.ive(n, snr * model_snr[relevant]).prod(axis=1)
        for n in range(40)
    )
    integral = np.exp(log_rest[relevant]) @ phases * (axis[1] - axis[0]) ** 3
    return np.log(integral) - np.log(2 * np.pi * case.sigma**2).sum()


@pytest.mark.parametrize(("snr", "accuracy"), [(2, 0.06), (5, 0.025), (10, 0.02)])
def test_laplace_term_against_brute_force_integration(snr, accuracy):
    rng = np.random.default_rng(4)
    for _ in range(2):
        case = random_case(rng, 3, stamps=1, keep=1, snr=(snr, snr), misfit=0).with_noise(rng)
        value = case.term("vis_marg", GainPrior(0.1)).log_likelihood(case.model)
        assert value == pytest.approx(brute_force(case, 0.1), abs=accuracy)


def test_log_likelihood_with_a_phase_prior_is_the_gaussian_one_at_high_snr():
    rng = np.random.default_rng(5)
    case = random_case(rng, snr=(1e3, 1e4), misfit=0).with_noise(rng)
    prior = GainPrior(0.1, 0.02, amp_timescale=2.0)
    polar = sum(
        case.term(n, prior).log_likelihood(case.model) for n in ("phase_marg", "logamp_marg")
    )
    jacobian = 2 * np.log(abs(case.vis)).sum()
    assert case.term("vis_marg", prior).log_likelihood(case.model) == pytest.approx(
        polar - jacobian, abs=0.02
    )


@pytest.mark.parametrize("prior", [*PRIORS, GainPrior()])
def test_nulls_give_finite_values(prior):
    case = random_case(np.random.default_rng(6))
    term = case.term("vis_marg", prior)
    dark_station = (case.first == "S1") | (case.second == "S1")
    for model in (np.r_[0, case.model[1:]], case.model * ~dark_station, 0 * case.model):
        assert np.isfinite(term.log_likelihood(model))
        assert np.isfinite(term.gradient(model)).all()
