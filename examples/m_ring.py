"""An m-ring fitted under closures and under marginalised gains.

Give --data a file of M87 from the EHT's 2017 release; without it, a ring is simulated.
"""

import ehtim as eh
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from shared import UAS, observed_ring, options, save

import ehtclosure

PUBLISHED = 42, 3  # µas
GAINS = ehtclosure.GainPrior(amp={"default": 0.1, "JC": 0.3, "LM": 0.6}, amp_timescale="2h")
TERMS = {"closures": ("cphase_cov", "logcamp_cov"), "marginalised": ("cphase_cov", "logamp_marg")}
RANGES = {
    "0.d": (25 * UAS, 60 * UAS),
    "alpha": (2 * UAS, 35 * UAS),
    **{f"beta{m}_{part}": (-0.5, 0.5) for m in (1, 2, 3) for part in ("re", "im")},
    "1.F0": (0.0, 0.6),
    "FWHM": (40 * UAS, 200 * UAS),
}


def observation(path):
    if path is None:
        obs = observed_ring(32, 0.1)[1]
    else:
        obs = eh.obsdata.load_uvfits(str(path))
        obs.add_scans()
        obs = obs.avg_coherent(0, scan_avg=True)
    # The baselines within sites see the large-scale jet, and no real source is exactly an m-ring.
    obs = obs.flag_uvdist(uv_min=1e8)
    obs.data["sigma"] = np.sqrt(obs.data["sigma"] ** 2 + abs(0.05 * obs.data["vis"]) ** 2 + 0.01**2)
    return obs


def fit(likelihood, starts):
    """The ridge's diameter from several starts, and its error from the curvature there."""

    def cost(unit):
        return -likelihood(likelihood.prior_transform(unit))

    rng, size = np.random.default_rng(0), likelihood.ndim
    tries = (
        minimize(cost, rng.uniform(0.3, 0.7, size), bounds=[(0, 1)] * size) for _ in range(starts)
    )
    best, steps = min(tries, key=lambda each: each.fun).x, 1e-3 * np.eye(size)
    curvature = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    variance = np.linalg.inv(np.array(curvature) / 4e-6 + 12 * np.eye(size))[
        0, 0
    ]  # 12: the prior's
    thin, blur = likelihood.prior_transform(best)[:2] / UAS
    # The model is a thin ring, blurred. That draws its ridge, which is what is published, in.
    return thin - blur**2 / (4 * np.log(2) * thin), np.ptp(RANGES["0.d"]) / UAS * variance**0.5


def main():
    given = options(__doc__)
    obs = observation(given.data)
    np.complex_ = np.complex128  # noqa: NPY201  (ehtim 1.3 builds m-rings with this old name)
    model = eh.model.Model().add_thick_mring(0.5, beta_list=[0, 0, 0]).add_circ_gauss(0.1)
    figure, axes = plt.subplots(figsize=(6, 2.2), layout="constrained")
    centre, error = PUBLISHED
    axes.axvspan(centre - error, centre + error, color="0.9", label="published for M87")
    for name, terms in TERMS.items():
        ranges = RANGES if name == "closures" else RANGES | {"0.F0": (0.1, 1.0)}
        likelihood = ehtclosure.ModelLikelihood(obs, model, ranges, terms, gain_prior=GAINS)
        diameter, doubt = fit(likelihood, 1 if given.quick else 8)
        print(f"{name}: {diameter:.1f} ± {doubt:.1f} µas; published for M87: {centre} ± {error}")
        axes.errorbar(diameter, name, xerr=doubt, marker="o")
    axes.set(xlabel="Diameter (µas)", xlim=(36, 48), ylim=(-0.7, 2.2))
    axes.legend()
    save(figure, given.output, "m_ring.png")


if __name__ == "__main__":
    main()
