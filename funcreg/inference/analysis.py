"""A fit with everything that is derived from it, each part computed when first asked for."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from funcreg._linalg import chunks, one_thread
from funcreg._typing import Array
from funcreg.fitting.criteria import CRITERIA
from funcreg.fitting.fit import Fit, fit_model
from funcreg.fitting.levels import level_names
from funcreg.fitting.recipe import one_of
from funcreg.inference import diagnostics
from funcreg.inference.bootstrap import REPLICATES, bootstrap_covariance
from funcreg.inference.calibration import Calibration, calibrate
from funcreg.inference.covariance import Covariance, cluster_covariance, model_covariance
from funcreg.inference.mixed import MixedCovariance, residual_variance
from funcreg.inference.reach import Reach
from funcreg.inference.robust import robust_covariance
from funcreg.inference.term_tests import term_tests

T = TypeVar("T")


COV_TYPES: dict[str, Callable[[Fit, int], Covariance]] = {
    "robust": lambda fit, seed: robust_covariance(fit.solution, fit.design, seed),
    "model": lambda fit, seed: model_covariance(fit.solution, fit.design.blocks, seed),
    "cluster": lambda fit, seed: cluster_covariance(fit.solution, fit.design.blocks, seed),
    "bootstrap": lambda fit, seed: bootstrap_covariance(fit, REPLICATES, seed, 1, None),
}


@dataclass(frozen=True, eq=False)
class Measures:
    """The size of the sample and of the fit.

    Attributes
    ----------
    count, n_points : int
        Of curves and of observed points.
    loglik : float
    edf : ndarray
        Of each block of the design.
    n_units : int
        Of independent units, or 0 if an old file does not say.
    """

    count: int
    n_points: int
    loglik: float
    edf: Array
    n_units: int = 0


@dataclass(frozen=True, eq=False)
class Analysis:
    """The source of every number in the results.

    Attributes
    ----------
    fit : Fit
    cov_type : str
    seed : int
    known : dict
        The parts computed so far. They stand in for the training data in a model saved without them.
    """

    fit: Fit
    cov_type: str
    seed: int
    known: dict[str, Any] = field(default_factory=dict)

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self.known:
            with one_thread():
                self.known[name] = compute()
        return self.known[name]

    @property
    def measures(self) -> Measures:
        """The sample size, the likelihood and the effective degrees of freedom."""

        def compute() -> Measures:
            solution, obs = self.fit.solution, self.fit.observations
            design = self.fit.design
            levels = dict(zip(level_names(design.blocks), solution.level_edf, strict=True))
            widths = {name: sum(b.width for b in design.random if b.factors[0] == name) for name in levels}
            # The terms of one level share its degrees of freedom by their numbers of curves.
            edf = np.array(
                [solution.system.edf[block.columns].sum() for block in design.fixed]
                + [levels[b.factors[0]] * b.width / widths[b.factors[0]] for b in design.random]
            )
            edf, units = np.where(edf < 1e-9, 0.0, edf), int(self.fit.units.max()) + 1
            return Measures(obs.count, obs.n_points, solution.loglik, edf, units)

        return self._once("measures", compute)

    @property
    def criteria(self) -> dict[str, float]:
        """Every criterion, by name."""
        return self._once(
            "criteria",
            lambda: {
                name: float(f(self.fit.solution, self.fit.estimate.n_nu)) for name, f in CRITERIA.items()
            },
        )

    @property
    def explained(self) -> diagnostics.Explained:
        """R-squared in its forms."""
        return self._once("explained", lambda: diagnostics.explained(self.fit))

    @property
    def tests(self) -> dict[str, Array]:
        """Each term's statistic and p-value."""

        def compute() -> dict[str, Array]:
            fit = self.fit
            if fit.design.paper:
                # The hypotheses are the same, and the tests' level is measured for the default estimator.
                sizes = (fit.design.response.basis.size if fit.design.response.time else None,)
                options: dict[str, Any] = {"criterion": "cv", "errors": "learned", "lam": None, "nu": None}
                fit = fit_model(replace(fit.recipe, penalty="adaptive", k=sizes, **options), fit.sample)
            names = [block.name for block in fit.design.blocks]
            return dict(zip(names, term_tests(fit.solution, fit.design.blocks), strict=True))

        return self._once("tests", compute)

    def covariance(self, cov_type: str | None = None) -> Covariance:
        """Return the covariance of the coefficients, by default of the fit's own type."""
        name = one_of("cov_type", self.cov_type if cov_type is None else cov_type, COV_TYPES)
        found = self._once(f"covariance {name}", lambda: COV_TYPES[name](self.fit, self.seed))
        if not self.fit.design.random:
            return found
        return self._once(f"with groups {name}", lambda: MixedCovariance.of(found, self.fit))

    @property
    def residual_variance(self) -> Array:
        """Some times, and the variance there of what the random curves leave."""
        return self._once("residual variance", lambda: residual_variance(self.fit))

    def calibrations(self, cov_type: str | None = None) -> tuple[Calibration, ...]:
        """Return what the bands for a new curve rest on."""
        covariance, name = self.covariance(cov_type), f"calibration {cov_type or self.cov_type}"
        tuned = int(np.count_nonzero(self.measures.edf))
        return self._once(
            name, lambda: calibrate(self.fit.solution, self.fit.design.response.basis, covariance, tuned)
        )

    @property
    def reach(self) -> Reach:
        """How far the training predictors reach."""
        return self._once("reach", lambda: Reach.of(self.fit.design, self.fit.sample.data))

    @property
    def fingerprint(self) -> str:
        """A digest of the response and the weights that does not depend on the order of the curves."""
        return self._once(
            "fingerprint", lambda: hashlib.sha256(np.sort(curve_keys(self.fit)).tobytes()).hexdigest()
        )

    def bootstrapped(self, replicates: int, n_jobs: int, progress: bool | None) -> "Analysis":
        """Return the same fit with a bootstrap covariance."""
        known = {name: value for name, value in self.known.items() if "bootstrap" not in name}
        known["covariance bootstrap"] = bootstrap_covariance(
            self.fit, replicates, self.seed, n_jobs, progress
        )
        return replace(self, cov_type="bootstrap", known=known)

    def portable(self, data: bool) -> "Analysis":
        """Return the least that must be kept: the training data, or all that would be derived from them."""
        if self.fit.training is None:
            return self
        if data:
            return replace(self, known={k: v for k, v in self.known.items() if k == "covariance bootstrap"})
        for name in ("measures", "criteria", "explained", "tests", "reach", "fingerprint"):
            getattr(self, name)
        self.calibrations()
        known = dict(self.known)
        if self.fit.design.random:
            known["residual variance"] = self.residual_variance
            for name in COV_TYPES:
                if isinstance(mixed := known.pop(f"with groups {name}", None), MixedCovariance):
                    known[f"covariance {name}"] = mixed.detached()
        estimate = replace(self.fit.estimate, kernel=self.fit.errors)
        return replace(self, fit=replace(self.fit, estimate=estimate, training=None), known=known)


def curve_keys(fit: Fit) -> Array:
    """Return a number for each training curve that depends only on its times, values and weight."""
    values, times = fit.design.response.observed(fit.sample.data)
    keys = np.empty(len(values), dtype=np.uint64)
    for rows in chunks(*values.shape):
        own = np.broadcast_to(times if times.ndim == 1 else times[rows], values[rows].shape)
        bits = _mixed(_mixed(_bits(values[rows])) + _bits(own))
        keys[rows] = np.sum(bits * ~np.isnan(values[rows]), axis=1)
    weights = np.ones(len(keys)) if fit.weights is None else fit.weights.round(9)
    return _mixed(keys + _bits(weights))


def _bits(values: Array) -> Array:
    return (np.asarray(values, dtype=float) + 0.0).view(np.uint64)


def _mixed(bits: Array) -> Array:
    return pd.util.hash_array(bits.ravel()).reshape(bits.shape)
