import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

FLAGS = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
PIXEL = """([x, y]) => { const c = document.querySelector("canvas");
    return [...c.getContext("2d").getImageData(x * c.width, (1 - y) * c.height, 1, 1).data].slice(0, 3) }"""
SIDEWAYS = """[document.documentElement, ...document.querySelectorAll(".scroll")]
    .filter(e => e.scrollWidth > e.clientWidth).length"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*FLAGS.split(), "--disable-sync"])


def test_the_report_works_on_a_phone_without_errors_or_requests(browser, quadratic):
    results, path = quadratic
    page, problems, requests = browser.new_page(viewport={"width": 390, "height": 800}), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate(SIDEWAYS) == 0

    slider, grid, term = page.locator("input"), page.locator(".player + .plates"), results.terms[-1]
    colours = page.evaluate("JSON.parse(document.querySelector('.player script').textContent).colours")
    palette = [[round(255 * part) for part in to_rgb(colour)] for colour in colours]
    top = page.locator(".ticks.scale span").last
    limit = float(top.inner_text()) / (float(top.get_attribute("style")[7:-1]) / 50 - 1)
    places = [(0.11, 0.87), (0.5, 0.33), (0.95, 0.95), (0.05, 0.1)]
    for key, t in (("Home", 0), ("End", 1)):
        slider.press(key)
        assert slider.get_attribute("aria-valuetext") == f"{{{{x}}}} {t}"
        for r, s in places:
            value = results.coef(term, s=[[r], [s]], t=[t]).values.item()
            expected = np.clip((value / limit + 1) / 2 * len(palette), 0, len(palette))
            assert palette.index(page.evaluate(PIXEL, [r, s])) + 0.5 == pytest.approx(expected, abs=0.8)

    page.get_by_role("button", name="Play").press("Enter")
    page.wait_for_function("document.querySelector('input').value < 11")
    page.get_by_role("button", name="Pause").press("Enter")
    assert not grid.is_visible()
    page.emulate_media(media="print")
    assert grid.is_visible()
    assert not slider.is_visible()
    page.emulate_media(media="screen")
    page.get_by_role("button", name="Grid of slices").press("Enter")
    assert grid.is_visible()

    with page.expect_download() as download:
        page.locator("a[download]").first.press("Enter")
    np.testing.assert_allclose(
        pd.read_csv(download.value.path())["estimate"], results.coef("Intercept").values, rtol=1e-5
    )
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_without_javascript_the_grid_of_slices_shows(browser, quadratic):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(quadratic[1].as_uri())
    assert page.locator(".player + .plates img").is_visible()
    assert not page.locator("input").is_visible()
