"""The paper's posteriors of separation and position angle, in each representation of the data.

The prior is uniform over the plotted window. Numerical marginalisation needs dynesty.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_hex
from scipy import ndimage
from shared import UAS, options, save
from two_gaussians import TRUTH, enclosed, half_widths, observe, visibility

from ehtclosure import DataWarning, GainPrior, ModelLikelihood, matrices, minimal_sets

warnings.simplefilter("ignore", DataWarning)
arguments = options(__doc__)
POINTS = 15 if arguments.quick else 71
KINDS = {"phase": ("cphase", "phase"), "amplitude": ("logcamp", "logamp")}
UNKNOWN = GainPrior(amp=1e3, phase=1e3)  # wide but finite, so this is no closure in disguise


class Window:
    """A grid about the truth, and posteriors on it."""

    def __init__(self, obs, half_widths):
        self.obs = obs
        self.ranges = {
            k: (v - h, v + h) for (k, v), h in zip(TRUTH.items(), half_widths, strict=True)
        }
        self.grid = np.meshgrid(*(np.linspace(*each, POINTS) for each in self.ranges.values()))

    def likelihood(self, term, prior=None, obs=None):
        return ModelLikelihood(obs or self.obs, visibility, self.ranges, term, gain_prior=prior)

    def posterior(self, log_likelihood):
        values = np.apply_along_axis(log_likelihood, 0, np.array(self.grid))
        weights = np.exp(values - values.max())
        return weights / weights.sum()

    def of(self, *arguments, **keywords):
        return self.posterior(self.likelihood(*arguments, **keywords))

    def draw(self, axes, posterior, label, levels=(0.9,), **style):
        offsets = [values - true for values, true in zip(self.grid, TRUTH.values(), strict=True)]
        names = {f"{name}s": value for name, value in style.items()}
        axes.contour(*offsets, enclosed(posterior), levels, **names)
        axes.plot([], label=label, **style)
        axes.plot(0, 0, "k+")
        axes.set(xlabel="Separation − truth (µas)", ylabel="Position angle − truth (°)")

    def moments(self, posterior):
        points = np.reshape(self.grid, (2, -1))
        spread = np.sqrt(np.diag(np.cov(points, aweights=posterior.ravel(), bias=True)))
        return points @ posterior.ravel(), spread


def ignoring_covariance(obs, kind, descending):
    """A minimal set built with the stations in order of mean S/N, and taken as independent."""
    data, count = obs.data, len(obs.tarr)
    snr = abs(data["vis"]) / data["sigma"]
    order = np.argsort((-1 if descending else 1) * (snr @ matrices.amplitude_design(count)))
    if kind == "phase":
        design = minimal_sets.by_reference(count, order[0])
    else:
        pairs = np.sort(np.argsort(order)[matrices.baselines(count)])
        design = minimal_sets.by_stages(count)[:, np.argsort(np.lexsort(pairs.T[::-1]))]
    variance = np.diag(matrices.closure_covariance(design, 1 / snr))

    def log_likelihood(values):
        closures = design @ np.log(data["vis"] / visibility(data["u"], data["v"], *values))
        residual = np.angle(np.exp(closures)) if kind == "phase" else closures.real
        return -0.5 * np.sum(residual**2 / variance)

    return log_likelihood


def equivalence(axes, window, kind, calibrated):
    closure, visibilities = KINDS[kind]
    levels = 0.5, 0.9, 0.99
    covariant, unknown = window.of(f"{closure}_cov"), window.of(f"{visibilities}_marg", UNKNOWN)
    known = window.of(f"{visibilities}_marg", GainPrior(0, 0), calibrated)
    window.draw(axes, known, "calibrated", levels, color="k")
    window.draw(axes, unknown, "unknown gains", levels, color="silver", linewidth=4)
    window.draw(axes, covariant, "covariant closures", levels, color="C3", linestyle="--")
    axes.set_title(f"{kind}, N = {len(calibrated.tarr)}")
    distance = abs(covariant - unknown).sum() / 2
    report = f"{axes.get_title()}: total variation {distance:.1e} (unknown gains)"
    if len(calibrated.tarr) == 5 or not arguments.quick:
        explicit = window.likelihood(f"{visibilities}_gains", GainPrior())
        quick = {"nlive": 30, "walks": 8} if arguments.quick else {"nlive": 1500}
        samples = explicit.fit(sample="rwalk", **quick).samples[list(TRUTH)].to_numpy()
        edges = [
            np.linspace(a - (b - a) / (POINTS - 1) / 2, b + (b - a) / (POINTS - 1) / 2, POINTS + 1)
            for a, b in window.ranges.values()
        ]
        counts = ndimage.gaussian_filter(np.histogram2d(*samples.T, edges)[0].T, 1)
        window.draw(
            axes,
            counts / counts.sum(),
            "numerically marginalised",
            levels,
            color="C0",
            linewidth=0.8,
        )
        mean, spread = window.moments(covariant)
        shift = np.max(abs(samples.mean(0) - mean) / spread)
        report += (
            f"; sampled gains shift the means by {shift:.2f} σ "
            f"and the widths by {np.max(abs(samples.std(0) / spread - 1)):.1%}"
        )
    print(report, flush=True)


def shortcuts(axes, window, kind):
    closure, visibilities = KINDS[kind]
    window.draw(
        axes, window.of(f"{visibilities}_marg", UNKNOWN), "unknown gains", color="gold", linewidth=4
    )
    window.draw(axes, window.of(f"{closure}_cov"), "covariant closures", color="k", linestyle="--")
    for descending, label, colour in ((False, "weakest", "C3"), (True, "strongest", "C9")):
        posterior = window.posterior(ignoring_covariance(window.obs, kind, descending))
        window.draw(axes, posterior, f"no covariance, {label} station first", color=colour)
    window.draw(axes, window.of(f"{closure}_max"), "scaled maximal set", color="k", linestyle=":")
    axes.set_title(f"{kind}, N = 8, 90 % regions")


def partial_knowledge(axes, window, kind, calibrated):
    term = f"{KINDS[kind][1]}_marg"
    thermal = np.mean(calibrated.data["sigma"] / abs(calibrated.data["vis"]))
    window.draw(
        axes, window.of(term, UNKNOWN, calibrated), "unknown gains", color="silver", linewidth=4
    )
    for ratio, colour in zip((0.3, 1, 3, 10), plt.cm.viridis([0.85, 0.6, 0.35, 0.1]), strict=True):
        prior, colour = GainPrior(thermal / ratio, thermal / ratio), to_hex(colour)
        window.draw(axes, window.of(term, prior, calibrated), f"ε = {ratio:g}", color=colour)
    window.draw(
        axes, window.of(term, GainPrior(0, 0), calibrated), "calibrated", color="k", linestyle="--"
    )
    axes.set_title(f"{kind}, N = 8, 90 % regions")


def source_and_coverage(observations):
    figure, (sky, plane) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    u, v = np.meshgrid(*[np.fft.fftfreq(128, UAS)] * 2)
    image = np.fft.fftshift(np.fft.ifft2(visibility(u, v, **TRUTH)).real)
    sky.imshow(image, cmap="afmhot", extent=(64.5, -63.5, -63.5, 64.5))
    sky.set(xlabel="Relative RA (µas)", ylabel="Relative Dec (µas)")
    for obs, style in zip(observations, ("C0o", "C1."), strict=True):
        points = np.c_[obs.data["u"], obs.data["v"]] / 1e9
        plane.plot(*np.r_[points, -points].T, style, label=f"N = {len(obs.tarr)}")
    plane.set(xlabel="u (Gλ)", ylabel="v (Gλ)", aspect="equal")
    plane.legend()
    return figure


observations = {n: observe(n, np.random.default_rng(1), gain_error=0.1) for n in (8, 5)}
calibrated = {n: observe(n, np.random.default_rng(1)) for n in (8, 5)}
snr = abs(calibrated[8].data["vis"]) / calibrated[8].data["sigma"]
print(f"S/N from {snr.min():.1f} to {snr.max():.1f}, median {np.median(snr):.1f}")
save(source_and_coverage(observations.values()), arguments.output, "two_gaussians.png")

main, grid = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
other, panels = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
for column, kind in enumerate(KINDS):
    for row, n in enumerate((8, 5)):
        equivalence(
            grid[row, column],
            Window(observations[n], 1.2 * half_widths(n, kind)),
            kind,
            calibrated[n],
        )
    window = Window(observations[8], 1.5 * half_widths(8, kind))
    shortcuts(panels[0, column], window, kind)
    partial_knowledge(panels[1, column], window, kind, calibrated[8])
for axes in (grid[1, 0], *panels[:, 0]):
    axes.legend(fontsize=8)
main.suptitle("50, 90 and 99 % regions")
save(main, arguments.output, "posteriors.png")
save(other, arguments.output, "posteriors_shortcuts_and_priors.png")
