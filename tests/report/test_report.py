import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from synthetic import at_own_times, sample

import funcreg as fr
from funcreg.plotting.effect import Effect
from funcreg.report import images, provenance, sections, wording
from funcreg.report.exports import coefficient_table
from funcreg.report.light_axes import LightAxes
from funcreg.report.notation import write_equation

DATA = sample(30)


class Page(HTMLParser):
    """The elements of a report, and the text that a reader sees."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += "" if self.cdata_elem in ("script", "style") else data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.elements if attribute in attributes]


def content(url):
    return io.BytesIO(base64.b64decode(url.split(",")[1]))


@pytest.fixture
def no_drawing(monkeypatch):
    """Leave out matplotlib's part, for tests of everything else."""
    monkeypatch.setattr(
        images, "_image", lambda panel, _: images.Image(panel.title, panel.alt, "x" * 1000, 1, 1)
    )


@pytest.fixture(scope="module")
def simple():
    return fr.fosr("level ~ age", DATA).fit()


def test_the_page_is_self_contained_and_can_be_navigated(quadratic):
    page = Page(quadratic[1])
    assert all(url.startswith(("data:", "#")) for url in page.values("src") + page.values("href"))
    assert {url[1:] for url in page.values("href") if url[0] == "#"} <= set(page.values("id"))
    assert len(page.values("alt")) == len(page.values("src")) > 20
    assert all(len(alt) > 15 for alt in page.values("alt"))
    assert f"explains {quadratic[0]._analysis.explained.held_out:.0%} of the variation" in page.text


def test_names_stay_text_in_the_page_and_the_figures(quadratic):
    page = Page(quadratic[1])
    for text in ("<script>alert({{7*7}})</script>", "<b>気温(t) ", "$5 a_b $", "{{x}}", "</script>"):
        assert text in page.text.replace("\n", " ")
    tags = [tag for tag, _ in page.elements]
    assert (tags.count("b"), tags.count("script")) == (0, 2)
    words = {
        text for url in page.values("src") for text in ElementTree.parse(content(url)).getroot().itertext()
    }
    assert {"<b>気温", "$5 a_b $", "{{x}}"} <= words


def test_the_tables_hold_the_coefficients_and_their_bands(quadratic):
    results, path = quadratic
    tables = [pd.read_csv(content(url)) for url in Page(path).values("href") if "text/csv" in url]
    for term, table in zip(results.terms, tables, strict=True):
        expected = results.conf_int(term).to_frame()
        pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-5, check_dtype=False)
        assert (table["upper_simultaneous"] >= table["upper"]).all()


@pytest.mark.filterwarnings("ignore:.*only 4 groups")
def test_a_spreadsheet_does_not_run_labels():
    groups = DATA["subject"].map(lambda j: ["=1+1", "@a", "-b", "気温"][j % 4])
    results = fr.fosr("level ~ re(`=g`)", DATA | {"=g": groups}).fit(lam=1)
    table = pd.read_csv(content(coefficient_table(Effect.of(results, results.terms[1], 0.05), 100)["source"]))
    assert table["'=g"].tolist() == ["'-b", "'=1+1", "'@a", "気温"]


def test_a_report_ignores_and_keeps_the_users_settings_and_survives_saving(simple, tmp_path):
    simple.report(tmp_path / "a.html")
    simple.save(tmp_path / "model")
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black", "savefig.bbox": "tight"}):
        before = dict(mpl.rcParams)
        fr.load(tmp_path / "model").report(tmp_path / "b.html")
        assert dict(mpl.rcParams) == before
    assert not plt.get_fignums()
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


