"""What the solvers have in common: penalized generalized least squares at fixed error parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array, Rows
from funcreg.basis.modes import directions, relative_roughness, tension
from funcreg.covariance import Precision
from funcreg.design.regressors import contract
from funcreg.estimation.observations import Observations

# A penalty gives each curve's held-out squared error, and a map from their weights to the sum's derivative.
Validation: TypeAlias = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
# A penalty gives minus twice the log marginal likelihood, up to a constant, and its derivative.
Evidence: TypeAlias = Callable[[Array], tuple[float, Array]]
# Random draws need no more accuracy from an iterative solver than this.
DRAW_TOLERANCE = 1e-2


class System(ABC):
    """The normal equations ``A theta = b`` at one penalty, in the problem's response directions.

    Attributes
    ----------
    theta, penalty : ndarray of shape (p, L)
    """

    theta: Array
    penalty: Array

    @abstractmethod
    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right`` for (..., p, L); an iterative solver stops at the relative `tolerance`."""

    def solve_roughly(self, right: Array) -> Array:
        """Return a fixed linear approximation of `solve` that never iterates. A direct solver's is exact."""
        return self.solve(right)

    @property
    @abstractmethod
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""

    @property
    @abstractmethod
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""

    converged: bool = True

    def group_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, groups, L) errors of the groups' curves, given the other coefficients."""
        return np.zeros((count, 0, self.theta.shape[1]))


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """Observations with their error covariance. All derivatives are in the logs of the penalty's entries.

    Attributes
    ----------
    obs : Observations
    precision : Precision
    paper : bool
        Whether the response directions are those of the paper's penalty.
    """

    obs: Observations
    precision: Precision
    paper: bool = False

    @cached_property
    def _basis_information(self) -> Array:
        information = self.precision.information(self.obs.psi)
        return information if len(information) == 1 else information * self.obs.weights[:, None, None]

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        if self.paper:
            return directions(self.obs.basis, paper=True)
        each = self._basis_information
        mean = each[0] if len(each) == 1 else each.sum(axis=0) / self.obs.weights.sum()
        if len(mean) == 1:
            return mean**-0.5, np.zeros(1)
        # The sum is positive definite even where the grid cannot see a basis function.
        penalty = tension(self.obs.basis)
        eigenvalues, vectors = eigenpairs(penalty, mean + penalty * np.trace(mean) / np.trace(penalty))
        seen = np.einsum("kl,kl->l", vectors, mean @ vectors)
        kept = seen > 1e-9
        return vectors[:, kept] / np.sqrt(seen[kept]), relative_roughness(eigenvalues[kept] / seen[kept])

    @property
    def rotation(self) -> Array:
        """The response directions in the basis. Unless `paper`, a curve's mean information in them is I."""
        return self._directions[0]

    @property
    def roughness(self) -> Array:
        """The roughness of each response direction."""
        return self._directions[1]

    @cached_property
    def psi(self) -> Array:
        """The response directions at the times of the curves."""
        return self.obs.psi @ self.rotation

    @cached_property
    def information(self) -> Array:
        """Each curve's weighted (n, L, L) information about its own coefficients."""
        rotated = self.rotation.T @ self._basis_information @ self.rotation
        return rotated * self.obs.weights[:, None, None] if len(rotated) == 1 else rotated

    def psi_of(self, rows: Rows) -> Array:
        """Return the response directions at the times of some curves."""
        return self.psi if self.psi.ndim == 2 else self.psi[rows]

    def weigh(self, rows: Array) -> Array:
        """Return ``w_i Sigma_i^-1 r_i`` for (n, m) rows."""
        return self.precision.apply(rows) * self.obs.weights[:, None]

    def direction_scores(self, rows: Array) -> Array:
        """Return ``w_i Psi_i' Sigma_i^-1 r_i`` for (n, m) rows."""
        return contract(self.weigh(rows), self.psi)

    def residuals(self, theta: Array) -> Array:
        """Return the (n, m) residuals, with zero at unobserved places."""
        return self.obs.mask(self.obs.y - self.obs.regressors.predict(theta, self.psi))

    def marginalize(self, system: System, rows: Array) -> Array:
        """Remove from population-level residuals what the groups' own curves would explain."""
        return rows

    @abstractmethod
    def system(self, penalty: Array) -> System:
        """Solve at a penalty, whose last row is that of all groups if there are any."""

    @abstractmethod
    def validation(self, penalty: Array, columns: Array) -> Validation:
        """Return the held-out errors as a function of the penalty of some columns, near `penalty`."""

    @abstractmethod
    def evidence(self, penalty: Array, columns: Array, spread: Array | float = 1.0) -> Evidence:
        """Return the evidence likewise, if the errors in each direction are `spread` times those assumed."""

    @abstractmethod
    def held_out(self, system: System) -> Array:
        """Return the (n, m) residuals of fits that left out each curve's unit."""

    @abstractmethod
    def corrected(self, system: System) -> Array:
        """Return residuals enlarged for leverage, so that they vary as the errors do."""

    @abstractmethod
    def leverage(self, system: System) -> Array:
        """Return each curve's share of the effective degrees of freedom."""

    @abstractmethod
    def score_norms(self, system: System, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""

    @abstractmethod
    def posterior_noise(self, system: System, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) coefficients with mean zero and covariance ``A^-1``."""

    def shares_t(self, columns: int) -> bool:
        """Tell whether so many columns must share their roughness in t for the search to be fast."""
        return False
