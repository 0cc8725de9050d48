"""The time to the dashboard's first view, in a new page of Chromium: of 100,000 windows, and of 1,000 matrices."""

import time

import numpy as np
from playwright.sync_api import expect

from benchmarks.measure import running
from tests.support.browser import chromium
from tests.support.processes import wait_for

WINDOWS, MATRICES, FIRST = 100_000, 1000, 1_700_000_040


def first_view(browser, url, *selectors):
    page, began = browser.new_page(), time.perf_counter()
    page.goto(url)
    for selector in selectors:
        expect(page.locator(selector).first).to_be_visible()
    seconds = time.perf_counter() - began
    page.close()
    return seconds


def report(what, *view):
    times = [first_view(*view) for _ in range(3)]
    print(f"{what}: {', '.join(f'{seconds:.2f}' for seconds in times)} s", flush=True)


def is_judged(service):
    return "pending" not in service.http.get("/v1/findings").json()


def main():
    with running() as service, chromium() as browser:
        matrix = service.create(window="1m", keep=WINDOWS)
        matrix.update(np.arange(WINDOWS) % 7, np.arange(WINDOWS) % 5, time=FIRST + 60 * np.arange(WINDOWS))
        matrix.info()
        timeline = browser, f"{service.url}/#{matrix.name}", "#timeline canvas", "text=All 100,000 windows"
        report("100,000 windows, while they are being judged", *timeline)
        wait_for(lambda: is_judged(service), 1200)
        report("100,000 windows, judged", *timeline)
        wait_for(lambda: not service.metric("log_bytes"))  # or the restart would first replay every window
        service.stop()
        service.start()
        report("100,000 windows, just after a restart", *timeline)
        matrix.delete()

        for number in range(MATRICES):
            updates = [(0, 0, 1, FIRST + 60 * minute) for minute in range(26)] + [
                (1, n, 1, FIRST + 1500) for n in range(50)
            ]
            service.client.create(f"matrix-{number}", window="1m").update(updates)
        wait_for(lambda: is_judged(service), 1200)
        report("1,000 matrices, each with a finding", browser, service.url, "#matrices li", ".findings li")


if __name__ == "__main__":
    main()
