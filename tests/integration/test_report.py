"""The report as a browser shows it, and `verify` and `report` on an object store."""

import base64
import json
from xml.etree import ElementTree

import pytest

import fieldmill
from fieldmill import storage
from support import config

FIELD = {"model": "exponential", "length": 3, "units": "K"}
MARKUP = '<img src=x onerror="alert(1)"> $a_$ & 高さ'


@pytest.fixture
def show(browser):
    """Opens a page offline. It must ask for nothing else, and raise no dialog or error."""
    context, events = browser.new_context(offline=True), []

    def show(path):
        page = context.new_page()
        page.on("request", lambda r: r.url == path.as_uri() or events.append(r.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, events.append)
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(i => i.complete && i.naturalWidth > 500)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield show
    context.close()
    assert events == []


def text_of(page, alt):
    source = page.get_by_alt_text(alt, exact=True).get_attribute("src")
    return "".join(ElementTree.fromstring(base64.b64decode(source.partition(",")[2])).itertext())


@pytest.mark.parametrize(
    "shape", [{"x": 200}, {"x": 24, "y": 16}, {"x": 12, "y": 10, "z": 8}], ids=len
)
def test_the_page_shows_every_part(shape, run, show, tmp_path):
    run(config(FIELD, size=20, grid={"shape": shape, "units": "m"}), tmp_path / "f.zarr")
    assert fieldmill.report(tmp_path / "f.zarr", tmp_path / "f.html")
    page = show(tmp_path / "f.html")
    headings = ["f", "Checks", "Certificate", "Config", "Attributes"]
    assert page.locator("h2").all_inner_texts() == headings
    assert page.locator("#verdict").inner_text().startswith("No check failed")
    assert "covariance_error" in page.locator("#part-2").inner_text()
    assert page.locator("img").count() == 5
    for axis in shape:
        assert f"{axis} (m)" in text_of(page, "realizations of f")
        assert f"k{axis} (rad m⁻¹)" in text_of(page, "spectrum of f")
    assert "95% band" in text_of(page, "covariance of f")
    shown = json.loads(page.locator("pre").inner_text())
    assert shown == json.loads(fieldmill.open(tmp_path / "f.zarr").attrs["config"])


def test_names_and_attributes_are_text_and_never_markup(run, show, tmp_path):
    store = tmp_path / "<b>pair.zarr"
    spec = config(size=20, grid={"shape": {"x": 60}, "units": "<i>m</i>"})
    spec["fields"] = {MARKUP: FIELD | {"units": "</pre><script>alert(2)</script>"}, "g": FIELD}
    run(spec | {"coherence": [{"between": [MARKUP, "g"], "value": 0.7}]}, store)
    root = json.loads((store / "zarr.json").read_text("utf-8"))
    root["attributes"]["<u>note"] = "</td><script>alert(3)</script>"
    (store / "zarr.json").write_text(json.dumps(root))

    assert fieldmill.report(store, tmp_path / "pair.html")
    page = show(tmp_path / "pair.html")
    assert page.locator("script, b, i, u, [onerror]").count() == 0
    assert page.title() == page.locator("h1").inner_text() == store.name
    assert page.locator("h2").all_inner_texts()[:3] == [MARKUP, "g", f"{MARKUP} and g"]
    assert "</td><script>alert(3)</script>" in page.locator("body").inner_text()
    assert MARKUP in text_of(page, f"histogram of {MARKUP}")
    assert page.locator("img").count() == 11


def test_an_object_store_is_verified_repaired_and_reported_on(s3, s3_client):
    spec = config(size=12, chunks={"realization": 2}, shards={"realization": 4})
    fieldmill.run(spec, s3, client=s3_client, progress=False)
    shards = [storage.resolve(s3) / f"f/c/{row}/0/0" for row in range(3)]
    good = [shard.read() for shard in shards]
    shards[0].delete()
    shards[1].write(b"")
    shards[2].write(good[2][:-7])
    assert fieldmill.verify(s3).damaged == ("f/c/0/0/0", "f/c/1/0/0", "f/c/2/0/0")
    assert fieldmill.verify(s3, repair=True)
    assert [shard.read() for shard in shards] == good
    assert fieldmill.report(s3, f"{s3}.html")
    assert b"No check failed" in storage.resolve(f"{s3}.html").read()
