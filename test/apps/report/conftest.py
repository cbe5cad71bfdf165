import shutil

import pytest

from test.support.runs import command


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    chromium = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if chromium is None:
        pytest.skip("no Chromium is on the PATH")
    with api.sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def show(browser, tmp_path):
    """Gives a function that makes and opens `report.html`, which must raise and load nothing."""
    page, faults = browser.new_context(offline=True).new_page(), []
    target = tmp_path / "report.html"
    page.set_default_timeout(30_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: faults.append(line.text) if line.type == "error" else None)
    page.on(
        "request", lambda asked: asked.url.startswith(target.as_uri()) or faults.append(asked.url)
    )

    def open_report(*words):
        if words:
            assert command("report", *words, "-o", target) == 0
        page.goto(target.as_uri())
        return page

    yield open_report
    page.context.close()
    assert not faults
