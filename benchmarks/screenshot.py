"""Redraws the pictures of a scan and of the dashboard, on generated traffic with a burst in it."""

import sys

from playwright.sync_api import expect, sync_playwright

from benchmarks.measure import running
from tests.support.browser import CHROMIUM
from tests.support.processes import ROOT, run

IMAGES = ROOT / "docs" / "images"


def main():
    with running() as service, sync_playwright() as playwright:
        (service.folder / "flows.csv").write_text(
            run(sys.executable, ROOT / "examples" / "flows.py", check=True).stdout
        )
        scanned = run(
            "schatten",
            "scan",
            "flows.csv",
            "--window",
            "1h",
            "--plot",
            IMAGES / "scan.png",
            cwd=service.folder,
            check=True,
        )
        print(scanned.stderr, scanned.stdout)
        service.cli("push", "flows", "flows.csv", "--window", "1h", cwd=service.folder, check=True)
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(viewport={"width": 1200, "height": 1010})
        page.goto(service.url)
        page.click("#unusual button")
        expect(page.locator("#keys")).to_contain_text("10.0.35.40")
        expect(page.locator("#answers")).not_to_contain_text("…")
        page.screenshot(path=IMAGES / "dashboard.png")


if __name__ == "__main__":
    main()
