"""The report of a real run, in a real browser."""

import base64
import os
import shutil
from xml.etree import ElementTree

import pytest
from cosim.processes import run
from cosim.samples import STUDY
from small_feeders import two_bus

CIRCUIT = "<script>alert(1)</script>"
BUS = "<img src=x onerror=alert(2)>$\\x$"
INVERTER = "</td><b id=injected>roof&amp;"
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = os.environ.get("FLEXBOUND_CHROMIUM") or next(filter(None, map(shutil.which, names)), "")
    if not path:
        pytest.skip("no Chromium on PATH; set FLEXBOUND_CHROMIUM")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        yield browser
        browser.close()


def test_the_report_of_a_run_stands_alone_and_shows_names_as_text(browser, write_script, tmp_path):
    model = two_bus(x_ohm=10, kva=1000).replace("=end", f'="{BUS}"')
    model = model.replace("Circuit.two_bus", f'"Circuit.{CIRCUIT}"')
    model = model.replace("PVSystem.roof", f'"PVSystem.{INVERTER}"')
    write_script(f'{model}\nSetBusXY source 1 1\nSetBusXY "{BUS}" 5 3')
    done = run(write_script(STUDY, "study.toml"), "--out", tmp_path / "out", figures=True)
    assert done.returncode == 0, done.stderr
    alone = shutil.copy(tmp_path / "out" / "report.html", tmp_path / "alone.html")

    page, heard, requested = browser.new_page(viewport={"width": 360, "height": 740}), [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: heard.append(what))
    page.on("request", lambda request: requested.append(request.url))
    page.goto(alone.as_uri())
    for summary in page.locator("summary").all():
        summary.click()

    assert heard == []
    assert [url for url in requested if not url.startswith("data:")] == [alone.as_uri()]
    assert page.inner_text("h1") == "The promise held"
    images = page.eval_on_selector_all(
        "figure img", "all => all.map(each => [each.alt, each.naturalWidth, each.src])"
    )
    assert len(images) == 8
    assert all(width > 0 for _, width, _ in images)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    text = page.inner_text("body")
    assert f"Limited by v_max at {BUS}." in text
    assert f"PVSystem.{INVERTER}" in text
    assert page.locator("script, #injected, img[src=x]").count() == 0
    (the_map,) = (source for title, _, source in images if title == "Map")
    drawn = ElementTree.fromstring(base64.b64decode(the_map.partition(",")[2]))
    assert any(words.startswith("<img src=x") and "$\\x$" in words for words in drawn.itertext())
