import numpy as np
import pytest

from tests.support.browser import CHROMIUM, chromium, strict_page
from tests.support.streams import T

SCANS = range(40, 3000, 228)


@pytest.fixture(scope="module")
def long(service):
    """3,000 windows of a minute. In 13 of them there is a scan, each by another key."""
    matrix = service.create(window="1m", keep=5000, alarms_per_week=1000)
    matrix.update(*np.zeros((2, 3000), int), time=T + 60 * np.arange(3000))
    for minute in SCANS:
        matrix.update(np.full(60, minute), np.arange(60), time=T + 60 * minute)
    assert sum(window["unusual"] for window in matrix.windows(5000)) == len(SCANS)
    return matrix


@pytest.fixture(scope="module")
def browser():
    """One for each module, since Playwright's event loop must not outlast it into the tests that run their own."""
    if not CHROMIUM:
        pytest.skip("the dashboard's tests need Chromium on the PATH")
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    with strict_page(browser) as own:
        yield own
