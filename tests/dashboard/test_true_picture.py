"""What the dashboard shows is what is there, and it says when it is not."""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from schatten_sketches.timeline.times import written
from tests.dashboard.conftest import SCANS
from tests.support.browser import brief, drag, held, tile, until
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow


def test_the_timeline_shows_the_whole_history_and_can_be_zoomed_and_selected(service, page, long):
    extent, chosen = page.locator("#extent"), page.locator("#chosen")
    page.goto(f"{service.url}/#{long.name}")
    expect(extent).to_contain_text("All 3,000 windows, 2023-11-14 00:00 to 2023-11-16 02:00 UTC; 13 unusual.")
    page.click("#zoom-in")
    expect(extent).to_contain_text("1,500 of 3,000 windows, 2023-11-14 12:30 to 2023-11-15 13:30 UTC")
    page.click("#earlier")
    expect(extent).to_contain_text("1,500 of 3,000 windows, 2023-11-14 00:00 to")

    for start, end in (("2023-11-14 00:10", "yesterday"), ("2023-11-14 00:10", "2023-11-14T01:30+01:00")):
        page.fill("[name=start]", start)
        page.fill("[name=end]", end)
        page.keyboard.press("Enter")
        expect(page.locator("#timeline .refusal")).to_have_count(int(end == "yesterday"))
    expect(extent).to_contain_text("20 of 3,000 windows")
    expect(tile(page, "Frobenius norm")).to_have_text("20")

    drag(page, 0.26, 0.49)
    expect(chosen).to_have_text("2023-11-14 00:15 to 00:20 UTC")
    page.reload()
    expect(tile(page, "Frobenius norm")).to_have_text("5")
    page.go_back()
    expect(chosen).to_have_text("2023-11-14 00:10 to 00:30 UTC")


def test_a_click_on_a_marked_window_or_near_it_chooses_that_one(service, page, long):
    page.goto(f"{service.url}/#{long.name}")
    expect(marks := page.locator(".mark")).to_have_count(len(SCANS))
    for number, minute in enumerate(SCANS):
        box = marks.nth(number).bounding_box()
        page.mouse.click(box["x"] + box["width"] / 2 + (-4, 0, 4)[number % 3], box["y"] + (8, 100)[number % 2])
        expect(page.locator("#chosen")).to_contain_text(f"{brief(T + 60 * minute)} to")
        expect(page.locator("#key h2")).to_have_text(f"The row {minute}")


@pytest.mark.parametrize("at", ["2023-11-14T04:28:00", "2023-11-14T05:28:30+01:00", T + 60 * 268])
def test_a_time_in_a_link_is_read_as_the_service_reads_it(service, page, long, at):
    page.goto(f"{service.url}/#{long.name}?at={at}")
    expect(page.locator("#chosen")).to_have_text("2023-11-14 04:28 to 04:29 UTC")
    expect(page.locator("#extent")).to_contain_text("301 of 3,000 windows")


def test_a_link_that_makes_no_sense_says_so(service, page, long):
    page.goto(f"{service.url}/#{long.name}?at=2023-02-31")
    expect(page.locator("main > .refusal")).to_contain_text("at=2023-02-31 is not a time")
    for link in ("from=newest&to=newest", "at=2023", "at=2023111612", "start=2023-11-15&end=2023-11-14"):
        page.goto(f"{service.url}/#{long.name}?{link}")
        expect(page.locator("main > .refusal")).to_contain_text("so all time is shown")
        expect(page.locator("#extent")).to_contain_text("All 3,000 windows")
    page.goto(f"{service.url}/#<img src=x>")
    expect(page.locator("#missing")).to_contain_text("There is no matrix named")


def test_the_default_view_leaves_out_future_and_outlying_windows(service, page):
    matrix, now = service.create(window="1m"), int(time.time()) // 60 * 60
    matrix.update(*np.zeros((2, 32), int), time=[0, *range(now - 31 * 60, now - 60, 60), now + 3000])
    page.goto(f"{service.url}/#{matrix.name}?at=newest")
    expect(page.locator("#chosen")).to_contain_text(f"{brief(now - 120)} to")
    expect(page.locator("#extent")).to_contain_text(f"30 of 32 windows, {brief(now - 31 * 60)} to")
    expect(page.locator("#extent")).to_contain_text("1 window lies in the future")
    page.click("#whole")
    expect(page.locator("#extent")).to_contain_text("All 32 windows, 1970-01-01 00:00 to")


def test_under_newest_an_old_answer_is_marked_and_the_timeline_does_not_wait(service, page):
    (matrix := service.create(window="1h")).update(0, 0, 3, time=T)
    page.goto(f"{service.url}/#{matrix.name}?at=newest")
    expect(tile(page, "Frobenius norm")).to_have_text("3")
    questions = held(page, re.compile("/(schatten|ky-fan|[a-z-]*rank|singular-[a-z]+)\\?"))
    matrix.update(0, 0, 4, time=T + HOUR)
    expect(page.locator("#extent")).to_contain_text("All 2 windows")
    expect(page.locator('.old[data-name="Frobenius norm"]')).to_contain_text("3of 2023-11-14 00:00")
    until(page, lambda: len(questions) == 3)
    matrix.update(0, 0, 5, time=T + 2 * HOUR)
    expect(page.locator("#extent")).to_contain_text("All 3 windows")
    page.unroute_all(behavior="ignoreErrors")
    expect(page.locator('[data-name="Frobenius norm"]:not(.old)')).to_contain_text("5exact")


