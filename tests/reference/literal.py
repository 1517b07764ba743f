"""The paper's formulas on stacked dense matrices, without the package's solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from synthetic import quadrature


def splines(points, size):
    """Clamped cubic B-splines on [0, 1]."""
    knots = np.r_[0, 0, 0, np.linspace(0, 1, size - 2), 1, 1, 1]
    return BSpline.design_matrix(points, knots, 3).toarray()


def differences(size):
    second = np.diff(np.eye(size), 2, axis=0)
    return second.T @ second


def integrals(x, size):
    """Return each curve's least-squares coefficients times the Gram matrix."""
    edges = np.linspace(0, 1, size - 2)
    s, weights = np.hstack([quadrature(a, b, 4) for a, b in zip(edges, edges[1:], strict=False)])
    coefficients = np.linalg.lstsq(splines(x.columns.to_numpy(float), size), x.to_numpy().T)[0]
    return coefficients.T @ (splines(s, size).T * weights) @ splines(s, size)


def symmetric_part(size):
    """Return orthonormal columns that span the symmetric matrices."""
    unit = np.eye(size)
    pairs = combinations_with_replacement(range(size), 2)
    columns = np.array([np.kron(unit[a], unit[b]) + np.kron(unit[b], unit[a]) for a, b in pairs]).T
    return columns / np.linalg.norm(columns, axis=0)


def quadratic_columns(x, size, symmetric=True):
    """Return the paper's z and its penalty along s."""
    z, along_s, unit = integrals(x, size), differences(size), np.eye(size)
    keep = symmetric_part(size) if symmetric else np.eye(size**2)
    products = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1) @ keep
    both = keep.T @ (np.kron(along_s, unit) + np.kron(unit, along_s)) @ keep
    return np.c_[np.ones(len(z)), z, products], block_diag(0, along_s, both)


def covariance(nu, t):
    return nu[0] * np.exp(-nu[1] / 2 * (t[:, None] - t) ** 2) + nu[2] * np.eye(len(t))


