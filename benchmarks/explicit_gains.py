"""The usual way: our image model with every gain as a parameter, under NumPyro's NUTS.

It is given all that our pilot runs settled, and the medians of the widths that we drew. It starts
from one of our draws, with its gains solved.
"""

import os
import time

import numpy as np

from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.tuning import sky as tuned


def sample(job):
    """Node fluxes of one chain's draws, and the seconds they took after warm-up."""
    model, start, warm_up, draws, seed = job
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    data, mesh, sky = model.noisy_data(), model.sky.layout.mesh, model.sky.seen_by(model.data)
    gaussian, arrays = Marginal(data, model.gains), model.sky.arrays(model.data, np.float32)
    field = arrays.matern
    down, across = (
        jnp.asarray(axis.fringes(each * mesh.grid.pixel))
        for axis, each in ((mesh.rows, data.v), (mesh.columns, data.u))
    )
    medians, widths = np.array(model.sky.medians), np.array(model.sky.widths)
    amplitudes, phases = gaussian.amplitude_term.gains, gaussian.phase_gains

    def product(matrix):
        lengths = np.diff(matrix.indptr)
        present = np.arange(lengths.max()) < lengths[:, None]
        columns, values = np.zeros(present.shape, int), np.zeros(present.shape)
        columns[present], values[present] = matrix.indices, matrix.data
        return lambda vector: jnp.sum(values * vector[columns], axis=1)

    on_amplitudes, on_phases = product(amplitudes.design), product(phases.design)
    whitened = product(amplitudes.whitening)

    blocks, (north, east) = model.sky.blocks, model.sky.layout.positions

    def envelope(width, wings, down, across, plus, cross):
        width = tuned.ENVELOPE_WIDTH[0] * jnp.exp(tuned.ENVELOPE_WIDTH[1] * width)
        power = tuned.FLATTEST_WINGS + tuned.ENVELOPE_WINGS[0] * jnp.exp(
            tuned.ENVELOPE_WINGS[1] * wings
        )
        y = north[:, None] / width - tuned.ENVELOPE_OFFSET * down
        x = east / width - tuned.ENVELOPE_OFFSET * across
        plus, cross = tuned.ENVELOPE_ELONGATION * plus, tuned.ENVELOPE_ELONGATION * cross
        q = (
            jnp.sqrt(1 + plus**2 + cross**2) * (y * y + x * x)
            + plus * (y * y - x * x)
            + 2 * cross * x * y
        )
        peak = mesh.areas * (1 + q / power) ** -power
        return peak / peak.sum() + arrays.further

    def image(normals):
        flux, extended, contrast, rho = medians * jnp.exp(widths * normals[blocks["scalars"]])
        amplitude = np.sqrt(8 * np.pi) * rho / mesh.step * (1 + rho**2 * field.wavenumbers) ** -1.5
        modes = (
            contrast
            * amplitude.at[0, 0].set(field.root_area / mesh.step)
            * normals[blocks["field"]].reshape(mesh.shape)
        )
        share = envelope(*normals[blocks["envelope"]]) * jnp.exp(
            4 * jnp.arcsinh(field.rows @ modes @ field.columns.T / 4)
        )
        return share / share.sum(), flux, extended

    def visibilities(share, flux, extended):
        columns = share.T @ down.real + 1j * (share.T @ down.imag)
        return flux * jnp.sum(columns * across, axis=0) + extended * unresolving(
            data, mesh.grid.fov
        )

    def potential(values):
        share, *fluxes = image(values["normals"])
        gain = jnp.exp(on_amplitudes(values["amplitudes"]) + 1j * on_phases(values["phases"]))
        misfit = (gain * visibilities(share, *fluxes) - data.vis) / data.sigma
        pin = arrays.pin[:2] @ share.ravel()
        parts = misfit.real, misfit.imag, pin, values["normals"], whitened(values["amplitudes"])
        return sum(part @ part for part in parts) / 2

    vis = sky(start).visibilities
    np.testing.assert_allclose(visibilities(*image(jnp.asarray(start))), vis, atol=1e-4)
    misfit = np.log(data.vis / vis)
    first = {
        "normals": start,
        "amplitudes": amplitudes.solve(misfit.real),
        "phases": gaussian.best_phases(misfit.imag),
    }
    first = {name: jnp.asarray(values) for name, values in first.items()}
    chain = MCMC(
        NUTS(potential_fn=potential), num_warmup=warm_up, num_samples=draws, progress_bar=False
    )
    chain.warmup(jax.random.PRNGKey(seed), init_params=first)
    jax.block_until_ready(chain.post_warmup_state)
    began = time.perf_counter()
    chain.run(chain.post_warmup_state.rng_key, init_params=first)
    normals = np.asarray(chain.get_samples()["normals"], float)
    fluxes = [value.scalars.flux * value.share for value in map(sky, normals)]
    return np.array(fluxes, np.float32), time.perf_counter() - began
