"""What is said of a key is what the service does with it, and every setting has a control that works."""

import dataclasses

import pytest
from playwright.sync_api import expect

from schatten_readers.read_as import READING_OPTIONS
from schatten_sketches.settings import MatrixSettings
from tests.support.browser import lose_the_reply, until
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow


def quiet(service, **settings):
    """Thirty hours in which one host calls another."""
    matrix = service.create(keys="text", window="1h", **settings)
    matrix.update([("10.9.0.7", "db", 100, T + HOUR * hour) for hour in range(30)])
    return matrix


@pytest.mark.parametrize(
    ("rule", "tag"),
    [
        ({"row": "10.9.0.0/16"}, "ignored"),
        ({"row": "10.9.*"}, "ignored"),
        ({"row": "10.9.0.7", "col": "db"}, "partly ignored"),
    ],
)
def test_a_key_shows_the_wider_rule_that_covers_it(service, page, rule, tag):
    others = [{"col": "10.9.0.7"}, {"row": "10.8.0.0/16"}, {"row": "10.*", "until": "2020-01-01T00:00:00Z"}]
    matrix = quiet(service, ignore=[rule, *others])
    page.goto(f"{service.url}/#{matrix.name}?row=10.9.0.7")
    expect(page.locator("#key .tag")).to_have_text(tag)
    expect(page.locator("#key .rule")).to_contain_text([f"row {rule['row']}"])
    expect(page.get_by_text("Stop ignoring it")).to_have_count(0)
    page.click("text=Remove this rule")
    expect(page.locator("#key .tag")).to_have_count(0)
    assert matrix.info()["ignore"] == others


def test_a_key_with_its_own_rule_stays_ignored_while_a_wider_one_covers_it(service, page):
    matrix = quiet(service, ignore=[{"row": "10.9.0.7"}, {"row": "10.9.0.0/16"}])
    page.goto(f"{service.url}/#{matrix.name}?row=10.9.0.7")
    page.locator(".rule", has_text="/16").get_by_role("button").click()
    page.click("text=Stop ignoring it")
    until(page, lambda: matrix.info()["ignore"] == [])


@pytest.mark.parametrize(
    ("typed", "pattern"), [(" 10.9.0.0 /16\u00a0", "10.9.0.0/16"), ("\u200bnightly job* ", "nightly job*")]
)
def test_a_typed_rule_loses_its_stray_blanks_and_is_stored_once(service, page, typed, pattern):
    matrix = quiet(service)
    page.goto(f"{service.url}/#{matrix.name}")
    page.click("#open-settings")
    page.fill("[name=row]", typed)
    page.fill("[name=col]", " ")
    page.fill("[name=reason]", "backups")
    page.route("**/v1/matrices/*", lambda one: lose_the_reply(one) if one.request.method == "PATCH" else one.fallback())
    page.click("#settings .primary")
    expect(page.locator("#settings .refusal")).to_contain_text("does not answer")
    page.unroute_all(behavior="ignoreErrors")
    page.click("#settings .primary")
    expect(page.locator("#settings")).to_have_count(0)
    assert matrix.info()["ignore"] == [{"row": pattern, "reason": "backups"}]


def test_a_finding_is_marked_as_out_of_date_until_it_has_been_judged_again(service, page):
    matrix = quiet(service, most=5000)
    matrix.update("eve", "db", 9000, time=T + 28 * HOUR)
    page.goto(f"{service.url}/#{matrix.name}?at={T + 28 * HOUR}")
    page.click("#ignore")
    page.evaluate("""() => new MutationObserver(() => {
        window.wasUnmarked ||= !document.querySelector("dialog") && !!document.querySelector(".finding:not(.old *)");
    }).observe(document.body, { childList: true, subtree: true })""")
    matrix.configure(least=1)
    matrix.windows()  # the next pass then comes only after a pause
    page.click("#ignoring .primary")
    expect(page.locator("#findings .outdated")).to_contain_text("out of date")
    assert not page.evaluate("wasUnmarked")
    expect(page.locator("#findings")).to_contain_text("Nothing unusual")
    expect(page.locator(".outdated")).to_have_count(0)


