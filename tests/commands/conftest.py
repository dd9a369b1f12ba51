import shutil
from functools import cache

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def launch():
    with sync_playwright() as playwright:
        yield cache(lambda: playwright.chromium.launch(executable_path=shutil.which("chromium")))


@pytest.fixture
def page(needs, launch):
    """A page that must raise no error, break no policy and ask no other host for anything."""
    needs(shutil.which("chromium"), "chromium is not on the PATH")
    size = {"width": 1440, "height": 900}
    page, trouble = launch().new_page(viewport=size, timezone_id="Europe/Berlin"), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and trouble.append(line.text))
    page.on(
        "request",
        lambda r: r.url.startswith(("http://127.0.0.1:", "file:")) or trouble.append(r.url),
    )
    yield page
    page.context.set_offline(True)  # So that it asks nothing of a controller that is stopping.
    page.close()
    assert not trouble
