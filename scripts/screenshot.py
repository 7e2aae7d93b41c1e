"""Photograph the demo's dashboard: `python scripts/screenshot.py [FILE.png]`.

Needs Playwright, and `chromium` on the PATH.
"""

import io
import shutil
import sys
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

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "dashboard.png"
ANY_PORT = "tcp://127.0.0.1:0"
SECONDS = 14.2  # When both cars are in view.


def main() -> None:
    rig = DemoRig()
    ports = ServiceSettings(listen=ANY_PORT, publish=ANY_PORT, http="127.0.0.1:0")
    counting = CountSettings(window=SWEEP_S)
    with sync_playwright() as driver, Service(ports, counting, EstimateSettings()) as service:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(service.web.url)
        service.start("rig", partial(rig.run, service.ingest.endpoint))
        page.wait_for_function(
            "end => document.body.dataset.span?.split(',')[1] >= end",
            arg=SECONDS / RIG.period_s,
            timeout=120_000,
        )
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    # A palette keeps the file small. Refining it keeps the colour bars smooth.
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    small.save(sys.argv[1] if len(sys.argv) > 1 else PICTURE, optimize=True)


if __name__ == "__main__":
    main()