def test_a_leak_opens_on_its_total_and_says_how_many_partners_are_not_listed(service, page):
    matrix = quiet(service, most=5000, watch=["volume"])
    matrix.update([("eve", f"store {n}", 1000, T + 28 * HOUR) for n in range(12)])
    page.goto(f"{service.url}/#{matrix.name}?at={T + 28 * HOUR}")
    expect(page.locator("#history")).to_have_value("total")
    expect(page.locator(".chips").last.locator("a")).to_have_count(10)
    for part in (".chips >> nth=-1", "#touched"):
        expect(page.locator(part)).to_contain_text("2 more")


def test_the_rest_of_a_group_is_one_click_away(service, page):
    matrix = quiet(service)
    matrix.update([(f"bot {bot}", f"page {n}", 1, T + 28 * HOUR) for bot in range(12) for n in range(30)])
    page.goto(f"{service.url}/#{matrix.name}?at={T + 28 * HOUR}")
    expect(page.locator("#history")).to_have_value("partners")
    expect(page.locator(".chips").last).to_contain_text("20 more")
    page.get_by_role("button", name="2 more").click()
    expect(page.locator(".chips").first.locator("a")).to_have_count(12)


def test_the_list_ignores_case_and_enter_opens_the_name_that_was_typed(service, page):
    for name in ("all-flows", "Zone-flows", "flows", "flows-2"):
        service.client.create(name)
    page.goto(service.url)
    page.fill("#search", "lows")
    expect(page.locator("#matrices .name")).to_have_text(["all-flows", "flows", "flows-2", "Zone-flows"])
    for typed in ("flows", "FLO"):
        page.goto(f"{service.url}/#")
        page.fill("#search", typed)
        page.keyboard.press("Enter")
        expect(page.locator("#name")).to_have_text("flows")


def test_joiners_stay_in_words_and_emoji_and_are_spelt_out_elsewhere(service, page):
    shown = {
        "می\u200cخواهم": "می\u200cخواهم",
        "क्\u200dष": "क्\u200dष",
        "👩🏽\u200d💻❤\ufe0f\u200d🔥": "👩🏽\u200d💻❤\ufe0f\u200d🔥",
        "ad\u200cmin": "ad\\u{200c}min",
        "م\u200c\u200cی": "م\u200c\\u{200c}ی",
    }
    (matrix := service.create(keys="text")).update([("a", key, 9 - n) for n, key in enumerate(shown)])
    page.goto(f"{service.url}/#{matrix.name}?row=a")
    expect(keys := page.locator("#touched .key")).to_have_count(len(shown))
    assert keys.all_text_contents() == list(shown.values())


def test_every_setting_and_reading_option_has_a_control(service, page):
    normal = service.create(kind="rows", shape=(None, 4))
    service.create(kind="rows", shape=(None, 5))
    rows, matrix, names = service.create(kind="rows", shape=(None, 4), window="1h"), quiet(service), set()
    for one in (rows, matrix):
        page.goto(f"{service.url}/#{one.name}")
        expect(page.locator("#name")).to_have_text(one.name)
        page.click("#open-settings")
        names |= set(page.locator("#settings [name]").evaluate_all("all => all.map((one) => one.name)"))
        if one is rows:
            expect(page.locator("[name=reference] option")).to_have_text(["its own past", normal.name])
    assert names >= {"keep", *READING_OPTIONS, *(field.name for field in dataclasses.fields(MatrixSettings))}

    page.click("#settings summary")
    for name, value in {"watch-reach": "reach:row", "watch-norm": "", "header": "false", "layout": "updates"}.items():
        page.select_option(f"[name={name}]", value)
    for name, value in {
        "zone": "Europe/Berlin",
        "most": "1e6",
        "alarms_per_week": "3",
        "where": "column0 <> ''",
    }.items():
        page.fill(f"[name={name}]", value)
    page.click("#settings .primary")
    expect(page.locator("#settings")).to_have_count(0)
    info = matrix.info()
    assert set(info["watch"]) == {"reach:row", "volume", "drop", "drift"}
    assert (info["zone"], info["most"], info["alarms_per_week"]) == ("Europe/Berlin", 1e6, 3)
    assert info["reading"] == {"header": False, "layout": "updates", "where": "column0 <> ''"}
