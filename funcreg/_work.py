"""Long work: its division into chunks and threads, and its signs of life."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# More threads than this only wait for each other's Python code, and each holds a chunk.
_MOST_THREADS, _FEWEST_CHUNKS = 4, 8

# What to call now and then during a long step, so that a progress bar can appear and keep time.
HEARTBEAT: ContextVar[Callable[[], object]] = ContextVar("heartbeat", default=lambda: None)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """Limits BLAS while any thread is inside. The setting is global, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0
        self._limit: Any = None
        # How many threads the caller had allowed, or one outside.
        self.spare = 1

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self.spare = min((each.num_threads for each in _controller().lib_controllers), default=1)
                self._limit = _controller().limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()
                self.spare = 1


_ONE_THREAD = _OneThread()


def one_thread() -> AbstractContextManager:
    """Keep BLAS on one thread: on small matrices more threads are several times slower."""
    return _ONE_THREAD


def in_threads(work: Callable[[slice], T], parts: Iterable[slice]) -> Iterator[T]:
    """Yield the work on each chunk in order, done on the threads that `one_thread` has taken from BLAS.

    The results do not depend on the number of threads. Only a few chunks are under way at a time, so little
    is held and an interrupt is prompt.
    """
    parts, count = list(parts), min(_ONE_THREAD.spare, _MOST_THREADS)
    if count == 1 or len(parts) < _FEWEST_CHUNKS:
        for part in parts:
            HEARTBEAT.get()()
            yield work(part)
        return
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for part in parts:
            HEARTBEAT.get()()
            # The copy carries NumPy's error settings. Only this thread may draw the progress bar.
            context = copy_context()
            context.run(HEARTBEAT.set, lambda: None)
            pending.append(pool.submit(context.run, work, part))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