@dataclass(frozen=True)
class Literal:
    """Penalized generalized least squares, from each curve's design, values, times and weight."""

    designs: list
    values: list
    times: list
    weights: np.ndarray
    penalty: np.ndarray  # n * lam * Omega
    nu: np.ndarray

    @classmethod
    def of(cls, designs, y, times, penalty, nu, weights=None):
        """Take (n, m, q) designs and (n, m) values with NaN for gaps."""
        seen, times = ~np.isnan(y), np.broadcast_to(times, y.shape)
        parts = ([row[kept] for row, kept in zip(rows, seen, strict=True)] for rows in (designs, y, times))
        return cls(*parts, np.ones(len(y)) if weights is None else weights, penalty, np.array(nu, float))

    @classmethod
    def paper(cls, y, x, kx, ky, lam, nu, weights=None, symmetric=True):
        """The quadratic model on frames."""
        (z, along_s), t = quadratic_columns(x, kx, symmetric), y.columns.to_numpy(float)
        omega = np.kron(along_s, np.eye(ky)) + np.kron(np.eye(len(along_s)), differences(ky))
        designs = [np.kron(row, splines(t, ky)) for row in z]
        return cls.of(designs, y.to_numpy(), t, len(y) * lam * omega, nu, weights)

    def precisions(self, nu):
        return [w * np.linalg.inv(covariance(nu, t)) for t, w in zip(self.times, self.weights, strict=True)]

    @cached_property
    def sums(self):
        """Each curve's X'WX and X'Wy."""
        weighted = [X.T @ W for X, W in zip(self.designs, self.precisions(self.nu), strict=True)]
        return [
            np.array([left @ right for left, right in zip(weighted, rights, strict=True)])
            for rights in (self.designs, self.values)
        ]

    @cached_property
    def matrix(self):
        return self.sums[0].sum(axis=0) + self.penalty

    @cached_property
    def theta(self):
        return np.linalg.solve(self.matrix, self.sums[1].sum(axis=0))

    @cached_property
    def residuals(self):
        return [y - X @ self.theta for X, y in zip(self.designs, self.values, strict=True)]

    @property
    def edf(self):
        return np.trace(np.linalg.solve(self.matrix, self.matrix - self.penalty))

    def logliks(self, nu):
        pairs = zip(self.residuals, self.precisions(nu), strict=True)
        return np.array([np.linalg.slogdet(W / (2 * np.pi))[1] - r @ W @ r for r, W in pairs]) / 2

    def scores(self, nu):
        parts = zip(self.designs, self.precisions(nu), self.residuals, strict=True)
        return np.array([X.T @ W @ r for X, W, r in parts])

    def held_out(self, folds):
        """Refit without each fold, and return the residuals of its curves."""
        residuals = {}
        for rows in folds:
            grams, rights = (np.delete(part, rows, axis=0).sum(axis=0) for part in self.sums)
            theta = np.linalg.solve(grams + self.penalty, rights)
            residuals |= {i: self.values[i] - self.designs[i] @ theta for i in rows}
        return [residuals[i] for i in sorted(residuals)]

    def mean_square(self, residuals):
        return self.weights @ [r @ r for r in residuals] / sum(map(len, residuals))

    def derivatives(self, free, logs=False):
        """Return R, and the curves' scores, in theta and the `free` nu or their logs, by differences."""
        h, n = 1e-3, len(self.values)
        steps = h * np.eye(3)[list(free)]

        def moved(step):
            return self.nu * (np.exp(step) if logs else 1 + step)

        def slopes(function, at=0.0):
            return np.array([function(moved(at + e)) - function(moved(at - e)) for e in steps]) / (2 * h)

        def total(nu):
            return self.logliks(nu).sum()

        if not len(steps):
            return self.matrix / n, self.scores(self.nu)
        cross = slopes(lambda nu: self.scores(nu).sum(axis=0))
        own = np.array([slopes(total, e) - slopes(total, -e) for e in steps]) / (2 * h)
        units = np.r_[np.ones(len(self.theta)), np.ones(len(steps)) if logs else self.nu[list(free)]]
        information = np.block([[self.matrix, -cross.T], [-cross, -own]]) / np.outer(units, units)
        return information / n, np.c_[self.scores(self.nu), slopes(self.logliks).T] / units

    def criteria(self, free, folds, logs=False):
        """Return every criterion. Those of the paper are written as it does, but for the corrections."""
        n, points, count = len(self.values), sum(map(len, self.values)), self.edf + len(free)
        deviance, gradient = -2 * self.logliks(self.nu).sum(), self.penalty @ self.theta
        R, scores = self.derivatives(free, logs)
        Q = (scores - np.r_[gradient, np.zeros(len(free))] / n).T @ scores / n
        eigenvalues = np.linalg.eigvalsh(self.penalty / n)
        positive = eigenvalues[eigenvalues > 1e-13 * eigenvalues[-1]]
        null = len(eigenvalues) - len(positive)
        shared = deviance + self.theta @ gradient - np.log(positive).sum() + null * np.log(n / (2 * np.pi))
        return {
            "cv": self.mean_square(self.held_out(folds)),
            "reml": shared + np.linalg.slogdet(self.matrix / n)[1],
            "gcv": self.mean_square(self.residuals) / (1 - count / points) ** 2,
            "maic": deviance + 2 * count,
            "gic": deviance + 2 * np.trace(np.linalg.solve(R, Q)),
            "gbic": shared + np.linalg.slogdet(R)[1] - 2 * logs * np.log(self.nu[list(free)]).sum(),
        }

    def at(self, nu):
        return replace(self, nu=np.array(nu, float))

    @property
    def height(self):
        """The penalized log-likelihood."""
        return self.logliks(self.nu).sum() - self.theta @ self.penalty @ self.theta / 2


def literal_of(res):
    """Rebuild an adaptive fit under a named kernel from its columns, its modes and the documented prior."""
    fit = res._fit
    obs, rows = fit.observations, []
    y, times = fit.design.response.observed(fit.sample.data)
    mass = obs.weights[:, None] * ~np.isnan(y)
    values = np.nan_to_num(y)
    variance = np.average(
        (values - np.average(values, None if np.isnan(y).any() else 0, mass)) ** 2, None, mass
    )
    for block in fit.design.blocks:
        size, rough_s, rough_t, power_s, power_t = res.lam.loc[block.name]
        along_t = (1 + rough_t * obs.modes.roughness) ** power_t
        along_t[0] *= not block.is_intercept
        along_s = (1 + rough_s * block.column_roughness) ** power_s
        rows.append(min(size, 1e12) * np.outer(along_s, along_t) / variance)
    psi = obs.modes.of(fit.design.response.basis(times))
    designs = np.einsum("nmp,ml->nmpl", obs.regressors.at_points(len(times)), psi).reshape(*y.shape, -1)
    return Literal.of(designs, y, times, np.diag(np.vstack(rows).ravel()), res.nu, obs.weights)
