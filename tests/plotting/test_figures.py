import io
import warnings
from functools import cache

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from synthetic import sample

import funcreg as fr
from funcreg.plotting.style import diverging_scale

DATA = sample(40)
QUADRATIC = "y ~ f(x, k=5)**2"


@cache
def fitted(formula):
    return fr.fosr(formula, DATA, errors="iid").fit(lam=0.01)


def axes(rows=1, columns=1):
    return Figure().subplots(rows, columns)


def lines(ax, least=5):
    """Return the lines that are curves, without the line at zero."""
    return [line for line in ax.lines if len(line.get_xdata()) >= least]


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


def test_a_new_figure_is_pyplots_and_leaves_the_style_alone(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("shown"))
    plt.get_backend()
    before = dict(mpl.rcParams)
    figure = fitted(QUADRATIC).plot()
    assert plt.get_fignums() == [figure.number]
    assert {"Intercept", "f(x)", "t = 0", "t = 1"} <= {ax.get_title() for ax in figure.axes}
    assert dict(mpl.rcParams) == before


def test_a_curve_is_the_coefficient_with_both_bands():
    results, ax = fitted("y ~ age"), axes()
    assert results.plot("age", alpha=0.1, ax=ax) is ax.figure
    assert not plt.get_fignums()
    t, drawn = lines(ax)[0].get_data()
    for area, simultaneous in zip(ax.collections, (False, True), strict=True):
        band = results.conf_int("age", 0.1, simultaneous, t=t)
        heights = area.get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose([heights.min(), heights.max()], [band.lower.min(), band.upper.max()])
    np.testing.assert_allclose(drawn, band.estimate)


def test_a_heat_map_has_s_across_and_dots_only_where_the_effect_is():
    rng, s, t = np.random.default_rng(0), np.linspace(0, 1, 15), np.linspace(10, 20, 12)
    x = rng.standard_normal((300, 15))
    # Only early s acts, and only on late t.
    y = np.outer(x @ np.maximum(0.4 - s, 0) ** 2, np.maximum(t - 15, 0)) + 0.05 * rng.standard_normal(
        (300, 12)
    )
    results = fr.fosr("y ~ f(x)", {"x": fr.Curves(x, s), "y": fr.Curves(y, t)}, errors="iid").fit()
    results.plot("f(x)", ax=(ax := axes()))
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 1), (10, 20))
    across, up = next(line for line in ax.lines if line.get_gid() == "excludes-zero").get_data()
    assert len(across) > 30
    assert np.mean((across < 0.45) & (up > 14.5)) > 0.9


def test_slices_share_one_scale_and_a_historical_term_has_no_future():
    grid = axes(3, 4)
    fitted("y ~ hist(x, k=4)**2").plot("hist(x):hist(x)", ax=grid)
    filled = [next(c for c in ax.collections if isinstance(c, ContourSet)) for ax in grid.flat[:11]]
    for contours, t in zip(filled, DATA["y"].columns[1:], strict=True):
        np.testing.assert_array_equal(contours.levels, filled[0].levels)
        assert np.vstack([path.vertices for path in contours.get_paths()]).max() == pytest.approx(t)


def test_a_short_window_is_drawn_against_the_lag():
    fitted("y ~ hist(x, lag=0.1, k=4)").plot("hist(x)", ax=(ax := axes()))
    assert ax.get_xlim() == pytest.approx((0, 0.1))
    assert "lag" in ax.get_xlabel()


@given(st.lists(st.floats(-1, 1).map(lambda x: round(x, 6)), min_size=1, max_size=30), st.integers(-90, 90))
def test_the_scale_is_centred_on_zero_at_any_magnitude(values, exponent):
    values = np.array(values) * 10.0**exponent
    levels, colours = diverging_scale(values)
    np.testing.assert_array_equal(levels, -levels[::-1])
    assert np.all(np.diff(levels) > 0)
    assert np.median(np.abs(values)) <= levels[-1] * (1 + 1e-9)
    assert not values.any() or levels[-1] < 2 * np.abs(values).max()
    np.testing.assert_array_equal(colours[:, 0] > colours[:, 2], levels[1:] > 0)


@pytest.mark.parametrize("kind", ["f", "conc"])
def test_modes_show_what_predict_gives_for_the_curves_drawn(kind):
    data, grid = sample(40, m=20), axes(3, 3)
    results = fr.fosr(f"y ~ {kind}(x)**2", data, errors="iid").fit(lam=0.01)
    results.plot(kind="modes", ax=grid)
    curves, whole, linear = (np.array([line.get_ydata() for line in lines(ax)]) for ax in grid[0])

    def change(rows):
        predicted = results.predict(
            {"x": fr.Curves(np.vstack([curves[0], rows]), data["x"].columns)}
        ).to_numpy()
        return predicted[1:] - predicted[0]

    np.testing.assert_allclose(curves[0], data["x"].mean())
    np.testing.assert_allclose(whole, change(curves[1:]), atol=2e-3)
    # The odd part of a quadratic is its linear part.
    np.testing.assert_allclose(
        linear, (change(curves[1:]) - change(2 * curves[0] - curves[1:])) / 2, atol=2e-3
    )
    assert np.abs(whole - linear).max() > 0.05
    first = np.linalg.svd(data["x"] - data["x"].mean())[2][0]
    moved = curves[-1] - curves[0]
    assert abs(first @ moved) > 0.97 * np.linalg.norm(moved)


