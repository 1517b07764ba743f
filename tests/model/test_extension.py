"""A new kind of term, family or error model takes one class or record, and one entry in a registry."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import funcreg as fr
from funcreg.covariance.models import Errors
from funcreg.covariance.registry import MODELS
from funcreg.covariance.weighting import Weighting
from funcreg.families.registry import FAMILIES
from funcreg.terms import KINDS, Factor
from funcreg.terms.variables import evaluate_curves

RNG, T = np.random.default_rng(0), np.linspace(0, 1, 10)
X, DOSE = RNG.standard_normal((60, 10)), RNG.standard_normal(60)


@dataclass(frozen=True, eq=False)
class PeakFactor(Factor):
    mean: float

    kind: ClassVar[str] = "peak"
    notation: ClassVar[str] = "max {x}"
    reading: ClassVar[str] = "the highest value of {x} acts on the response"
    saved: ClassVar[dict[str, str]] = {"mean": "mean"}

    @classmethod
    def fit(cls, special, data, setting):
        peaks = evaluate_curves(special.expression, data).values.max(axis=1)
        return cls(special.expression, None, np.zeros(1), peaks.mean())

    def features(self, data, times):
        return evaluate_curves(self.expression, data).values.max(axis=1, keepdims=True) - self.mean

    def centre(self, times):
        return np.array([self.mean])


@dataclass(frozen=True, eq=False)
class OwnVariances(Errors):
    deviations: np.ndarray | None = None

    name: ClassVar[str] = "variances"

    def updated(self, residuals):
        return replace(self, deviations=residuals.values.std(axis=0))

    def weighting(self, sampling, weights, scale):
        return Weighting(weights, 1 / self.deviations)


def test_a_new_term(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "peak", PeakFactor)
    y = np.outer(X.max(axis=1), 1 + T) + 0.05 * RNG.standard_normal(X.shape)
    res = fr.fosr("y ~ peak(x)", {"y": pd.DataFrame(y, columns=T), "x": pd.DataFrame(X, columns=T)}).fit()
    band = res.conf_int("peak(x)")
    assert_allclose(band.estimate, 1 + T, atol=0.05)
    assert len(band.regions()) == 1 and "peak(x)" in str(res.summary())
    res.report(tmp_path / "report.html")
    assert "the highest value of" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_new_error_model(monkeypatch):
    monkeypatch.setitem(MODELS, "variances", OwnVariances)
    y = np.outer(DOSE, np.ones(10)) + np.where(T < 0.5, 3, 0.01) * X
    res = fr.fosr("y ~ dose", {"y": pd.DataFrame(y, columns=T), "dose": DOSE}, errors="variances").fit()
    assert res._fit.estimate.weighting == "variances"
    assert_allclose(res.conf_int("dose").estimate[5:], 1, atol=0.01)


def test_a_new_family(monkeypatch):
    monkeypatch.setitem(FAMILIES, "events", replace(FAMILIES["poisson"], title="event"))
    data = {"y": RNG.poisson(np.exp(2 + DOSE / 2)), "dose": DOSE}
    assert_allclose(fr.fosr("y ~ dose", data, family="events").fit().coef("dose").values, 0.5, atol=0.15)
