import hashlib
import io
import json
import pickle
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import funcreg as fr
from funcreg.persistence.archive import CHECKSUMS, FORMAT, MANIFEST

OLD = Path(__file__).parent / "format1" / "quadratic.funcreg"
with tempfile.TemporaryDirectory() as folder:
    (ORIGINAL := fr.load(OLD)).save(Path(folder) / "model")
    CONTENT = (Path(folder) / "model").read_bytes()
with zipfile.ZipFile(io.BytesIO(CONTENT)) as good:
    MEMBERS = {name: good.read(name) for name in good.namelist()}
THETA = json.loads(MEMBERS[MANIFEST])["model"]["estimate"]["coefficients"]["file"]


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return buffer.getvalue()


def sealed(changes):
    """Change members as someone would who knows the format, so that the checksums match."""
    members = {name: content for name, content in (MEMBERS | changes).items() if name != CHECKSUMS}
    sums = "".join(f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in members.items())
    return zipped(members | {CHECKSUMS: sums})


def edited(keys, value):
    node = document = json.loads(MEMBERS[MANIFEST])
    *parents, last = keys.split() if isinstance(keys, str) else keys
    for key in parents:
        node = node[key]
    node[last] = value
    return sealed({MANIFEST: json.dumps(document).encode()})


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("refusals") / "model.funcreg"

    def read(content, **options):
        path.write_bytes(content)
        return fr.load(path, **options)

    return read


REFUSED = {
    "empty": (b"", "not a saved funcreg model"),
    "table": (b"id,t,x\n1,1,1\n", "not a saved funcreg model"),
    "pickle": (pickle.dumps({}), "not a saved funcreg model"),
    "other zip": (zipped({"a.txt": "a"}), "not a saved funcreg model"),
    "truncated": (CONTENT[:-30], "cut short"),
    "newer": (edited("format", FORMAT + 1), f"has format {FORMAT + 1}.*Upgrade"),
    "edited array": (zipped(MEMBERS | {THETA: MEMBERS[THETA][:-1] + b"\1"}), "checksum"),
    "edited text": (zipped(MEMBERS | {MANIFEST: MEMBERS[MANIFEST].replace(b"robust", b"model")}), "checksum"),
    "lost array": (zipped({name: MEMBERS[name] for name in MEMBERS if name != THETA}), "damaged"),
    "bzip2": (zipped(MEMBERS, zipfile.ZIP_BZIP2), "compression"),
    "deep": (sealed({MANIFEST: b"[" * 10**5}), "damaged"),
    "objects": (sealed({THETA: npy(np.array([{}]))}), "does not hold numbers"),
    "false size": (sealed({THETA: claiming((10**6, 10**6))}), "size that it declares"),
    "wrong shape": (sealed({THETA: npy(np.ones((2, 2)))}), "coefficients"),
    "a class by name": (edited("model estimate @", "pathlib.Path"), "does not know"),
    "another kind": (edited("model design response basis kind", "hist"), "'hist', which .* does not know"),
    "another field": (edited("model estimate solution", 1), "'solution', which .* does not know"),
    "an array twice": (edited("model estimate smoothing", {"@": "array", "file": THETA}), "twice"),
    "other terms": (edited("model formula", "y ~ f(x)"), "terms"),
    "zone": (edited("model design response time axis zone", "dateutil/Mars"), "damaged"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_files_are_refused_with_the_cause(case, load):
    content, message = REFUSED[case]
    with pytest.raises(fr.StorageError, match=f"model.funcreg.*{message}"):
        load(content)


def test_repacking_alone_does_no_harm(load):
    assert load(sealed({})).predict().equals(ORIGINAL.predict())


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ("model formula", "y ~ open('{}', 'w')"),
        ("model design factors f(x) variable", "open('{}', 'w')"),
        ("model design coding factors C(g) text", "C(open('{}', 'w'))"),
    ],
)
def test_code_in_a_file_is_not_run(keys, text, load, tmp_path):
    with pytest.raises(fr.StorageError, match=r"open\(\) is not allowed"):
        load(edited(keys, text.format((tmp_path / "ran").as_posix())))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(b'"@": "fit"', b'"@": "pathlib.Path"', "does not know"), (b"y ~ f", b"y ~ open", r"open\(\) is not")],
)
def test_format_1_has_the_same_guards(old, new, message, load):
    with zipfile.ZipFile(OLD) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with pytest.raises(fr.StorageError, match=message):
        load(sealed(members | {MANIFEST: members[MANIFEST].replace(old, new)}))


@pytest.mark.filterwarnings("error")
def test_a_fit_that_cannot_be_repeated_draws_a_warning(load, tmp_path):
    res = fr.fosr("y ~ f(x)", fr.simulate(30, points=8, seed=1).data).fit()
    res.save(tmp_path / "model")
    assert fr.load(tmp_path / "model").llf == pytest.approx(res.llf)
    with zipfile.ZipFile(tmp_path / "model") as file:
        members = {name: file.read(name) for name in file.namelist()}
    name = json.loads(members[MANIFEST])["model"]["estimate"]["coefficients"]["file"]
    other = load(sealed(members | {name: npy(1.1 * np.load(io.BytesIO(members[name])))}))
    with pytest.warns(fr.FuncregWarning, match="gives other coefficients"):
        assert other.llf == pytest.approx(res.llf)


def test_size_is_checked_before_memory_is_spent(load):
    large = zipped(MEMBERS | {THETA: bytes(20_000_000)})
    tracemalloc.start()
    try:
        with pytest.raises(fr.StorageError, match="limit is 5,000,000.*max_bytes"):
            load(large, max_bytes=5_000_000)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_paths_that_are_no_files(tmp_path):
    for path, message in [(tmp_path / "none", "no such file"), (tmp_path, "folder"), (3, "name of a file")]:
        with pytest.raises(fr.StorageError, match=message):
            fr.load(path)


@given(st.integers(0, len(CONTENT) - 1), st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_harmless(load, position, bit):
    content = bytearray(CONTENT)
    content[position] ^= 1 << bit
    try:
        res = load(content)
    except fr.StorageError:
        return
    assert res.predict().equals(ORIGINAL.predict())


def places(node, keys=()):
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, child in children:
        yield (*keys, key)
        yield from places(child, (*keys, key))


@given(
    st.sampled_from(list(places(json.loads(MEMBERS[MANIFEST])))),
    st.sampled_from([None, -1, 10**12, "x", [], {}, {"@": "array", "file": THETA}]),
)
def test_loading_an_edited_file_raises_only_our_error(load, keys, value):
    try:
        res = load(edited(keys, value))
    except fr.StorageError:
        return
    assert len(res.params) == len(ORIGINAL.params)
