"""Small pieces of linear algebra that several layers share."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from scipy.linalg import eigh
from threadpoolctl import ThreadpoolController

from funcreg._typing import Array

CHUNK_FLOATS = 2**20


def chunks(count: int, width: int, floats: int = CHUNK_FLOATS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `floats` numbers."""
    step = max(floats // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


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


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager:
    """Keep BLAS on one thread: on small matrices more threads are several times slower."""
    return _controller().limit(limits=1, user_api="blas")
