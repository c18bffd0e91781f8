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
            for example, title in (("pharmacokinetics", "Fifteen blood"), ("logistic", "Logistic growth")):
                page.get_by_label("Example").select_option(example)
                expect(page.locator("#mirror")).to_contain_text(title)
                page.get_by_role("button", name="Run").click()
                expect(page.locator("#view-title")).to_contain_text(title)
                chromium.drawn(page)
            expect(page.locator("#job-list [data-status=succeeded]")).to_have_count(2)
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
