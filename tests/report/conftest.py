import pytest
from synthetic import sample

import funcreg as fr


@pytest.fixture(scope="session")
def quadratic(tmp_path_factory):
    """A quadratic fit with awkward names, and the path of its report."""
    data = sample(40)
    data = {
        "<b>気温": data["y"].rename_axis(columns="{{x}}"),
        "$5 a_b $": data["x"],
        "group": data["region"].map({"north": "</script>", "south": "long" * 30, "west": 'a,"b"\x01'}),
    }
    results = fr.fosr("`<b>気温` ~ f(`$5 a_b $`, k=5)**2 + group", data).fit(lam=0.01)
    path = tmp_path_factory.mktemp("report") / "quadratic.html"
    results.report(path, title="<script>alert({{7*7}})</script>")
    return results, path
