import pytest

from tests.report.browser import Browser


@pytest.fixture(
    scope="session", params=["chromium", pytest.param("firefox", marks=pytest.mark.slow)]
)
def browser(request, tmp_path_factory):
    opened = Browser(request.param, tmp_path_factory.mktemp(request.param))
    yield opened
    opened.driver.quit()
