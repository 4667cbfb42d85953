"""The paper's figures of noise distributions, their moments and the quality of approximations."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from shared import options, save

from ehtclosure import noise

arguments = options(__doc__)
rng = np.random.default_rng(0)


def draw(snr, count):
    shape = (count, *np.shape(snr))
    return snr + rng.normal(size=shape) + 1j * rng.normal(size=shape)


def baseline_distributions():
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    scatter, phase, amplitude, reciprocal, log, legend = axes.flat
    for number, snr in enumerate((1, 2, 5)):
        colour, mean = f"C{number}", np.hypot(snr, 1)
        log_mean = noise.log_amplitude_cumulants(snr)[0]
        panels = [
            (phase, "phase (rad)", (-np.pi, np.pi), noise.phase_pdf, 0, 1 / snr),
            (amplitude, "ρ", (0, 9), noise.rice_pdf, mean, 1),
            (reciprocal, "1/ρ", (0, 1.5), noise.reciprocal_rice_pdf, 1 / mean, snr**-2.0),
            (log, "log ρ", (-2, 2.5), noise.log_rice_pdf, log_mean, 1 / snr),
        ]
        for panel, name, limits, density, centre, spread in panels:
            x = np.linspace(*limits, 500)
            panel.plot(x, density(x, snr), colour)
            panel.plot(x, stats.norm(centre, spread).pdf(x), colour + "--")
            panel.set(xlabel=name, ylabel="Density")
        x = np.linspace(-np.pi, np.pi, 500)
        phase.plot(x, noise.phase_von_mises_pdf(x, snr), colour + ":")
        legend.plot([], colour, label=f"S/N {snr}")
        if snr > 1:
            samples = draw(snr, 2000)
            scatter.plot(samples.real, samples.imag, colour + ".", markersize=1.5)
    scatter.set(xlabel="Real / σ", ylabel="Imaginary / σ", aspect="equal")
    for style, name in (("k-", "exact"), ("k--", "normal"), ("k:", "von Mises")):
        legend.plot([], style, label=name)
    legend.legend(loc="center")
    legend.axis("off")
    return figure


def closure_distributions():
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    x = np.linspace(-np.pi, np.pi, 400)
    for number, snr in enumerate((1, 2, 5)):
        axes[0, 0].plot(x, noise.closure_phase_pdf(x, [snr] * 3), f"C{number}", label=f"S/N {snr}")
        axes[0, 0].plot(x, noise.phase_normal_pdf(x, snr / np.sqrt(3)), f"C{number}--")
    axes[0, 0].set(xlabel="Closure phase error (rad); dashed: normal")

    spread = np.sqrt(2 / 8**2 + 2 / 5**2)
    ratio, x = np.linspace(0.02, 3, 400), np.linspace(-2, 2, 400)
    for panel, snr in zip(axes[1], ([8, 8, 5, 5], [5, 5, 8, 8]), strict=True):
        true = np.log(snr) @ [1, 1, -1, -1]
        panel.plot(
            ratio, noise.log_closure_amplitude_pdf(np.log(ratio) + true, snr) / ratio, label="exact"
        )
        panel.plot(ratio, stats.norm(1, spread).pdf(ratio), "--", label="normal")
        panel.set(xlabel=f"Closure amplitude / truth, S/N {snr}")
    skewed = noise.fit_exponential_gaussian(noise.log_closure_amplitude_cumulants(snr))
    axes[0, 1].semilogy(x, noise.log_closure_amplitude_pdf(x + true, snr), label="exact")
    axes[0, 1].plot(x, stats.norm(0, spread).pdf(x), "--", label="normal")
    axes[0, 1].plot(x, skewed.pdf(x + true), ":", label="exponentially modified")
    axes[0, 1].set(xlabel=f"Log closure amplitude error, S/N {snr}", ylim=(1e-5, 3))
    for panel in axes.flat:
        panel.set_ylabel("Density")
        panel.legend()
    return figure


def moments():
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharex=True)
    snr, sampled = np.linspace(0, 8, 200), np.linspace(0, 8, 17)
    k1, k2, k3, k4 = noise.log_amplitude_cumulants(snr)
    logs = np.log(abs(draw(sampled, 5_000 if arguments.quick else 500_000)))
    curves = {
        "Mean": (k1, logs.mean(axis=0)),
        "Variance": (k2, logs.var(axis=0)),
        "Skewness": (k3 / k2**1.5, stats.skew(logs)),
        "Excess kurtosis": (k4 / k2**2, stats.kurtosis(logs)),
    }
    for panel, (name, (exact, estimate)) in zip(axes.flat, curves.items(), strict=True):
        panel.plot(sampled, estimate, "o", label="Monte Carlo")
        panel.plot(snr, exact, label="cumulants")
        panel.set(xlabel="S/N", ylabel=f"{name} of log ρ")
    axes[0, 0].legend()
    return figure


def quality():
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    snr = np.geomspace(1, 10, 3 if arguments.quick else 25)
    for panel, quantity in zip(
        axes.flat, ("phase", "amplitude", "reciprocal", "log_amplitude"), strict=True
    ):
        for number, estimator in enumerate(("true", "measured", "debiased")):
            chi2, divergence = noise.approximation_quality(snr, quantity, estimator)
            panel.plot(snr, chi2, f"C{number}", label=f"{estimator} S/N")
            panel.plot(snr, divergence, f"C{number}--")
        panel.set(title=quantity, xlabel="S/N", ylim=(0, 2.5), ylabel="E[χ²], and KL (dashed)")
    axes[0, 0].legend()
    return figure


for make in (baseline_distributions, closure_distributions, moments, quality):
    save(make(), arguments.output, f"{make.__name__}.png")
