"""Where tasks run: here, in local processes, or on a Dask cluster.

Each yields outcomes as they finish and keeps only a few tasks in flight, so memory stays flat.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from functools import partial
from typing import Any, Protocol

import loky

from ehtclosure._core import units
from ehtclosure._errors import InputError


class Work(Protocol):
    """Work that can be sent to another process."""

    @property
    def name(self) -> str: ...

    def perform(self) -> Any: ...

    def failed(self, reason: str) -> Any:
        """The outcome if the worker could not give one."""


Finished = Generator[tuple[Any, Any], None, None]  # each task with its outcome
Execute = Callable[[Sequence[Work]], Finished]

_CONNECT_SECONDS = 5
_MOST_DEATHS = 3
# How long to go on without any Dask worker: while the first ones queue, and once all have died.
_QUEUE_SECONDS, _DEAD_SECONDS = 6 * 3600.0, 60.0
_POLL_SECONDS = 0.02
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Warning filters and BLAS thread limits belong to the process, so its threads take turns.
_ONE_AT_A_TIME = threading.Lock()


@contextlib.contextmanager
def executor(workers: Any, scheduler: Any, say: Callable[[str], None]) -> Iterator[Execute]:
    if scheduler is None:
        count = _worker_count(workers)
        with contextlib.closing(_Processes(count)) as processes:
            yield _serially if count == 1 else processes.execute
        return
    if workers is not None:
        raise InputError("give workers or a scheduler, not both; a cluster has its own workers")
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask, the 'cluster' extra: pip install 'dask[distributed]'"
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield partial(_on_dask, client=client, say=say)


@contextlib.contextmanager
def aside(
    workers: Any, function: Callable[..., Any], *arguments: Any
) -> Iterator[Callable[[], Any]]:
    """Start a call in another process, if there is a core for it. Yields what waits for it."""
    if _worker_count(workers) == 1:
        yield partial(function, *arguments)
        return
    pool = _pool(1)
    try:
        yield pool.submit(function, *arguments).result
    except BrokenExecutor:
        raise InputError("a worker process died; out of memory? Try --workers 1") from None
    finally:
        pool.shutdown(kill_workers=True)


def _worker_count(workers: Any) -> int:
    return loky.cpu_count() if workers is None else units.whole(workers, "workers", 1)


def _pool(workers: int) -> Any:
    return loky.ProcessPoolExecutor(
        workers, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def in_this_thread(tasks: Sequence[Work]) -> Finished:
    """For the parts of a task that is already running."""
    return ((task, task.perform()) for task in tasks)


def _serially(tasks: Sequence[Work]) -> Finished:
    return ((task, _perform(task)) for task in tasks)


def _perform(task: Work) -> Any:
    with _ONE_AT_A_TIME:
        return task.perform()


class _Processes:
    """Local workers, which stay up from one batch of tasks to the next."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool: Any = None
        self._size = 0

    def execute(self, tasks: Sequence[Work]) -> Finished:
        """A dead worker takes its pool along; the tasks it may have held are retried singly."""
        waiting, deaths = deque(tasks), Counter[str]()
        while waiting:
            self._provide(min(self._workers, len(waiting)))
            running: dict[Any, Work] = {}
            try:
                while waiting or running:
                    suspect = any(deaths[task.name] for task in running.values())
                    room = 1 if waiting and deaths[waiting[0].name] else 2 * self._workers
                    if waiting and not suspect and len(running) < room:
                        future = self._pool.submit(_perform, waiting[0])
                        running[future] = waiting.popleft()
                        continue
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        outcome = future.result()
                        yield running.pop(future), outcome
            except BrokenExecutor:
                self.close()
                for task in running.values():
                    deaths[task.name] += 1
                    if deaths[task.name] < _MOST_DEATHS:
                        waiting.appendleft(task)
                    else:
                        yield task, task.failed("its worker process died each time; out of memory?")
            finally:
                if running:
                    self.close()

    def _provide(self, size: int) -> None:
        """The pool may date from a smaller batch, such as the remains of a stopped run."""
        if not self._pool or size > self._size:
            self.close()
            self._pool, self._size = _pool(size), size

    def close(self) -> None:
        """Workers hold nothing to save, and would take half a second to leave by themselves."""
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


def _follow(parent: int) -> None:
    """End this worker when the main process is gone, even if that was killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_dask(tasks: Sequence[Work], client: Any, say: Callable[[str], None]) -> Finished:
    """Dask itself reruns the tasks of a worker that dies."""
    import distributed

    waiting, finished = deque(tasks), distributed.as_completed(loop=client.loop)
    running: dict[str, Work] = {}
    lost = InputError("lost the Dask scheduler; run the same command again to resume")
    has_had_workers = bool(waiting and client.nthreads())
    if waiting and not has_had_workers:
        say("waiting for Dask workers to connect")
    while waiting or running:
        try:
            # A queue beyond the present workers lets an adaptive cluster see the demand.
            room = 4 * sum(client.nthreads().values()) + 64 - len(running)
            for _ in range(min(room, len(waiting))):
                future = client.submit(_perform, waiting[0], pure=False)
                running[future.key] = waiting.popleft()
                finished.add(future)
            has_had_workers = _await_result(finished, client, has_had_workers)
        except (OSError, RuntimeError):
            raise lost from None
        for future in finished.next_batch():
            if future.status == "error":
                error = future.exception()
                outcome = running[future.key].failed(f"{type(error).__name__}: {error}")
            else:
                try:
                    outcome = future.result()
                except (OSError, RuntimeError, distributed.CancelledError):
                    raise lost from None
            future.release()
            yield running.pop(future.key), outcome


def _await_result(finished: Any, client: Any, has_had_workers: bool) -> bool:
    """Returns whether there have been workers. Without any, Dask itself would wait for ever."""
    last_seen = asked = time.monotonic()
    while not finished.has_ready():
        time.sleep(_POLL_SECONDS)
        if (now := time.monotonic()) < asked + 1:
            continue
        asked = now
        if client.nthreads():
            last_seen = now
            has_had_workers = True
        elif now - last_seen > (_DEAD_SECONDS if has_had_workers else _QUEUE_SECONDS):
            fate = "all Dask workers have died" if has_had_workers else "no Dask worker has come"
            raise InputError(
                f"{fate}; see their logs for memory or time limits, and run the same command "
                "again to resume"
            )
    return True
