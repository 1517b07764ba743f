import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import funcreg as fr
from funcreg.design.functions import Waves
from funcreg.solvers.dense import DenseProblem

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
LME4 = json.loads((Path(__file__).parents[1] / "reference/lme4.json").read_text())
DATA, T = {name: np.array(values) for name, values in LME4["data"].items()}, np.array(LME4["t"])
DESIGNS = ["nested", "crossed", "slope", "factor_slope", "everything"]


def fit(name, y):
    model = LME4["models"][name]
    return fr.fosr(model["formula"], {"y": y, **DATA}, weights=DATA["w"] if model["weighted"] else None).fit()


@cache
def curves(name):
    return fit(name, fr.Curves(LME4["models"][name]["y"], T))


def variances(time):
    """lme4's variances in the order of the formula."""
    order = [
        name for name in ("subject", "visit:subject", "subject:visit", "item") if name in time["covariances"]
    ]
    return [*np.concatenate([np.diag(time["covariances"][name]) for name in order]), time["residual"]]


@pytest.mark.parametrize("name", [*DESIGNS, "boundary"])
def test_a_scalar_response_agrees_with_lme4(name):
    model = LME4["models"][name]
    res, truth = fit(name, np.array(model["y"])[:, 2]), model["times"][2]
    expected = np.array(variances(truth))
    expected[-1] /= DATA["w"].mean() if model["weighted"] else 1
    assert_allclose(res.variance_components().iloc[0], expected, rtol=3e-3, atol=3e-4)
    assert_allclose(res.random_effects().iloc[:, 0], truth["subjects"], atol=5e-3)
    for j, term in [(1, "x"), (2, "arm")]:
        band = res.conf_int(term, cov_type="model")
        assert_allclose(band.estimate, truth["coef"][j], atol=0.01 * truth["se"][j])
        assert_allclose(band.se, truth["se"][j], rtol=5e-3)


@pytest.mark.parametrize("name", DESIGNS)
def test_curves_agree_with_lme4_at_each_time(name):
    res, times = curves(name), LME4["models"][name]["times"]
    expected = np.array([variances(time) for time in times])
    expected[:, -1] /= DATA["w"].mean() if name == "everything" else 1
    assert np.all(np.abs(res.variance_components() - expected) < 0.2 * expected.mean(axis=0))
    coef, se = (np.array([time[key][1] for time in times]) for key in ("coef", "se"))
    band = res.conf_int("x")
    assert np.sqrt(np.mean(((np.ravel(band.estimate) - coef) / se) ** 2)) < 0.7
    assert 0.8 < np.mean(band.se) / se.mean() < 1.5
    subjects = np.transpose([time["subjects"] for time in times])
    assert np.corrcoef(res.random_effects().to_numpy().ravel(), subjects.ravel())[0, 1] > 0.93


@pytest.mark.parametrize("family", LME4["families"])
def test_a_family_is_close_to_glmer(family):
    truth = LME4["families"][family]
    res = fr.fosr("y ~ x + (1 | subject)", {"y": truth["y"], **DATA}, family=family).fit()
    assert_allclose(res.coef("x").values, truth["x"][0], atol=0.25 * truth["x"][1])
    assert_allclose(res.variance_components().iloc[0, 0] ** 0.5, truth["sd"], rtol=0.15)


def test_labels():
    res = curves("everything")
    assert list(res.variance_components()) == [
        "re(subject)",
        "re(subject):x",
        "re(subject:visit)",
        "re(item)",
        "residual",
    ]
    visits = res.random_effects("(1 | visit:subject)", t=[0.1, 0.5])
    assert visits.index.names == ["subject", "visit"] and list(visits) == [0.1, 0.5]
    cells = fr.fosr(
        "y ~ pace + (0 + pace | subject)", {"y": LME4["models"]["factor_slope"]["y"], **DATA}
    ).fit()
    assert list(cells.variance_components())[:2] == ["re(subject):pace[fast]", "re(subject):pace[slow]"]
    assert cells.random_effects().loc["pace[slow]"].shape == (24, 6)
    with pytest.raises(fr.ModelError, match="x is not random"):
        res.random_effects("x")
    with pytest.raises(fr.ModelError, match="no random term"):
        fr.fosr("w ~ x", DATA).fit().variance_components()


NEW = {"subject": [2, 2, 99], "visit": [1, 9, 1], "item": [1, 1, 1], "x": [3.0] * 3, "arm": ["a"] * 3}


def test_predictions_use_the_known_levels_and_bands_hold_the_others():
    res = curves("everything")
    prediction, parts = res.get_prediction(NEW), res.variance_components()
    known, new_visit, new_subject = prediction.predicted_mean.to_numpy()
    assert_allclose(known - new_visit, res.random_effects("re(subject:visit)").loc[2, 1], atol=1e-9)
    own = res.random_effects().loc[2] + 3 * res.random_effects("re(subject):x").loc[2]
    assert_allclose(new_visit - new_subject, own, atol=1e-9)
    added = np.asarray(prediction.conf_int(obs=True).se) ** 2 - np.asarray(prediction.conf_int().se) ** 2
    assert_allclose(added[1] - added[0], parts["re(subject:visit)"], rtol=1e-6)
    root = res._fit.estimate.roots["re(subject)"]
    subject = np.sum((res._fit.design.response.basis(T) @ (root[0] + 3 * root[1])) ** 2, axis=1)
    assert_allclose(added[2] - added[1], subject, rtol=1e-6)
    assert_allclose(added[0], parts["residual"], rtol=0.15)


