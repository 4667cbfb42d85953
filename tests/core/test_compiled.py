import errno
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import ehtclosure
from ehtclosure._core.compiled import compiled

HEAD = "from ehtclosure._core.compiled import compiled\n"


@pytest.fixture
def outer(tmp_path, monkeypatch):
    """Loads a kernel afresh. It calls one in another file that returns `value`."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")  # so that the cache lies beside the kernels
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "outer_kernel.py").write_text(
        f"{HEAD}from inner_kernel import inner\n@compiled\ndef outer():\n    return inner()\n"
    )

    def load(value):
        (tmp_path / "inner_kernel.py").write_text(f"{HEAD}@compiled\ndef inner(): return {value}")
        for name in ("outer_kernel", "inner_kernel"):
            sys.modules.pop(name, None)
        return importlib.import_module("outer_kernel").outer

    return load


def test_the_cache_serves_until_a_called_kernel_changes(outer):
    assert outer(1)() == 1
    again = outer(1)
    assert again() == 1 and again.stats.cache_hits
    assert outer(22)() == 22


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_empty_cache_file_is_made_again(outer, tmp_path, pattern):
    outer(1)()
    assert [path.write_bytes(b"") for path in tmp_path.rglob(pattern)]
    assert outer(1)() == 1
    again = outer(1)
    assert again() == 1 and again.stats.cache_hits


def test_sums_keep_the_order_in_which_they_are_written():
    """A compiler that may reorder them gives other last digits from its cache than afresh."""

    def total(values):
        result = 0.0
        for k in range(len(values)):
            result += values[k] * values[k]
        return result

    rows = np.random.default_rng(0).normal(size=(20, 1000))
    assert list(map(compiled(total), rows)) == list(map(total, rows))


def test_only_numbas_public_modules_are_used():
    sources = (path.read_text("utf-8") for path in Path(ehtclosure.__file__).parent.rglob("*.py"))
    assert not any("numba.core" in text for text in sources)


def test_a_kernel_runs_though_its_cache_cannot_be_written(outer, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert outer(333)() == 333


def test_a_kernel_runs_with_the_compiler_off(outer, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert outer(4444)() == 4444