@pytest.mark.parametrize(
    ("formula", "equation"),
    [
        ("y ~ f(x):f(z) - 1", "y(t) = ∫∫ x(r) z(s) γ(r, s, t) ds dr"),
        ("y ~ hist(x, lag=0.5) + conc(x)", "y(t) = α(t) + ∫t − 0.5 ≤ s ≤ t xc(s) β1(s, t) ds + xc(t) β2(t)"),
        ("level ~ s(age) + re(subject) + w", "level = α + g(age) + b(subject) + w β"),
    ],
)
def test_the_equation(formula, equation):
    found = write_equation(fr.fosr(formula, DATA, errors="iid").fit(lam=1)._fit)
    assert re.sub("<.*?>", "", f"{found.left} = {' + '.join(found.summands.values())}") == equation


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"k": [4, 5], "basis": "fourier", "period": 1.1, "weights": "w"}, {"nu": (0.1, 2, 0.1), "seed": 3}),
        ({"k": 5, "errors": "iid", "weights": DATA["w"]}, {"penalty": "paper", "lam": [0.1, 1]}),
    ],
)
def test_the_call_repeats_the_fit(model, options):
    results, names = (
        fr.fosr("y ~ age", DATA, **model).fit(**options),
        {"fr": fr, "data": DATA, "weights": DATA["w"]},
    )
    exec(provenance.call(results), names)
    pd.testing.assert_frame_equal(
        names["results"].conf_int("age").to_frame(), results.conf_int("age").to_frame()
    )


def test_an_inactive_term_is_called_zero_and_not_drawn(no_drawing, tmp_path):
    model = fr.fosr("level ~ age + f(x) + f(z)", DATA)
    lam = model.fit(lam=0.1).lam
    lam.loc["f(z)", "size"] = np.inf
    results, names = model.fit(lam=lam), {"fr": fr, "data": DATA}
    results.report(tmp_path / "a.html")
    leads = {each["term"]: each["lead"] for each in wording.term_findings(results, {})}
    assert "goes with" in leads["f(x)"] and "goes with" not in leads["f(z)"]
    assert not any("f(z)" in alt for alt in Page(tmp_path / "a.html").values("alt"))
    exec(provenance.call(results), names)
    assert names["results"].llf == pytest.approx(results.llf)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("count ~ f(x, k=4)**2", {"family": "poisson"}, "log mean of count"),
        ("y ~ f(x, k=4) * region", {"errors": "iid"}, "2 slices of the coefficient of f(x):region"),
        ("level ~ f(x, k=2, basis='gaussian')" + ":f(x)" * 6, {}, "too many arguments"),
        ("own ~ re(subject)", {"errors": "iid"}, "the curves of a held-out subject"),
    ],
)
def test_other_models(no_drawing, tmp_path, formula, options, expected):
    fr.fosr(formula, DATA | {"own": at_own_times(DATA["y"])}, **options).fit(lam=1).report(
        tmp_path / "a.html"
    )
    page = Page(tmp_path / "a.html")
    assert expected in " ".join([page.text, *page.values("alt")])
    assert not re.search(r"\bnan\b", page.text)


def test_a_model_without_its_data_still_shows_its_terms(quadratic, no_drawing, tmp_path):
    quadratic[0].save(tmp_path / "model", data=False)
    bare = fr.load(tmp_path / "model")
    bare.report(tmp_path / "a.html")
    shares = [
        re.findall(r"(\d+)% of variance", Page(path).text) for path in (tmp_path / "a.html", quadratic[1])
    ]
    assert int(shares[0][0]) == pytest.approx(int(shares[1][0]), abs=8)
    assert "were not saved" in Page(tmp_path / "a.html").text
    with pytest.raises(fr.ModelError, match="data=True"):
        bare.plot_diagnostics("qq")


