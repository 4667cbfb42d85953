"""Sources that may settle facing the wrong way, and chains that run for real."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from simulated import priors_of, said

import ehtclosure
from ehtclosure import GainPrior
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Effort
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.images import blur, overlap, regrid, sky_coordinates
from ehtclosure._core.sky.layout import blind_layout
from ehtclosure._core.tuning import sampler, search
from ehtclosure._workflows.pilots.runs import Candidate, Search
from ehtclosure._workflows.running.executors import in_this_thread
from ehtclosure._workflows.running.jobs import Runner
from ehtclosure._workflows.sample import candidates, chains
from ehtclosure._workflows.sample.parts.sky import FieldSky

pytestmark = [pytest.mark.xdist_group("modes"), pytest.mark.usefixtures("short_warm_up")]

CRESCENT = simulate.source_image("crescent")


def observe(pixels, seed=0, hours=None, integration=600):
    coverage = simulate.eht_coverage(np.arange(1.0, 7.6, hours or 0.5), integration)
    return simulate.observe(coverage, pixels, 128, GainPrior(0.05), np.random.default_rng(seed))


def search_of(band, count=1, **settings):
    return Search(priors_of(band, **settings), count, Runner(in_this_thread, 0))


def facing(pixels, fov, truth=CRESCENT):
    """The overlap with the truth, less that with the truth turned by 180°."""
    image, truth = blur(regrid(pixels, fov, 64, 128), 5), blur(truth, 5)
    return overlap(image, truth) - overlap(image, truth[::-1, ::-1])


@pytest.fixture
def misled(monkeypatch):
    """Every run from a random start sees the source turned, and only then the real data."""
    run = Search.of

    def of(self, model, effort, starts, name):
        if starts[0] is None:
            mirrored = replace(model, data=replace(model.data, vis=model.data.vis.conj()))
            starts = [
                each.pilot.positions[-1] for each in run(self, mirrored, effort, starts, name)
            ]
            effort = Effort(3, 1, 1, 48)
        return run(self, model, effort, starts, name)

    monkeypatch.setattr(Search, "of", of)


@pytest.mark.usefixtures("misled")
def test_the_challenge_turns_the_posteriors_search_the_right_way(monkeypatch):
    monkeypatch.setattr(search, "MOST_PILOTS", 2)
    _, (best, *others) = candidates.search_blindly(FieldSky(), search_of(observe(CRESCENT)))

    def faces(trial):
        grid, middle = trial.overview
        return facing(trial.image.render(grid, middle), grid.fov)

    assert faces(best[0]) > 0.05
    assert others and all(faces(trial) < 0 for group in others for trial in group)


@pytest.mark.usefixtures("misled")
def test_the_challenge_turns_a_quick_image_the_right_way():
    result = ehtclosure.make_image(obsdata_of(observe(CRESCENT)), maxit=3, faint="ignore")
    assert facing(result._scene.start.pixels, result.settings["fov"]) > 0.05


def without_closure_phases(band):
    """Each baseline gets its own time, but for one triangle that any source closes."""
    data = band.data
    trivial = np.isin(np.c_[data.station1, data.station2], ["AA", "AP", "LM"]).all(axis=1)
    time = data.time + np.where(trivial, 0, 7 * data.first + data.second + 1) / 3600
    rows = np.argsort(time, kind="stable")
    return replace(band, data=replace(data, time=time).select(rows))


def test_chains_from_two_true_modes_part(monkeypatch):
    """Amplitudes alone cannot tell a source from its mirror image."""
    monkeypatch.setattr(sampler, "SEGMENT", 400)
    east, north = sky_coordinates(64, 128)
    double = sum(
        flux * np.exp(-((east - x) ** 2 + (north - y) ** 2) / 60)
        for flux, x, y in ((0.01, 12, 5), (0.0035, -18, -9))
    )
    band = observe(double)
    settings = {"fov": 100, "budget": 1200, "noise": 0.01, "gain_amp": 0.03}
    found = search_of(band, **settings)
    # This mesh is its own mirror image.
    sky = FieldSky().sky_on(blind_layout(25.0, 2.0), found.priors, found.priors.method)
    (right,) = found.blindly(sky, "right")
    blind = search_of(without_closure_phases(band), **settings)
    model = blind.priors.model(sky, right.model.method)
    starts = [np.array([*map(each, right.pilot.positions)]) for each in (np.copy, sky.turned)] * 2
    parts = chains.run_chains(blind, Candidate("both", model, starts), lambda _: True, True)
    assert sorted(sorted(part.chains) for part in parts) == [[0, 2], [1, 3]]
    assert np.prod([facing(part.moments[0], part.grid.fov, double) for part in parts]) < 0
    assert parts[0].starts == 2


def test_two_bands_are_sampled_in_their_complex_visibilities():
    observations = [obsdata_of(observe(CRESCENT, seed, hours=1.0)) for seed in (1, 2)]
    observations[1].rf *= 1.01
    options = {"method": "vis_marg", "chains": 2, "budget": 1000, "workers": 1}
    result = ehtclosure.sample(observations, **options)
    assert result.gains["band"].nunique() == 2 and list(result.summary["chi2"]) == ["vis_marg"]
    assert result.summary["chi2"]["vis_marg"] < 1.3
    found = regrid(result.mean.imarr(), result.summary["chosen"]["fov"], 64, 128)
    assert overlap(blur(found, 5), blur(CRESCENT, 5)) > 0.97


def test_a_small_run_converges_with_one_step_for_all_its_draws(monkeypatch):
    monkeypatch.setattr(sampler, "SEGMENT", 4000)
    steps, advance = {}, chains.advance

    def spied(model, start, *others) -> chains.Segment:
        segment = advance(model, start, *others)
        steps[id(segment)] = segment, start.step, id(others[0])
        return segment

    monkeypatch.setattr(chains, "advance", spied)
    blob = blur(np.pad([[0.6]], 31), 8)
    observation = obsdata_of(observe(blob, hours=1.5, integration=20))
    result, warned = said(ehtclosure.sample, observation, fov=60, npix=16, workers=1)
    checks = result.summary["diagnostics"]
    assert result.converged and not warned
    assert all(each["rhat"] <= 1.01 and each["bulk"] >= 400 for each in checks["scalars"].values())
    assert result.summary["flux"]["low"] < 0.6 < result.summary["flux"]["high"]
    assert 0 <= checks["retried_share"] < 0.2
    kept = [
        segment
        for chain in result._contents.values["modes"][0].chains.values()
        for segment in chain
    ]
    assert len({steps[id(segment)][1:] for segment in kept}) == 1 < len(kept) / 4


def test_a_segment_that_slips_on_the_pin_is_drawn_again(monkeypatch):
    """A negative position stands for a slipped image. Chain 1 slips twice, and 2 began so."""
    ends = iter([[1, -2, -3], [-4], [5]])
    asked = []

    def run(name, function, jobs):
        asked.append([start.position for _, start, *_ in jobs])
        return [SimpleNamespace(position=each) for each in next(ends)]

    monkeypatch.setattr(chains, "_slipped", lambda _, positions: np.less(positions, 0))
    starts = [SimpleNamespace(position=each) for each in (10, 20, -30)]
    segments = chains._advanced(None, starts, None, 1000, run, "draws")
    assert [each.position for each in segments] == [1, 5, -3]
    assert asked == [[10, 20, -30], [20], [20]]


def test_a_run_that_slipped_is_kept_if_only_it_fits(monkeypatch):
    runs = [
        SimpleNamespace(log_evidence=evidence, pilot=SimpleNamespace(share=has_slipped))
        for evidence, has_slipped in ((0.0, False), (900.0, True), (895.0, False))
    ]
    priors = SimpleNamespace(model=lambda *_: Model(None, None, MagicMock(), None), method=None)
    sky = SimpleNamespace(slipped=bool)
    monkeypatch.setattr("ehtclosure._workflows.pilots.runs.typical_hyperparameters", list)
    for count, kept in ((2, runs[1]), (3, runs[2])):
        monkeypatch.setattr(Search, "of", lambda *_, count=count: runs[:count])
        assert Search(priors, 1, None).again(sky, [], [], "") == [kept]
