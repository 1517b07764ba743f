"""Files of every format go on loading. make_fixtures.py wrote them."""

import json
import re
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funcreg as fr
from funcreg.persistence import archive
from funcreg.persistence.codec import all_kinds, decode

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

HERE = Path(__file__).parent
CURRENT = HERE / f"format{archive.FORMAT}"
PINNED = {tag: names for tag, *names in map(str.split, (CURRENT / "fields.txt").read_text().splitlines())}


@pytest.mark.parametrize("path", sorted(HERE.glob("format*/*.funcreg")), ids=lambda path: path.stem)
def test_old_files_load(path):
    record = json.loads((path.parent / "expected.json").read_text())
    res, expected = fr.load(path), record["models"][path.stem]
    assert expected["formula"] == res.formula
    assert "Intercept" in res.summary().as_text()
    assert_allclose(res.predict(record["new"]), expected["predict"], rtol=1e-7, atol=1e-9)
    band = res.get_prediction(record["new"]).conf_int()
    assert np.all(band.lower < band.estimate) and np.all(band.estimate < band.upper)
    if "se" in expected:
        assert_allclose(band.se, expected["se"], rtol=1e-6)


def test_old_labels_load():
    labels = runpy.run_path(str(HERE / "make_fixtures.py"))["LABELS"]
    with archive.reading(CURRENT / "labels.zip", 10**6) as content:
        assert repr(decode(*content)) == repr(tuple(labels))


def test_no_tag_or_field_has_changed():
    current = {kind.tag: sorted(kind.fields) for kind in all_kinds()}
    assert {tag: current.get(tag) for tag in PINNED} == PINNED, (
        "This changes the file format. Raise archive.FORMAT, add a migration, and run make_fixtures.py."
    )


def test_the_fixtures_hold_every_tag():
    tags = set()
    for path in [*CURRENT.glob("*.funcreg"), CURRENT / "labels.zip"]:
        with zipfile.ZipFile(path) as file:
            tags.update(re.findall(r'"@": "([\w.]+)"', file.read(archive.MANIFEST).decode()))
    assert tags == {"array", *PINNED}


def test_migrations_bring_a_file_up_to_date(monkeypatch):
    steps = {1: lambda tree: tree | {"seed": 3}, 2: lambda tree: tree | {"seed": 2 * tree["seed"]}}
    monkeypatch.setattr(archive, "FORMAT", 3)
    monkeypatch.setattr(archive, "MIGRATIONS", steps)
    with archive.reading(HERE / "format1" / "quadratic.funcreg", 10**7) as (tree, _):
        assert tree["seed"] == 6