@pytest.mark.parametrize("name", ["nested", "everything"])
@pytest.mark.parametrize("kept", [0, 2**24])
def test_errors_of_known_groups_agree_with_hendersons_equations(name, kept, monkeypatch):
    monkeypatch.setattr("funcreg.inference.mixed._KEPT_FLOATS", kept)
    res = fit(name, np.array(LME4["models"][name]["y"])[:, 2])
    problem, rows = res._fit.solution.problem, [0, 40, 200]
    random = [
        x.design @ np.kron(np.eye(x.size), r[:, 0])
        for x, r in zip(problem.levels, problem.roots, strict=True)
    ]
    design = np.hstack([problem.obs.regressors.static, *random])
    prior = np.diag(np.arange(design.shape[1]) >= 3)
    inverse = np.linalg.inv(design.T @ problem.weighting.apply(design.T[..., None])[..., 0].T + prior)
    band = res.get_prediction(
        {key: values[rows] for key, values in DATA.items()}, cov_type="model"
    ).conf_int()
    assert_allclose(band.se, np.sqrt(np.diag(design[rows] @ inverse @ design[rows].T)), rtol=0.1)


@pytest.mark.parametrize("name", ["slope", "everything"])
def test_the_two_solvers_agree(name):
    solution = curves(name)._fit.solution
    problem, system = solution.problem, solution.system
    # A scale for each point, though all are one, sends the problem the general way.
    weighting = type(problem.weighting)(
        problem.weighting.weights, np.ones(problem.obs.y.shape), problem.weighting.inverse
    )
    general = DenseProblem(problem.obs, weighting, levels=problem.levels, roots=problem.roots)
    assert type(general.groups) is not type(problem.groups)
    other = general.system(system.penalty, system.theta)
    assert_allclose(other.theta, system.theta, atol=1e-7)
    assert_allclose(other.level_edf, system.level_edf)
    assert_allclose(other.leverage(general), system.leverage(problem), atol=1e-8)
    assert system.leverage(problem).sum() == pytest.approx(solution.edf)
    rows = problem.folds[0][0]
    refit = problem.part(np.delete(np.arange(len(problem.obs.y)), rows)).system(system.penalty, system.theta)
    assert_allclose(solution.held_out[rows], problem.residuals(refit.theta)[rows], atol=1e-6)


def test_crossed_standard_errors_agree_with_the_analysis_of_variance():
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(30 * 20), 20)
    y = rng.normal(size=30)[subject] + 0.6 * rng.normal(size=20)[item] + 2 * rng.normal(size=600)
    table = y.reshape(30, 20)
    inner = table - table.mean(axis=0) - table.mean(axis=1)[:, None] + y.mean()
    variance = (
        table.mean(axis=1).var(ddof=1) / 30
        + table.mean(axis=0).var(ddof=1) / 20
        - np.sum(inner**2) / 551 / 600
    )
    res = fr.fosr("y ~ re(subject) + re(item)", {"y": y, "subject": subject, "item": item}).fit()
    assert_allclose(res.conf_int("Intercept", cov_type="cluster").se, np.sqrt(variance), rtol=0.1)


