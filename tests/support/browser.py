"""Headless Chromium, for the dashboard's tests and pictures."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from schatten_sketches.timeline.times import written

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
PHONE = {"viewport": {"width": 390, "height": 720}, "has_touch": True, "is_mobile": True}
DROP = """(namesAndTexts) => {
    const dataTransfer = new DataTransfer();
    for (let i = 0; i < namesAndTexts.length; i += 2) {
        dataTransfer.items.add(new File([namesAndTexts[i + 1]], namesAndTexts[i]));
    }
    dispatchEvent(new DragEvent("drop", { dataTransfer }));
}"""


@contextmanager
def chromium():
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def strict_page(browser, **options):
    """A page that fails if its script does, if it complains on the console, or if it asks anything of another host.

    Its zone is not UTC, so that a local time cannot pass for the right one.
    """
    page, faults = browser.new_page(timezone_id="America/New_York", **options), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda said: "Failed to load resource" in said.text or faults.append(said.text))
    page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or faults.append(sent.url))
    try:
        yield page
        assert not faults, faults
        assert "NaN" not in page.inner_text("body")
    finally:
        page.unroute_all(behavior="ignoreErrors")
        page.close()


def brief(seconds):
    return written(seconds).replace("T", " ").removesuffix("Z").removesuffix(":00")


def lose_the_reply(route):
    route.fetch()
    route.abort()


def tile(page, name):
    return page.locator(f'[data-name="{name}"] strong')


def held(page, pattern):
    """Keep the requests that match from being answered, and return the list that they go into."""
    routes = []
    page.route(pattern, lambda route: routes.append(route))
    return routes


def until(page, condition):
    """Wait, while the page's events are handled."""
    for _ in range(600):
        found = condition()
        if found:
            return found
        page.wait_for_timeout(50)
    raise TimeoutError


def drag(page, start, end):
    """Drag over the timeline, from one share of its width to another."""
    box = page.locator("[role=slider]").bounding_box()
    page.mouse.move(box["x"] + box["width"] * start, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * end, box["y"] + 50, steps=3)
    page.mouse.up()
