import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from dense import annihilator, assert_gradient, dense_chi2, random_case
from scipy import stats

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*S/N below")

CLOSURE = {1: "logcamp_cov", -1: "cphase_cov"}
MARGINAL = {1: "logamp_marg", -1: "phase_marg"}
ALL_TERMS = [*CLOSURE.values(), *MARGINAL.values()]
PRIOR = GainPrior(amp={"default": 0.2, "S0": 0, "S1": np.inf}, phase={"default": 0.3, "S2": 0})
# The triangle lies in no loop of amplitudes.
TRIANGLE_AND_SQUARE = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (2, 5)]
BOTH_SIGNS = pytest.mark.parametrize("sign", [1, -1], ids=["amplitude", "phase"])


def small_for_phase(sign):
    return 0.3 if sign > 0 else 1e-5


@BOTH_SIGNS
@pytest.mark.parametrize("seed", range(12))
def test_closure_equals_the_dense_formula(sign, seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, 8, keep=rng.uniform(0.4, 1), misfit=small_for_phase(sign))
    chi2, dof = dense_chi2(case, sign)
    term = case.term(CLOSURE[sign])
    assert term.dof == dof
    assert term.chi2(case.model) == pytest.approx(chi2, rel=1e-8, abs=0)


@BOTH_SIGNS
@pytest.mark.parametrize("seed", range(12))
def test_marginal_equals_the_dense_formula_for_mixed_priors(sign, seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, 7, keep=rng.uniform(0.3, 1), misfit=small_for_phase(sign))
    choices = [0, 1e-7, 0.02, 0.3, 1e9, np.inf]
    widths = {station: rng.choice(choices) for _, station in case.nodes}
    chi2, dof = dense_chi2(case, sign, widths)
    term = case.term(MARGINAL[sign], GainPrior(amp=widths, phase=widths))
    assert term.dof == dof
    assert term.chi2(case.model) == pytest.approx(chi2, rel=1e-8, abs=0)


@BOTH_SIGNS
@pytest.mark.parametrize(
    ("edges", "amplitude_dof", "phase_dof"),
    [
        ([(k, (k + 1) % 6) for k in range(6)], 1, 1),
        ([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (3, 5)], 1, 2),
        ([*itertools.combinations(range(4), 2), (4, 5), (5, 6), (6, 7), (4, 7), (8, 9)], 3, 4),
        ([(0, 1), (0, 1), (1, 2)], 1, 1),
    ],
    ids=["ring", "dumbbell", "disconnected", "repeated"],
)
def test_uses_loops_that_are_no_triangle_or_quadrangle(sign, edges, amplitude_dof, phase_dof):
    case = random_case(
        np.random.default_rng(1), stamps=4, edges=edges, misfit=small_for_phase(sign)
    )
    term = case.term(CLOSURE[sign])
    assert term.dof == 4 * (amplitude_dof if sign > 0 else phase_dof)
    assert term.chi2(case.model) == pytest.approx(dense_chi2(case, sign)[0], rel=1e-8, abs=0)


@pytest.mark.parametrize("name", CLOSURE.values())
@pytest.mark.parametrize("snr", [(1, 1e4), (10, 10)], ids=["spread", "tied"])
@pytest.mark.parametrize("seed", range(4))
def test_closure_ignores_gains_direction_and_row_order(name, snr, seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, 8, snr=snr, misfit=1.5)
    expected = case.term(name).chi2(case.model)

    count = len(case.nodes)
    moved = case.with_gains(rng.normal(0, 2, count), rng.uniform(-np.pi, np.pi, count))
    flip = rng.random(len(case.time)) < 0.5
    moved = replace(
        moved,
        first=np.where(flip, case.second, case.first),
        second=np.where(flip, case.first, case.second),
        vis=np.where(flip, moved.vis.conj(), moved.vis),
        model=np.where(flip, case.model.conj(), case.model),
    ).take(rng.permutation(len(flip)))
    assert moved.term(name).chi2(moved.model) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", CLOSURE.values())
def test_closure_ignores_station_order(name):
    rng = np.random.default_rng(3)
    case = random_case(rng, 8, misfit=1.5)
    rename = np.vectorize({f"S{k}": new for k, new in enumerate(rng.permutation(8))}.get)
    renamed = replace(case, first=rename(case.first), second=rename(case.second))
    original, moved = case.term(name), renamed.term(name)
    assert moved.log_likelihood(case.model) == pytest.approx(
        original.log_likelihood(case.model), rel=1e-10
    )


