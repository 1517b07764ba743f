"""Estimators for scikit-learn, built on funcreg's public functions alone."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import narwhals as nw
import numpy as np
import pandas as pd

import funcreg as fr
from funcreg._typing import Array
from funcreg.exceptions import warn

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags, _safe_indexing, check_array, check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "funcreg.sklearn needs scikit-learn 1.6 or later. Install it with: pip install -U scikit-learn"
    ) from error

__all__ = ["FunctionalClassifier", "FunctionalRegressor"]

_NUMBERS: dict[str, Any] = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}


class _Estimator(BaseEstimator):
    """Turns the columns of X into a formula's variables, and fits it."""

    formula: str
    columns: Mapping[str, Any] | None
    grids: Mapping[str, Sequence] | None
    max_products: int | None
    penalty: str
    criterion: str | None
    lam: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _sides(self) -> tuple[str, str]:
        """Return the response's name and the formula's terms."""
        if not isinstance(self.formula, str):
            raise fr.FormulaError(f"formula must be text, such as 'f(x)', not {self.formula!r}.")
        response, terms = self.formula.split("~", 1) if "~" in self.formula else ("y", self.formula)
        if not re.fullmatch(r"\w+|`[^`]+`", response := response.strip()):
            raise fr.FormulaError(
                f"The response must be a plain name, not {response!r}, so that predictions are on the scale "
                "of y. To transform it, wrap the estimator in TransformedTargetRegressor."
            )
        return response.strip("`"), terms.strip()

    def _start(self, X: Any, y: Any) -> dict[str, Any]:
        """Learn which columns and times each variable has, and return the training variables."""
        if y is None:
            raise fr.DataError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        for name, option in (("columns", self.columns), ("grids", self.grids)):
            if not isinstance(option, Mapping | None):
                raise fr.ModelError(f"{name} must be a dict with a key for each variable, such as 'x'.")
        response, X = self._sides()[0], self._table(X, reset=True)
        keys = {"x": slice(None)} if self.columns is None else self.columns
        self._keys = {name: key(X) if callable(key) else key for name, key in keys.items()}
        if response in keys:
            raise fr.ModelError(f"{response} names both the response and columns of X. Rename one of them.")
        if unknown := [name for name in self.grids or () if name not in (*keys, response)]:
            raise fr.ModelError(f"grids has {unknown[0]!r}, but the variables are {[*keys, response]}.")
        parts = {name: self._select(X, name) for name in keys}
        self._labels = {name: _labels(part) for name, part in parts.items() if np.ndim(part) == 2}
        self._times = {name: self._times_of(name, parts[name]) for name in self._labels}
        return self._variables(X)

    def _table(self, X: Any, reset: bool) -> Any:
        """Check X. A frame stays one, since its labels are times and its columns may be categories."""
        if not isinstance(X, pd.DataFrame) and nw.dependencies.is_into_dataframe(X):
            X = pd.DataFrame({column.name: column.to_numpy() for column in nw.from_native(X).iter_columns()})
        if self.columns is None:
            least = 2 if reset else 1
            checked = validate_data(
                self, X, reset=reset, ensure_min_samples=least, ensure_min_features=least, **_NUMBERS
            )
            return X if isinstance(X, pd.DataFrame) else checked
        if not isinstance(X, pd.DataFrame):
            # As objects, so that a list with both text and numbers keeps its numbers.
            X = np.array(X, dtype=object) if isinstance(X, list) else X
            X = check_array(X, dtype=None, ensure_all_finite=False)
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _select(self, X: Any, name: str) -> Any:
        try:
            return _safe_indexing(X, self._keys[name], axis=1)
        except (ValueError, KeyError, IndexError, TypeError) as error:
            raise fr.DataError(
                f"The columns given for {name} cannot be taken from X ({str(error).rstrip('.')}). "
                "Give names, positions, a slice or a mask, as for ColumnTransformer."
            ) from error

    def _times_of(self, name: str, part: Any) -> Any:
        """Return a curve's times: those given, its column labels, or None for 1, 2, and so on."""
        if name in (self.grids or {}):
            return (self.grids or {})[name]
        if (labels := _labels(part)) is None:
            return None
        try:
            fr.Curves(np.zeros((1, len(labels))), labels)
        except fr.DataError as error:
            warn([f"The columns of {name} are taken as evenly spaced, unless grids= gives times. {error}"])
            return None
        return labels

    def _variables(self, X: Any) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        for name in self._keys:
            part = self._select(X, name)
            if name not in self._times:
                values = part.array if isinstance(part, pd.Series) else np.asarray(part)
                variables[name] = pd.Series(values, _index(X)).infer_objects()
                continue
            # scikit-learn compares the labels only if they are text.
            labels, known = _labels(part), self._labels[name]
            if labels is not None and known is not None and not labels.equals(known):
                raise fr.DataError(f"The columns of {name} differ from those in fit. Keep their order.")
            variables[name] = fr.Curves(check_array(part, **_NUMBERS), self._times[name], _index(X))
        return variables

    def _fit(self, data: dict[str, Any], y: Any, weights: Any, groups: Any, **options: Any) -> "fr.Results":
        response, terms = self._sides()
        weights = None if weights is None else np.asarray(weights)
        model = fr.fosr(
            f"`{response}` ~ {terms}",
            data | {response: y},
            weights=weights,
            max_products=self.max_products,
            **options,
        )
        grouping: dict[str, Any] = {} if groups is None else {"groups": np.asarray(groups)}
        return model.fit(penalty=self.penalty, criterion=self.criterion, lam=self.lam, **grouping)

    def _new(self, X: Any) -> dict[str, Any]:
        check_is_fitted(self, "results_")
        return self._variables(self._table(X, reset=False))


