"""Running a transform's small matrix products on one BLAS thread.

numpy and scipy each bring a BLAS, and its idle threads spin while they wait. Products that take
turns between the two then fight for the cores, and can run a hundred times slower.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`threadpool_limits` would do the same, but takes longer than the products themselves."""

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        counts = [(library, library.get_num_threads()) for library in _libraries()]
        threaded = [(library, count) for library, count in counts if count != 1]
        for library, _ in threaded:
            library.set_num_threads(1)
        try:
            return function(*arguments, **keywords)
        finally:
            for library, count in threaded:
                library.set_num_threads(count)

    return limited


@functools.cache
def _libraries() -> list[Any]:
    """Finding them takes milliseconds. Once is enough, since the transforms import both."""
    return ThreadpoolController().select(user_api="blas").lib_controllers
