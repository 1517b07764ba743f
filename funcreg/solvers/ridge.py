"""One ridge regression for each response mode, all on the same columns."""

from collections.abc import Iterator
from functools import cached_property
from math import prod

import numpy as np
from scipy.linalg import qr

from funcreg._linalg import chunks, column_squares
from funcreg._typing import Array, Rows
from funcreg._work import HEARTBEAT

# A penalty of this size stands for infinity: the coefficient is zero.
INACTIVE = 1e80
# Signal beyond this multiple of the noise's variance is lost in the rounding of the eigenvalues.
_LARGEST_RATIO = 1e12


def is_active(penalty: Array) -> Array:
    """Tell which columns have a coefficient that is not switched off."""
    return penalty.min(axis=1) < INACTIVE**0.5


class _Spectrum:
    """The eigenvectors of the covariance that the wide columns give the data, at some prior variances."""

    def __init__(self, root: Array, is_wide: Array, variances: Array) -> None:
        HEARTBEAT.get()()
        self.is_wide, self.variances, self.key = is_wide, variances, is_wide.tobytes()
        scaled = root[:, is_wide] * np.sqrt(variances)
        self.vectors = np.linalg.eigh(scaled @ scaled.T)[1] if len(variances) else np.eye(len(root))
        # The root in the eigenvectors, and its wide and narrow columns.
        self.root = self.vectors.T @ root
        self.wide, self.narrow = self.root[:, is_wide], self.root[:, ~is_wide]
        self.values = self.wide**2 @ variances
        self.largest_gain = _LARGEST_RATIO / (self.values.max(initial=0.0) or 1.0)
        products = self.narrow[:, :, None] * self.narrow[:, None]
        self.products = products.reshape(len(root), self.narrow.shape[1] ** 2)
        self._turned: dict[int, tuple[Array, Array]] = {}
        self._spreads: dict[bytes, Array] = {}

    def spread(self, factors: Array) -> Array:
        """Return the covariance that the wide columns give the data, with their variances times factors."""
        if (key := factors.tobytes()) not in self._spreads:
            chosen = np.flatnonzero(factors)
            span = slice(chosen[0], chosen[-1] + 1)
            self._spreads = dict(list(self._spreads.items())[-7:])
            self._spreads[key] = (self.wide[:, span] * (factors * self.variances)[span]) @ self.wide[
                :, span
            ].T
        return self._spreads[key]

    def turn(self, vectors: Array) -> Array:
        """Return columns in the eigenvectors. A search asks for the same two again and again."""
        if id(vectors) not in self._turned:
            self._turned = dict(list(self._turned.items())[-1:])
            self._turned[id(vectors)] = vectors, self.vectors.T @ vectors
        return self._turned[id(vectors)][1]


class Columns:
    """Weighted columns Z = Q R, and the last decomposition made of them.

    Parameters
    ----------
    columns : ndarray of shape (n, p)
    shares : ndarray of shape (p,)
        Which columns may have penalties that are a row factor times a mode factor. One eigendecomposition
        then serves all modes; each of the other, narrow, columns costs a little in every mode.
    """

    def __init__(self, columns: Array, shares: Array) -> None:
        self.columns, self.shares = columns, shares
        self.basis: Array | None = None
        self.root = columns
        if len(columns) > columns.shape[1]:
            self.basis, self.root = qr(columns, mode="economic", check_finite=False)
        self._last: _Spectrum | None = None

    def project(self, targets: Array) -> tuple[Array, Array]:
        """Return Q'Y, and each mode's sum of squares outside the span of the columns."""
        if self.basis is None:
            return targets, np.zeros(targets.shape[1])
        inside = self.basis.T @ targets
        outside = targets - self.basis @ inside
        return inside, column_squares(outside)

    def coordinates(self, rows: Array) -> Array | None:
        """Return all or some of the rows that the columns pool, as rows of Q; None is the identity."""
        return self.basis if np.array_equal(rows, self.columns) else rows @ self._inverse

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.root, rtol=1e-9)

    def factorize(self, penalty: Array) -> "Ridges":
        """Return the systems ``Z'Z + diag(penalty[:, l])``."""
        return self.factorize_rows(penalty, np.arange(len(penalty)), 1.0, slice(None))

    def factorize_rows(self, precision: Array, rows: Array, noise: Array | float, probes: Rows) -> "Ridges":
        """Do so for the penalty ``precision[rows] * noise``, whose form shows in the modes `probes` alone."""
        wide, variances, gains = self.shares.copy(), np.empty(0), np.zeros(precision.shape[1])
        if len(sharing := rows[wide]):
            first = precision[sharing[0]]
            ratios = first[probes] / precision[:, probes][sharing]
            wide[self.shares] = is_product = (abs(ratios / ratios[:, :1] - 1) <= 1e-9).all(axis=1)
            largest = (variances := ratios[is_product, 0]).max()
            variances, gains = variances / largest, largest / (first * noise)
        last = self._last
        if not (last and last.key == wide.tobytes() and (abs(last.variances / variances - 1) < 1e-11).all()):
            self._last = last = _Spectrum(self.root, wide, variances)
        return Ridges(last, gains, precision[rows[~wide]] * noise)