class FunctionalRegressor(RegressorMixin, _Estimator):
    """Regression on curves, as a scikit-learn estimator.

    With no arguments, each row of X is one curve. A two-dimensional y is a curve too. NaN is a gap.

    Parameters
    ----------
    formula : str
        The terms, such as ``"f(temp)**2 + region"``. The response is y; ``"name ~ terms"`` gives it a name.
    columns : dict, optional
        The columns of X for each variable, given as for ColumnTransformer. One name or position makes a
        scalar; a list, slice or mask makes a curve. By default all columns make the curve ``x``.
    grids : dict, optional
        The times of each curve, the response included. By default a DataFrame's column labels, and otherwise
        1, 2, and so on.
    k, basis, period, errors, family, max_products
        As in `funcreg.fosr`.
    penalty, criterion, lam
        As in `funcreg.Model.fit`.

    Attributes
    ----------
    results_ : Results
        The fit, with its summary, bands, figures and report.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if they are all text.

    Examples
    --------
    >>> import funcreg as fr
    >>> from funcreg.sklearn import FunctionalRegressor
    >>> data = fr.simulate(60, seed=1).data
    >>> FunctionalRegressor("f(x)**2").fit(data["x"], data["y"]).results_.terms
    ['Intercept', 'f(x)', 'f(x):f(x)']
    """

    def __init__(
        self,
        formula: str = "f(x)",
        *,
        columns: Mapping[str, Any] | None = None,
        grids: Mapping[str, Sequence] | None = None,
        k: int | Sequence[int] | None = None,
        basis: str | None = None,
        period: float | None = None,
        errors: str | None = None,
        family: Any = "gaussian",
        max_products: int | None = None,
        penalty: str = "adaptive",
        criterion: str | None = None,
        lam: Any = None,
    ) -> None:
        self.formula, self.columns, self.grids = formula, columns, grids
        self.k, self.basis, self.period, self.errors, self.family = k, basis, period, errors, family
        self.max_products, self.penalty, self.criterion, self.lam = max_products, penalty, criterion, lam

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model, choosing its smoothness from the data.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            A row for each subject.
        y : array of shape (n,) or (n, times)
            A scalar or a curve for each subject.
        sample_weight : array of shape (n,), optional
            The `weights` of `funcreg.fosr`.
        groups : array of shape (n,), optional
            Rows of one group are held out together when the smoothness is chosen, and bands count groups.

        Returns
        -------
        FunctionalRegressor
            This estimator.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalRegressor
        >>> data = fr.simulate(60, seed=1).data
        >>> FunctionalRegressor().fit(data["x"], data["y"]).results_.nobs
        60
        """
        data = self._start(X, y)
        response: Any = check_array(y, ensure_2d=False, input_name="y", **_NUMBERS)
        check_consistent_length(X, response)
        self._shape, self._order = response.shape[1:], np.zeros(1, dtype=int)
        if response.size == len(response):
            response = check_array(response.ravel(), ensure_2d=False, input_name="y")
        else:
            times = self._times_of(self._sides()[0], y)
            # funcreg sorts the times, and the predictions must come in the order of y's columns.
            self._order = fr.Curves(np.arange(response.shape[1])[None], times).values[0].argsort()
            response = fr.Curves(response, times, _index(X))
        options = {name: getattr(self, name) for name in ("k", "basis", "period", "errors", "family")}
        given = {name: value for name, value in options.items() if value is not None}
        self.results_ = self._fit(data, response, sample_weight, groups, **given)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the mean response.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            With the columns that `fit` had.

        Returns
        -------
        ndarray of shape (n,) or (n, times)
            NaN, with a warning, for a row that lacks a scalar or a whole curve.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalRegressor
        >>> data = fr.simulate(60, points=21, seed=1).data
        >>> FunctionalRegressor().fit(data["x"], data["y"]).predict(data["x"][:3]).shape
        (3, 21)
        """
        data = self._new(X)
        mean = self.results_.predict(data).to_numpy()
        return mean.reshape(len(mean), -1)[:, self._order].reshape(-1, *self._shape)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², for a curve averaged over its times. Gaps in y are left out.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        float
            At most 1.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalRegressor
        >>> data = fr.simulate(60, seed=1).data
        >>> model = FunctionalRegressor("f(x)**2").fit(data["x"], data["y"])
        >>> model.score(data["x"], data["y"]) > 0.5
        True
        """
        mean, y = self.predict(X), check_array(y, ensure_2d=False, input_name="y", **_NUMBERS)
        if y.ndim == 1 or y.shape != mean.shape or not np.isnan(y).any():
            return float(r2_score(y, mean, sample_weight=sample_weight))
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(y[seen, j], mean[seen, j], sample_weight=weights[seen])
            for j, seen in enumerate(~np.isnan(y.T))
            if seen.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan


class FunctionalClassifier(ClassifierMixin, _Estimator):
    """Logistic regression on curves, as a scikit-learn estimator.

    With no arguments, each row of X is one curve. NaN is a gap. With more than two classes, each is fitted
    against the rest, and the probabilities are rescaled to sum to one.

    Parameters
    ----------
    formula, columns, grids, max_products, penalty, criterion, lam
        As in `FunctionalRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The sorted classes.
    results_ : dict of Results
        For each class, the model of its probability. Of two classes, only the second has one.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if they are all text.

    Examples
    --------
    >>> import funcreg as fr
    >>> from funcreg.sklearn import FunctionalClassifier
    >>> weather = fr.datasets.canadian_weather(monthly=True)
    >>> wet = weather["precip"].mean(axis=1) > 2
    >>> FunctionalClassifier().fit(weather["temp"], wet).results_[True].terms
    ['Intercept', 'f(x)']
    """

    def __init__(
        self,
        formula: str = "f(x)",
        *,
        columns: Mapping[str, Any] | None = None,
        grids: Mapping[str, Sequence] | None = None,
        max_products: int | None = None,
        penalty: str = "adaptive",
        criterion: str | None = None,
        lam: Any = None,
    ) -> None:
        self.formula, self.columns, self.grids = formula, columns, grids
        self.max_products, self.penalty, self.criterion, self.lam = max_products, penalty, criterion, lam

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model, choosing its smoothness from the data.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            A row for each subject.
        y : array of shape (n,)
            The classes.
        sample_weight : array of shape (n,), optional
            The number of subjects that each row stands for.
        groups : array of shape (n,), optional
            Rows of one group are held out together when the smoothness is chosen, and bands count groups.

        Returns
        -------
        FunctionalClassifier
            This estimator.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalClassifier
        >>> weather = fr.datasets.canadian_weather(monthly=True)
        >>> FunctionalClassifier().fit(weather["temp"], weather["precip"].mean(axis=1) > 2).classes_
        array([False,  True])
        """
        data = self._start(X, y)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        sample_weight = None if sample_weight is None else column_or_1d(sample_weight, dtype=float)
        check_consistent_length(X, y, sample_weight)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(classes := self.classes_.tolist()) < 2:
            raise fr.DataError(f"y has only one class, {classes[0]!r}. A classifier needs two or more.")
        if not (totals := np.bincount(codes, sample_weight)).all():
            raise fr.DataError(
                f"All weights of the class {classes[np.argmin(totals != 0)]!r} are zero. Leave its rows out."
            )
        self.results_ = {
            classes[j]: self._fit(data, 1.0 * (codes == j), sample_weight, groups, family="binomial")
            for j in (range(len(classes)) if len(classes) > 2 else [1])
        }
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            With the columns that `fit` had.

        Returns
        -------
        ndarray of shape (n, classes)
            In the order of `classes_`. NaN, with a warning, for a row that lacks a scalar or a whole curve.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalClassifier
        >>> weather = fr.datasets.canadian_weather(monthly=True)
        >>> model = FunctionalClassifier().fit(weather["temp"], weather["precip"].mean(axis=1) > 2)
        >>> model.predict_proba(weather["temp"]).shape
        (35, 2)
        """
        data = self._new(X)
        chances = np.column_stack([res.predict(data) for res in self.results_.values()])
        if len(self.results_) == 1:
            return np.c_[1 - chances, chances]
        # Far from the training curves, every class's probability can round to zero.
        chances = np.maximum(chances, np.finfo(float).tiny)
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Predict the most probable class.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            With the columns that `fit` had.

        Returns
        -------
        ndarray of shape (n,)
            Values of `classes_`.

        Examples
        --------
        >>> import funcreg as fr
        >>> from funcreg.sklearn import FunctionalClassifier
        >>> weather = fr.datasets.canadian_weather(monthly=True)
        >>> model = FunctionalClassifier().fit(weather["temp"], weather["precip"].mean(axis=1) > 2)
        >>> model.predict(weather["temp"].loc[["Halifax", "Resolute"]])
        array([ True, False])
        """
        chances = self.predict_proba(X)
        if (lacking := np.isnan(chances).any(axis=1)).any():
            raise fr.DataError(
                f"{lacking.sum()} rows of X lack a scalar or a whole curve, the first at position "
                f"{lacking.argmax()}, so they have no class. Impute the values, or leave the rows out."
            )
        return self.classes_[chances.argmax(axis=1)]


def _labels(table: Any) -> pd.Index | None:
    return pd.Index(table.columns) if hasattr(table, "columns") else None


def _index(table: Any) -> pd.Index | None:
    return table.index if isinstance(table, pd.DataFrame) else None
