import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.needs import lacking

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page():
    """In real Chromium. A script's error, or a request beyond this machine, fails the test."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        lacking("the page's tests need Chromium on the PATH")
    problems = []

    def is_foreign(url):
        return not url.startswith(("file:", "data:", "http://127.0.0.1:"))

    def refuse(route):
        problems.append(route.request.url)
        route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        page = browser.new_context().new_page()
        page.set_default_timeout(90_000)
        page.route(is_foreign, refuse)
        page.on("pageerror", problems.append)
        page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
        yield page
        browser.close()
    assert problems == []
