"""How fast Chromium draws 128×128 frames, with no graphics card.

Run it on a quiet machine: `python -m benchmarks dashboard`. Needs Playwright and `chromium`.
"""

import shutil
import time
from dataclasses import replace
from functools import partial

from playwright.sync_api import sync_playwright

from ded_stream.client.replay import send_paced
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import as_run
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.simulation import street
from ded_stream.simulation.detector import simulate

RIG = street.RIG.replace(shape=(128, 128))
ANY_PORT = "tcp://127.0.0.1:0"
OFFERED = 60
WANTED = 20
SECONDS = 5

COUNT_FRAMES = """() => {
    const count = (changes) => (window.frames_drawn += changes.length);
    new MutationObserver(count).observe(document.body, {attributeFilter: ["data-span"]});
}"""


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    ports = ServiceSettings(listen=ANY_PORT, publish=ANY_PORT, http="127.0.0.1:0")
    with (
        sync_playwright() as driver,
        Service(ports, CountSettings(), EstimateSettings()) as service,
    ):
        scene = street.street(RIG.shape, step_s=1)
        packets = simulate(RIG, scene, periods=RIG.pixels * street.DWELL, seed=0)
        send_paced(as_run(packets, "street", "1"), service.ingest.endpoint, speed=float("inf"))
        chromium = shutil.which("chromium")
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(service.web.url)
        page.wait_for_selector("body[data-span]")
        service.start("repeater", partial(_repeat, service.worker.latest))
        time.sleep(SECONDS)  # Chromium is busy for a while after it starts.

        session = browser.new_browser_cdp_session()
        page.evaluate(COUNT_FRAMES)
        first_view = _measure(page, session, "first view")
        page.get_by_role("button", name="Tools").click()
        return [first_view, _measure(page, session, "tools open")]


def _measure(page, session, view):
    page.evaluate("window.frames_drawn = 0")
    began = time.monotonic()
    cpu_before = _cpu_seconds(session)
    time.sleep(SECONDS)
    frames = page.evaluate("window.frames_drawn")
    rate = frames / (time.monotonic() - began)
    cost = (_cpu_seconds(session) - cpu_before) / frames
    detail = f"{rate:.0f} frames per second; {cost * 1e3:.0f} ms of the browser's CPU time each"
    return f"dashboard at 128×128, {view}, over {WANTED} frames per second", rate / WANTED, detail


def _repeat(latest, stop):
    """Offer one real frame again and again, so that the estimator sets no limit."""
    while not stop.wait(1 / OFFERED):
        result = latest.get("street")
        span = tuple(edge + 1 for edge in result.frame.span)
        latest.put(result._replace(frame=replace(result.frame, span=span), made_at=time.time()))


def _cpu_seconds(session):
    processes = session.send("SystemInfo.getProcessInfo")["processInfo"]
    return sum(each["cpuTime"] for each in processes)
