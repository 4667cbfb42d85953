import copy
import importlib.metadata
import subprocess
import sys

import ehtim as eh
import numpy as np
import pytest
from dense import assert_gradient

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError
from ehtclosure._adapters.sky import operator_for

pytestmark = pytest.mark.usefixtures("registered")

UAS = eh.RADPERUAS
PRIOR = GainPrior(amp={"default": 0.1, "LM": 1.0}, phase={"default": np.inf, "AP": 0.5, "AA": 0})
CLOSURES = {"cphase_cov": 1, "logcamp_cov": 2}
EVERYTHING = {**CLOSURES, "phase_marg": 0.5, "logamp_marg": 3, "vis_marg": 0.7}


def blob(like, shape=(16, 16), pixel=8 * UAS, **keywords):
    y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2.2
    pixels = np.exp(-(x**2 + 1.5 * y**2 + x * y) / 14)
    pixels *= 0.6 / pixels.sum()
    return eh.image.Image(pixels, pixel, like.ra, like.dec, rf=like.rf, **keywords)


def make_imager(obs, image, terms=CLOSURES, **keywords):
    keywords = {"gain_prior": PRIOR, "maxit": 15, **keywords}
    return eh.imager.Imager(obs, image, data_term=dict(terms), **keywords)


def start_of(imager):
    return imager._init_vec if hasattr(imager, "_init_vec") else imager._xinit


def check_gradient(imager):
    rng = np.random.default_rng(0)
    point = start_of(imager) + 0.2 * rng.normal(size=len(start_of(imager)))
    assert_gradient(imager.objfunc, point, imager.objgrad(point), rng, tolerance=1e-5)


@pytest.mark.parametrize("shape", [(16, 16), (15, 15), (12, 17)])
@pytest.mark.parametrize("pulse", ["trianglePulse2D", "deltaPulse2D", "cubicPulse2D"])
def test_transform_is_ehtims_direct_one(obs, shape, pulse):
    image = blob(obs, shape, pixel=20 * UAS, pulse=getattr(eh.observing.pulses, pulse), pa=0.3)
    u, v = obs.data["u"], obs.data["v"]
    expected = image.sample_uv(np.c_[u, v], ttype="direct")[0]
    np.testing.assert_allclose(operator_for(image, u, v).forward(image.imvec), expected, atol=1e-10)


@pytest.mark.parametrize("name", EVERYTHING)
def test_gradient_of_each_term(obs, name):
    check_gradient(make_imager(obs, blob(obs), {name: 1}))


@pytest.mark.parametrize("ttype", ["direct", "fast", "nfft"])
@pytest.mark.parametrize("shape", [(15, 15), (12, 17)])
def test_every_ttype_with_a_clip_mask(obs, ttype, shape):
    image = blob(obs, shape)
    imager = make_imager(obs, image, EVERYTHING, ttype=ttype, clipfloor=1e-4, norm_init=False)
    mask = image.imvec > 1e-4
    assert not mask.all()
    check_gradient(imager)
    image.imvec = image.imvec * mask
    for name, value in imager.make_chisq_dict(image.imvec[mask]).items():
        assert value == pytest.approx(obs.chisq(image, name, gain_prior=PRIOR), rel=1e-9)


def test_pooled_gradient_is_the_weighted_sum_of_each_terms(obs):
    weights = {**EVERYTHING, "cphase_cov": 0, "amp": 2}
    imager = make_imager(obs, blob(obs), weights, ttype="direct", reg_term={"simple": 0})
    pixels = np.exp(start_of(imager))
    separate = imager.make_chisqgrad_dict(pixels)
    assert all(gradient.any() for gradient in separate.values())
    expected = pixels * sum(weights[name] * separate[name] for name in weights)
    np.testing.assert_allclose(imager.objgrad(start_of(imager)), expected, rtol=1e-7)
    imager.chisq_transform = True
    check_gradient(imager)


@pytest.mark.filterwarnings("ignore:pynfft")
@pytest.mark.parametrize("ttype", ["direct", "fast", "nfft"])
def test_images_beside_a_stock_term(obs, ttype):
    start = blob(obs)
    imager = make_imager(
        obs, start, {"cphase_cov": 1, "amp": 1}, ttype=ttype, maxit=80, systematic_noise=0.1
    )
    result = imager.make_image_I(show_updates=False)
    assert obs.chisq(result, "cphase_cov") < 0.2 * obs.chisq(start, "cphase_cov")


@pytest.mark.parametrize("pol", ["RR", "LL"])
def test_one_hand(obs, pol):
    circular = obs.switch_polrep("circ")
    other = "llvis" if pol == "RR" else "rrvis"
    circular.data[other] = circular.data[other][::-1]
    image = blob(obs, polrep="circ", pol_prim=pol)
    imager = make_imager(circular, image, pol=pol, debias=False)
    # Each hand is √2 noisier than Stokes I.
    expected = obs.chisq(blob(obs), "logcamp_cov", debias=False) / 2
    assert imager.make_chisq_dict(image.imvec)["logcamp_cov"] == pytest.approx(expected)
    assert imager.make_image(show_updates=False).pol_prim == pol


