"""The site that `make docs` builds, as a browser shows it with no server and no network."""

import json
from urllib.parse import urlsplit

import pytest

from support import ROOT

SITE = ROOT / "site"
NAMES = sorted(p.relative_to(ROOT / "docs").with_suffix("") for p in ROOT.glob("docs/**/*.md"))
DESKTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 667}


@pytest.fixture
def page(browser):
    if not (SITE / "index.html").exists():
        pytest.skip("the site is not built: run `make docs`")
    context, faults = browser.new_context(offline=True, viewport=DESKTOP), []
    page = context.new_page()
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    page.goto((SITE / "index.html").as_uri())
    yield page
    context.close()
    assert faults == []


def test_every_page_fits_both_screens_and_its_images_and_links_are_there(page):
    links, anchors = set(), {}
    for name in NAMES:
        page.goto(address := (SITE / f"{name}.html").as_uri())
        assert page.locator("article h1").count() == 1, name
        assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)"), name
        assert "|---" not in page.locator("article").inner_text(), f"a broken table in {name}"
        for screen in PHONE, DESKTOP:
            page.set_viewport_size(screen)
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
        links |= set(page.evaluate("[...document.links].map(a => a.href)"))
        anchors[address] = page.evaluate("[...document.querySelectorAll('[id]')].map(e => e.id)")
    files = {path.as_uri() for path in SITE.rglob("*")}
    for address, _, anchor in (link.partition("#") for link in links if link.startswith("file:")):
        assert address in files
        assert not anchor or anchor in anchors[address], f"{address}#{anchor}"


@pytest.mark.parametrize("width", [1366, 1504, 1920])
def test_the_columns_stand_side_by_side_within_the_screen(page, width):
    page.set_viewport_size(DESKTOP | {"width": width})
    page.goto((SITE / "tutorial.html").as_uri())
    boxes = [
        page.locator(part).bounding_box() for part in (".sidebar-tree", "article", ".toc-tree")
    ]
    sides = [side for box in boxes for side in (box["x"], box["x"] + box["width"])]
    assert [0, *sides, width] == sorted([0, *sides, width])


def test_the_navigation_reaches_every_page(page):
    found = page.locator(".sidebar-tree a").evaluate_all("links => links.map(a => a.href)")
    assert {*found, page.url} == {(SITE / f"{name}.html").as_uri() for name in NAMES}
    page.set_viewport_size(PHONE)
    page.locator(".mobile-header .nav-overlay-icon").click()
    page.locator(".sidebar-tree").get_by_text("Tutorial").click()
    page.wait_for_url("**/tutorial.html")


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("MODFLOW", "gallery/aquifer"),
        ("OpenFAST", "gallery/mann-box"),
        ("PyTorch", "gallery/training"),
        ("multivariate", "coupled"),
        ("circulant embedding", "method"),
        ("len_scale", "other-tools"),
        ("sigma_8", "tables"),
    ],
)
def test_a_search_in_a_readers_words_leads_to_the_page(page, words, wanted):
    page.locator("input.sidebar-search").fill(words)
    page.keyboard.press("Enter")
    page.get_by_text("Search finished").wait_for()
    found = page.locator("ul.search > li > a").evaluate_all("links => links.map(a => a.href)")
    assert any(urlsplit(link).path.endswith(f"/{wanted}.html") for link in found[:5]), found


def test_the_schema_is_published(page):
    page.goto((SITE / "config.html").as_uri())
    link = page.get_by_role("link", name="JSON Schema").get_attribute("href")
    assert "grid" in json.loads((SITE / link).read_text("utf-8"))["required"]
