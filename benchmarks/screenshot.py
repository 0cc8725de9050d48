"""Redraws the README's picture of the dashboard, on generated traffic with a burst in it."""

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.measure import running
from tests.matrices import stream
from tests.processes import ROOT
from tests.test_dashboard import CHROMIUM


def main():
    rng = np.random.default_rng(0)
    with running() as service, sync_playwright() as playwright:
        traffic = service.client.create("traffic")
        traffic.update(*stream(500_000, rng, 20_000))
        traffic.copy("traffic-morning")
        service.client.create("embeddings", kind="rows", shape=(None, 64)).append_rows(rng.normal(size=(5000, 64)))
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(viewport={"width": 1200, "height": 770})
        page.goto(f"{service.url}/#traffic")
        for step in range(50):
            traffic.update(*stream(10_000, rng, 20_000))
            if step == 30:
                traffic.update(np.repeat(range(9000, 9100), 100), np.tile(range(100), 100), 70)
            page.wait_for_timeout(500)
        page.screenshot(path=ROOT / "docs" / "images" / "dashboard.png")


if __name__ == "__main__":
    main()