class TallColumns(Columns):
    """Very many rows, of which neither a weighted copy nor Q is held.

    Parameters
    ----------
    static : ndarray of shape (n, all columns)
    active : ndarray of bool
        The columns to take.
    roots : ndarray of shape (n,)
        Of the rows' weights.
    shares : ndarray of shape (p,)
    """

    def __init__(self, static: Array, active: Array, roots: Array, shares: Array) -> None:
        self._static, self._active, self._roots = static, active, roots
        root = np.empty((0, len(shares)))
        for _, part in self._parts():
            root = np.asarray(np.linalg.qr(np.vstack([root, part]), mode="r"))
        super().__init__(root, shares)

    def _parts(self) -> Iterator[tuple[slice, Array]]:
        width = int(self._active.sum())
        for rows in chunks(len(self._static), width, max(2**18, 4 * width**2)):
            yield rows, self._static[rows][:, self._active] * self._roots[rows, None]

    def project(self, targets: Array) -> tuple[Array, Array]:
        """Return Q'Y, and each mode's sum of squares outside the span of the columns."""
        inside, outside = np.zeros((len(self.root), targets.shape[1])), np.zeros(targets.shape[1])
        # The second pass projects what rounding left of the first, as Q is only implied.
        for _ in range(2):
            theta, products, outside = self._inverse @ inside, np.zeros_like(inside), 0 * outside
            for rows, part in self._parts():
                left = targets[rows] - part @ theta
                products += part.T @ left
                outside += column_squares(left)
            inside += (step := self._inverse.T @ products)
        return inside, np.maximum(outside - column_squares(step), 0)

    def coordinates(self, rows: Array) -> Array:
        """Return some weighted rows as rows of Q."""
        return rows @ self._inverse