def test_a_zoom_under_newest_follows_and_a_range_keeps_to_what_is_kept(service, page):
    matrix = service.create(window="1h", keep=40)
    matrix.update(*np.zeros((2, 50), int), time=T + HOUR * np.arange(50))
    page.goto(f"{service.url}/#{matrix.name}?at=newest")
    page.click("#zoom-in")
    expect(page.locator("#extent")).to_contain_text("20 of 40 windows")
    matrix.update(0, 0, time=T + 50 * HOUR)
    expect(page.locator("#extent")).to_contain_text(f"to {brief(T + 51 * HOUR)} UTC")
    page.goto(f"{service.url}/#{matrix.name}?start=2020-01-01")
    page.reload()
    expect(page.locator("#dropped")).to_contain_text(f"before {brief(T + 11 * HOUR)} UTC are no longer kept")
    expect(tile(page, "Frobenius norm")).to_have_text("40")


def test_a_key_whose_questions_fail_is_marked(service, page):
    (matrix := service.create()).update(1, 2)
    page.goto(f"{service.url}/#{matrix.name}?row=1")
    expect(page.locator("#touched h3")).to_contain_text("1 col")
    page.route("**/entries?*", lambda route: route.fulfill(status=503, json={"detail": "no worker"}))
    matrix.update(1, 3)
    expect(page.locator("#touched.old")).to_contain_text("no worker")


def test_a_matrix_that_is_made_again_has_none_of_the_old_answers(service, page):
    (matrix := service.create()).update(0, 0, 3)
    page.goto(f"{service.url}/#{matrix.name}")
    expect(tile(page, "Frobenius norm")).to_have_text("3")
    matrix.delete()  # the page's next poll finds the same name, version and count
    service.client.create(matrix.name).update(0, 0, 4)
    expect(tile(page, "Frobenius norm")).to_have_text("4")


def test_leaving_a_page_cancels_its_queries(service, page):
    (matrix := service.create()).update(0, 0, 3)
    questions, withdrawn = held(page, re.compile("/(schatten|ky-fan|[a-z-]*rank|singular-[a-z]+)\\?")), []
    page.on("requestfailed", lambda request: withdrawn.append(request))
    page.goto(f"{service.url}/#{matrix.name}")
    until(page, lambda: len(questions) == 3)
    page.click("#to-home")
    until(page, lambda: {route.request for route in questions} <= set(withdrawn))
    page.wait_for_timeout(300)
    assert len(questions) == 3


def test_loading_is_not_emptiness_and_a_service_that_hangs_is_not_healthy(service, page, long):
    held(page, "**/dashboard/chart/**")
    page.goto(f"{service.url}/#{long.name}")
    expect(page.locator("#timeline")).to_have_text("TimelineLoading…")
    expect(page.locator("#status")).to_contain_text("2 workers")
    held(page, "**/dashboard/overview*")
    expect(page.locator("#trouble")).to_contain_text("The service does not answer. What you see is from 20")
    expect(page.locator("#content")).to_have_class("old")
    page.unroute_all(behavior="ignoreErrors")
    expect(page.locator("#trouble")).to_have_count(0)


def test_zeros_and_nothing_draw_without_a_fault(service, page):
    matrix = service.create(window="1h")
    page.goto(f"{service.url}/#{matrix.name}?at=newest")
    expect(page.locator("#timeline")).to_contain_text("No window has had an update yet")
    expect(tile(page, "Rank")).to_have_text("0")
    matrix.update([0, 0], [0, 0], [1, -1], time=T)
    expect(page.locator("#extent")).to_contain_text("1 window,")
    page.click("#zoom-in")
    page.select_option("#measure", "score")
    page.hover("[role=slider]")
    expect(page.locator("#timeline figcaption")).to_contain_text("not known yet")
    expect(page.locator("#spectrum canvas")).to_be_visible()


def test_a_click_in_a_long_list_survives_a_redraw(service, page):
    matrices = [service.client.create(f"many-{n:03}", size=8) for n in range(300)]
    try:
        page.goto(service.url)
        page.fill("#search", "NY-29")
        expect(page.locator("#matrices li")).to_have_count(10)
        page.hover("#matrices >> text=many-295")
        page.mouse.down()
        for matrix in matrices[290:]:
            matrix.update(0, 0)
        expect(page.locator("#matrices small").last).to_have_text("1 update")
        page.mouse.up()
        expect(page.locator("#name")).to_have_text("many-295")
    finally:
        for matrix in matrices:
            matrix.delete()


@pytest.mark.parametrize(
    ("first", "last", "said"), [(0, 20, "no verdict yet"), (-900, -100, "no updates"), (0, 35, "Nothing unusual")]
)
def test_only_a_range_that_was_judged_is_reported_as_normal(service, page, long, first, last, said):
    page.goto(f"{service.url}/#{long.name}?start={written(T + 60 * first)}&end={written(T + 60 * last)}")
    expect(page.locator("#extent")).to_contain_text("3,000 windows")
    expect(page.locator("#findings")).to_contain_text(said)


def test_a_distance_follows_its_reference(service, page):
    (normal := service.create(kind="rows", shape=(None, 2))).append_rows([[1, 0]])
    (matrix := service.create(kind="rows", shape=(None, 2), window="1h", reference=normal)).append_rows(
        [[1, 0]], time=T
    )
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#distance strong")).to_have_text("0.0%")
    normal.append_rows([[0, 1]])
    expect(page.locator("#distance strong")).to_have_text("50.0%")


def test_a_sketchs_spectrum_marks_where_it_is_resolved_and_its_weights_are_not_exact(service, page):
    (matrix := service.create(size=256, max_entries=0)).update(range(3000), range(3000), [400, 200] + [1] * 2998)
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#resolved")).to_contain_text("Resolved up to σ2")
    expect(page.locator("#spectrum .choice")).to_be_visible()
    expect(page.locator("#keys")).to_contain_text(re.compile("≈.*each may be off by"))
