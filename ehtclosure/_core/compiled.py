"""Compiling inner loops with numba, and keeping the result on disk.

A gradient is a hundred operations on small arrays, so in numpy it would be mostly overhead.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: with it, the order of a sum depends on which kernels a process compiled and which it
# loaded, so a seed would not fix the result. Write long sums with np.dot, which is as fast.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def compiled(function: Function) -> Function:
    kernel = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # with nowhere to keep it, each process compiles
        kernel._cache = _Cache(function)
    return cast(Function, kernel)


class _Cache(FunctionCache):
    """numba's own cache trusts a damaged file, and misses an edit to a kernel that is called."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk only costs the next process some time
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        files = sorted({__file__, *_source_files(self._py_func)})
        sources = b"".join(Path(name).read_bytes() for name in files)
        return *super()._index_key(sig, codegen), hashlib.sha256(sources).hexdigest()


def _source_files(function: Any) -> set[str]:
    """The files of `function` and of all the kernels that it calls, directly or not."""
    names = inspect.getclosurevars(function).globals.values()
    in_modules = (
        vars(each).get(name)
        for each in names
        if inspect.ismodule(each)
        for name in function.__code__.co_names
    )
    called = {getattr(each, "py_func", None) for each in (*names, *in_modules)} - {None, function}
    return {inspect.getfile(function)}.union(*map(_source_files, called))
