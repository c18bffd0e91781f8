"""Takes the manual's pictures: `python -m tests.product.pictures`."""

import tempfile
from pathlib import Path

from playwright.sync_api import expect

from tests.product import chromium
from tests.stack import Stack

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def main():
    with tempfile.TemporaryDirectory() as folder, Stack(folder) as stack, chromium.launched() as browser:
        with chromium.watched(browser, viewport={"width": 1440, "height": 1000}) as page:
            page.goto(stack.url)
            page.get_by_label("Example").select_option("pharmacokinetics")
            expect(page.locator("#text")).to_contain_text("Fifteen blood")
            chromium.result_of(page, stack)
            for name in ("Templates", "One compartment by mouth, in a population"):
                chromium.button(page, name).click()
            expect(page.locator("#preview-name")).to_have_value("plasma")
            chromium.result_of(page, stack)
            for name in ("Try a change", "Drop reading 3"):
                chromium.button(page, name).click()
            expect(page.locator("#trial-outcome")).to_contain_text("efficiency")
            page.evaluate("scrollTo(0, 0)")
            page.screenshot(path=IMAGES / "dashboard.png")
        with (
            stack.client() as client,
            chromium.watched(browser, **chromium.DESKTOP, device_scale_factor=1.5) as page,
        ):
            page.goto(f"{stack.url}/v1/jobs/{client.jobs()[-1].id}/report.html")
            chromium.drawn(page)
            page.add_style_tag(content="figure { padding: 1rem; margin-inline: -1rem }")
            page.locator("figure").first.screenshot(path=IMAGES / "report.png")


if __name__ == "__main__":
    main()
