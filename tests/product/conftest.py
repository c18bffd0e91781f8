from contextlib import ExitStack

import pytest

from tests.product import chromium


@pytest.fixture(scope="module")
def browser():
    # For one module only: Playwright keeps an event loop running, which would disturb other tests.
    with chromium.launched() as running:
        yield running


@pytest.fixture
def visit(browser):
    """Opens an address in a new profile. Any script error, or request to another host, fails the test."""

    def open_page(url, device=chromium.DESKTOP):
        page = pages.enter_context(chromium.watched(browser, **device))
        page.goto(url)
        return page

    with ExitStack() as pages:
        yield open_page
