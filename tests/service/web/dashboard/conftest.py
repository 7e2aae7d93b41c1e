import shutil

import pytest

from tests.service.web.dashboard.bench import PATIENCE_S, SimulatedRig, new_service


@pytest.fixture
def service():
    with new_service() as running:
        yield running


@pytest.fixture(scope="package")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("no chromium on the PATH")
    playwright.expect.set_options(timeout=1000 * PATIENCE_S)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """Fails the test if a script throws, the security policy objects, or a request goes abroad."""
    faults = []

    def check_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "blob:")):
            faults.append(request.url)

    def check_console(message):
        # The page reports a broken link or a refused change itself, and the tests look for that.
        is_expected = "WebSocket connection" in message.text or "/api/" in message.location["url"]
        if message.type == "error" and not is_expected:
            faults.append(message.text)

    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        page = context.new_page()
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", check_console)
        page.on("request", check_request)
        yield page
    assert faults == []


@pytest.fixture
def rig(service, page):
    """A rig whose first frame is on the page."""
    rig = SimulatedRig(service)
    page.goto(service.web.url)
    rig.send()
    page.wait_for_selector("body[data-span]")
    return rig
