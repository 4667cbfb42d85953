import numpy as np
import pytest
from dense import complex_normal
from scipy import integrate, special, stats

from ehtclosure import InputError, noise

SNRS = [0, 0.3, 1, 2, 5, 13, 40, 1e3, 1e6]


def phase_grid(snr):
    return np.linspace(-1, 1, 4001) * min(np.pi, 15 / max(snr, 1))


def log_grid(snr):
    return (
        np.linspace(-25, 4, 20001) if snr < 20 else np.log(snr) + np.linspace(-15, 15, 4001) / snr
    )


def grid_cumulants(x, density):
    mean = integrate.trapezoid(x * density, x)
    m2, m3, m4 = (integrate.trapezoid((x - mean) ** n * density, x) for n in (2, 3, 4))
    return np.array([mean, m2, m3, m4 - 3 * m2**2])


@pytest.mark.parametrize("snr", SNRS)
def test_densities_integrate_to_one(snr):
    phase, log = phase_grid(snr), log_grid(snr)
    rho = np.exp(log)
    for x, density in [
        (phase, noise.phase_pdf(phase, snr)),
        (phase, noise.phase_von_mises_pdf(phase, snr)),  # erratum: no leading factor
        (log, noise.log_rice_pdf(log, snr)),
        (log, noise.rice_pdf(rho, snr) * rho),
        (log, noise.reciprocal_rice_pdf(1 / rho, snr) / rho),
    ]:
        assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("snr", [0.5, 2, 6])
def test_densities_against_scipy_and_quadrature(snr):
    rho = np.linspace(-1, 10, 50)
    np.testing.assert_allclose(noise.rice_pdf(rho, snr), stats.rice(snr).pdf(rho), rtol=1e-10)
    for phase in (0, 1, 2, np.pi):
        radial = integrate.quad(
            lambda r, p=phase: r * np.exp(-(abs(r * np.exp(1j * p) - snr) ** 2) / 2),
            0,
            20,
            epsabs=0,
        )[0]
        assert noise.phase_pdf(phase, snr) == pytest.approx(radial / (2 * np.pi), rel=1e-8, abs=0)
        assert noise.phase_normal_pdf(phase, snr) == pytest.approx(
            stats.norm(0, 1 / snr).pdf(phase)
        )
        assert noise.phase_von_mises_pdf(phase, snr) == pytest.approx(
            stats.vonmises(snr**2).pdf(phase)
        )


def test_published_and_corrected_values():
    means = [integrate.quad(lambda r, s=s: r * noise.rice_pdf(r, s), 0, 20)[0] for s in (2, 5)]
    assert means == pytest.approx([2.272, 5.101], abs=5e-4)
    snr = np.array([1.0, 2, 5])
    mean, variance = noise.log_amplitude_cumulants(snr, order=2)
    assert mean == pytest.approx([0.279887, 0.717597, 1.609438], abs=1e-6)
    assert mean == pytest.approx(np.log(snr) - special.expi(-(snr**2) / 2) / 2)
    assert variance == pytest.approx([0.388573, 0.253327, 0.041813], abs=1e-6)
    assert np.log(snr[1] ** 2 + 1) / 2 - mean[1] == pytest.approx(0.8047 - 0.7176, abs=1e-4)
    for samples, noncentrality, expected in ((2, 3, 1.716545), (4, 10, 2.798548)):
        half = noise.log_amplitude_cumulants(np.sqrt(noncentrality / samples), samples)[0]
        assert 2 * half == pytest.approx(expected, abs=1e-6)
    central = [np.log(2) - np.euler_gamma, np.pi**2 / 6, -2 * special.zeta(3), np.pi**4 / 15]
    assert noise.log_amplitude_cumulants(0) * [2, 4, 8, 16] == pytest.approx(central)


@pytest.mark.parametrize("samples", [1, 3, 50])
@pytest.mark.parametrize("snr", [0.1, 1, 3.9, 4.1, 6, 10.9, 11, 30])
def test_cumulants_against_quadrature(snr, samples):
    x = np.linspace(-18, 7, 200_001)
    density = 2 * np.exp(2 * x) * stats.ncx2(2 * samples, samples * snr**2).pdf(np.exp(2 * x))
    np.testing.assert_allclose(
        noise.log_amplitude_cumulants(snr, samples), grid_cumulants(x, density), rtol=1e-6
    )


def test_cumulants_keep_their_precision_at_any_snr():
    snr = np.array([[1e4, 1e6]])
    # The leading terms of the expansion of Re log(1 + n / snr).
    expected = [np.log(snr), snr**-2.0, -3 * snr**-4.0, 20 * snr**-6.0]
    np.testing.assert_allclose(noise.log_amplitude_cumulants(snr), expected, rtol=1e-6)
    assert np.isfinite(
        noise.log_amplitude_cumulants(np.r_[0, np.logspace(-3, 6, 500)], 1000, 8)
    ).all()


