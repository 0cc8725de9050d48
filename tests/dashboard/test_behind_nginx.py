"""The main paths, in each browser, under a path prefix behind the real nginx.

Playwright cannot drive a system's own Firefox, so these tests use Selenium.
"""

import os
import shutil
import time

import httpx
import pytest
from selenium import webdriver
from selenium.common import WebDriverException
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.browser import CHROMIUM
from tests.support.incidents import scan, usual
from tests.support.processes import NGINX, ROOT, free_port, nginx, wait_for
from tests.support.streams import HOUR

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
BROWSERS = {"Chrome": (CHROMIUM, "chromedriver"), "Firefox": (FIREFOX, "geckodriver")}

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not NGINX, reason="nginx is not installed")]


@pytest.fixture(scope="module")
def proxy(service, tmp_path_factory):
    """The example's location, and beside it /plain/, which has nginx's own limit of 1 MB on a body."""
    port = free_port()
    example = (ROOT / "examples/nginx.conf").read_text().replace("http://127.0.0.1:8000", service.url)
    plain = f"location /plain/ {{ proxy_pass {service.url}/; proxy_set_header Host $http_host; }}"
    with nginx(tmp_path_factory.mktemp("nginx"), port, example + plain):
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}/schatten/readyz").is_success)
        yield f"http://127.0.0.1:{port}"


class Page:
    """Each step is repeated until it succeeds."""

    def __init__(self, driver):
        self.driver, self._wait = driver, WebDriverWait(driver, 60, 0.1, [WebDriverException])

    def shows(self, selector, text):
        self._wait.until(lambda driver: text in driver.find_element(By.CSS_SELECTOR, selector).text, f"no {text!r}")

    def click(self, selector):
        def clicked(driver):
            element = driver.find_element(By.CSS_SELECTOR, selector)
            driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
            return element.is_enabled() and not element.click()

        self._wait.until(clicked, selector)

    def type(self, selector, keys):
        self._wait.until(lambda driver: not driver.find_element(By.CSS_SELECTOR, selector).send_keys(keys), selector)


@pytest.fixture(params=BROWSERS)
def page(request):
    name, (program, driver) = request.param, BROWSERS[request.param]
    if not (program and shutil.which(driver)):
        pytest.skip(f"this needs {name} and {driver} on the PATH")
    options = getattr(webdriver, f"{name}Options")()
    options.binary_location = program
    options.add_argument("--headless")
    if name == "Chrome" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with getattr(webdriver, name)(options, getattr(webdriver, f"{name}Service")(shutil.which(driver))) as started:
        started.set_window_size(1280, 900)
        yield Page(started)


def test_from_a_file_to_an_incident_its_key_and_a_rule(service, proxy, page, tmp_path):
    now, path = int(time.time()), tmp_path / f"flows-{page.driver.name}.csv"
    records = [(*one, now - HOUR * back) for back in range(40) for one in usual() * 15 + scan("eve", 0) * (back == 0)]
    path.write_text("src,dst,bytes,time\n" + "".join(f"{','.join(map(str, record))}\n" for record in records))
    for prefix, reply in (("plain", "client_max_body_size"), ("schatten", "60,100 updates")):
        page.driver.get(f"{proxy}/{prefix}/")
        page.type("#file", str(path))
        page.shows("#upload", reply)
    page.click("#upload-send")
    page.shows("#extent", "All 40 windows")
    page.shows('[data-name="Rank"] strong', "7")

    page.click("#incidents .primary")
    page.click("#incidents .sentence")
    page.shows("#incident .state", "acknowledged")
    page.shows("#course", "expected at its start")
    page.click("#findings a")
    page.shows("#touched h3", "100 cols")
    page.type("[role=slider]", Keys.ARROW_LEFT)
    page.shows("#findings", "Nothing unusual")
    page.driver.back()
    page.click("#ignore")
    page.click("#ignoring .primary")
    page.shows("#key .tag", "ignored")

    page.click("#open-settings")
    page.type("[name=most]", "1e9")
    page.click("#settings .primary")
    page.shows("#notice", "are saved")
    info = service.client.matrix(path.stem).info()
    assert (info["ignore"], info["most"], info["updates"]) == ([{"row": "eve"}], 1e9, 60_100)
