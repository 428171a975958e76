"""The manual as a site: built strictly, and read from file:// in a real browser."""

import subprocess
import sys
from pathlib import Path

import pytest
from report.test_browser import browser  # noqa: F401

pytest.importorskip("material")
CHECKOUT = Path(__file__).resolve().parent.parent


def test_the_site_builds_without_a_warning_and_works_offline(request, tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    page = request.getfixturevalue("browser").new_page(viewport={"width": 1280, "height": 800})
    heard, requested = [], []
    for event in ("console", "pageerror", "requestfailed"):
        page.on(event, lambda what: heard.append(what))
    page.on("request", lambda each: requested.append(each.url))

    page.goto((tmp_path / "index.html").as_uri())
    page.get_by_role("textbox", name="Search").press_sequentially("knapsack")
    page.locator(".md-search-result__link[href*='mathematics.html']").first.click()
    page.wait_for_url("**/mathematics.html*")

    # Only in a formula that is drawn does a subscript hang below its base.
    base, subscript = page.locator("math msub").first.evaluate(
        "pair => [...pair.children].map(each => each.getBoundingClientRect().bottom)"
    )
    assert subscript > base
    assert "$" not in page.inner_text("article")

    page.locator("article a[href*='knapsack.py']").first.click()
    page.wait_for_url("**/knapsack.py.html")
    source = (CHECKOUT / "dss_flexbound/bilevel/lower/knapsack.py").read_text(encoding="utf-8")
    assert page.inner_text("article pre code").strip() == source.strip()

    # Leaving a page at once cuts off the loading of its search worker.
    assert [what for what in heard if not getattr(what, "url", "").startswith("blob:")] == []
    assert [url for url in requested if not url.startswith((tmp_path.as_uri(), "blob:"))] == []
