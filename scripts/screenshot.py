"""Make the manual's pictures of the dashboard: `python scripts/screenshot.py [FOLDER]`.

Needs Playwright, and `chromium` on the PATH.
"""

import io
import shutil
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.demo import DemoRig
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.simulation.settings import SWEEP_S
from ded_stream.simulation.street import RIG

IMAGES = Path(__file__).parents[1] / "docs" / "images"
ANY_PORT = "tcp://127.0.0.1:0"
BOTH_CARS_IN_VIEW_S = 14.2
MOVE_EVERY_S = 10.0


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else IMAGES
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        with _demo(browser, DemoRig(), CountSettings(window=SWEEP_S)) as page:
            _wait_for_run_time(page, BOTH_CARS_IN_VIEW_S)
            _save(page, folder / "dashboard.png")
        with _demo(browser, DemoRig(MOVE_EVERY_S), CountSettings(every=SWEEP_S)) as page:
            page.get_by_role("button", name="Tools").click()
            _wait_for_run_time(page, MOVE_EVERY_S + 2)
            page.get_by_role("button", name="Reset counts").wait_for()
            _save(page, folder / "dashboard-warning.png")


@contextmanager
def _demo(browser, rig, counting):
    ports = ServiceSettings(listen=ANY_PORT, publish=ANY_PORT, http="127.0.0.1:0")
    with (
        Service(ports, counting, EstimateSettings()) as service,
        browser.new_page(viewport={"width": 1440, "height": 900}) as page,
    ):
        page.set_default_timeout(120_000)
        page.goto(service.web.url)
        service.start("rig", partial(rig.run, service.ingest.endpoint))
        yield page


def _wait_for_run_time(page, seconds):
    has_come = "end => document.body.dataset.span?.split(',')[1] >= end"
    page.wait_for_function(has_come, arg=seconds / RIG.period_s, polling=100)


def _save(page, path):
    picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    # A palette keeps the file small. Refining it keeps the colour bar smooth.
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    main()
