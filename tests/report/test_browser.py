"""The report of a real run, and that of envelopes, in a real browser."""

import base64
import os
import shutil
from xml.etree import ElementTree

import pytest
from cosim.processes import run
from cosim.samples import STUDY
from sample_envelopes import street
from small_feeders import two_bus

from dss_flexbound import write_report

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


def opened(browser, path):
    """The page on a phone, and the text in each figure. It must fit, ask for and run nothing."""
    page, heard, requested = browser.new_page(viewport={"width": 360, "height": 740}), [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: heard.append(what))
    page.on("request", lambda request: requested.append(request.url))
    page.goto(path.as_uri())
    for summary in page.locator("summary").all():
        summary.click()

    assert heard == []
    assert [url for url in requested if not url.startswith("data:")] == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("script, #injected, img[src=x]").count() == 0
    images = page.eval_on_selector_all(
        "figure img", "all => all.map(each => [each.alt, each.naturalWidth, each.src])"
    )
    assert all(width > 0 for _, width, _ in images)
    return page, {
        title: list(ElementTree.fromstring(base64.b64decode(url.partition(",")[2])).itertext())
        for title, _, url in images
    }


def test_the_report_of_a_run_stands_alone_and_shows_names_as_text(browser, write_script, tmp_path):
    model = two_bus(x_ohm=10, kva=1000).replace("=end", f'="{BUS}"')
    model = model.replace("Circuit.two_bus", f'"Circuit.{CIRCUIT}"')
    model = model.replace("PVSystem.roof", f'"PVSystem.{INVERTER}"')
    write_script(f'{model}\nSetBusXY source 1 1\nSetBusXY "{BUS}" 5 3')
    done = run(write_script(STUDY, "study.toml"), "--out", tmp_path / "out", figures=True)
    assert done.returncode == 0, done.stderr
    alone = shutil.copy(tmp_path / "out" / "report.html", tmp_path / "alone.html")

    page, images = opened(browser, alone)

    assert page.inner_text("h1") == "The promise held"
    assert len(images) == 8
    text = page.inner_text("body")
    assert f"Limited by v_max at {BUS}." in text
    assert f"PVSystem.{INVERTER}" in text
    assert any(words.startswith("<img src=x") and "$\\x$" in words for words in images["Map"])


@pytest.mark.parametrize("keep", [slice(None), slice(1, 2)], ids=["day", "one interval"])
def test_the_report_of_envelopes_does_too(browser, tmp_path, keep):
    envelopes = street(("$\\x$<b id=injected>", "$\\y$", INVERTER * 3), keep=keep)
    envelopes = envelopes.model_copy(update={"circuit": CIRCUIT, "notes": (BUS,)})
    page, images = opened(browser, write_report(envelopes, tmp_path / "alone.html"))

    assert page.inner_text("h1") == "The envelopes are secure"
    assert all(name in page.inner_text("body") for name in (CIRCUIT, BUS, INVERTER * 3))
    images.pop("All sites together", None)
    assert len(images) == (6 if len(envelopes.intervals) > 1 else 4)
    assert all("$\\y$" in words for words in images.values())