def test_many_curves_make_a_small_file(tmp_path):
    rng = np.random.default_rng(0)
    age = rng.standard_normal(100_000)
    data = {"y": age[:, None] + rng.standard_normal((100_000, 6)), "age": age}
    fr.fosr("y ~ age", data, errors="iid").fit(lam=1).report(tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 1.5e6
    assert "of the 100,000 curves are drawn" in Page(tmp_path / "a.html").text


def test_figures_give_way_when_the_file_is_full(quadratic, no_drawing):
    found = sections.term_sections(quadratic[0], sections.Room(2500), 4)
    assert [len(section.plates) for section in found] == [1, 1, 0, 0]
    assert all("under 5 MB" in section.remarks[0] and not section.download for section in found)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_a_comparison_names_the_better_model_even_after_sorting(no_drawing, tmp_path):
    fits = [fr.fosr(f"y ~ {terms}", DATA, errors="iid").fit(lam=0.1) for terms in ("age", "age + f(x, k=5)")]
    comparison = fr.compare(*fits, folds=3)
    comparison.report(tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert "Model 2 predicts held-out curves best" in text
    assert re.search("1: fitted curves.*2: fitted curves.*1: residual curves.*2: residual curves", text, re.S)
    comparison.sort_values("cv_error", inplace=True)
    comparison.report(tmp_path / "a.html")
    assert re.search(r"Model 1 y ~ age \+ f.*Model 1 predicts", Page(tmp_path / "a.html").text, re.S)


def test_templates_can_be_overridden_and_stay_escaped(simple, no_drawing, tmp_path):
    (tmp_path / "style.css").write_text("body { color: teal }")
    (tmp_path / "report.html").write_text(
        '{% extends "funcreg/report.html" %}{% block footer %}{{ title }} n={{ results.nobs }}{% endblock %}'
    )
    simple.report(tmp_path / "a.html", title="<i>", templates=tmp_path)
    text = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(part in text for part in ("color: teal", "&lt;i&gt; n=30", "Reproducing this"))


@pytest.mark.parametrize(
    ("template", "message"),
    [(None, "holds no template"), ("\n{% if %}", "report.html, line 2"), ("{{ tilte }}", "tilte")],
)
def test_a_failure_leaves_the_old_file(simple, no_drawing, tmp_path, template, message):
    (path := tmp_path / "old.html").write_text("old")
    if template:
        (tmp_path / "report.html").write_text(template)
    with pytest.raises(fr.ModelError, match=message):
        simple.report(path, templates=tmp_path)
    assert path.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 1 + bool(template)


def test_bad_places_are_refused(simple, tmp_path):
    with pytest.raises(fr.StorageError, match="folder exists"):
        simple.report(tmp_path / "absent" / "a.html")
    with pytest.raises(fr.ModelError, match="must be a folder"):
        simple.report(tmp_path / "a.html", templates=tmp_path / "absent")


def test_findings_open_the_report_and_chosen_contrasts_follow(quadratic, no_drawing, tmp_path):
    results = quadratic[0]
    results.report(tmp_path / "a.html", contrasts={"<i>mine": next(iter(results.pairwise("group").values()))})
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    opening = page[page.index("<h2>Findings") : page.index("<h2>Contrasts")]
    assert re.findall(r'href="#(term-\d)"', opening) == ["term-2", "term-3", "term-4"]
    assert "&lt;i&gt;mine" in page and "<b>気温" not in page and f"in funcreg {fr.__version__}" in page
    with pytest.raises(fr.ModelError, match="must hold bands"):
        results.report(tmp_path / "b.html", contrasts=["group"])


def test_the_quick_axes_put_their_labels_and_edges_where_matplotlib_does():
    def drawn(**kind):
        figure, svg = Figure(), io.StringIO()
        with images.house_style():
            ax = figure.add_subplot(**kind)
            ax.plot([0, 7], [0.1, 0.9])
            ax.xaxis.set_ticks([1, 5, 9], ["a", "$b$", "c"], parse_math=False)
            ax.set_xlim(0, 7)
            figure.savefig(svg, format="svg")
        texts = re.findall(r'<text[^>]*? x="([\d.]+)" y="([\d.]+)"[^>]*>(.*?)</text>', svg.getvalue())
        edge = ax.spines["left"].get_transform().transform([0, 0.5]) - ax.bbox.p0
        return {text: complex(float(x), float(y)) for x, y, text in texts} | {"edge": edge[0]}

    assert drawn(axes_class=LightAxes) == pytest.approx(usual := drawn(), abs=0.3) and "$b$" in usual
