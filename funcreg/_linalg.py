"""Small pieces of linear algebra that several layers share."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh, lapack

from funcreg._typing import Array
from funcreg._work import HEARTBEAT
from funcreg._work import one_thread as one_thread

CHUNK_FLOATS = 2**20


def chunks(count: int, width: int, floats: int = CHUNK_FLOATS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `floats` numbers."""
    step = max(floats // max(width, 1), 1)
    for start in range(0, count, step):
        HEARTBEAT.get()()
        yield slice(start, min(start + step, count))


def column_squares(matrix: Array) -> Array:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", matrix, matrix)


def window_sums(values: Array, width: float) -> Array:
    """Return the sum around each value, weighted by a Gaussian window of so many places."""
    window = np.exp(-0.5 * (np.arange(1 - len(values), len(values)) / width) ** 2)
    return np.convolve(values, window, "valid")


def eigenpairs(matrix: Array, metric: Array | None = None) -> tuple[Array, Array]:
    """Return increasing non-negative eigenvalues, and eigenvectors whose signs survive rounding."""
    return _signed(*eigh(matrix, metric, check_finite=False))


def is_mirrored(matrix: Array) -> bool:
    """Tell whether a matrix stays the same, up to rounding, when its rows and columns are reversed."""
    return bool(np.abs(matrix - matrix[::-1, ::-1]).max() <= 1e-11 * np.abs(matrix).max())


def mirrored_eigenpairs(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Return `eigenpairs` of mirrored matrices in a quarter of the time, as each vector is even or odd."""
    size, values, vectors = len(matrix), [], []
    for sign, half in ((1, (size + 1) // 2), (-1, size // 2)):
        rows = (whole[:half] + sign * whole[::-1][:half] for whole in (matrix, metric))
        own, part = eigh(*(x[:, :half] + sign * x[:, ::-1][:, :half] for x in rows), check_finite=False)
        padded = np.vstack([part, np.zeros((size - half, half))])
        values.append(own)
        vectors.append(padded + sign * padded[::-1])
    order = np.argsort(joined := np.concatenate(values), kind="stable")
    return _signed(joined[order], np.hstack(vectors)[:, order])


def _signed(values: Array, vectors: Array) -> tuple[Array, Array]:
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