LOOPS = [
    (0, 0, 0, 0),
    (1, 2, 3, 2),
    (8, 8, 5, 5),
    (1e6, 2, 1e3, 13),
    (15, 13.9, 14.1, 1e6),
    (1e6,) * 4,
]


@pytest.mark.parametrize("snr", LOOPS)
def test_closure_densities_against_monte_carlo(snr):
    rng = np.random.default_rng(0)
    vis = np.array(snr) + complex_normal(rng, (40_000, 4))
    draws = np.angle(vis[:, :3].prod(axis=1))
    x = phase_grid(min(snr[:3]) / 2)
    cdf = integrate.cumulative_trapezoid(noise.closure_phase_pdf(x, snr[:3]), x, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-8)
    assert stats.kstest(draws, lambda t: np.interp(t, x, cdf)).pvalue > 0.01

    draws = np.log(abs(vis)) @ [1, 1, -1, -1]
    x = draws.mean() + draws.std() * np.linspace(-25, 25, 4001)
    density = noise.log_closure_amplitude_pdf(x, snr)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    assert stats.kstest(draws, lambda t: np.interp(t, x, cdf)).pvalue > 0.01
    difference = grid_cumulants(x, density) - noise.log_closure_amplitude_cumulants(snr)
    assert np.all(abs(difference) < 1e-3 * draws.std() ** np.arange(1, 5))


def test_closure_densities_broadcast():
    snr = np.array([[[1, 2, 3]], [[5, 5, 5]]])
    both = noise.closure_phase_pdf([0, 0.5, 7], snr)
    assert both.shape == (2, 3)
    assert both[1, 2] == pytest.approx(noise.closure_phase_pdf(7 - 2 * np.pi, [5, 5, 5]))


@pytest.mark.parametrize("snr", [(8, 8, 3, 3), (3, 3, 8, 8), (4, 4, 4, 4), (1e6, 1e6, 1e5, 1e5)])
def test_exponential_gaussian_has_the_cumulants(snr):
    cumulants = noise.log_closure_amplitude_cumulants(snr)
    x = cumulants[0] + np.sqrt(cumulants[1]) * np.linspace(-40, 40, 8001)
    found = grid_cumulants(x, noise.fit_exponential_gaussian(cumulants).pdf(x))
    assert np.all(abs(found - cumulants)[:3] < 1e-6 * cumulants[1] ** np.array([0.5, 1, 1.5]))


QUANTITIES = ["phase", "von_mises", "amplitude", "reciprocal", "log_amplitude"]


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("estimator", ["true", "measured", "debiased"])
def test_every_approximation_is_exact_at_high_snr_and_defined_at_zero(quantity, estimator):
    chi2, divergence = noise.approximation_quality([0, 1e6], quantity, estimator)
    assert not np.isnan([chi2, divergence]).any()
    assert (chi2[1], divergence[1]) == pytest.approx((1, 0), abs=1e-3)


def test_quality_against_monte_carlo_and_quadrature():
    vis = 2 + complex_normal(np.random.default_rng(1), 400_000)
    rho, phase = abs(vis), np.angle(vis)
    for quantity, estimator, residual in [
        ("phase", "measured", rho * phase),
        ("von_mises", "true", 4 * np.sin(phase / 2)),
        ("amplitude", "true", rho - np.sqrt(5)),
        ("reciprocal", "measured", rho**2 * (1 / rho - 1 / 2)),
        ("log_amplitude", "measured", rho * np.log(rho / 2)),
    ]:
        assert noise.approximation_quality(2, quantity, estimator)[0] == pytest.approx(
            np.mean(residual**2), rel=0.015
        )
    x = phase_grid(2)
    exact = noise.phase_pdf(x, 2)
    expected = integrate.trapezoid(exact * np.log(exact / noise.phase_normal_pdf(x, 2)), x)
    assert noise.approximation_quality(2, "phase")[1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noise.phase_pdf(0, -1), "not negative"),
        (lambda: noise.rice_pdf(np.nan, 1), "NaN"),
        (lambda: noise.log_amplitude_cumulants([1, np.nan]), "finite"),
        (lambda: noise.log_amplitude_cumulants(1, samples=0), "samples"),
        (lambda: noise.closure_phase_pdf(0, [1, 2]), "3 baselines"),
        (lambda: noise.approximation_quality(1, "phases"), "did you mean 'phase'"),
        (lambda: noise.fit_exponential_gaussian([0, 1, 3]), "skewness"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