def test_modes_of_an_interaction_differ_by_the_other_predictor():
    product = (DATA["x"].mean(axis=1) - DATA["x"].mean().mean()) * DATA["z"].mean(axis=1)
    data, grid = DATA | {"level": product + 1e-3 * DATA["w"]}, axes(2, 2)
    fr.fosr("level ~ f(x, k=4) * f(z, k=4)", data).fit(lam=1e-4).plot("f(x):f(z)", kind="modes", ax=grid)
    low, high = (np.ptp(line.get_ydata()) for line in lines(grid[0, 1]))
    assert high > 1.5 * low


@pytest.mark.parametrize(
    ("labels", "tick"),
    [
        (pd.date_range("2021-03-01", periods=12, freq="MS", name="when"), "Sep"),
        (pd.date_range("2021-03-01", periods=12, freq="D", name="when"), "7 Mar"),
        (pd.date_range("2021-03-01", periods=12, freq="2h", tz="Asia/Tokyo", name="when"), "12:00"),
        (pd.date_range("2021-01-01", periods=12, freq="MS", name="when").month_name(), "Jul"),
        (pd.Index([f"{hour:02}:00" for hour in range(0, 24, 2)], name="when"), "12:00"),
        (pd.to_timedelta(np.arange(12), "min").rename("when"), "6 min"),
    ],
)
def test_axes_are_in_the_users_own_times(labels, tick):
    data, ax = {"y": DATA["y"].set_axis(labels, axis=1)}, axes()
    fr.fosr("y ~ 1", data, errors="iid").fit(lam=1).plot(ax=ax)
    places = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert places[tick] == pytest.approx(fr.Curves(data["y"]).grid[6])
    assert ax.get_xlabel() == "when"


def test_names_stay_text_and_a_missing_font_warns_once():
    # No font has these unassigned code points.
    names = pd.Index(["_hidden", r"$\nonsense{$", "a\u0378\u0379", *map(str, range(37))])
    data = {"$y^$": DATA["y"].set_axis(names), "age": DATA["age"].set_axis(names)}
    prediction = fr.fosr("`$y^$` ~ age", data, errors="iid").fit(lam=1).get_prediction()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prediction.plot(ax=(ax := axes())).savefig(io.BytesIO())
    assert [warning.category for warning in caught] == [fr.FuncregWarning]
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert shown[:3] == ["_hidden", r"$\nonsense{$", r"a\u0378\u0379"]
    assert ax.get_ylabel() == "$y^$"


def test_predictions_skip_subjects_without_a_predictor_and_sort_the_times():
    results, ax = fitted("y ~ age"), axes()
    with pytest.warns(fr.FuncregWarning):
        prediction = results.get_prediction({"age": [np.nan, 30, 50]}, t=[0.9, 0.1, 0.5])
    prediction.plot(obs=True, ax=ax)
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(drawn, prediction.predicted_mean.iloc[1:].sort_index(axis=1))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(prediction.conf_int(obs=True).upper.iloc[1].max())


def test_diagnostics_show_the_results_own_numbers():
    results, grid = fitted(QUADRATIC), axes(1, 7)
    results.plot_diagnostics(ax=grid)
    observed, residuals, rsquared, covariance, _, influence, smoothing = grid
    np.testing.assert_allclose(observed.lines[0].get_xdata(), results.fittedvalues.to_numpy().ravel())
    np.testing.assert_allclose(
        [line[:, 1] for line in residuals.collections[0].get_segments()], results.resid
    )
    np.testing.assert_allclose(rsquared.lines[0].get_ydata(), results.rsquared_by_time())
    mesh, (seen, kernel) = covariance.collections[0].get_array(), results.residual_covariance()
    assert (mesh[5, 0], mesh[0, 5]) == (seen.iloc[5, 0], kernel.iloc[0, 5])
    assert influence.texts[0].get_text() == str(results.influence()["cooks_distance"].idxmax())
    assert smoothing.lines[1].get_ydata()[0] == pytest.approx(results.criteria["cv"])


def test_a_scalar_response_has_intervals():
    results, ax = fitted("level ~ C(region)"), axes()
    results.plot("C(region)", ax=ax)
    band = results.conf_int("C(region)")
    ends = [line[:, 0] for line in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, np.c_[band.lower, band.upper])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(band.grids[0])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: r.plot("f(xx)"), "Did you mean 'f\\(x\\)'"),
        (lambda r: r.plot(kind="heatmop"), "Did you mean 'heatmap'"),
        (lambda r: r.plot("Intercept", kind="surface"), "Choose from 'curve'"),
        (lambda r: r.plot("f(x)", kind="data"), "Leave term out"),
        (lambda r: r.plot(alpha=5), "alpha must lie"),
        (lambda r: r.plot("f(x):f(x)", ax=axes()), "needs 12 axes"),
        (lambda r: r.plot("f(x)", kind="surface", ax=axes()), "projection"),
        (lambda r: r.plot("f(x)", ax="left"), "matplotlib axes"),
        (lambda r: fitted("level ~ C(region)").plot_diagnostics("covariance"), "Choose from 'observed'"),
    ],
)
def test_mistakes_name_the_remedy(draw, message):
    with pytest.raises(fr.FuncregError, match=message):
        draw(fitted(QUADRATIC))
    assert not plt.get_fignums()