def test_joint_polarimetric_imaging(obs):
    obs.data["qvis"] = 0.1 * obs.data["vis"]
    start = blob(obs)
    start.add_qu(0.1 * start.imarr(), 0.05 * start.imarr())
    imager = make_imager(obs, start, {**CLOSURES, "m": 1}, pol="IP", ttype="direct")
    check_gradient(imager)
    result = imager.make_image_IP(show_updates=False)
    assert obs.chisq(result, "cphase_cov") < obs.chisq(start, "cphase_cov")


def test_multifrequency_imaging_with_a_station_in_one_band_only(obs):
    high = obs.flag_sites(["LM"])
    high.tarr = high.tarr[high.tarr["site"] != "LM"]
    high.rf *= 1.1
    imager = make_imager([obs, high], blob(obs), EVERYTHING, mf=True, mf_order=1)
    check_gradient(imager)
    assert np.any(imager.make_image_I(mf=True, show_updates=False).specvec)


@pytest.mark.parametrize("after_a_run", [False, True])
def test_follows_changes_of_data_weights_prior_and_mask(obs, after_a_run):
    start, fewer = blob(obs), obs.flag_sites(["PV"])
    imager = make_imager(obs, start, {"logamp_marg": 1}, ttype="direct")
    if after_a_run:
        imager.make_image_I(show_updates=False)
    imager.obs_next, imager.gain_prior_next, imager.clipfloor_next = fewer, GainPrior(0.3), 1e-5
    imager.dat_term_next.update(cphase_cov=5, amp=1)
    fresh = make_imager(
        fewer,
        start,
        imager.dat_term_next,
        gain_prior=GainPrior(0.3),
        clipfloor=1e-5,
        ttype="direct",
    )
    results = (each.make_image_I(show_updates=False).imvec for each in (imager, fresh))
    np.testing.assert_array_equal(*results)


def test_imagers_keep_their_own_priors_and_can_be_copied(obs):
    image, priors = blob(obs), [GainPrior(0.01), GainPrior(1.0)]
    imagers = [make_imager(obs, image, {"logamp_marg": 1}, gain_prior=prior) for prior in priors]
    for imager, prior in zip(map(copy.deepcopy, imagers), priors, strict=True):
        value = imager.make_chisq_dict(image.imvec)["logamp_marg"]
        assert value == pytest.approx(obs.chisq(image, "logamp_marg", gain_prior=prior))


def test_a_prior_given_to_make_image_is_used(obs):
    imager = make_imager(obs, blob(obs), {"logamp_marg": 1})
    image = imager.make_image_I(show_updates=False, gain_prior=GainPrior(0.5))
    expected = obs.chisq(image, "logamp_marg", gain_prior=GainPrior(0.5))
    assert imager.make_chisq_dict(image.imvec)["logamp_marg"] == pytest.approx(expected)


def test_an_overflowed_trial_image_is_infinitely_bad(obs):
    imager = make_imager(obs, blob(obs))
    with np.errstate(all="ignore"):
        assert imager.make_chisq_dict(np.full(256, np.inf))["cphase_cov"] == np.inf


@pytest.mark.parametrize("name", EVERYTHING)
def test_chisq_of_image_movie_and_model(obs, name):
    model = eh.model.Model().add_gauss(0.6, 24 * UAS, 16 * UAS, 0.4, 3 * UAS, -5 * UAS)
    image = eh.image.make_square(obs, 96, 192 * UAS, pulse=eh.observing.pulses.deltaPulse2D)
    offsets = (47.5 - np.arange(96)) * image.psize
    x, y = np.meshgrid(offsets, offsets)
    pixels = eh.model.sample_1model_xy(x, y, "gauss", model.params[0], psize=image.psize)
    image.imvec = pixels.ravel()
    frames = [image.copy(), image.copy()]
    frames[0].time, frames[1].time = 0.0, 10.0
    values = [
        obs.chisq(sky, dtype=name, gain_prior=PRIOR)
        for sky in (image, eh.movie.merge_im_list(frames), model)
    ]
    assert values == pytest.approx([values[0]] * 3, rel=1e-5)


