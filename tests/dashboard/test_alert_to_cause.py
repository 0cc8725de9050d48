"""From the first screen, or an alert's link, to a finding, its key, and the rule that silences it."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE, strict_page, tile, until
from tests.support.embeddings import WIDTH, Model
from tests.support.kafka import MockBroker, Topic
from tests.support.processes import Service, run
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow

HOSTILE, SPELT, ONSET = "<b>\u202ex</b>&y=#", "<b>\\u{202e}x</b>&y=#", "2023-11-15T04:00:00Z"


def scanned(matrix):
    """A scan in hour 28 of 30."""
    matrix.update([("web", "db", 1, T + HOUR * hour) for hour in range(30)])
    matrix.update([(HOSTILE, f"host {n}", 1, T + HOUR * 28) for n in range(50)])
    return matrix


def test_a_finding_on_the_home_page_leads_to_an_ignore_rule_that_can_be_undone(service, page):
    matrix = scanned(service.create(keys="text", window="1h"))
    page.goto(service.url)
    page.click(f".findings a:has-text('{matrix.name}')")
    expect(page.locator(".finding .sentence")).to_contain_text(f"{SPELT} reached 50 new cols")
    expect(page.locator("#chosen")).to_have_text("2023-11-15 04:00 to 05:00 UTC")
    expect(page.locator("#timeline .mark")).to_have_count(1)
    mark, choice = (page.locator(f"#timeline {one}").bounding_box() for one in (".mark", ".choice"))
    assert mark["x"] + mark["width"] / 2 == pytest.approx(choice["x"] + choice["width"] / 2, abs=1)
    expect(page.locator("#key h2")).to_have_text(f"The row {SPELT}")
    expect(page.locator("#key-history")).to_contain_text("active in 1 of the 30 windows")
    expect(page.locator("#touched h3")).to_contain_text("50 cols")
    assert page.locator("main b").count() == 0

    page.click("#ignore")
    page.click("#ignoring .primary")
    expect(page.locator("#findings")).to_contain_text("Nothing unusual")
    expect(page.locator("#timeline .mark")).to_have_count(0)
    assert matrix.info()["ignore"] == [{"row": HOSTILE}]
    matrix.configure(ignore=[{"row": HOSTILE}, {"col": "someone else's"}])
    page.click("#notice >> text=Undo")
    expect(page.locator(".finding")).to_have_count(1)
    assert matrix.info()["ignore"] == [{"col": "someone else's"}]

    page.click(".chips >> text=/^host/ >> nth=0")
    expect(page.locator("#touched")).to_contain_text(SPELT)


def test_ignoring_a_key_that_is_a_pattern_needs_confirmation(service, page):
    matrix = scanned(service.create(keys="text", window="1h"))
    page.goto(f"{service.url}/#{matrix.name}?row=*")
    page.click("#ignore")
    expect(page.locator("#ignoring")).to_contain_text("As a rule, * is a pattern, and covers every row that it matches")
    page.click("#ignoring >> text=Cancel")
    assert matrix.info()["ignore"] == []


def test_the_dashboard_works_with_the_keyboard_alone(service, page):
    def tab_to(selector):
        for _ in range(60):
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return
            page.keyboard.press("Tab")
        raise AssertionError(f"{selector} cannot be reached")

    matrix = scanned(service.create(keys="text", window="1h"))
    page.goto(service.url)
    expect(page.locator("#search")).to_be_visible()
    page.wait_for_timeout(100)
    page.keyboard.type(f"/{matrix.name[:12]}\n")
    expect(page.locator("#timeline .mark")).to_have_count(1)
    tab_to("[role=slider]")
    page.keyboard.press("ArrowUp")
    expect(page.locator("#key")).to_be_visible()
    page.keyboard.press("Shift+ArrowLeft")
    expect(page.locator("#chosen")).to_have_text("2023-11-15 03:00 to 05:00 UTC")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#chosen")).to_have_text("2023-11-15 04:00 to 05:00 UTC")
    expect(page.locator("#ignore")).to_be_visible()
    tab_to("#ignore")
    page.keyboard.press("Enter")
    expect(page.locator("[name=reason]")).to_be_focused()
    for text in ("Stop ignoring it", "Ignore this row…"):
        page.keyboard.press("Enter")
        expect(page.locator("#ignore")).to_have_text(text)
    tab_to("#touched button")
    page.keyboard.press("Enter")
    expect(page.locator("#touched tbody tr")).to_have_count(50)
    expect(page.locator("#key:focus-within")).to_be_visible()
    page.focus("main")
    tab_to("#open-settings")
    page.keyboard.press("Enter")
    expect(page.locator("#settings")).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.locator("#open-settings")).to_be_focused()


def test_the_dashboard_works_on_a_phone_in_dark_mode(service, browser):
    matrix = scanned(service.create(keys="text", window="1h"))
    with strict_page(browser, **PHONE | {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark"}) as page:
        page.goto(f"{service.url}/#{matrix.name}?at={ONSET}")
        expect(page.locator(".finding .sentence")).to_be_in_viewport()
        expect(tile(page, "Rank")).to_have_text("2")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(17, 20, 26)"
        page.tap("[role=slider]", position={"x": 2, "y": 50})
        expect(page.locator("#chosen")).to_have_text("2023-11-14 00:00 to 01:00 UTC")
        page.tap("#menu")
        expect(page.locator("#search")).to_be_visible()


def test_embeddings_show_their_effective_rank_and_their_drift(service, page, rng):
    matrix, model = service.create(kind="rows", shape=(None, WIDTH), window="1h"), Model(rng)
    for hour in range(30):
        matrix.append_rows(model.rows(tail=0.3 if hour == 28 else 1), time=T + HOUR * hour)
    page.goto(f"{service.url}/#{matrix.name}?at={ONSET}")
    expect(page.locator(".finding")).to_contain_text("The rows have collapsed")
    expect(page.locator("#timeline figcaption")).to_have_text(["effective rank", re.compile("^drift score")])
    expect(page.locator("#distance")).to_contain_text(f"{matrix.during(ONSET, T + 29 * HOUR).distance(matrix):.1%}")
    expect(page.locator("#key")).to_have_count(0)


def test_each_singular_value_has_its_own_keys(service, page):
    (matrix := service.create(keys="text")).update([("web", "db", 4), ("cron", "vault", 3)])
    page.goto(f"{service.url}/#{matrix.name}")
    expect(page.locator("#keys a")).to_have_text(["web", "db"])
    page.select_option("#vector", "2")
    expect(page.locator("#keys a")).to_have_text(["cron", "vault"])


def test_a_large_integer_key_keeps_its_digits(service, page):
    (matrix := service.create()).update(2**60 + 1, 7)
    page.goto(f"{service.url}/#{matrix.name}")
    page.click(f"#keys >> text={2**60 + 1}")
    expect(page.locator("#touched td")).to_have_text(["7", "1"])


def test_settings_change_and_a_refusal_is_in_view(service, page):
    matrix = scanned(service.create(keys="text", window="1h", least=5))
    page.set_viewport_size({"width": 400, "height": 500})
    page.goto(f"{service.url}/#{matrix.name}")
    page.click("#open-settings")
    page.fill("[name=lateness]", "soon")
    page.fill("[name=col]", "10.9.0.0/16")
    page.keyboard.press("Enter")
    expect(page.locator("#settings .refusal")).to_contain_text("lateness must be a duration")
    expect(page.locator("#settings .refusal")).to_be_in_viewport(ratio=1)
    matrix.configure(least=6)
    page.fill("[name=lateness]", "5m")
    page.fill("[name=keep]", "10")
    page.click("text=Save, and drop older windows")
    expect(page.locator("#extent")).to_contain_text("All 10 windows")
    assert [matrix.info()[name] for name in ("lateness", "least", "ignore")] == ["5m", 6, [{"col": "10.9.0.0/16"}]]

    page.click("#delete")
    expect(page.locator("#deletion .danger")).to_be_disabled()
    page.fill("[name=confirm]", matrix.name)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("What happened lately")
    assert matrix.name not in [one["name"] for one in service.client.matrices()]


def test_each_token_sees_only_its_controls_and_a_source_shows_its_error(page, tmp_path):
    def log_in(token):
        page.fill("#token", token)
        page.keyboard.press("Enter")

    tokens = {"token": "sésame", "read_token": "read", "write_token": "write"}
    with MockBroker() as broker, Service(tmp_path, workers=1, kafka=broker.address, **tokens) as service:
        page.goto(service.url)
        for token, refusal in (("wrong", "That token is wrong"), ("write", "the write token may only add")):
            log_in(token)
            expect(page.locator("#login .refusal")).to_contain_text(refusal)
        log_in("sésame")
        run("bash", "-ec", page.inner_text("#commands"), env={"SCHATTEN_TOKEN": "sésame"}, check=True)
        page.click("#matrices >> text=first")
        expect(tile(page, "Rank")).to_have_text("2")
        page.click("#copy")
        page.click("#notice >> text=Compare")
        service.client.matrix("first").update(7, 7, 12)
        expect(tile(page, "Frobenius norm")).to_have_text("12")

        matrix, topic = scanned(service.client.create("flows", keys="text", window="1h")), Topic(broker)
        topic.send([b"\xff not a message"])
        matrix.add_source("bus", topic.name)
        until(page, lambda: matrix.sources()[0]["error"])
        page.click("#sign-out")
        log_in("read")
        page.goto(f"{service.url}/#")
        expect(page.locator("#faults")).to_contain_text("flows: the source bus:")
        page.click(".findings a")
        expect(page.locator("#sources td")).to_have_text(["bus", re.compile("offset 0"), "1", "0"])
        expect(page.locator("#touched")).to_be_visible()
        expect(page.locator("#ignore, #delete, #copy, #choose-file")).to_have_count(0)
        page.click("#open-settings")
        expect(page.locator("[name=keep]")).to_be_disabled()
        expect(page.locator("[name=keep]")).to_have_css("border-top-style", "dashed")


def test_the_api_reference_loads_no_external_resource(service, page):
    page.goto(f"{service.url}/docs")
    page.click("text=/healthz")
    page.click("text=Try it out")
    page.click("text=Execute")
    expect(page.locator(".live-responses-table")).to_contain_text('"ok"')
