"""Small pieces of linear algebra that several layers share."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
from scipy.linalg import eigh, lapack
from threadpoolctl import ThreadpoolController

from funcreg._typing import Array

CHUNK_FLOATS = 2**20


def chunks(count: int, width: int, floats: int = CHUNK_FLOATS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `floats` numbers."""
    step = max(floats // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def column_squares(matrix: Array) -> Array:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", matrix, matrix)


def eigenpairs(matrix: Array, metric: Array | None = None) -> tuple[Array, Array]:
    """Return increasing non-negative eigenvalues, and eigenvectors whose signs survive rounding."""
    values, vectors = eigh(matrix, metric, check_finite=False)
    generic = np.exp(-np.linspace(0, 5, len(values)))
    return np.maximum(values, 0), vectors * np.where(generic @ vectors < 0, -1, 1)


def gram_root(gram: Array) -> Array:
    """Return rows R with R'R = gram, accurate for columns of very different sizes."""
    scale = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    values, vectors = eigenpairs(gram / scale / scale[:, None])
    return (vectors * np.sqrt(values)).T * scale


def invert_cholesky(matrices: Array) -> Array:
    """Return the inverse of each matrix's lower Cholesky factor. May overwrite its input.

    In place and one at a time, this is several times faster than NumPy's batched inverse.
    """
    roots = np.ascontiguousarray(matrices)
    for matrix in roots:
        # The transpose is in Fortran order, so LAPACK works in place.
        if lapack.dpotrf(matrix.T, 0, 1, 1)[1]:
            raise np.linalg.LinAlgError("A matrix is not positive definite.")
        _invert_triangle(matrix)
    return roots


def _invert_triangle(lower: Array) -> None:
    """Invert a lower triangular matrix in place. For a large one, halving is faster than LAPACK alone."""
    half = len(lower) // 2
    if half < 40:
        lower[...] = lapack.dtrtri(lower.T, 0, 0, 1)[0].T
        return
    first, last = lower[:half, :half], lower[half:, half:]
    _invert_triangle(first)
    _invert_triangle(last)
    lower[half:, :half] = -(last @ lower[half:, :half] @ first)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """Limits BLAS while any thread is inside. The setting is global, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_thread() -> AbstractContextManager:
    """Keep BLAS on one thread: on small matrices more threads are several times slower."""
    return _ONE_THREAD