def test_a_movie_is_sampled_at_each_time(obs, truth):
    frames = [truth.copy(), truth.copy(), *(blob(obs, pixel=truth.psize) for _ in range(2))]
    for frame, time in zip(frames, (0.0, 4.1, 4.2, 9.0), strict=True):
        frame.time, frame.mjd, frame.source = time, obs.mjd, obs.source
    movie = eh.movie.merge_im_list(frames)
    for start, stop, frame in ((0, 4.1, frames[0]), (4.2, 9, frames[3])):
        part = obs.flag_UT_range(start, stop, output="flagged")
        assert part.chisq(movie, "cphase_cov") == pytest.approx(part.chisq(frame, "cphase_cov"))


def test_the_truth_fits(obs, truth):
    for name in EVERYTHING:
        assert obs.chisq(truth, name, gain_prior=GainPrior(0.1)) == pytest.approx(1, abs=0.35)


def test_station_order_does_not_matter_on_real_data(real_obs, real_file):
    obs, image = real_obs("*M87_2018*b3*"), eh.image.load_fits(str(real_file("*reference.fits")))
    turned = obs.copy()
    turned.tarr = obs.tarr[::-1]
    turned.tkey = {site: k for k, site in enumerate(turned.tarr["site"])}
    turned.reorder_baselines()
    assert np.all(turned.data["t1"] != "AA")
    for name in CLOSURES:
        with pytest.warns(DataWarning, match="S/N below 3"):
            assert turned.chisq(image, name) == pytest.approx(obs.chisq(image, name), rel=1e-10)


def test_one_triangle_matches_ehtim_with_its_options(obs):
    triangle = obs.flag_sites(["AP", "JC", "SM", "PV"])
    options = {"ttype": "direct", "systematic_cphase_noise": 4.0}
    image = blob(obs, pixel=4 * UAS)  # a wider one would put the long baselines near a null
    expected = triangle.chisq(image, "cphase", **options)
    assert triangle.chisq(image, "cphase_cov", **options) == pytest.approx(expected, rel=1e-8)


def test_options_equal_the_matching_change_of_the_data(obs):
    image, amplitude = blob(obs), abs(obs.data["vis"])

    def chisq(data, name, **options):
        return data.chisq(image, name, **{"gain_prior": PRIOR, "debias": False, **options})

    def with_sigma(sigma):
        changed = obs.copy()
        changed.data["sigma"] = sigma
        return changed

    sigma = obs.data["sigma"]
    for name in EVERYTHING:
        assert chisq(obs, name, snrcut=20) == pytest.approx(chisq(obs.flag_low_snr(20), name))
        assert chisq(obs, name, maxset=True) == chisq(obs, name)
        long_only = obs.flag_uvdist(uv_min=1e8) if "phase" in name else obs
        assert chisq(obs, name, cp_uv_min=1e8) == pytest.approx(chisq(long_only, name))
    for name in ("logamp_marg", "phase_marg", "vis_marg"):
        padded = with_sigma(np.hypot(sigma, np.sqrt(2) * 0.05 * amplitude))
        assert chisq(obs, name, systematic_noise=0.05) == pytest.approx(chisq(padded, name))
        flagged = chisq(obs.flag_sites(["PV"]), name)
        assert chisq(obs, name, systematic_noise={"PV": -1}) == pytest.approx(flagged)
    with pytest.warns(DataWarning, match="cancels in closure terms"):
        assert chisq(obs, "logcamp_cov", systematic_noise=0.1) == chisq(obs, "logcamp_cov")
    uniform = with_sigma(amplitude * np.sqrt(np.median((sigma / amplitude) ** 2)))
    assert chisq(obs, "logcamp_cov", weighting="uniform") == pytest.approx(
        chisq(uniform, "logcamp_cov")
    )
    debiased = with_sigma(sigma * amplitude / np.sqrt(amplitude**2 - sigma**2))
    assert chisq(obs, "logcamp_cov", debias=True) == pytest.approx(chisq(debiased, "logcamp_cov"))


def test_imager_passes_its_options_on(obs):
    image = blob(obs)
    options = {"cp_uv_min": 1e8, "systematic_cphase_noise": 2, "systematic_noise": 0.02}
    imager = make_imager(obs, image, EVERYTHING, snrcut={"cphase_cov": 15}, **options)
    for name, value in imager.make_chisq_dict(image.imvec).items():
        if name in CLOSURES:
            options = {**options, "systematic_noise": 0}
        else:
            options = {**options, "systematic_noise": 0.02}
        cut = 15 if name == "cphase_cov" else 0
        assert value == pytest.approx(
            obs.chisq(image, name, gain_prior=PRIOR, snrcut=cut, **options)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "briggs"}, "unknown weighting"),
        ({"snrcut": 1e9}, "no degrees of freedom"),
        ({"snr_cut": 3}, "did you mean 'snrcut'"),
        ({"pol": "RL"}, "unknown polarisation"),
        ({"gain_prior": 0.1}, "needs gain_prior"),
        ({"gain_prior": GainPrior({"default": 0.1, "XX": 1})}, "not in the array"),
    ],
)
def test_refuses_what_it_cannot_honour(obs, truth, options, message):
    with pytest.raises(InputError, match=message):
        obs.chisq(truth, "logamp_marg", **{"gain_prior": PRIOR, **options})


