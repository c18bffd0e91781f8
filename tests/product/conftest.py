from contextlib import ExitStack

import pytest
from openpyxl import Workbook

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


@pytest.fixture
def saved(tmp_path):
    """Writes text, bytes, or a workbook given as its sheets' rows."""

    def save(content, name="table.csv"):
        if isinstance(content, dict):
            book = Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(tmp_path / name)
        else:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
