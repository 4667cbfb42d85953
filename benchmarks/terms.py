"""Value, gradient and set-up of our terms beside ehtim's, through the Imager, on 64² pixels.

The peer is the installed ehtim. ``--brief`` leaves out the comparison with vis_marg.
"""

import importlib.metadata
import itertools
import sys
from functools import partial

import numpy as np
from common import m87, quiet, show, side_by_side

import ehtclosure
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._adapters.sky import operator_for

OURS = {"cphase_cov": 1, "logcamp_cov": 1}
THEIRS = {"cphase_diag": 1, "logcamp_diag": 1}
VERSION = importlib.metadata.version("ehtim")
STOCK_TRANSFORMS = "direct", "fast" if VERSION.startswith("1.3") else "nfft"


def build(obs, image, terms, **keywords):
    with quiet():
        return ehtim.imager.Imager(obs, image, data_term=terms, **keywords)


def evaluation(imager, image):
    """Each call sees a new image, so nothing is reused between evaluations."""
    rng = np.random.default_rng(0)
    points = itertools.cycle(np.log(image.imvec) + 0.1 * rng.normal(size=(20, image.imvec.size)))

    def evaluate():
        point = next(points)
        imager.objfunc(point)
        imager.objgrad(point)

    return evaluate


def against_ehtim(label, obs, image):
    operator = operator_for(image, obs.data["u"], obs.data["v"])
    idle = build(obs, image, OURS)
    idle.dat_term_next = {}
    makers = [partial(build, obs, image, OURS)]
    makers += [partial(build, obs, image, THEIRS, ttype=ttype) for ttype in STOCK_TRANSFORMS]
    bare, alone, ours, *stock = side_by_side(
        lambda: operator.adjoint(operator.forward(image.imvec)),
        evaluation(idle, image),
        *(evaluation(make(), image) for make in makers),
    )
    our_setup, *stock_setup = side_by_side(*makers, rounds=3)
    theirs, their_setup = min(stock), min(stock_setup)
    return {
        "data": label,
        "visibilities": len(obs.data),
        "ours ms": 1e3 * ours,
        "ehtim ms": 1e3 * theirs,
        "speed-up": theirs / ours,
        "transform ms": 1e3 * bare,
        "ours / transform": ours / bare,
        "Imager alone ms": 1e3 * alone,
        "set-up ms": 1e3 * our_setup,
        "ehtim set-up ms": 1e3 * their_setup,
        "set-up speed-up": their_setup / our_setup,
    }


def complex_against_gaussian(label, obs, image):
    widths = {"default": 0.1, "LM": 1.0}
    start = ehtim.image.make_square(obs, image.xdim, image.fovx())
    start = start.add_gauss(0.6, [40 * ehtim.RADPERUAS] * 2 + [0, 0, 0])
    cases = {
        "fitted image": (image, ehtclosure.GainPrior(widths)),
        "Gaussian start": (start, ehtclosure.GainPrior(widths)),
        "fitted image, 1 h drift": (image, ehtclosure.GainPrior(widths, amp_timescale=1.0)),
    }
    for case, (sky, prior) in cases.items():
        choices = {"phase_marg": 1, "logamp_marg": 1}, {"vis_marg": 1}
        imagers = [build(obs, sky, terms, gain_prior=prior) for terms in choices]
        gaussian, complex_ = side_by_side(*(evaluation(imager, sky) for imager in imagers))
        yield {
            "data": label,
            "case": case,
            "Gaussian ms": 1e3 * gaussian,
            "vis_marg ms": 1e3 * complex_,
            "ratio": complex_ / gaussian,
        }


def main():
    observations, image = m87()
    ehtclosure.register()
    if "--brief" not in sys.argv:
        rows = [
            row for item in observations.items() for row in complex_against_gaussian(*item, image)
        ]
        show(rows, "vis_marg beside phase_marg + logamp_marg")
    rows = [against_ehtim(*item, image) for item in observations.items()]
    show(rows, f"cphase_cov + logcamp_cov beside the *_diag terms of ehtim {VERSION}")


if __name__ == "__main__":
    main()