@BOTH_SIGNS
def test_marginal_runs_from_independent_visibilities_to_closure(sign):
    case = random_case(np.random.default_rng(2), snr=(3, 300), misfit=small_for_phase(sign))

    def chi2(width):
        return case.term(MARGINAL[sign], GainPrior(amp=width, phase=width)).chi2(case.model)

    independent = np.sum(case.residual(sign) ** 2 / case.variance)
    closure = case.term(CLOSURE[sign]).chi2(case.model)
    for width in (0, 1e-9, 1e-200):
        assert chi2(width) == pytest.approx(independent, rel=1e-8, abs=0)
    for width in (1e5, 1e20, 1e200, np.inf):
        assert chi2(width) == pytest.approx(closure, rel=1e-8, abs=0)
    assert np.all(np.diff([chi2(width) for width in np.logspace(-4, 1, 8)]) < 0)


def test_one_triangle_is_the_von_mises_form_all_round_the_circle():
    case = random_case(np.random.default_rng(0), stamps=1, edges=[(0, 1), (1, 2), (0, 2)], misfit=0)
    term = case.term("cphase_cov")
    for angle in np.linspace(-2 * np.pi, 2 * np.pi, 17):
        model = case.model * np.exp(1j * np.array([angle, 0, 0]))
        assert term.chi2(model) * case.variance.sum() == pytest.approx(
            2 - 2 * np.cos(angle), abs=1e-9
        )


@pytest.mark.parametrize("name", ["cphase_cov", "phase_marg"])
def test_phase_terms_are_smooth_across_pi(name):
    case = random_case(np.random.default_rng(5), 5, stamps=1, keep=1, snr=(5, 50), misfit=0)
    term = case.term(name, PRIOR)
    for row in range(len(case.time)):
        turn = np.arange(len(case.time)) == row
        below, above = (
            term.chi2_and_gradient(case.model * np.exp(1j * turn * (np.pi + side)))
            for side in (-1e-8, 1e-8)
        )
        assert below[0] == pytest.approx(above[0], rel=1e-6)
        np.testing.assert_allclose(below[1], above[1], atol=1e-3)


@pytest.mark.parametrize("name", ALL_TERMS)
def test_gradient_matches_finite_differences(name):
    rng = np.random.default_rng(4)
    case = random_case(rng, misfit=1.0)
    term = case.term(name, PRIOR)
    assert_gradient(term.chi2, case.model, term.gradient(case.model), rng)


@pytest.mark.parametrize("name", ALL_TERMS)
def test_monte_carlo_has_the_mean_and_variance_of_chi_squared(name):
    rng = np.random.default_rng(6)
    case = random_case(rng, 6, stamps=2, keep=0.9, snr=(10, 300), misfit=0)
    prior = GainPrior(amp=0.1, phase=0.05)
    values = []
    for _ in range(600):
        gains = rng.normal(0, [[0.1], [0.05]], (2, len(case.nodes)))
        term = case.with_gains(*gains).with_noise(rng).term(name, prior)
        values.append(term.chi2(case.model))
    assert np.mean(values) == pytest.approx(term.dof, abs=3.5 * np.sqrt(2 * term.dof / 600))
    assert np.var(values) == pytest.approx(2 * term.dof, rel=0.2)


@BOTH_SIGNS
@pytest.mark.parametrize("seed", range(5))
def test_marginal_log_likelihood_is_the_multivariate_normal(sign, seed):
    case = random_case(np.random.default_rng(seed), snr=(3, 300), misfit=1e-4)
    design = case.design(sign)
    covariance = np.diag(case.variance) + 0.2**2 * design @ design.T
    expected = stats.multivariate_normal(cov=covariance).logpdf(case.residual(sign))
    term = case.term(MARGINAL[sign], GainPrior(amp=0.2, phase=0.2))
    assert term.log_likelihood(case.model) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["cphase_cov", "phase_marg"])
def test_the_gradient_near_nulls_is_exact_and_bounded(name):
    rng = np.random.default_rng(0)
    case = random_case(rng, snr=(3, 30), edges=TRIANGLE_AND_SQUARE, stamps=4)
    is_loose = np.isin(case.first, ["S0", "S1"]) | np.isin(case.second, ["S0", "S1"])
    is_null = is_loose & (rng.random(len(is_loose)) < 0.5)
    term, order = case.term(name, PRIOR), rng.permutation(len(case.vis))
    slopes = []
    for depth in (1e-3, 1e-6, 1e-10):
        model = case.model * np.where(is_null, depth, 1)
        slopes.append(np.abs(term.gradient(model)).max())
        assert case.take(order).term(name, PRIOR).chi2(model[order]) == pytest.approx(
            term.chi2(model)
        )
        assert term.chi2(5 * model) == pytest.approx(term.chi2(model))
    assert slopes[2] == pytest.approx(slopes[1], rel=0.01)
    model = case.model * np.where(is_null, 3e-3, 1)
    assert_gradient(term.chi2, model, term.gradient(model), rng, step=1e-8)


