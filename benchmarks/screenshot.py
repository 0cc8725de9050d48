"""Redraws the pictures of a scan and of the dashboard, on generated traffic with a burst in it."""

import sys

from playwright.sync_api import expect

from benchmarks.measure import running
from tests.support.browser import chromium
from tests.support.processes import ROOT, run

IMAGES = ROOT / "docs" / "images"


def main():
    with running() as service, chromium() as browser:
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
        page = browser.new_page(viewport={"width": 1200, "height": 1080})
        page.goto(service.url)
        page.click(".findings a")
        expect(page.locator("#touched")).to_contain_text("12 cols")
        expect(page.locator("#key-history canvas")).to_be_visible()
        expect(page.locator("#extent")).to_contain_text("1 unusual.")
        page.screenshot(path=IMAGES / "dashboard.png")


if __name__ == "__main__":
    main()
