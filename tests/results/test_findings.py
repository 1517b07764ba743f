"""Contrasts, regions, averages and the sentences made from them."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import funcreg as fr
from funcreg.inference import regions
from funcreg.inference.contrasts import Contrast, evidence
from funcreg.report.wording import reading
from funcreg.results.functions import Band

T = np.linspace(0, 100, 21)
BUMP = np.exp(-0.5 * ((T - 60) / 8) ** 2)


def noise(rng, n):
    waves = np.cos(np.pi * np.outer(np.arange(6), T / 100)) / np.arange(1, 7)[:, None]
    return rng.normal(size=(n, 6)) @ waves + 0.2 * rng.normal(size=(n, len(T)))


def make_data(n=60):
    rng, group = np.random.default_rng(0), np.resize(["a", "b", "<c>"], n)
    x, age = noise(rng, n), rng.normal(50, 10, n)
    y = 2 * np.outer(group == "b", BUMP) + np.outer(x.mean(axis=1) + age / 20, T / 100) + 0.3 * noise(rng, n)
    return {
        "y": fr.Curves(y, T), "x": fr.Curves(x, T), "group": group, "age": age, "level": y[:, 12],
        "spare": rng.normal(size=n), "subject": np.arange(n) // 6,
    }  # fmt: skip


DATA = make_data()
X = DATA["x"].values


@pytest.fixture(scope="module")
def fit():
    return fr.fosr("y ~ group + age + spare", DATA).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:The 6 basis functions")
@pytest.mark.parametrize(
    ("formula", "a", "b"),
    [
        ("y ~ group * age", {"group": "b"}, {"group": "a"}),
        ("y ~ group * age", {"age": 40}, None),
        ("y ~ f(x, k=5)**2 + s(age)", {"x": X[0], "age": 45}, {"x": X[1]}),
        ("y ~ hist(x, k=5) + conc(x):group + group", {"x": X[0]}, {"x": X[1]}),
        ("y ~ age + re(subject)", {"subject": 2}, {"subject": 5}),
        ("level ~ f(x, k=5) * group", {"group": "b"}, {"group": "<c>"}),
    ],
)
def test_a_contrast_is_a_difference_of_average_predictions(formula, a, b):
    results = fr.fosr(formula, DATA, **({} if "level" in formula else {"k": 6, "errors": "iid"})).fit()

    def mean(side):
        given = {k: fr.Curves(np.tile(v, (60, 1)), T) if k == "x" else [v] * 60 for k, v in side.items()}
        return np.asarray(results.predict(DATA | given)).mean(axis=0)

    band = results.contrast(a, b)
    assert band.estimate == pytest.approx(mean(a) - (mean(b) if b else 0), abs=1e-9)
    assert np.all(band.lower <= band.upper) and band.plot().axes and band.average().se > 0
    assert len(results._findings) == len(results.terms) - 1


def test_standard_errors_are_those_of_the_coefficients(fit):
    band, slope = fit.contrast({"age": 51}, {"age": 50}, simultaneous=False), fit.conf_int("age")
    assert band.se == pytest.approx(slope.se) and band.upper == pytest.approx(slope.upper)
    assert slope.average(35, 35).se == pytest.approx(slope.se[7])


@pytest.mark.parametrize("paired", [False, True])
def test_the_average_of_a_difference_is_a_t_test_of_the_curves_averages(paired):
    rng, second = np.random.default_rng(12), np.arange(24) % 2
    y = noise(rng, 24) + 2 * noise(rng, 12)[np.arange(24) // 2] + 0.5 * np.outer(second, BUMP)
    data = {"y": fr.Curves(y, T), "second": second, "pair": np.arange(24) // 2}
    results = fr.fosr("y ~ second" + " + re(pair)" * paired, data).fit()
    found = results.contrast({"second": 1}, {"second": 0}).average(50, 70)
    means = np.trapezoid(y[:, 10:15]) / 4
    test = (stats.ttest_rel if paired else stats.ttest_ind)(means[1::2], means[::2])
    assert (found.lower, found.upper) == pytest.approx(tuple(test.confidence_interval()))
    assert found.pvalue == pytest.approx(test.pvalue, rel=1e-3)


def test_the_average_of_a_slope_is_that_of_least_squares(fit):
    columns = np.c_[np.ones(60), DATA["group"] == "a", DATA["group"] == "b", DATA["spare"], DATA["age"]]
    slope = np.linalg.lstsq(columns, DATA["y"].values[:, 7])[0][-1]
    assert fit.contrast({"age": 60}, {"age": 50}).average(35, 35).estimate == pytest.approx(10 * slope)


def test_an_average_is_an_integral_and_its_p_value_matches_its_interval(fit):
    band, fine = fit.conf_int("spare"), np.linspace(12, 47, 3501)
    average = band.average(12, 47)
    assert average.estimate == pytest.approx(np.trapezoid(np.interp(fine, T, band.estimate), fine) / 35)
    edge = fit.conf_int("spare", alpha=average.pvalue).average(12, 47)
    assert min(abs(edge.lower), abs(edge.upper)) < 0.01 * edge.se
    with pytest.raises(fr.DataError, match="within the band's points"):
        band.average(90, 120)


def test_regions_say_where_and_which_way_in_any_order_of_times(fit):
    found = fit.contrast({"group": "a"}, {"group": "b"}).regions()
    row = found.iloc[found["peak"].argmin()]
    assert (row.sign, row.peak_time, row.evidence) == (-1, 60, "band")
    assert 35 < row.start < 55 < 65 < row.end < 85
    pd.testing.assert_frame_equal(fit.contrast({"group": "a"}, {"group": "b"}, t=T[::-1]).regions(), found)
    same = fit.contrast({"group": "a"}, {"group": "a"})
    assert same.regions().empty and list(same.regions()) == list(found)


def test_pairs_share_one_error_rate(fit):
    pairs = fit.pairwise("group")
    assert list(pairs) == [("a", "<c>"), ("b", "<c>"), ("b", "a")]
    alone = fit.contrast({"group": "b"}, {"group": "a"})
    assert np.all(pairs["b", "a"].upper > alone.upper) and pairs["a", "<c>"].regions().empty
    assert pickle.loads(pickle.dumps(alone)).average(50, 70).se == alone.average(50, 70).se


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"grup": "a"}, "no predictor 'grup'. Choose from 'group', 'age', 'spare'"),
        ({"group": "aa"}, "no level 'aa'. Choose from '<c>', 'a', 'b'"),
        ({"age": [1, 2]}, "age needs one value"),
        ({"age": np.nan}, "leave age out"),
        ({"age": "old"}, "age"),
        ("group", "as a dict"),
    ],
)
def test_a_bad_side_is_named(fit, side, message):
    with pytest.raises(fr.DataError, match=message):
        fit.contrast(side, {})


def test_a_band_that_the_test_does_not_confirm_gives_no_region_and_says_so(fit, monkeypatch):
    nothing = regions.Detection(0.2, np.zeros(len(T), dtype=int))
    monkeypatch.setattr("funcreg.results.contrasts.detect", lambda *_: [nothing])
    band = fit.contrast({"group": "b"}, {"group": "a"})
    with pytest.warns(fr.FuncregWarning, match="does not confirm"):
        assert band.regions().empty
    assert "unconfirmed" in [text.get_text() for text in band.plot().axes[0].get_legend().texts]


@pytest.mark.parametrize(
    ("is_skewed", "spread", "count", "noted"),
    [(True, 3, 8, True), (True, 1, 20, False), (False, 3, 8, False)],
)
def test_a_region_notes_skewed_residuals_unless_the_sides_balance(is_skewed, spread, count, noted):
    rng, first = np.random.default_rng(1), np.arange(40) < count
    errors = rng.normal(size=(40, len(T)))
    errors = (np.exp(0.6 * errors) if is_skewed else errors) * np.where(first, spread, 1)[:, None]
    res = fr.fosr("y ~ g", {"y": fr.Curves(errors + 5 * np.outer(first, BUMP), T), "g": 1 * first}).fit()
    assert ("are skewed" in repr(res.contrast({"g": 1}, {"g": 0}))) == noted


def test_a_region_that_the_band_does_not_show_says_so(fit, monkeypatch):
    window = regions.Detection(0.01, (T <= 20).astype(int))
    monkeypatch.setattr("funcreg.results.contrasts.detect", lambda *_: [window])
    band = fit.contrast({"spare": 1}, {"spare": 0})
    assert band.regions()[["start", "end", "evidence"]].to_numpy().tolist() == [[0, 20, "average"]]
    assert "includes zero within a region" in repr(band)


def test_a_model_without_data_keeps_its_findings_and_says_what_it_lacks(fit, tmp_path):
    fit.save(tmp_path / "a", data=False)
    loaded = fr.load(tmp_path / "a")
    band, full = (each.contrast({"group": "b"}, {"group": "a"}) for each in (loaded, fit))
    assert band.upper == pytest.approx(full.upper) and len(band.regions())
    assert "saved without its data" in band.notes[0] and str(loaded.summary()) == str(fit.summary())
    with pytest.raises(fr.ModelError, match="averages 'age', 'spare' over the training subjects"):
        loaded.contrast({"group": "b"})


def test_regions_and_windows_join_across_the_ends_of_a_year():
    rng, months = np.random.default_rng(1), "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
    north, winter = np.arange(40) < 20, np.array([3, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2.0])
    y = pd.DataFrame(np.outer(north, winter) + 0.3 * rng.normal(size=(40, 12)), columns=months)
    results = fr.fosr("y ~ north", {"y": y, "north": north}, period=12).fit()
    band = results.contrast({"north": True}, {"north": False})
    assert band.regions()[["start", "end", "peak_time"]].to_numpy().tolist() == [["Dec", "Feb", "Jan"]]
    raw = (y[north].mean() - y[~north].mean()).to_numpy()
    assert band.average("Dec", "Feb").estimate == pytest.approx(raw[[11, 0, 1]] @ [0.25, 0.5, 0.25])
    assert band.average().estimate == pytest.approx(raw.mean())
    assert "higher y from Dec to Feb" in results._findings[0].sentences[0]


def test_a_surface_has_a_row_for_each_patch_and_averages_over_a_rectangle():
    band = fr.fosr("y ~ f(x, k=5)", DATA, k=6).fit().conf_int("f(x)", simultaneous=True)
    values = np.zeros((21, 21))
    values[2:5, 3:9], values[4, 9], values[10:12, 15:] = 1, 2, -1
    found = replace(band, estimate=values, lower=values - 0.5, upper=values + 0.5).regions()
    columns = ["s_start", "s_end", "start", "end", "sign", "peak", "peak_s", "peak_time"]
    assert found[columns].to_numpy().tolist() == [
        [10, 20, 15, 45, 1, 2, 20, 45],
        [50, 55, 75, 100, -1, -1, 50, 75],
    ]
    assert band.average(30, 30).se == pytest.approx(band.se[:, 6])
    assert band.average((10, 30), (10, 30)).se == pytest.approx(band.se[2, 6])
    assert band.average((0, 0), (100, 100)).estimate == pytest.approx(
        np.trapezoid(np.trapezoid(band.estimate)) / 400
    )
    assert band.plot().axes


def test_other_bands_have_regions_and_figures(fit):
    by_level = fit.conf_int("group")
    assert "group[T.b]" in set(by_level.regions()["column"]) and len(by_level.plot().axes) == 2
    predicted = fit.get_prediction({"group": ["a", "b"], "age": [50, 50], "spare": [0, 0]}).conf_int()
    assert isinstance(predicted, Band) and set(predicted.regions()["id"]) == {0, 1}
    assert len(predicted.plot().axes) == 2
    alone = fit.contrast({"group": "b", "age": 50, "spare": 0}).average(20, 80)
    assert (predicted.average(20, 80).estimate[1], predicted.average(20, 80).se[1]) == pytest.approx(
        (alone.estimate, alone.se)
    )
    with pytest.raises(fr.ModelError, match="new curve"):
        fit.get_prediction().conf_int(obs=True).average()


def test_partial_rsquared_compares_two_cross_validations():
    full, without = (fr.fosr(formula, DATA).fit() for formula in ("level ~ group + spare", "level ~ spare"))
    shares = full.partial_rsquared()
    assert shares["group"] == pytest.approx(1 - full.cross_validate().error / without.cross_validate().error)
    assert shares["spare"] < 0.05 and f"{shares['group']:.3f}" in str(full.summary(importance=True))


def test_findings_give_the_place_or_the_bound(fit):
    group, _, spare = fit._findings
    assert (
        group.sentences[0].startswith("group b rather than") and "higher y from t\xa0=" in group.sentences[0]
    )
    assert spare.sentences[0].startswith("No association of y with spare was detected")
    assert "the data exclude a difference below" in spare.sentences[1]
    assert "Finding: group b" in str(fit.summary()) and "<c>" not in fit.summary().as_html()


def t_statistics(y, columns, units, weights=None):
    weights = np.ones((len(y), 1)) if weights is None else weights
    scores = regions.unit_scores(y, weights, columns, np.eye(columns.shape[1])[-1], units)
    return regions._studentized(scores, scores.values, scores.others, np.ones((1, len(scores.values))))[
        0
    ], scores


def test_the_statistic_is_welchs_t_and_the_paired_t():
    rng, first = np.random.default_rng(2), np.arange(20) < 6
    y = noise(rng, 20) * np.where(first, 3, 1)[:, None]
    found, _ = t_statistics(y, np.c_[np.ones(20), first], np.arange(20))
    assert found == pytest.approx(stats.ttest_ind(y[first], y[~first], equal_var=False).statistic)
    found, scores = t_statistics(y, np.c_[np.ones(20), np.arange(20) % 2], np.arange(20) // 2)
    assert found == pytest.approx(
        stats.ttest_rel(y[1::2], y[::2]).statistic
    ) and scores.freedom == pytest.approx(9)


def test_repeated_trials_count_as_their_subjects_mean():
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(8), 5)
    y = noise(rng, 8)[subject] + noise(rng, 40)
    found, scores = t_statistics(y, np.c_[np.ones(40), subject < 4], subject)
    means = y.reshape(8, 5, -1).mean(axis=1)
    assert found == pytest.approx(stats.ttest_ind(means[:4], means[4:]).statistic)
    assert scores.freedom == pytest.approx(6)


@pytest.mark.parametrize(("sizes", "ratio"), [((8, 30), 3), ((3, 30), 3), ((100, 100), 1)])
def test_regions_hold_their_level_and_find_a_large_effect(sizes, ratio, monkeypatch):
    monkeypatch.setattr(regions, "_LEAST_FLIPS", 400)
    rng, n, first = np.random.default_rng(4), sum(sizes), np.arange(sum(sizes)) < sizes[0]

    def signs(effect):
        y = noise(rng, n) * np.where(first, ratio, 1)[:, None] + effect * np.outer(first, BUMP)
        return regions.detect([t_statistics(y, np.c_[np.ones(n), first], np.arange(n))[1]], 0.05, False, 0)[
            0
        ].signs

    assert sum(signs(0).any() for _ in range(150)) <= 15
    assert signs(-60)[12] == -1


def test_a_family_has_differences_and_ratios_of_its_means():
    counts = np.random.default_rng(5).poisson(np.exp(DATA["y"].values / 2))
    results = fr.fosr("n ~ group + age", DATA | {"n": fr.Curves(counts, T)}, family="poisson", k=6).fit()
    b, a = (results.predict({"group": [g] * 60, "age": DATA["age"]}).mean().to_numpy() for g in "ba")
    gap, ratio = (results.contrast({"group": "b"}, {"group": "a"}, scale=s) for s in ("response", "ratio"))
    assert gap.estimate == pytest.approx(b - a) and ratio.estimate == pytest.approx(b / a)
    assert ratio.average(60, 60).estimate == pytest.approx(ratio.estimate[12])
    assert any(row.start <= 60 <= row.end and row.sign == 1 for row in ratio.regions().itertuples())
    assert (
        np.all(results.contrast({"age": 20}).lower > 0) and "rate ratio" in results._findings[0].sentences[0]
    )
    assert len(results.plot_diagnostics().axes) >= 7


def test_levels_are_counted_drawn_and_described():
    rng, visit = np.random.default_rng(6), np.arange(60) % 2
    y = fr.Curves(2 * noise(rng, 10)[DATA["subject"]] + 0.5 * noise(rng, 60), T)
    results = fr.fosr("y ~ age + (1 | subject/visit)", DATA | {"y": y, "visit": visit}, k=6).fit()
    variances, text = results.variance_components(), " ".join(str(results.summary()).split())
    assert "Groups (subject): 10" in text and "Groups (subject:visit): 20" in text
    assert f"standard deviation of {np.sqrt(variances['re(subject)'].mean()):.3g}" in text
    drawn = results.plot(kind="variance").axes[0].lines
    assert pytest.approx(variances.to_numpy()) == np.array([line.get_ydata() for line in drawn]).T


def test_a_kernel_term_is_read_through_its_curvature_and_its_derivative():
    level = -(X.mean(axis=1) ** 2) + 0.05 * DATA["spare"]
    results = fr.fosr("level ~ f(x) + nl(x)", DATA | {"level": level}).fit()
    assert re.search("is curved: .* lower level", results._findings[1].sentences[0])
    _, low, high = (ax.lines[0].get_ydata().mean() for ax in results.plot("nl(x)", kind="sensitivity").axes)
    assert low > 0 > high
    bend = results.plot("nl(x)", kind="modes").axes[1].lines[1].get_ydata()
    assert max(bend[0], bend[-1]) < -1


def text_of(formula, data, term=0, **options):
    finding = fr.fosr(formula, DATA | data, **options).fit()._findings[term]
    return finding, " ".join(finding.sentences).replace("\xa0", " ")


def test_a_logged_response_is_read_as_a_ratio():
    rng, wet = np.random.default_rng(7), np.arange(60) % 2
    rain = 3.0**wet * np.exp(0.01 * rng.normal(size=60))
    _, text = text_of("log(rain) ~ wet", {"rain": rain, "wet": wet})
    assert re.search(r"goes with higher rain, with a ratio of (2\.99|3|3\.01) ", text)


def test_odds_name_the_event():
    ill = np.random.default_rng(8).logistic(size=60) < (DATA["age"] - 50) / 3
    _, text = text_of("state ~ age", {"state": np.where(ill, "ill", "well")}, family="binomial")
    assert "lower odds of state = well, with an odds ratio of 0." in text


def test_regions_follow_the_mean_under_a_link_that_falls():
    high = np.arange(60) % 2
    size = np.random.default_rng(9).gamma(20, (1 + high[:, None] + 0 * T) / 20)
    finding, text = text_of("size ~ high", {"size": fr.Curves(size, T), "high": high}, family="gamma:inverse")
    assert "higher size throughout" in text and set(finding.band._context.detection.signs) == {1}


def test_a_main_effect_is_an_average_and_its_coefficient_is_not():
    treated = np.arange(60) % 2
    data = DATA | {"level": treated * DATA["age"] / 10 + 0.01 * DATA["spare"], "treated": treated}
    results = fr.fosr("level ~ treated * age", data).fit()
    found = re.search(r"higher level, by (\S+) .* average over age", " ".join(results._findings[0].sentences))
    assert float(found[1]) == pytest.approx(DATA["age"].mean() / 10, abs=0.02)
    assert "where age is 0" in reading(results._fit, "treated")


def test_a_u_shape_in_a_lone_kernel_term_is_found():
    _, text = text_of("level ~ nl(x)", {"level": (X.mean(axis=1) - X.mean()) ** 2 + 0.1 * DATA["spare"]})
    assert re.search("is curved: .* higher level", text)


def test_an_effect_that_no_time_shows_is_given_as_an_average(monkeypatch):
    monkeypatch.setattr(Band, "_excludes", property(lambda band: np.zeros(len(T), dtype=int)))
    finding, text = text_of("y ~ group + s(age)", {}, 1)
    move = finding.moves[0]
    found = re.search(r"higher y on average over the curve, by \S+ \(95% interval (\S+) to (\S+)\)", text)
    assert float(found[1]) < (move.high - move.low) / 40 < float(found[2])


def test_a_coefficient_that_alternates_in_sign_gets_a_note():
    rng, s = np.random.default_rng(10), np.arange(40)
    x = rng.normal(size=(300, 40))
    for beta, count in (((-1.0) ** s, 1), (1.0 * (s == 20), 0), (np.sin(s / 6), 0)):
        results = fr.fosr("y ~ f(x)", {"x": x, "y": x @ beta + 0.1 * rng.normal(size=300)}).fit()
        assert sum("changes sign many times" in note for note in results.notes) == count


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (pd.date_range("2021-03-01", periods=12, freq="8h"), "from 2021-03-02 00:00 to 2021-03-03 00:00"),
        (pd.date_range("2021-03-01", periods=12, freq="D"), "from 2021-03-04 to 2021-03-07"),
        (
            pd.date_range("2021-03-01", periods=12, freq="s"),
            "from 2021-03-01 00:00:03 to 2021-03-01 00:00:06",
        ),
        ([f"{hour}:00" for hour in range(21, 33)], "from 24:00 to 27:00"),
        ([f"{900 + 10 * j} nm" for j in range(12)], "from t = 930 nm to 960 nm"),
    ],
)
def test_sentences_keep_midnight_and_units(labels, words):
    on = np.arange(60) % 2
    y = np.outer(on, np.isin(range(12), range(3, 7))) + 0.05 * np.random.default_rng(3).normal(size=(60, 12))
    assert words in text_of("y ~ on", {"y": pd.DataFrame(y, columns=labels), "on": on})[1]


def test_bands_on_shared_axes_all_fit_and_leave_fixed_limits_alone(fit):
    bands = [fit.contrast({"group": a}, {"group": b}) for a, b in ("ba", "ab")]
    _, axes = pyplot.subplots(1, 2, sharey=True)
    for band, ax in zip(bands, axes, strict=True):
        band.plot(ax)
    low, high = axes[0].get_ylim()
    assert low < bands[1].lower.min() and bands[0].upper.max() < high
    assert [ax.get_legend().texts[1].get_text() for ax in axes] == ["higher", "lower"]
    axes[0].set_ylim(-1, 1)
    bands[0].plot(axes[1])
    assert axes[0].get_ylim() == (-1, 1)


def test_two_groups_of_events_are_tested_as_their_raw_values_are():
    rng, first = np.random.default_rng(11), np.arange(30) < 15
    y = 1.0 * (rng.logistic(size=(30, len(T))) < noise(rng, 30) + 2 * np.outer(first, BUMP))
    fit = fr.fosr("y ~ first", {"y": fr.Curves(y, T), "first": first}, family="binomial").fit()._fit
    (scores,), _ = evidence([Contrast(fit, ((1, {"first": True}), (-1, {"first": False})), T)])
    found = regions._studentized(scores, scores.values, scores.others, np.ones((1, 30)))[0]
    assert found == pytest.approx(stats.ttest_ind(y[first], y[~first], equal_var=False).statistic, abs=1e-6)
