"""From calibrated to unknown gains: the marginal image and χ² arrive at the closure result."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from shared import observed_ring, options, save, show

import ehtclosure

WIDTHS = [0, 0.01, 0.1, 1, 10, 100, np.inf]

arguments = options(__doc__)
npix = 20 if arguments.quick else 64
truth, obs = observed_ring(npix, gain_error=0.1)
settings = {"fov": 128, "npix": npix, "flux": 0.6, "maxit": 60 if arguments.quick else 400}
closure = ehtclosure.make_image(obs, method="closure", **settings)

columns = [obs.data[name] for name in ("time", "t1", "t2", "vis", "sigma")]
model = truth.sample_uv(np.c_[obs.data["u"], obs.data["v"]], ttype="direct")[0]
closure_term = ehtclosure.likelihood("logcamp_cov", *columns)

figure = plt.figure(figsize=(14, 5.5), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.4))
panels = top.subplots(1, len(WIDTHS) + 1)
chi2, difference = [], []
for width, axes in zip(WIDTHS, panels, strict=False):
    prior = ehtclosure.GainPrior(amp=width)
    term = ehtclosure.likelihood("logamp_marg", *columns, gain_prior=prior)
    chi2.append(term.chi2(model))
    # Terms report χ²/dof, and a finite prior has more degrees of freedom than the closures. They
    # keep their weight here, so the regularisers pull a little harder until the width is inf.
    with warnings.catch_warnings(action="ignore", category=ehtclosure.DataWarning):
        result = ehtclosure.make_image(obs, method="marginal", gain_prior=prior, **settings)
    difference.append(1 - closure.image.compare_images(result.image, metric=["nxcorr"])[0][0])
    show(axes, result.image, f"width {width:g}")
    print(
        f"width {width:<5g} χ² of the truth {chi2[-1]:12.3f}   1 − correlation {difference[-1]:.5f}"
    )
show(panels[-1], closure.image, "closure")

left, right = bottom.subplots(1, 2)
labels = [f"{width:g}" for width in WIDTHS]
left.semilogy(labels, chi2, "o-", label="logamp_marg")
left.axhline(closure_term.chi2(model), color="k", linestyle="--", label="logcamp_cov")
left.set(xlabel="Prior width (the true one is 0.1)", ylabel="χ² of the true image")
left.legend()
right.plot(labels, difference, "o-")
right.set(xlabel="Prior width", ylabel="1 − correlation to closure")
save(figure, arguments.output, "prior_sweep.png")
