"""A gain prior estimated together with an image."""

from __future__ import annotations

from dataclasses import replace

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_prior, measuring_gains, with_most_stations_good
from ehtclosure._core.gains.prior import GainPrior, as_mapping
from ehtclosure._core.likelihoods.terms import weak_for_logs
from ehtclosure._core.sky.images import blur
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.running.progress import Progress

_ROUNDS = 3
_USUAL_WIDTH = 0.1  # of published error budgets, for data too weak to measure it


def estimate_with_image(scene: Scene, pixels: Array, progress: Progress) -> GainPrior:
    """`pixels` are a pilot run's image, which has seen the amplitudes, or the closure image.

    A closure image can trade its own structure against one station's amplitudes, and so make
    a good station look bad. It therefore only sets a width common to all. Images made under
    that width absorb what structure can explain, and the widths follow from what is left.
    """
    settings = scene.settings
    given = settings.given_prior()

    def estimate(pixels: Array) -> GainPrior:
        model, offset = scene.operator.forward(pixels), settings.gain_offset == AUTO
        rows = measuring_gains(scene.data, model)
        if not rows.any():
            return replace(given, amp=_USUAL_WIDTH)
        data = scene.data.select(rows)
        free = estimate_prior(data, model[rows], timescale=given.amp_timescale, offset=offset)
        return with_most_stations_good(free)

    method = "vis_marg" if weak_for_logs(scene.data) else "marginal"
    prior = estimate(pixels)
    amp, offset = (as_mapping(widths)["default"] for widths in (prior.amp, prior.amp_offset))
    prior = replace(prior, amp=amp, amp_offset=offset)
    for number in range(1, _ROUNDS + 1):
        progress(f"gain prior, round {number} of {_ROUNDS}")
        terms = Terms(scene.data, prior).terms(method).values()
        start = (
            blur(pixels, scene.regularisers.resolution / 2)
            if scene.start is None
            else scene.start.pixels
        )
        pixels = scene.minimise([(term, scene.data_weight) for term in terms], start)
        prior = estimate(pixels)
    return replace(prior, phase=given.phase)
