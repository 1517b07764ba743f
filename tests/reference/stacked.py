"""Random regression problems, as the solvers take them and as one dense system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from reference.literal import covariance
from scipy.linalg import block_diag

from funcreg.basis import make_basis
from funcreg.basis.modes import find_modes
from funcreg.covariance import ErrorModel, Precision, Sampling
from funcreg.covariance.random_effects import Level
from funcreg.covariance.weighting import Weighting
from funcreg.design.functions import functions_at
from funcreg.design.regressors import Regressors
from funcreg.solvers.observations import Observations

NU = (0.6, 12.0, 0.3)
LAYOUTS = ("complete", "gaps", "own times")
ERRORS = ("independent", "point weights", "kernel", "scaled kernel", "matrix")


@dataclass(frozen=True, eq=False)
class Stacked:
    """The observed points of all curves, one under the other.

    `X` is their design, `R` the covariance of their errors and `B` the design of the standardized random
    effects, level by level. `curves` holds each point's curve.
    """

    obs: Observations
    weighting: Weighting
    shares: np.ndarray
    penalty: np.ndarray
    levels: tuple
    roots: tuple
    seen: np.ndarray
    X: np.ndarray
    R: np.ndarray
    B: list

    @property
    def y(self):
        return self.obs.y[self.seen]

    @property
    def curves(self):
        return np.nonzero(self.seen)[0]

    @cached_property
    def V(self):
        return self.R + sum(B @ B.T for B in self.B)

    @cached_property
    def W(self):
        return np.linalg.inv(self.V)

    @cached_property
    def gram(self):
        return self.X.T @ self.W @ self.X

    @cached_property
    def inverse(self):
        return np.linalg.inv(self.gram + np.diag(self.penalty.ravel()))

    @cached_property
    def theta(self):
        return self.inverse @ self.X.T @ self.W @ self.y

    def held_out(self, folds):
        """Refit without each fold of curves, and return the residuals of its points."""
        residuals = np.full(len(self.y), np.nan)
        for rows in folds:
            out = np.isin(self.curves, rows)
            X, y = self.X[~out], self.y[~out]
            weighted = np.linalg.solve(self.V[~out][:, ~out], X).T
            theta = np.linalg.solve(weighted @ X + np.diag(self.penalty.ravel()), weighted @ y)
            residuals[out] = self.y[out] - self.X[out] @ theta
        return residuals

    def deviance(self, precision):
        """Return minus twice the log density of y, up to a constant, with the coefficients integrated out.

        A coefficient without a penalty gets a prior so wide that it only adds to the constant.
        """
        marginal = self.V + self.X / np.where(precision > 0, precision, 1e-6).ravel() @ self.X.T
        return np.linalg.slogdet(marginal)[1] + self.y @ np.linalg.solve(marginal, self.y)


def stacked(
    layout="complete", errors="independent", n=14, m=6, k=5, wide=5, varying=0, random=(), size=1, seed=0
):
    """Draw a problem with an intercept, two narrow columns and some `wide` and `varying` ones.

    `random` names levels, and `size` is the number of curves in a unit.
    """
    rng, basis = np.random.default_rng(seed), make_basis("bspline", k, (0.0, 1.0))
    times, seen = np.linspace(0, 1, m), np.ones((n, m), dtype=bool)
    if layout != "complete":
        seen = rng.random((n, m)) > 0.25
        seen[0], seen[np.arange(n), np.arange(n) % m] = True, True
    if layout == "own times":
        seen = np.sort(seen)[:, ::-1]
        times = np.where(seen, np.sort(rng.random((n, m))), np.nan)
    sampling = Sampling(times, None if layout == "complete" else seen)
    modes = find_modes(basis, tuple(times) if times.ndim == 1 else None)
    static = np.c_[np.ones(n), rng.standard_normal((n, 2 + wide))]
    changing = rng.standard_normal((n, m, varying))
    weights, y = rng.uniform(0.5, 2, n), seen * (rng.standard_normal((n, m)) + static[:, 1:4].sum(1)[:, None])
    regressors = Regressors(static, changing if varying else None)
    obs = Observations(
        y, sampling, modes, functions_at(basis, times, modes), regressors, weights, np.arange(n) // size
    )

    # The wide columns share their penalty's shape along t, and the intercept's level is free.
    along_t = (1 + modes.roughness) ** rng.uniform(0.3, 1, (3 + varying + 1, 1))
    along_t = np.vstack([along_t[:3], np.tile(along_t[-1], (wide, 1)), along_t[3:-1]])
    penalty = rng.uniform(0.2, 3, (len(along_t), 1)) * along_t
    penalty[0, 0] = 0
    shares = (np.arange(len(penalty)) >= 3) & (np.arange(len(penalty)) < 3 + wide)

    scale, inverse = None if layout == "complete" else 1.0 * seen, None
    if errors in ("point weights", "scaled kernel"):
        scale = rng.uniform(0.5, 2, (n, m)) * seen
    if errors == "matrix":
        assert layout == "complete"
        scale, inverse = rng.uniform(0.5, 2, m), np.linalg.inv(covariance(NU, times))
    elif "kernel" in errors:
        scale, inverse = None if errors == "kernel" else scale, Precision(sampling, ErrorModel("gp", NU))

    codes = {"subject": np.arange(n) // size, "visit": np.arange(n) // 2, "item": np.arange(n) % 3}
    levels = tuple(Level(name, codes[name], static[:, : 1 + (name == "subject")]) for name in random)
    roots = tuple(0.4 * rng.standard_normal((level.width, len(modes.roughness), 2)) for level in levels)

    X, R, B = [], [], [[] for _ in levels]
    for i, own in enumerate(seen):
        t = np.broadcast_to(times, (n, m))[i, own]
        psi = basis(t) @ modes.rotation
        X += [np.kron(np.r_[static[i], row], at) for row, at in zip(changing[i, own], psi, strict=True)]
        stretch = np.broadcast_to(1.0 if scale is None else scale, (n, m))[i, own]
        inner = np.eye(len(t)) if inverse is None else covariance(NU, t)
        R.append(inner / np.outer(stretch, stretch) / weights[i])
        for rows, level, root in zip(B, levels, roots, strict=True):
            # The fit takes each mode's random effects as independent of the other modes'.
            loadings = (psi[:, :, None] * np.tensordot(level.columns[i], root, 1)).reshape(len(t), -1)
            rows.append(np.kron(np.eye(level.size)[level.codes[i]], loadings))
    parts = seen, np.array(X), block_diag(*R), [np.vstack(rows) for rows in B]
    return Stacked(obs, Weighting(weights, scale, inverse), shares, penalty, levels, roots, *parts)
