from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from ehtclosure._workflows.running import executors


def test_workers_are_kept_between_batches_and_grow_with_them(monkeypatch):
    sizes = []

    class Pool(ThreadPoolExecutor):
        def __init__(self, size):
            sizes.append(size)
            super().__init__(size)

        def shutdown(self, kill_workers):
            super().shutdown()

    monkeypatch.setattr(executors, "_pool", Pool)
    with executors.executor(3, None, print) as execute:
        for count in (1, 4, 2, 8):
            tasks = [SimpleNamespace(name=str(k), perform=lambda k=k: k) for k in range(count)]
            assert sorted(outcome for _, outcome in execute(tasks)) == list(range(count))
    assert sizes == [1, 3]
