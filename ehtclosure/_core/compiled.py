"""Compiling inner loops with numba, and keeping the result on disk.

A gradient is a hundred operations on small arrays, so in numpy it would be mostly overhead.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: with it, the order of a sum depends on which kernels a process compiled and which it
# loaded, so a seed would not fix the result. Write long sums with np.dot, which is as fast.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def compiled(function: Function) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    # numba names its cache after the function, and would miss an edit to a kernel in another file.
    function.__qualname__ += f"_{_hash_of_sources(function.__module__)}"
    try:
        kernel = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # with nowhere to keep it, each process compiles
        return cast(Function, numba.njit(**_OPTIONS)(function))
    for path in Path(kernel.stats.cache_path).glob(f"*.{function.__qualname__}-*.nb[ic]"):
        _remove_if_cut_short(path)
    kernel.compile = partial(_despite_a_full_disk, kernel.compile)
    return cast(Function, kernel)


def _despite_a_full_disk(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """numba fails only once it has compiled, while it saves, so a second call finds the code."""
    try:
        return compile_for(signature)
    except OSError:
        return compile_for(signature)


def _remove_if_cut_short(path: Path) -> None:
    """A crash can leave a cache file empty, and numba would then fail on it at every start."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        if file.read() != pickle.STOP:
            path.unlink()


def _hash_of_sources(module: str) -> str:
    """Of this file, and of every file whose kernels `module` can call, directly or not."""
    reached = {module}
    waiting = [module]
    while waiting:
        for name in _kernel_modules(waiting.pop()) - reached:
            reached.add(name)
            waiting.append(name)
    files = [__file__, *(inspect.getfile(sys.modules[name]) for name in sorted(reached - {module}))]
    return hashlib.sha256(b"".join(Path(name).read_bytes() for name in files)).hexdigest()[:8]


def _kernel_modules(module: str) -> set[str]:
    """The modules of the kernels that `module` has imported, by name or within our modules."""
    values = list(vars(sys.modules[module]).values()) if module in sys.modules else []
    for each in filter(inspect.ismodule, tuple(values)):
        if each.__name__.startswith("ehtclosure."):
            values += vars(each).values()
    return {each.__module__ for each in values if is_jitted(each)}
