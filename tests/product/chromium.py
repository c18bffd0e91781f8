"""The system's Chromium, watched for script errors and for requests to other hosts."""

import re
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 375, "height": 740}, "is_mobile": True, "has_touch": True}
_PATIENCE = 60_000  # milliseconds, for a loaded machine


@contextmanager
def launched():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    expect.set_options(timeout=_PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        yield browser
        browser.close()


@contextmanager
def watched(browser, **device):
    troubles = []

    def on_request(request):
        if request.url.startswith("http") and urlsplit(request.url).hostname != "127.0.0.1":
            troubles.append(f"a request to {request.url}")

    context = browser.new_context(**device)
    context.set_default_timeout(_PATIENCE)
    page = context.new_page()
    page.on("request", on_request)
    page.on("pageerror", lambda error: troubles.append(error.stack))
    page.on("console", lambda message: "Content Security" in message.text and troubles.append(message.text))
    try:
        yield page
    finally:
        context.close()
    assert troubles == []


def drawn(page):
    """Wait for all of a report's figures."""
    expect(page.locator(".figures .plot").first).to_be_visible()
    expect(page.locator(".figures .plot:not(:has(.main-svg))")).to_have_count(0)


def fits(page):
    """Whether nothing makes the page scroll sideways."""
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def ready(page):
    expect(page.locator("#verdict")).to_contain_text("Valid")
    return page


def write(page, text):
    """Replace the editor's text, as a paste would."""
    page.locator("#text").focus()
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(text)


def holds(page, text):
    """The editor draws only the lines in view, so this is for short texts."""
    expect(page.locator(".cm-line")).to_have_text(text.split("\n"))


def result_of(page, service, press="Run"):
    """Press a button that starts a job, wait for its page, and return its result."""
    before = page.url
    button(page, press).click()
    expect(page).not_to_have_url(before)
    expect(page.locator("#view-status")).to_have_text(re.compile("succeeded|failed"))
    result = service.http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/result").json()
    assert "task" in result, result
    drawn(page)
    return result


def tab_to(page, target, key="Tab"):
    for _ in range(120):
        page.keyboard.press(key)
        if target.evaluate("node => node === document.activeElement"):
            return
    raise AssertionError(f"{key} does not reach {target}")