def test_the_test_of_a_level_is_that_of_the_analysis_of_variance():
    rng, row = np.random.default_rng(3), np.arange(90)
    y = 0.5 * rng.normal(size=10)[row // 9] + 0.7 * rng.normal(size=30)[row // 3] + rng.normal(size=90)
    visits = y.reshape(10, 3, 3).mean(axis=2)
    squares = (
        9 * visits.mean(axis=1).var(ddof=1),
        3 * visits.var(axis=1, ddof=1).mean(),
        y.reshape(30, 3).var(axis=1, ddof=1).mean(),
    )
    tests = fr.fosr("y ~ re(a/b)", {"y": y, "a": row // 9, "b": row // 3 % 3}).fit().term_tests().pvalue
    assert tests["re(a)"] == pytest.approx(stats.f.sf(squares[0] / squares[1], 9, 20), rel=1e-3)
    assert tests["re(a:b)"] == pytest.approx(stats.f.sf(squares[1] / squares[2], 20, 60), rel=0.05)


@pytest.mark.parametrize("data", [True, False])
def test_saving(data, tmp_path):
    res = curves("everything")
    res.save(tmp_path / "model", data=data)
    for other in (fr.load(tmp_path / "model"), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(other.variance_components(), res.variance_components())
        pd.testing.assert_frame_equal(
            other.random_effects("re(subject:visit)"), res.random_effects("re(subject:visit)")
        )
        assert_allclose(*(x.get_prediction(NEW).conf_int(obs=True).upper for x in (other, res)), rtol=1e-5)


def test_few_groups_get_a_note():
    assert [note for note in curves("crossed").notes if "re(item) has only 6 groups" in note]
    assert not [note for note in curves("nested").notes if "groups" in note]


def test_a_curve_measured_once_per_subject_leaves_the_subjects_their_variance():
    ratios, t, subject = [], np.linspace(0, 1, 12), np.arange(80) // 4
    waves = np.cos(np.pi * np.outer(np.arange(6), t)) / np.arange(1, 7)[:, None]
    for rng in map(np.random.default_rng, range(6)):
        x, own, rest = (rng.normal(size=(n, 6)) @ waves for n in (20, 20, 80))
        y = (x[:, ::-1] + own)[subject] + 0.3 * rest + 0.1 * rng.normal(size=rest.shape)
        res = fr.fosr("y ~ f(x) + re(g)", {"y": y, "x": x[subject], "g": subject}).fit()
        ratios.append(res.variance_components()["re(g)"].mean() / own.var(axis=0, ddof=1).mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_groups_that_differ_in_one_sharp_peak_keep_their_differences():
    rng, t, subject = np.random.default_rng(0), np.linspace(0, 1, 41), np.arange(200) // 5
    heights = rng.normal(size=40)
    y = np.outer(heights[subject], np.exp(-0.5 * ((t - 0.5) / 0.03) ** 2)) + rng.normal(size=(200, 41))
    found = fr.fosr("y ~ re(g)", {"y": fr.Curves(y, t), "g": subject}).fit().random_effects(t=[0.5])[0.5]
    assert np.polyfit(heights, found, 1)[0] > 0.6


def test_errors_of_the_groups_curves_are_as_well_judged_in_low_noise_as_in_high():
    rng, t, subject = np.random.default_rng(0), np.linspace(0, 1, 16), np.arange(600) // 4
    waves = np.cos(np.pi * np.outer(np.arange(3), t))
    truth = 0.3 * rng.normal(size=(150, 3)) @ waves
    y = truth[subject] + (0.2 + 0.8 * t) * (rng.normal(size=(600, 3)) @ waves + rng.normal(size=(600, 16)))
    band = fr.fosr("y ~ re(g)", {"y": fr.Curves(y, t), "g": subject}).fit().conf_int("re(g)")
    errors = (band.estimate - truth) / band.se
    assert errors[:, :4].std() == pytest.approx(errors[:, -4:].std(), rel=0.2)


def test_a_fit_under_a_kernel_repeats_at_its_own_parameters():
    rng, subject = np.random.default_rng(0), np.arange(60) // 5
    x, own = rng.normal(size=(2, 60, 10)).cumsum(axis=2)
    model = fr.fosr("y ~ f(x) + re(g)", {"y": x + own + own[subject], "x": x, "g": subject}, errors="gp")
    first = model.fit()
    assert_allclose(model.fit(lam=first.lam, nu=first.nu).params, first.params, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"k": 250}])
def test_the_short_cuts_for_long_curves_change_nothing(options, monkeypatch):
    rng, subject = np.random.default_rng(0), np.arange(24) // 3
    walks = rng.normal(size=(32, 620)).cumsum(axis=1)
    model = fr.fosr("y ~ re(g)", {"y": walks[8:] + walks[subject], "g": subject}, **options)
    quick = model.fit()
    assert options or isinstance(quick._fit.solution.problem.obs.psi, Waves)
    monkeypatch.setattr("funcreg.covariance.components._MANY_FUNCTIONS", 10**6)
    monkeypatch.setattr("funcreg.fitting.loop.Waves", type(None))
    assert_allclose(quick.fittedvalues, model.fit().fittedvalues, atol=1e-6)


def test_folds_keep_subjects_whole():
    folds = curves("nested").cross_validate(3).by_curve["fold"]
    assert folds.groupby(DATA["subject"]).nunique().max() == 1


def test_a_level_with_no_variance_fits_as_zero():
    y = np.random.default_rng(0).normal(size=(10, 4, 6))
    y = (y - y.mean(axis=1, keepdims=True)).reshape(40, 6)
    res = fr.fosr("y ~ re(g)", {"y": y, "g": np.arange(40) // 4}).fit()
    assert not res.variance_components()["re(g)"].any() and not res.random_effects().to_numpy().any()
    assert res.term_tests().pvalue["re(g)"] > 0.9
    assert np.isfinite(res.get_prediction({"g": [0, 77]}).conf_int(obs=True).se).all(axis=None)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("re(subject/visit/item)", r"re\(subject:visit:item\) cannot be told from the residual"),
        ("re(subject/arm)", r"re\(subject:arm\) cannot be told from re\(subject\)"),
    ],
)
def test_levels_that_cannot_be_told_apart(right, message):
    with pytest.raises(fr.DataError, match=message):
        fr.fosr(f"w ~ {right}", DATA).fit()
