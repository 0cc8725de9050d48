"""An incident is handled from the first screen, and its own page shows why it was opened."""

import time

import pytest
from playwright.sync_api import expect

from schatten_sketches.timeline.times import time_of
from tests.support.browser import strict_page, until
from tests.support.incidents import scan, usual
from tests.support.streams import DAY, HOUR

pytestmark = pytest.mark.slow


def attacked(service, attack):
    """Return a matrix of forty hours up to the present one, and the incident of that last one."""
    matrix, now = service.create(keys="text", window="1h"), int(time.time())
    matrix.update([(*one, now - HOUR * back) for back in range(40) for one in usual() + attack * (back == 0)])
    (incident,) = service.client.incidents(matrix.name)
    return matrix, incident


def test_an_incident_is_acknowledged_judged_noted_and_resolved_on_the_first_screen(service, page):
    matrix, incident = attacked(service, scan("<b>eve</b>", 0))
    page.goto(service.url)
    line = page.locator(f".incidents li:has-text('{matrix.name}')")
    expect(line.locator(".sentence")).to_have_text(incident["summary"])
    expect(page).to_have_title("(1) Schatten")
    line.get_by_role("button", name="Acknowledge").click()
    expect(line.locator(".state")).to_have_text("acknowledged")
    line.get_by_role("button", name="Real").click()
    line.get_by_role("button", name="Note…").click()
    page.fill("[name=note]", "<i>blocked</i>\nat the gate")
    page.click("#note .primary")
    expect(line.locator(".note")).to_have_text("<i>blocked</i>\nat the gate")
    line.get_by_role("button", name="Resolve").click()
    expect(line.locator(".state")).to_have_text("resolved")
    expect(page).to_have_title("Schatten")
    stored = service.client.incident(incident["id"])
    assert [stored[name] for name in ("state", "verdict", "note")] == [
        "resolved",
        "real",
        "<i>blocked</i>\nat the gate",
    ]
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#tally")).to_have_text("1 incident: 1 judged real, 0 noise")


@pytest.mark.parametrize("key", ["eve", "/search?q=" + "x" * 400], ids=["a short key", "a key that is cut"])
def test_its_link_shows_its_series_and_what_it_touched_on_a_laptop_without_scrolling(service, browser, key):
    matrix, incident = attacked(service, scan(key, 0))
    with strict_page(browser, viewport={"width": 1280, "height": 720}) as page:
        page.goto(f"{service.url}/#{matrix.name}?incident={incident['id']}")
        expect(page.locator("#touched h3")).to_contain_text("100 cols")
        expect(page.locator("#course .legend")).to_have_text(["partners", "expected at its start"])
        for part in ("h1", ".handling", "#course .plot", "#touched tbody tr >> nth=4"):
            expect(page.locator(part)).to_be_in_viewport(ratio=1)
        page.click("#ignore")
        page.click("#ignoring .primary")
        expect(page.locator("#incident .state")).to_have_text("withdrawn")
        matrix.delete()
        expect(page.locator("#missing")).to_contain_text("there is no incident")


def test_a_whole_group_is_ignored_with_a_reason_and_an_end_and_that_can_be_undone(service, page):
    bots = [f"bot {n}" for n in range(14)]
    matrix, incident = attacked(service, [(bot, f"page {n}", 1) for bot in bots for n in range(20)])
    page.goto(f"{service.url}/#{matrix.name}?incident={incident['id']}")
    page.click("#ignore")
    expect(page.locator("#ignoring")).to_contain_text("Also the 13 other rows of its group")
    page.fill("[name=reason]", "the audit")
    page.select_option("[name=until]", label="in a day")
    page.click("#ignoring .primary")
    expect(page.locator("#incident .state")).to_have_text("withdrawn")
    rules = matrix.info()["ignore"]
    assert {(rule["row"], rule["reason"]) for rule in rules} == {(bot, "the audit") for bot in bots}
    assert time_of(rules[0]["until"]) == pytest.approx(time.time() + DAY, abs=600)
    page.click("#notice >> text=Undo")
    until(page, lambda: not matrix.info()["ignore"])
    expect(page.locator("#incident .state")).to_have_text("open")


def test_each_alerts_link_opens_its_own_host_though_they_share_a_window(service, page):
    matrix, now = service.create(keys="text", window="1h", most=50_000), int(time.time())
    leaks = [("ann", "north", 90_000), ("bob", "south", 60_000)]
    matrix.update([(*one, now - HOUR * back) for back in range(40) for one in usual() + leaks * (back == 0)])
    incidents = service.client.incidents(matrix.name)
    assert {one["key"] for one in incidents} == {"ann", "bob"}
    for incident in incidents:
        page.goto(f"{service.url}/#{matrix.name}?incident={incident['id']}")
        expect(page.locator("h1")).to_contain_text(incident["key"])
        page.click("#incident small a")
        expect(page.locator("#key h2")).to_have_text(f"The row {incident['key']}")
