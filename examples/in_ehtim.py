"""Our terms inside ehtim's own Imager, then self-calibration against the result."""

import ehtim as eh
import matplotlib.pyplot as plt
from shared import UAS, observed_ring, options, save, show

import ehtclosure

arguments = options(__doc__)
npix = 20 if arguments.quick else 48
truth, obs = observed_ring(npix, gain_error=0.1)
obs = obs.add_fractional_noise(0.01)

ehtclosure.register()
prior = ehtclosure.GainPrior(amp=0.1)
start = eh.image.make_square(obs, npix, 128 * UAS).add_gauss(0.6, (45 * UAS, 45 * UAS, 0, 0, 0))
imager = eh.imager.Imager(
    obs,
    start,
    data_term={"cphase_cov": 1, "logamp_marg": 1},
    reg_term={"simple": 30, "tv2": 1, "flux": 1e4},
    gain_prior=prior,
    norm_reg=True,
    maxit=60 if arguments.quick else 300,
)
for weight in (1, 10, 50):
    imager.dat_term_next = {"cphase_cov": weight, "logamp_marg": weight}
    image = imager.make_image_I(show_updates=False)
    imager.init_next = image.blur_circ(obs.res() / 2)

for term in ("cphase_cov", "logcamp_cov", "logamp_marg", "vis_marg"):
    print(f"χ²/dof {term:<12} {obs.chisq(image, dtype=term, gain_prior=prior):.2f}")

calibration = ehtclosure.selfcal(obs, image, gain_prior=prior)
gains = calibration.gains.query("station == 'LM'")
figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
show(axes[0], truth, "truth")
show(axes[1], image, "cphase_cov + logamp_marg")
axes[2].errorbar(gains["time"], gains["amp"], gains["amp_err"], fmt="o")
axes[2].set(title="selfcal", xlabel="Time (h)", ylabel="Gain amplitude of LM")
save(figure, arguments.output, "in_ehtim.png")