class Ridges:
    """The factorized systems, held as ``M = (I + R diag(1 / penalty) R')^-1`` for each mode.

    The wide columns make M diagonal in their eigenvectors, and the narrow ones change it by a low rank.
    """

    def __init__(self, spectrum: _Spectrum, gains: Array, narrow_penalty: Array) -> None:
        self._spectrum, self._asked_gains, self._penalty = spectrum, gains, narrow_penalty
        self._gains = gains = np.minimum(gains, spectrum.largest_gain)
        self._wide, self._narrow = spectrum.wide, spectrum.narrow
        self._keep = 1 / (1 + spectrum.values[:, None] * gains)
        count, systems = len(narrow_penalty), self._keep.T @ spectrum.products
        # The addition is of the size of the rounding error, and settles columns that repeat each other.
        systems[:, :: count + 1] += narrow_penalty.T + 1e-13 * systems[:, :: count + 1]
        systems = systems.reshape(len(gains), count, count)
        lower = np.linalg.cholesky(systems) if count != 1 else np.sqrt(systems)
        self._pivots = lower.diagonal(0, 1, 2).T ** 2
        self._inverse_root = np.linalg.inv(lower) if count != 1 else 1 / lower

    @cached_property
    def _prior(self) -> Array:
        return self._spectrum.variances[:, None] * self._gains

    def _solve_narrow(self, right: Array) -> Array:
        if len(self._pivots) == 1:
            return right / self._pivots
        stack = right.reshape(prod(right.shape[:-2]), *right.shape[-2:]).transpose(2, 0, 1)
        return (stack @ self._inverse_root.mT @ self._inverse_root).transpose(1, 2, 0).reshape(right.shape)

    def _join(self, wide: Array, narrow: Array) -> Array:
        result = np.empty((*wide.shape[:-2], len(is_wide := self._spectrum.is_wide), wide.shape[-1]))
        result[..., is_wide, :], result[..., ~is_wide, :] = wide, narrow
        return result

    def leave(self, projected: Array) -> tuple[Array, Array]:
        """Return the narrow columns' coefficients for Q'Y, and what the fit leaves, in the eigenvectors.

        A search needs no more than this at most of its steps, and it costs nothing for each wide column.
        """
        rotated = self._spectrum.turn(projected)
        narrow = self._solve_narrow(self._narrow.T @ (self._keep * rotated))
        return narrow, self._keep * (rotated - self._narrow @ narrow)

    def coefficients(self, narrow: Array, left: Array) -> Array:
        """Return all (p, L) coefficients from what `leave` returned."""
        return self._join((self._wide * self._spectrum.variances).T @ (left * self._gains), narrow)

    def misfit(self, narrow: Array, left: Array) -> Array:
        """Return each mode's squared residuals plus its penalty."""
        return (left**2 / self._keep).sum(axis=0) + (self._penalty * narrow**2).sum(axis=0)

    def fit(self, projected: Array) -> tuple[Array, Array]:
        """Return the (p, L) coefficients for Q'Y, and the part of Q'Y that they leave."""
        narrow, left = self.leave(projected)
        return self.coefficients(narrow, left), self._spectrum.vectors @ left

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides of shape (..., p, L)."""
        wide = self._spectrum.is_wide
        spread = self._prior * right[..., wide, :]
        seen = self._keep * (self._wide @ spread)
        narrow = self._solve_narrow(right[..., ~wide, :] - self._narrow.T @ seen)
        seen += self._keep * (self._narrow @ narrow)
        return self._join(spread - self._prior * (self._wide.T @ seen), narrow)

    @cached_property
    def _low_rank(self) -> Array:
        """The (c, r, L) factor of what the narrow columns take from M."""
        return (self._narrow @ self._inverse_root.transpose(1, 2, 0)) * self._keep

    def _diagonal(self, rows: Array) -> Array:
        """Return ``u' M u`` for rows u in the eigenvectors, as (rows, L)."""
        diagonal = rows**2 @ self._keep
        for part in self._low_rank:
            diagonal -= (rows @ part) ** 2
        return diagonal

    def rows(self, transposed: Array | None) -> Array:
        """Return rows of Q, given as columns, in the eigenvectors; None stands for the identity."""
        return self._spectrum.vectors if transposed is None else self._spectrum.turn(transposed).T

    def remainders(self, coordinates: Array | None) -> Array:
        """Return one minus the (n, L) leverages of rows of Q; None stands for the identity."""
        vectors = self._spectrum.vectors
        if coordinates is None:
            return self.remainders_of(vectors)
        parts = chunks(len(coordinates), len(vectors), floats=2**17)
        return np.vstack([self.remainders_of(coordinates[rows] @ vectors) for rows in parts])

    def remainders_of(self, rows: Array) -> Array:
        """Do so for rows in the eigenvectors."""
        outside = 1 - np.vecdot(rows, rows)[:, None]
        return np.maximum(outside * (outside > 1e-13) + self._diagonal(rows), 1e-14)

    def _moved(self, left: Array, factors: Array) -> Array:
        """Return what the wide columns fit, with their coefficients times some factors, before the gains."""
        if np.count_nonzero(factors) >= len(left):
            return self._spectrum.spread(factors) @ left
        wide = self._wide[:, (chosen := np.flatnonzero(factors))]
        return (wide * (factors * self._spectrum.variances)[chosen]) @ (wide.T @ left)

    def sums(self, narrow: Array, left: Array, columns: Array) -> tuple[Array, Array]:
        """Return ``columns @ (penalty * theta**2)`` and ``columns @ edf``, for (k, p) factors.

        With far more columns than curves, this is quicker than finding each coefficient's share.
        """
        is_wide = self._spectrum.is_wide
        squares = columns[:, ~is_wide] @ (self._penalty * narrow**2)
        edf, factors = columns[:, ~is_wide] @ self._narrow_edf, columns[:, is_wide]
        for row in {row.tobytes(): row for row in factors if row.any()}.values():
            same, spread = (factors == row).all(axis=1), self._spectrum.spread(row)
            squares[same] += np.vecdot(left.T, (spread @ left).T) * self._gains**2 / self._asked_gains
            taken = np.einsum("crl,crl->l", self._low_rank, spread @ self._low_rank)
            edf[same] += (spread.diagonal() @ self._keep - taken) * self._gains
        return squares, edf

    def curvature(self, narrow: Array, left: Array, columns: Array, modes: Array) -> Array:
        """Return ``(R a)' M (R b)``, summed over modes, for a fit times (k, p) and (k, L) factors."""
        is_wide, moved = self._spectrum.is_wide, np.empty((len(columns), *left.shape))
        found: dict[bytes, Array] = {}
        for own, factors in zip(moved, columns, strict=True):
            if (key := factors.tobytes()) not in found:
                found[key] = (self._narrow * factors[~is_wide]) @ narrow
                if (wide := factors[is_wide]).any():
                    found[key] += self._moved(left, wide) * self._gains
            own[...] = found[key]
        moved *= modes[:, None]
        taken = np.einsum("krl,crl->kcl", moved, self._low_rank).reshape(len(moved), -1)
        flat = moved.reshape(len(moved), -1)
        return (flat * self._keep.ravel()) @ flat.T - taken @ taken.T

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        return self._join(np.maximum(self._prior * self._diagonal(self._wide.T), 0), self._narrow_edf)

    @property
    def _narrow_edf(self) -> Array:
        return np.maximum(1 - self._penalty * (self._inverse_root**2).sum(axis=1).T, 0)

    @cached_property
    def mode_edf(self) -> Array:
        """Their sum in each mode."""
        return (1 - self._keep).sum(axis=0) + (self._low_rank**2).sum(axis=(0, 1))

    @cached_property
    def log_ratios(self) -> Array:
        """Each mode's log determinant, minus that of the positive part of its penalty."""
        narrow = np.log(self._pivots / (self._penalty + (self._penalty == 0)))
        return narrow.sum(axis=0) - np.log(self._keep).sum(axis=0)
