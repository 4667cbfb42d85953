import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ehtclosure._core.fourier.fastest import fastest_operator
from ehtclosure._core.fourier.low_rank import LowRankOperator
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.fourier.patch import PatchOperator


def assert_is_the_direct_sum(operator, u, v, rng):
    shape = operator.shape
    north, east = (
        (n - 1) / 2 - each.ravel() for n, each in zip(shape, np.indices(shape), strict=True)
    )
    pulse = (np.sinc(u) * np.sinc(v)) ** 2
    matrix = np.exp(2j * np.pi * (np.outer(u, east) + np.outer(v, north))) * pulse[:, None]
    pixels, pull = rng.random(north.size), np.exp(1j * rng.normal(size=len(u)))
    np.testing.assert_allclose(
        operator.forward(pixels), matrix @ pixels, atol=1e-10 * pixels.sum(), rtol=0
    )
    np.testing.assert_allclose(
        operator.adjoint(pull), (pull @ matrix.conj()).real, atol=1e-10 * len(u), rtol=0
    )


@pytest.mark.parametrize("kind", [FourierOperator, LowRankOperator, PatchOperator])
@pytest.mark.parametrize(
    ("shape", "reach", "count"),
    [
        ((16, 16), 0.45, 60),
        ((15, 22), 0.9, 60),
        ((64, 64), 0.08, 60),
        ((64, 33), 0.5, 60),
        ((9, 8), 0.1, 1),
        ((9, 8), 0.0, 3),
    ],
)
def test_each_transform_is_the_direct_sum(kind, shape, reach, count):
    rng = np.random.default_rng(0)
    u, v = rng.uniform(-reach, reach, (2, count))
    assert_is_the_direct_sum(kind(u, v, shape, 1.0), u, v, rng)


@pytest.mark.parametrize(
    ("count", "reach", "kind"),
    [(200, 0.1, LowRankOperator), (2000, 0.1, PatchOperator), (2000, 0.4, FourierOperator)],
)
def test_the_choice_follows_the_data_and_survives_pickling(count, reach, kind):
    rng = np.random.default_rng(1)
    u, v = rng.uniform(-reach, reach, (2, count))
    operator = pickle.loads(pickle.dumps(fastest_operator(u, v, (32, 32), 1.0)))
    assert type(operator) is kind
    assert_is_the_direct_sum(operator, u, v, rng)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("kind", [LowRankOperator, PatchOperator])
def test_the_products_take_one_thread_and_leave_the_users_number(kind):
    seen = []

    class Watched(np.ndarray):
        def reshape(self, shape):
            seen.append(blas_threads())
            return np.asarray(self).reshape(shape)

    u, v = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 50))
    with threadpool_limits(2):
        before = blas_threads()
        kind(u, v, (8, 8), 1.0).forward(np.ones(64).view(Watched))
        assert seen == [{1}] and blas_threads() == before
