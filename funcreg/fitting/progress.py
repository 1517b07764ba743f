"""A progress bar that short work never shows."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

from funcreg._work import HEARTBEAT
from funcreg.exceptions import ModelError

T = TypeVar("T")
_PATIENCE_SECONDS = 2.0


@contextmanager
def ticker(label: str, progress: bool | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. By default a terminal or a notebook shows long work."""
    if progress not in (None, True, False):
        raise ModelError(f"progress must be True, False or None, not {progress!r}.")
    start, steps = time.monotonic(), 0
    bar: Any = None

    def show() -> None:
        nonlocal bar
        if bar is not None:
            bar.update(steps - bar.n)
        elif progress or (progress is None and time.monotonic() - start > _PATIENCE_SECONDS):
            from tqdm import tqdm

            # A notebook's stream is no terminal, but can redraw a line.
            quiet = False if progress or "ipykernel" in sys.modules else None
            bar = tqdm(
                desc=label, total=total, initial=steps, unit=" steps", leave=False, miniters=0, disable=quiet
            )

    def tick() -> None:
        nonlocal steps
        steps += 1
        show()

    token = None if progress is False else HEARTBEAT.set(show)
    try:
        yield tick
    finally:
        if token is not None:
            HEARTBEAT.reset(token)
        if bar is not None:
            bar.close()


def in_parallel(
    work: Callable[[Any], T], items: Sequence[Any], n_jobs: int, label: str, progress: bool | None
) -> list[T]:
    """Apply `work` to each item, in order, on `n_jobs` processes."""
    from joblib import Parallel, delayed

    if not isinstance(n_jobs, Integral) or not n_jobs:
        raise ModelError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    try:
        parallel = Parallel(int(n_jobs), return_as="generator")
    except ValueError:
        # Some of joblib's backends return all results at once.
        parallel = Parallel(int(n_jobs))
    outputs: Iterable[T] = parallel(map(delayed(work), items))
    done = []
    with ticker(label, progress, len(items)) as tick:
        for output in outputs:
            done.append(output)
            tick()
    return done
