"""The timeline shows what is there, and the address and the browser's history say what it shows."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE, brief, drag, strict_page, tile
from tests.support.embeddings import WIDTH, Model
from tests.support.streams import DAY, HOUR, T

pytestmark = pytest.mark.slow


def steady(service, hours, **settings):
    (matrix := service.create(window="1h", **settings)).update(*np.zeros((2, len(hours)), int), time=T + HOUR * hours)
    return matrix


def test_the_newest_windows_are_shown_after_a_long_gap(service, page):
    matrix = steady(service, np.r_[0:60, 2000], most=50)
    matrix.update(7, 7, 99, time=T + 2000 * HOUR)
    unusual = sum(window["unusual"] for window in matrix.windows())
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#extent")).to_contain_text(f"to {brief(T + 2001 * HOUR)} UTC; {unusual} unusual.")
    page.goto(f"{service.url}/#{matrix.name}?from={T}&to={T + DAY}")
    expect(page.locator("#extent")).to_contain_text(f"0 unusual, and {unusual} outside this view")


@pytest.mark.parametrize("at", ["", "?at=newest"])
@pytest.mark.parametrize("button", ["#zoom-out", "#whole"])
def test_a_view_of_every_window_goes_on_growing(service, page, button, at):
    matrix, extent = steady(service, np.arange(40)), page.locator("#extent")
    page.goto(f"{service.url}/#{matrix.name}{at}")
    page.click("#zoom-in")
    expect(extent).to_contain_text("20 of 40 windows")
    page.click(button)
    expect(extent).to_contain_text("All 40 windows")
    matrix.update(0, 0, time=T + 40 * HOUR)
    expect(extent).to_contain_text("All 41 windows")


def test_a_wide_bar_gives_the_sum_of_its_windows(service, page, long):
    page.goto(f"{service.url}/#{long.name}?show=updates")
    page.hover("[role=slider]", position={"x": 1, "y": 100})
    readout = "2023-11-14 00:00 to 00:10 UTC: 10 updates in 10 windows; the highest has updates 1"
    expect(page.locator("#timeline figcaption")).to_have_text(readout)


def test_on_a_phone_each_mark_opens_its_own_findings_in_view(service, browser):
    matrix = steady(service, np.arange(200), most=50)
    for hour in (100, 105, 110, 130, 135, 170):
        matrix.update(hour, hour, 99, time=T + hour * HOUR)
    with strict_page(browser, **PHONE) as page:
        page.goto(f"{service.url}/#{matrix.name}")
        expect(marks := page.locator(".mark")).to_have_text(["3", "2", ""])
        for place, hours in enumerate([(110, 105, 100), (135, 130), (170,)]):
            marks.nth(place).tap()
            expect(page.locator("#findings .sentence")).to_contain_text([f"row {hour} " for hour in hours])
            expect(page.locator("#findings .sentence").first).to_be_in_viewport(ratio=1)


def test_back_restores_the_fields_and_a_run_of_keys_is_one_step(service, page):
    matrix, chosen, start = steady(service, np.arange(40)), page.locator("#chosen"), page.locator("[name=start]")
    page.goto(f"{service.url}/#{matrix.name}")
    for day in ("20231114", "20231115"):
        start.fill(day)
        start.press("Enter")
        expect(chosen).to_contain_text(f"2023-11-{day[-2:]} 00:00 to")
    page.go_back()
    expect(start).to_have_value("2023-11-14 00:00")
    start.fill("2023")
    start.press("Enter")
    expect(page.locator("#timeline .refusal")).to_contain_text("Write a time as")

    drag(page, 0.11, 0.19)
    expect(chosen).to_have_text("2023-11-14 04:00 to 08:00 UTC")
    for _ in range(3):
        page.keyboard.press("ArrowRight")
    expect(chosen).to_have_text("2023-11-14 10:00 to 11:00 UTC")
    page.go_back()
    expect(chosen).to_have_text("2023-11-14 04:00 to 08:00 UTC")


def test_quick_keys_all_count_and_take_the_view_along(service, page, long):
    page.goto(f"{service.url}/#{long.name}?at={T + 600}&from={T}&to={T + 1200}")
    page.focus("[role=slider]")
    page.evaluate("""async () => {
        for (let i = 0; i < 25; i++) {
            document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight" }));
            await new Promise((next) => queueMicrotask(() => queueMicrotask(next)));
        }
    }""")
    expect(page.locator("#chosen")).to_have_text("2023-11-14 00:35 to 00:36 UTC")
    expect(page.locator("#timeline .choice")).to_be_visible()
    for minute in (40, 268):
        page.keyboard.press("ArrowDown")
        expect(page.locator("#key h2")).to_have_text(f"The row {minute}")
    expect(page.locator("#extent")).to_contain_text("20 of 3,000 windows, 2023-11-14 04:18 to")


def test_the_choices_in_lists_are_in_the_address(service, page, long):
    for place, field, value in ((long.name, "#measure", "score"), ("", "#type", "drop")):
        page.goto(f"{service.url}/#{place}")
        page.select_option(field, value)
        page.reload()
        expect(page.locator(field)).to_have_value(value)
        page.go_back()
        expect(page.locator(field)).not_to_have_value(value)


def test_a_swapped_model_shows_as_changed_until_it_is_swapped_back(service, page, rng):
    def readout(hour):
        width = page.locator("[role=slider]").last.bounding_box()["width"]
        page.locator("[role=slider]").last.hover(position={"x": width * (hour + 0.5) / 70, "y": 40})
        return page.locator("#timeline figcaption").last

    matrix, models = service.create(kind="rows", shape=(None, WIDTH), window="1h"), (Model(rng), Model(rng))
    for hour in range(70):
        matrix.append_rows(models[30 <= hour < 50].rows(), time=T + HOUR * hour)
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#extent")).to_contain_text(re.compile(r"All 70 windows.* 2 unusual\."))
    expect(page.locator("#changed")).to_be_visible()
    expect(tile(page, "Rank")).to_have_text(str(WIDTH))
    expect(readout(45)).to_contain_text("UTC: still changed, drift score")
    for hour in (28, 65):
        expect(readout(hour)).to_contain_text("UTC: drift score")
