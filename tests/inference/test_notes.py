"""The notes on a dominant curve, on repeated curves and on too small a basis."""

import warnings

import numpy as np
import pandas as pd
import pytest

import funcreg as fr

T = np.linspace(0, 1, 30)


def waves(rng, n, t=T, count=15):
    k = np.arange(1, count + 1)
    return (rng.normal(size=(n, count)) / k) @ np.cos(np.pi * np.outer(k, t))


def notes(formula, data, groups=None, **options):
    """Return a fit's notes, each of which must have been a warning too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fr.fosr(formula, data, **options).fit(groups=groups).notes
    found = [note for note in found if "weakly identified" not in note and "cannot show" not in note]
    assert all(any(note in str(each.message) for each in caught) for note in found)
    return found


def linear(n=40):
    rng = np.random.default_rng(1)
    x, z = waves(rng, n), rng.normal(size=n)
    return {"y": 5 + x + z[:, None] + 0.3 * waves(rng, n) + 0.1 * rng.normal(size=x.shape), "x": x, "z": z}


@pytest.mark.parametrize(
    ("name", "factor", "n"), [("y", 1000, 40), ("y", 0, 40), ("x", 60, 40), ("z", 500, 40), ("y", 1000, 4500)]
)
def test_a_dominant_curve_is_named(name, factor, n):
    data = linear(n)
    data[name][7] *= factor
    data["y"] = pd.DataFrame(data["y"], [f"s{i}" for i in range(n)], T)
    (note,) = notes("y ~ f(x) + z", data)
    assert f"of {name} ('s7')" in note and "s7" not in note.wording


def test_several_dominant_curves_with_gaps_are_named():
    data = linear()
    data["y"][[4, 9]] *= 100
    data["y"][np.random.default_rng(0).random(data["y"].shape) < 0.2] = np.nan
    assert any("2 curves of y (4, 9)" in note for note in notes("y ~ z", data))


@pytest.mark.parametrize("seed", range(4))
def test_skewed_sizes_and_a_far_small_group_draw_no_note(seed):
    rng = np.random.default_rng(seed)
    z = (np.arange(60) < 3) * 1.0
    assert not notes("y ~ z", {"y": 300 * z[:, None] + waves(rng, 60) * rng.lognormal(size=(60, 1)), "z": z})


@pytest.mark.parametrize(
    ("formula", "each", "gaps"), [("y ~ f(x)", 3, 0), ("y ~ z", 12, 0), ("y ~ z", 12, 0.1)]
)
def test_near_copies_are_noted_unless_the_groups_are_given(formula, each, gaps):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(20), each)
    x, y = (waves(rng, 20)[person] + 0.08 * waves(rng, len(person)) for _ in "xy")
    y[rng.random(y.shape) < gaps] = np.nan
    data = {"y": y, "x": x, "z": rng.normal(size=len(person))}
    assert any("groups" in note for note in notes(formula, data))
    assert not notes(formula, data, person)


def test_curves_along_a_line_and_a_treatment_are_not_copies():
    rng = np.random.default_rng(0)
    x = np.exp(-(((T - rng.uniform(0.2, 0.8, (80, 1))) / 0.1) ** 2)) + 0.01 * rng.normal(size=(80, 30))
    dose = np.arange(80) % 8
    y = 20 * waves(rng, 8)[dose] + waves(rng, 80)
    assert not notes("y ~ f(x) + C(dose)", {"y": y, "x": x, "dose": dose})


@pytest.mark.parametrize("own_times", [False, True])
def test_a_response_basis_that_flattens_a_peak_is_noted(own_times):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(size=(80, 25)), axis=1) if own_times else np.linspace(0, 1, 80)
    z = rng.normal(size=80)
    y = z[:, None] * np.exp(-0.5 * ((t - 0.4) / 0.03) ** 2)
    data = {"y": fr.Curves(y + 0.1 * rng.normal(size=y.shape), t), "z": z}
    note = notes("y ~ z", data, k=8)[-1]
    assert "8 basis functions of y" in note and "larger k" in note
    assert not notes("y ~ z", data, k=40)


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ("f(x{})", lambda x, z: x[:, 10] - x[:, 11]),
        ("s(z{})", lambda x, z: np.sin(9 * z)),
        ("hist(x, lag=12{})", lambda x, z: 0.3 * np.c_[0 * x[:, :3], x[:, :-3]]),
    ],
)
def test_a_term_with_too_small_a_basis_is_noted(term, effect):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(100, 16)), rng.uniform(-1, 1, 100)
    y = effect(x, z)
    y = y + 0.3 * rng.normal(size=y.shape)
    data = {"y": y if y.ndim == 1 else fr.Curves(y, np.arange(16)), "x": fr.Curves(x, np.arange(16)), "z": z}
    (note,) = notes("y ~ " + term.format(", k=4"), data)
    assert f"larger k in {term.split('(')[0]}()" in note
    assert not notes("y ~ " + term.format(""), data)


def test_the_share_in_the_note_is_what_a_full_basis_gains():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 16))
    data = {"y": x[:, 10] - x[:, 11] + rng.normal(size=400), "x": x}
    (note,) = notes("y ~ f(x, k=4)", data)
    assert int(note.split("about ")[1].split("%")[0]) == pytest.approx(100 * 2 / 3, abs=12)


def test_too_few_products_are_noted():
    rng = np.random.default_rng(0)
    x = waves(rng, 200)
    y = (x @ np.cos(4 * np.pi * T) / 4) ** 2 + 0.3 * rng.normal(size=200)
    (note,) = notes("y ~ f(x)**2", {"y": y, "x": x}, max_products=3)
    assert "max_products" in note
    assert not notes("y ~ f(x)**2", {"y": y, "x": x})


@pytest.mark.parametrize(("n", "each", "is_noted"), [(35, 1, True), (120, 1, False), (120, 4, True)])
def test_a_surface_that_few_subjects_cannot_show_is_noted(n, each, is_noted):
    groups = np.arange(n) // each if each > 1 else None
    found = fr.fosr("y ~ f(x)**2 + z", linear(n)).fit(groups=groups).notes
    words = f"{n // each} subjects cannot show the fine detail of f(x):f(x)"
    assert any(words in note for note in found) == is_noted


def test_loose_curves_of_one_subject_in_neighbouring_rows_are_noted():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(10), 30)
    y, z = waves(rng, 10)[person] + waves(rng, 300), rng.normal(size=300)
    (note,) = notes("y ~ z", {"y": y, "z": z})
    assert "neighbouring rows" in note and "groups" in note
    assert not notes("y ~ z", {"y": y, "z": z}, person)
    assert not notes("y ~ z + C(person)", {"y": y, "z": z, "person": person})
