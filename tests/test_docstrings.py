"""Every public function and method documents its parameters and its result, with an example that runs."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import funcreg as fr

DOCS = Path(__file__).parents[1] / "docs"
API, REFERENCE = ((DOCS / name).read_text(encoding="utf-8") for name in ("api.md", "reference.md"))
# Each name on the reference page, with the members that the page picks out, if it does.
LISTED = dict(re.findall(r"^\.\. auto\w+:: ([\w.]+).*(?:\n +:members: (.+))?", REFERENCE, flags=re.M))
OBJECTS = {name: pkgutil.resolve_name(name) for name in LISTED}


def methods(cls, picked):
    for name, member in inspect.getmembers(cls, inspect.isfunction):
        if name in picked.split(", ") or not (picked or name[0] == "_" or "funcreg" not in member.__module__):
            yield f"{cls.__name__}.{name}", member


FUNCTIONS = {name.split(".")[-1]: each for name, each in OBJECTS.items() if inspect.isfunction(each)}
CLASSES = {each.__name__: each for each in OBJECTS.values() if inspect.isclass(each)}
for name, each in OBJECTS.items():
    FUNCTIONS.update(methods(each, LISTED[name]) if inspect.isclass(each) else ())


def sections(function):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(function) or "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_the_reference_lists_every_public_name():
    public = [getattr(fr, name) for name in fr.__all__ if callable(getattr(fr, name))]
    assert [each for each in public if each not in OBJECTS.values()] == []
    for name, function in FUNCTIONS.items():
        returned = inspect.signature(function).return_annotation
        if inspect.isclass(returned) and returned.__module__.startswith("funcreg"):
            assert returned in OBJECTS.values(), f"{name} returns a class that the reference lacks"


def call(name, function):
    """Spell a call as the API page does, without defaults or types."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = [each.replace(default=each.empty, annotation=each.empty) for each in parameters]
    return f"{name.split('.')[-1]}{inspect.Signature(bare)}"


def test_the_api_page_has_every_public_name_and_argument():
    made_by_users = {
        name: CLASSES[name] for name in ("Curves", "FunctionalRegressor", "FunctionalClassifier")
    }
    calls = [call(name, each) for name, each in (FUNCTIONS | made_by_users).items()]
    assert [each for each in calls if f"{each}`" not in API] == []
    names = [*fr.__all__, *(name for name in dir(fr.Results) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"`{name}\b", API)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_parameters_result_and_example_are_documented(name):
    found, signature = sections(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    entries = re.findall(r"^(\S.*?)(?: :.*)?$", found.get("Parameters", ""), flags=re.M)
    documented, parameters = set(re.findall(r"\w+", " ".join(entries))), set(signature.parameters) - {"self"}
    faults = [f"parameter {each}" for each in sorted(documented ^ parameters)]
    faults += ["Returns"] * ("Returns" not in found and signature.return_annotation is not None)
    faults += ["Examples"] * (">>>" not in found.get("Examples", ""))
    assert not faults, ", ".join(faults)


@pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
@pytest.mark.parametrize(
    "name", [name for name, each in (FUNCTIONS | CLASSES).items() if ">>>" in (each.__doc__ or "")]
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest((FUNCTIONS | CLASSES)[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    ).run(example)
    plt.close("all")
    assert not outcome.failed
