"""A progress bar that short work never shows."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

from funcreg.exceptions import ModelError

T = TypeVar("T")
_PATIENCE_SECONDS = 2.0


@contextmanager
def ticker(label: str, progress: bool | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. With ``progress=None``, only a terminal shows long work."""
    if progress not in (None, True, False):
        raise ModelError(f"progress must be True, False or None, not {progress!r}.")
    start, steps = time.monotonic(), 0
    bar: Any = None

    def tick() -> None:
        nonlocal bar, steps
        steps += 1
        if bar is not None:
            bar.update()
        elif progress or (progress is None and time.monotonic() - start > _PATIENCE_SECONDS):
            from tqdm import tqdm

            quiet = False if progress else None
            bar = tqdm(desc=label, total=total, initial=steps, unit=" steps", leave=False, disable=quiet)

    try:
        yield tick
    finally:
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
