"""Our terms in the other parts of ehtim that take a term's name."""

from dataclasses import replace

import ehtim as eh
import numpy as np
import pytest
from ehtim.imaging import dynamical_imaging, starwarps

import ehtclosure
from ehtclosure import GainPrior, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.sky import image_of, sample_model
from ehtclosure._core.sky import simulate

UAS = eh.RADPERUAS
pytestmark = pytest.mark.usefixtures("registered", "m_rings")


def ring(diameter):
    return eh.model.Model().add_thick_mring(0.6, diameter * UAS, 12 * UAS, beta_list=[0.25j])


@pytest.fixture
def ring_obs(band):
    data = replace(band.data, vis=sample_model(ring(42), band.data.u, band.data.v))
    return obsdata_of(
        replace(band, data=simulate.corrupt(data, GainPrior(0.1), np.random.default_rng(0)))
    )


@pytest.mark.parametrize(
    ("terms", "bands"),
    [(("cphase_cov", "logcamp_cov"), 1), (("cphase_cov", "logamp_marg"), 2), (("vis_marg",), 1)],
)
def test_modeler_func_finds_the_maximum_of_our_likelihood(ring_obs, terms, bands):
    start, prior = ring(41.5), GainPrior(0.1)
    priors = start.default_prior()
    priors[0] = {
        name: each if name == "d" else {"prior_type": "fixed"} for name, each in priors[0].items()
    }
    observations = ring_obs if bands == 1 else [ring_obs.copy(), ring_obs.copy()]
    named = dict(zip(("d1", "d2"), terms, strict=False))
    fit = eh.modeler_func(observations, start, priors, gain_prior=prior, quiet=True, **named)
    diameter = fit["model"].params[0]["d"]
    assert diameter / UAS == pytest.approx(42, abs=0.1)
    assert fit["chisq_list"][0] == pytest.approx(
        ring_obs.chisq(fit["model"], terms[0], gain_prior=prior)
    )
    if "vis_marg" not in terms:
        ours = ehtclosure.ModelLikelihood(ring_obs, start, {"d": (0, 1)}, terms, gain_prior=prior)
        assert ours([diameter]) > max(ours([diameter + step * UAS]) for step in (-0.005, 0.005))


@pytest.mark.filterwarnings("error:Calling np.sum")  # an error from numpy 2.4 on
def test_frames_with_and_without_closures_in_dynamical_imaging(band, truth):
    frames = [obsdata_of(band.select(rows)) for rows in (band.data.time < 4, band.data.time >= 4)]
    frames.append(obsdata_of(band.select((band.data.time == 7) & (band.data.first == 0))))
    start = image_of(simulate.source_image("ring", 16), truth.psize, band.target)
    options = {
        "d1": "cphase_cov",
        "d2": "logamp_marg",
        "alpha_d1": 100,
        "alpha_d2": 100,
        "update_interval": 999,
    }
    with pytest.raises(InputError, match="logamp_marg needs gain_prior"):
        dynamical_imaging.dynamical_imaging(frames, [start] * 3, start, **options)
    prior = GainPrior(0.1)
    movie = dynamical_imaging.dynamical_imaging(
        frames, [start] * 3, start, gain_prior=prior, maxit=150, **options
    )
    for frame, image in zip(
        frames[:2], movie if isinstance(movie, list) else movie.im_list(), strict=False
    ):
        assert frame.chisq(image, "cphase_cov") < 3 < frame.chisq(start, "cphase_cov")
        assert frame.chisq(image, "logamp_marg", gain_prior=prior) < 3


def test_the_rest_refuse_in_one_line(obs, truth):
    with pytest.raises(InputError, match=r"StarWarps .* cannot use cphase_cov"):
        starwarps.getMeasurementTerms(obs, truth, {"cphase_cov": 1})
    with pytest.raises(InputError, match="does not model leakage"):
        eh.modeler_func(obs, ring(40), ring(40).default_prior(), d1="cphase_cov", fit_leakage=True)
    with pytest.raises(Exception, match="polarimetric"):
        obs.polchisq(truth, dtype="cphase_cov")


def test_the_imager_gives_the_plain_likelihood_under_every_layout(obs, truth):
    imager = eh.imager.Imager(obs, truth, data_term={"logcamp_cov": 1})
    columns = (obs.data[name] for name in ("time", "t1", "t2", "vis", "sigma"))
    term = ehtclosure.likelihood("logcamp_cov", *columns, debias=True)
    model = truth.sample_uv(np.c_[obs.data["u"], obs.data["v"]], ttype="direct")[0]
    assert imager.make_chisq_dict(truth.imvec)["logcamp_cov"] == pytest.approx(
        term.chi2(model) / term.dof
    )
