"""Files of every format go on loading, and the current format is the one that docs/saving.md describes."""

import json
import re
import runpy
import zipfile
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funcreg as fr
from funcreg.data.notes import Note
from funcreg.design.design import Design
from funcreg.fitting.fit import Estimate
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.training import Training
from funcreg.formula import Expression
from funcreg.persistence import archive, format1, schema
from funcreg.persistence.codec import KINDS, decode

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("format*/*.funcreg"))
MANUAL = (HERE.parents[1] / "docs" / "saving.md").read_text(encoding="utf-8")


def expected_of(path):
    record = json.loads((path.parent / "expected.json").read_text())
    return record["new"], record["models"][path.stem]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_old_files_give_their_own_results(path, tmp_path):
    res, (new, expected) = fr.load(path), expected_of(path)
    assert expected["formula"] == res.formula
    assert_allclose(res.predict(new), expected["predict"], rtol=1e-7, atol=1e-9)
    for term, values in expected.get("coef", {}).items():
        assert_allclose(res.coef(term).values.ravel()[::7][:40], values, rtol=1e-7, atol=1e-9)
    prediction = res.get_prediction(new)
    if "se" in expected:
        assert_allclose(prediction.conf_int().se, expected["se"], rtol=1e-6)
    else:
        # The equations behind the bands and the measures of fit are those that gave the coefficients.
        solved, saved = res._fit.solution.theta(res._fit.design.blocks), res._fit.estimate.theta
        assert_allclose(solved, saved, atol=0.01 * np.abs(saved).max())
    bands = [prediction.conf_int(obs=obs) for obs in {False, res._fit.family is None}]
    assert all(np.all(band.lower < band.estimate) and np.all(band.estimate < band.upper) for band in bands)
    summary = res.summary()
    assert all(term in summary.as_text() for term in res.terms)

    res.save(tmp_path / "model", data="nl(" in res.formula)
    again = fr.load(tmp_path / "model")
    assert again.predict(new).equals(res.predict(new))
    assert list(map(str, again.summary().tables)) == list(map(str, summary.tables))


@pytest.mark.parametrize("name", ["format1/paper", "format1_more/groups_without_data"])
def test_old_files_give_a_report(name, tmp_path):
    (res := fr.load(HERE / f"{name}.funcreg")).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(term in page for term in res.terms) and "<img" in page


def test_only_a_fit_of_the_earlier_default_says_so():
    notes = (" ".join(fr.load(HERE / "format1" / f"{name}.funcreg").notes) for name in ("quadratic", "paper"))
    assert ["funcreg 0.1.0" in each for each in notes] == [True, False]


@pytest.mark.parametrize(
    ("text", "wording"),
    [
        (
            "Left out 2 of 9 subjects: 1 with no value of 'y (mm)' ('A (1)'); 1 with no value of 'x' (7, 8).",
            "Left out 2 of 9 subjects: 1 with no value of 'y (mm)'; 1 with no value of 'x'.",
        ),
        ("Left out 1 subjects with a weight of zero ('b').", "Left out 1 subjects with a weight of zero."),
        (
            '1 of 9 curves of x (s) cover only part of its domain ("O\'Hara (2)"). The rest is a guess.',
            "1 of 9 curves of x (s) cover only part of its domain. The rest is a guess.",
        ),
        ("f(x) is aliased (with age).", "f(x) is aliased (with age)."),
    ],
)
def test_the_labels_in_old_notes_are_found(text, wording):
    found = format1._note(text)
    assert found["text"] == wording
    assert Note.of(found["text"], found["subjects"]) == text


def test_old_labels_load():
    labels = runpy.run_path(str(HERE / "make_fixtures.py"))["LABELS"]
    with archive.reading(HERE / "format1" / "labels.zip", 10**6) as (_, tree, read_array):
        assert repr(decode(tree, read_array)) == repr(tuple(labels))


def saved_classes():
    """Return every class that a model can hold, by following the annotations."""
    found, hints = [], [Recipe, Design, Estimate, Training, *(hint for _, hint in schema.RESULTS.values())]
    for hint in hints:
        hints += get_args(hint)
        for cls in schema.choices(hint):
            if cls not in found and cls is not Expression and not hasattr(cls, "from_description"):
                found.append(cls)
                hints += [schema.hints_of(cls)[name] for name in schema.words_of(cls).values()]
    return found


def test_the_manual_has_every_word_of_the_format():
    words = {word for cls in saved_classes() for word in (*schema.words_of(cls), schema.name_of(cls)) if word}
    words |= {word.split()[0] for word in schema.RESULTS} | {kind.tag for kind in KINDS}
    assert words - set(re.findall(r'`"?([\w. ]+?)"?`', MANUAL[MANUAL.index("## The file") :])) == set()


def test_a_file_names_no_class(tmp_path):
    fr.load(HERE / "format1" / "every_factor.funcreg").save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as file:
        text = file.read(archive.MANIFEST).decode()
    assert set(re.findall(r'"@": "([^"]+)"', text)) <= {"array", *(kind.tag for kind in KINDS)}
    assert [cls.__name__ for cls in saved_classes() if cls.__name__ in text] == []