def test_bad_rows_get_one_warning_for_a_whole_run(obs):
    obs.data["vis"][:2], obs.data["sigma"][2] = (np.nan, 0), 0
    with pytest.warns(DataWarning) as caught:
        result = make_imager(obs, blob(obs), EVERYTHING).make_image_I(show_updates=False, niter=2)
    assert [str(w.message)[:13] for w in caught if w.category is DataWarning] == ["left out 3 of"]
    assert np.isfinite(result.imvec).all()


def test_a_users_term_reproduces_ehtims_vis(obs):
    def value(model, data):
        return np.mean(abs((model - data.vis) / data.sigma) ** 2) / 2

    def gradient(model, data):
        return (model - data.vis) / data.sigma**2 / len(model)

    ehtclosure.register_term("mine", value, gradient)
    image, options = blob(obs), {"snrcut": 10, "systematic_noise": 0.1, "debias": False}
    expected = obs.chisq(image, "vis", ttype="direct", **options)
    assert obs.chisq(image, "mine", **options) == pytest.approx(expected)
    check_gradient(make_imager(obs, image, {"mine": 1, "cphase_cov": 1}))
    for taken in ("vis", "cphase_cov", "pvis"):
        with pytest.raises(InputError, match="built-in"):
            ehtclosure.register_term(taken, value, gradient)


def snapshot():
    owners = eh.imager, eh.imager.Imager, eh.imaging.imager_utils, eh.obsdata.Obsdata
    return [dict(vars(owner)) for owner in owners], list(eh.imager.DATATERMS)


def test_unregister_restores_ehtim_and_stock_results_never_change(obs):
    def stock():
        imager = eh.imager.Imager(obs, blob(obs), data_term={"cphase": 1}, ttype="direct", maxit=5)
        image = imager.make_image_I(show_updates=False)
        return image.imvec.tolist(), obs.chisq(image, "logcamp", ttype="direct")

    ehtclosure.unregister()
    expected, before = stock(), snapshot()
    ehtclosure.register()
    ehtclosure.register()
    ehtclosure.register_term("mine", print, print)
    assert stock() == expected
    assert eh.imager.DATATERMS.count("cphase_cov") == 1
    ehtclosure.unregister()
    assert snapshot() == before


@pytest.mark.parametrize("change", ["version", "dispatch", "list"])
def test_unknown_ehtim_is_refused_and_left_alone(monkeypatch, change):
    ehtclosure.unregister()
    if change == "version":
        monkeypatch.setattr(importlib.metadata, "version", lambda name: "1.5.0")
    elif change == "dispatch":
        monkeypatch.setattr(eh.imager.Imager, "objfunc", lambda self, imvec: 0.0)
    else:
        monkeypatch.delattr(eh.imager, "DATATERMS")
    chisq = eh.obsdata.Obsdata.chisq
    with pytest.raises(RuntimeError, match="does not know the internals"):
        ehtclosure.register()
    assert eh.obsdata.Obsdata.chisq is chisq


def test_importing_patches_nothing():
    script = (
        "import ehtim\nfrom ehtclosure import *\nassert 'cphase_cov' not in ehtim.imager.DATATERMS"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.filterwarnings("ignore:.*S/N below")
@pytest.mark.parametrize(
    ("pattern", "cut", "phase_dof", "amplitude_dof"),
    [
        ("*M87_2017_101_lo*", 0, 4620, 3936),
        ("*M87_2017_101_lo*", 3, 2013, 1329),
        ("*M87_2018*b3*", 0, 3914, 3086),
        ("*M87_2018*b3*", 3, 1172, 632),
        ("3C279APR13*", 0, 1554, 1473),
    ],
)
def test_degrees_of_freedom_of_real_data(real_obs, pattern, cut, phase_dof, amplitude_dof):
    table = real_obs(pattern).flag_low_snr(cut).data
    columns = [table[name] for name in ("time", "t1", "t2", "vis", "sigma")]
    assert ehtclosure.likelihood("cphase_cov", *columns).dof == phase_dof
    assert ehtclosure.likelihood("logcamp_cov", *columns).dof == amplitude_dof


@pytest.mark.skipif(importlib.metadata.version("ehtim") < "1.4", reason="1.3 has no JAX back end")
@pytest.mark.parametrize(
    "keywords", [{"use_jax": True}, {"optimizer": "optax-lbfgs"}, {"shard": True}], ids=str
)
def test_every_way_into_jax_is_refused(obs, keywords):
    with pytest.raises(InputError, match="JAX cannot trace"):
        make_imager(obs, blob(obs)).make_image(show_updates=False, **keywords)
