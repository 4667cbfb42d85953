"""Our selfcal, result objects included, beside ehtim's with the same prior and image."""

import numpy as np
from common import m87, quiet, seconds, show

import ehtclosure
from ehtclosure._adapters.observation import visibilities_of
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.data.sites import between_sites
from ehtclosure._plugin import selfcal as calibration

WIDTH = 0.2


def compare(label, obs, image):
    prior = ehtclosure.GainPrior(WIDTH)
    ours = seconds(lambda: ehtclosure.selfcal(obs, image, prior), 3)
    result = ehtclosure.selfcal(obs, image, prior)
    # ehtim would put the extended flux into the gains. Without it, both solve one problem.
    is_apart = between_sites(visibilities_of(obs))
    obs = calibration.calibrated(obs, np.where(is_apart, 1, 1 / result.extended))
    model = image.sample_uv(np.c_[obs.data["u"], obs.data["v"]], ttype="direct")[0]
    for mode, options in (("defaults", {}), ("use_grad", {"use_grad": True})):
        tables = []

        def stock(options=options, tables=tables):
            tables.append(ehtim.selfcal(obs, image, gain_tol=WIDTH, caltable=True, **options))

        theirs = seconds(stock)
        with quiet():
            calibrated = tables[0].applycal(obs).data
        their_amplitudes, our_amplitudes = (
            np.concatenate([1 / abs(table.data[site]["rscale"]) for site in result.caltable.data])
            for table in (tables[0], result.caltable)
        )
        their_cost = np.sum(abs((calibrated["vis"] - model) / calibrated["sigma"]) ** 2)
        yield {
            "data": label,
            "ehtim with": mode,
            "ours ms": 1e3 * ours,
            "ehtim ms": 1e3 * theirs,
            "speed-up": theirs / ours,
            "our objective": f"{result.chi2:.2f}",
            "ehtim's": f"{their_cost + np.sum(np.log(their_amplitudes) ** 2) / WIDTH**2:.2f}",
            "median amplitude difference": np.median(abs(their_amplitudes - our_amplitudes)),
        }


if __name__ == "__main__":
    observations, image = m87()
    show([row for item in observations.items() for row in compare(*item, image)], __doc__)