def test_a_baseline_gains_nothing_by_a_null():
    """In a lone triangle only the phase term sees it."""
    term = ehtclosure.likelihood(
        "cphase_cov", [0] * 3, list("ABA"), list("BCC"), [1] * 3, [0.1] * 3
    )
    turned = [term.chi2([1, 1, 1e-8 * np.exp(1j * phase)]) for phase in (0, 1, 3)]
    np.testing.assert_allclose(turned, 1 / 0.03, rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_rows_with_rims_are_those_that_no_closure_amplitude_sees(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng, 6, stamps=6, keep=rng.uniform(0.4, 0.9))
    is_loose = ~annihilator(case.design(1)).any(axis=0).astype(bool)
    np.testing.assert_array_equal(case.term("cphase_cov")._rims > 0, is_loose)


def test_a_resolved_source_lies_outside_the_rims():
    case = random_case(np.random.default_rng(0), misfit=1e-5, edges=TRIANGLE_AND_SQUARE)
    faint = np.where(np.arange(len(case.vis)) % 5, 1e-4, 1)
    case = replace(case, vis=faint * case.vis, sigma=faint * case.sigma, model=faint * case.model)
    assert case.term("cphase_cov").chi2(case.model) == pytest.approx(dense_chi2(case, -1)[0])


@pytest.mark.parametrize("name", ALL_TERMS)
def test_a_null_in_the_model_gives_finite_values(name):
    case = random_case(np.random.default_rng(7))
    term = case.term(name, PRIOR)
    for model in (np.r_[0, case.model[1:]], 0 * case.model):
        chi2, gradient = term.chi2_and_gradient(model)
        assert np.isfinite(chi2)
        assert np.isfinite(gradient).all()


def test_bad_rows_are_left_out_and_counted_in_one_warning():
    case = random_case(np.random.default_rng(8), snr=(10, 100))
    expected = case.take(slice(5, None)).term("logcamp_cov").chi2(case.model[5:])
    case.vis[:2], case.sigma[2:5], case.model[0] = (np.nan, 0), (0, -1, np.nan), np.nan
    with pytest.warns(DataWarning, match="left out 5 of") as caught:
        term = case.term("logcamp_cov")
    assert len(caught) == 1
    assert term.chi2(case.model) == pytest.approx(expected, rel=1e-12)
    assert not term.gradient(case.model)[:5].any()


def test_much_weak_data_gets_a_warning():
    with pytest.warns(DataWarning, match="S/N below 3"):
        random_case(np.random.default_rng(0), snr=(1, 5)).term("cphase_cov")


def test_errors_name_the_cause():
    rng = np.random.default_rng(9)
    case = random_case(rng)
    with pytest.raises(InputError, match="no degrees of freedom"):
        random_case(rng, 3, keep=1).term("logcamp_cov")
    with pytest.raises(InputError, match="no usable visibilities"):
        replace(case, sigma=0 * case.sigma).term("cphase_cov")
    with pytest.raises(InputError, match="needs gain_prior"):
        case.term("logamp_marg")
    with pytest.raises(InputError, match="did you mean 'cphase_cov'"):
        case.term("cphase_cv")
    with pytest.raises(InputError, match="sigma has shape"):
        replace(case, sigma=case.sigma[1:]).term("cphase_cov")
    with pytest.raises(InputError, match="one visibility for each"):
        case.term("cphase_cov").chi2(case.model[1:])
    with pytest.raises(InputError, match="NaN"):
        case.term("cphase_cov").chi2(case.model * np.nan)


def test_arrays_need_no_ehtim():
    script = (
        "import sys, ehtclosure\n"
        "term = ehtclosure.likelihood('cphase_cov', [0]*3, [0,1,0], [1,2,2], [1,1,1j], [.1]*3)\n"
        "print(round(term.chi2([1,1,1]), 3), 'ehtim' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["66.667", "False"]


def test_every_public_name_loads():
    assert all(getattr(ehtclosure, name) is not None for name in ehtclosure.__all__)
