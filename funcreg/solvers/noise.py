"""How many times each coefficient's scores vary over curves more than independent points would make them."""

from functools import cached_property

import numpy as np

from funcreg._linalg import chunks, column_squares
from funcreg._typing import Array
from funcreg.design.functions import OwnTimes
from funcreg.solvers.problem import NOISE_FLOOR, Problem

_MEASURED_CURVES = 1000


class ScoreSample:
    """Some curves of a problem with independent points, and their (p, L) information on each coefficient."""

    def __init__(self, problem: Problem) -> None:
        self.rows, self.n_points = problem.obs.typical_rows(_MEASURED_CURVES), problem.obs.n_points
        self.obs = obs = problem.obs.take(self.rows)
        mass = problem.weighting.take(self.rows).diagonal(obs.y.shape[1])
        self.mass, self.rounding = mass.sum(), 1e-28 * np.sum((mass * obs.y) ** 2)
        static, varying = obs.regressors.static, obs.regressors.varying
        if isinstance(obs.psi, OwnTimes):
            self.information = np.zeros((obs.regressors.n_fixed, obs.psi.size))
            for part in chunks(len(mass), mass.shape[1] * max(self.information.shape)):
                squares = obs.regressors.take(part).at_points(mass.shape[1]) ** 2 * mass[part, :, None]
                self.information += np.tensordot(squares, obs.psi.take(part).values ** 2, ((0, 1), (0, 1)))
        else:
            others = () if varying is None else (np.einsum("nmp,nmp,nm->pm", varying, varying, mass),)
            self.information = obs.psi.contract_squares(np.vstack([static.T**2 @ mass, *others]))
        # One more curve of white noise stands in where a coefficient has hardly any data.
        self.extra = self.information.mean(axis=1, keepdims=True) / len(mass) * 1e-3 + np.finfo(float).tiny

    def squares(self, weighted: Array, columns: Array, modes: int) -> Array:
        """Return the sums of the squared scores, for some increasing columns and the first few modes."""
        obs, psi, static = self.obs, self.obs.psi.first(modes), self.obs.regressors.static
        fixed, others = np.split(columns, [np.searchsorted(columns, static.shape[1])])
        squares = np.zeros((len(columns), modes))
        squares[: len(fixed)] = static[:, fixed].T ** 2 @ psi.contract(weighted) ** 2
        if (varying := obs.regressors.varying) is not None and len(others):
            for part in chunks(len(weighted), weighted.shape[1] * len(others), floats=2**17):
                products = np.moveaxis(varying[part], 2, 0)[others - static.shape[1]]
                scores = psi.take(part).contract(np.multiply(products, weighted[part], order="C"))
                squares[len(fixed) :] += np.einsum("pnl,pnl->pl", scores, scores)
        return squares


class ScoreNoise:
    """The variance of the scores at some weighted residuals, relative to the information."""

    def __init__(self, sample: ScoreSample, weighted: Array, edf: float) -> None:
        self._sample, self._weighted = sample, weighted[sample.rows]
        self._mean = (column_squares(self._weighted).sum() + sample.rounding) / sample.mass
        self._remainder = max(1 - edf / sample.n_points, 0.1)

    def _measure(self, columns: Array, modes: int) -> Array:
        sample, extra = self._sample, self._sample.extra[columns]
        squares = sample.squares(self._weighted, columns, modes) + extra * self._mean
        noise = squares / (sample.information[columns, :modes] + extra) + NOISE_FLOOR * self._mean
        return noise / self._remainder

    @cached_property
    def whole(self) -> Array:
        """The (p, L) noise of all coefficients."""
        count, modes = self._sample.information.shape
        return self._measure(np.arange(count), modes)

    def at(self, positions: Array) -> Array:
        """Return the noise at some positions in the flattened theta."""
        columns, modes = np.divmod(positions, self._sample.information.shape[1])
        used, places = np.unique(columns, return_inverse=True)
        return self._measure(used, modes.max() + 1)[places, modes]
