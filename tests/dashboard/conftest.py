import pytest

from tests.support.browser import CHROMIUM, chromium, strict_page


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
