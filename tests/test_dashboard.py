"""The dashboard in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.processes import Service, run

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    dispatchEvent(new DragEvent("drop", { dataTransfer }));
}"""


@pytest.mark.skipif(not CHROMIUM, reason="the dashboard's test needs Chromium on the PATH")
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
