"""The dashboard in headless Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.browser import CHROMIUM, DROP
from tests.support.processes import Service, run
from tests.support.streams import HOUR, T, story

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the dashboard's tests need Chromium on the PATH")


def test_from_an_empty_service_to_a_difference(tmp_path):
    def card(name):
        return page.locator(f'[data-name="{name}"] strong')

    expect.set_options(timeout=30_000)
    with Service(tmp_path, token="sésame", workers=1) as service, sync_playwright() as playwright:
        page, faults, requests = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(service.url)
        for token, status in (("wrong", "token is wrong"), ("sésame", "1 worker")):
            page.fill("#token", token)
            page.click("#login button")
            expect(page.locator("#status")).to_contain_text(status)

        expect(page.locator("#empty")).to_be_visible()
        run("bash", "-ec", page.inner_text("#commands"), env={"SCHATTEN_TOKEN": "sésame"}, check=True)
        expect(card("Rank")).to_have_text("2")
        expect(page.locator("#spectrum .dot")).to_have_count(2)

        page.evaluate(DROP, ["<img src=x>.csv", "0,0,1\n<b>x</b>,0,1\n"])
        page.click("#upload button")
        expect(page.locator("#upload-result")).to_contain_text("<img src=x>.csv: line 2: row '<b>x</b>'")
        assert page.locator("img, b").count() == 0
        assert [matrix["name"] for matrix in service.client.matrices()] == ["first"]

        page.evaluate(DROP, ["calls.txt", "ann bob 3 1700000000\nbob cy 4 1700000060\n"])
        page.fill("#upload-window", "")
        page.click("#upload button")
        page.click("text=Try again: the fourth column looks like times")
        expect(page.locator("#upload-result")).to_contain_text("Added 2 updates")
        expect(page.locator("#name")).to_have_text("calls")
        assert float(service.client.matrix("calls").schatten(2)) == 5
        page.click("#matrices >> text=first")
        service.client.matrix("calls").delete()
        expect(page.locator("#matrices li")).to_have_count(1)

        page.click("#copy")
        expect(page.locator("#matrices li")).to_have_count(2)
        page.evaluate(DROP, ["first.csv", "7,7,12\n"])
        page.click("#upload button")
        expect(card("Rank")).to_have_text("3")
        expect(page.locator("#history .dot").last).to_contain_text("now: 13")
        page.select_option("#minus", index=1)
        expect(card("Rank")).to_have_text("1")

        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
        expect(page.locator("#spectrum svg")).to_have_attribute("width", "302")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert not faults
        assert all(url.startswith(service.url) for url in requests)


def test_from_a_dropped_file_to_when_and_who(service, rng, tmp_path):
    frame = story(rng).replace("10.0.35.40", "<b>\u202ex</b>")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page, faults = browser.new_page(has_touch=True), []
        page.on("pageerror", lambda error: faults.append(error))
        chosen, keys = page.locator("#chosen"), page.locator("#keys")
        page.goto(service.url)
        expect(page.locator("#content")).to_be_visible()
        page.evaluate(DROP, ["story.csv", frame.to_csv(index=False)])
        expect(page.locator("#upload-window")).to_have_value("10m")
        page.fill("#upload-window", "1h")
        page.click("#upload button")
        expect(chosen).to_have_text("All time. 64 windows, 1 unusual.")
        expect(page.locator("#timeline .mark")).to_have_count(1)

        page.press("#timeline", "ArrowDown")
        expect(chosen).to_contain_text("2023-11-16 12:00 to 2023-11-16 13:00 UTC")
        expect(keys).to_contain_text("<b>\\u{202e}x</b>")
        assert page.locator("b").count() == 0
        assert page.url.endswith("#story?start=2023-11-16T12:00:00Z&end=2023-11-16T13:00:00Z")
        expect(page.locator("#findings")).to_contain_text("new pairs with the same 12 cols")
        page.goto(f"{service.url}/#story?at=2023-11-16T11:00:00Z")  # as an alert's link does
        expect(chosen).to_contain_text("2023-11-16 11:00 to 2023-11-16 12:00 UTC")
        page.press("#unusual button", "Enter")
        page.select_option("#vector", "2")
        page.press("#unusual button", "Enter")
        expect(keys).not_to_contain_text("10.0.35.41")
        assert (page.evaluate("document.activeElement.parentNode.id"), "vector=2" in page.url) == ("unusual", True)
        page.select_option("#vector", "1")
        page.press("#timeline", "Shift+ArrowRight")
        expect(chosen).to_contain_text("2 windows")
        page.reload()
        expect(chosen).to_contain_text("12:00 to 2023-11-16 14:00 UTC")
        expect(page.locator('[data-name="Operator norm"] strong')).to_contain_text("19.")

        box = page.locator("#timeline").bounding_box()
        page.mouse.move(box["x"] + 51, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] - 11, box["y"] + 50)
        page.mouse.up()
        expect(chosen).to_contain_text("2023-11-14 00:00 to 2023-11-16 16:00 UTC")
        page.go_back()
        expect(chosen).to_contain_text("2 windows")

        page.click("#newest")
        service.client.matrix("story").update("newcomer", "x", time=T + 70 * HOUR)
        expect(chosen).to_contain_text("2023-11-16 22:00")
        expect(keys).to_contain_text("newcomer")

        page.set_viewport_size({"width": 360, "height": 700})
        page.tap("#unusual button")
        expect(keys).to_contain_text("10.0.35.41")
        page.tap("#timeline", position={"x": 51, "y": 50})
        expect(chosen).to_contain_text("2023-11-14 00:00 to 2023-11-14 01:00")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert not faults

        (ids := service.create()).update(2**60 + 1, 0)
        page.goto(f"{service.url}/#{ids.name}")
        expect(keys).to_contain_text(str(2**60 + 1))
        for name, write in (("a.parquet", frame.to_parquet), ("b.csv.gz", frame.to_csv), ("c.arrow", frame.to_feather)):
            write(tmp_path / name)
            page.set_input_files("#file", tmp_path / name)
            expect(page.locator("#upload-file")).to_have_text(name)
            expect(page.locator("#upload-window")).to_have_value("1h")
        page.evaluate(DROP, ["ids.csv", "1234567890,1987654321\n" * 3])
        expect(page.locator("#upload-window")).to_have_value("")
