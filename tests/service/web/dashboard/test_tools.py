"""The page's tools in Chromium, against a real service."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps

from ded_stream.model.warnings import FrameWarning
from ded_stream.service.web import server
from ded_stream.simulation.scenes import Scene
from tests.service.web.dashboard.bench import DEPTH, WINDOW_S, SimulatedRig, new_service, wait_until
from tests.service.web.dashboard.pages import (
    colours,
    drag,
    estimate,
    expect,
    open_tools,
    painted,
    point_in,
    point_of,
    shows,
    snapshot,
)


def applied(page):
    expect(page.locator("#outcome")).to_have_class("done")


def warn(service, code, message):
    """Show the latest frame again, with a warning."""
    result = service.worker.latest.get("steps")
    frame = replace(result.frame, warnings=[FrameWarning(code=code, message=message)])
    service.worker.latest.put(result._replace(frame=frame))


def times_on_show(page):
    return [float(time) for time in page.locator("#whole").get_attribute("data-times").split(",")]


def test_a_moved_target_raises_a_warning_and_a_reset_shows_its_new_depth(page):
    def wall(seconds):
        return Scene(5 if seconds < 8 * WINDOW_S else 7, 1, 2)

    with new_service(window=None) as service:
        rig = SimulatedRig(service, "wall/1?", wall)
        page.goto(service.web.url)
        shows(page, [rig.send() for _ in range(8)][-1])
        expect(page.locator("#verdict")).to_have_text("No warnings")

        shows(page, [rig.send() for _ in range(3)][-1])
        expect(page.locator("#warnings")).to_contain_text("scene-changed")
        expect(page.locator("#verdict")).to_contain_text("In doubt")
        assert estimate(page, "Depth")[0] == pytest.approx(5, abs=0.1)

        page.get_by_role("button", name="Reset counts").click()
        applied(page)
        shows(page, [rig.send() for _ in range(2)][-1])
        assert estimate(page, "Depth")[0] == pytest.approx(7, abs=0.05)
        expect(page.locator("#warnings")).to_be_hidden()


def test_a_dragged_region_is_summed_up_and_colour_limits_can_be_set_and_held(page, rig):
    open_tools(page)
    page.locator("#low").fill("20")
    page.keyboard.press("Tab")
    expect(page.locator("#hold")).to_have_attribute("aria-pressed", "false")
    page.locator("#high").fill("25")
    page.locator("#low").fill("0")
    page.keyboard.press("Enter")
    expect(page.locator("#hold")).to_have_attribute("aria-pressed", "true")
    frame = shows(page, rig.send())
    colours(page, "reflectivity")
    held = colormaps["viridis"](DEPTH[1:] / 25, bytes=True)
    np.testing.assert_allclose(colours(page, "depth")[1:], held, atol=12)
    page.locator("#hold").click()
    assert float(page.locator("#high").input_value()) == pytest.approx(10.5, abs=0.1)

    drag(page, point_of(page, 2, 4), point_of(page, 1, 1))
    expect(page.locator("#selection-name")).to_have_text("Rows 1–2, columns 1–4")
    depth, margin = estimate(page, "Mean depth")
    assert depth == pytest.approx(DEPTH[1:, 1:5].mean(), abs=2 * margin)
    assert margin == pytest.approx(1.96 * np.linalg.norm(frame.depth_error[1:, 1:5]) / 8, rel=0.05)
    millions = frame["photons"][1:, 1:5].sum() / WINDOW_S / 1e6
    assert estimate(page, "Count rate") == [pytest.approx(millions, rel=0.005)]

    drag(page, point_of(page, 2, 4), point_of(page, 0, 1))
    expect(page.locator("#estimates")).to_contain_text("8 of 12")
    sampling = DEPTH[1:, 1:5].std() * np.sqrt((1 - 8 / 12) / 8)
    assert estimate(page, "Mean depth")[1] == pytest.approx(1.96 * sampling, rel=0.05)


def test_the_histogram_zooms_pans_and_excludes_a_dragged_range(service, page):
    rig = SimulatedRig(service, scene=Scene(7.5, 1, 1), shape=(1, 1))  # The return is at 50 ns.
    rig.send()
    page.goto(f"{service.web.url}/#tools")
    expect(page.locator("#reset")).to_be_enabled()
    page.locator("#whole").press("+")
    assert times_on_show(page) == pytest.approx([25, 75], abs=0.5)
    page.keyboard.press("ArrowRight")
    assert times_on_show(page) == pytest.approx([35, 85], abs=0.5)
    page.keyboard.down("Shift")
    drag(page, point_in(page, "#whole", 0.1, 0.4), point_in(page, "#whole", 0.95, 0.4))
    page.keyboard.up("Shift")
    assert times_on_show(page) == pytest.approx([0, 50])
    page.mouse.wheel(0, 600)
    wait_until(lambda: times_on_show(page) == pytest.approx([0, 100]))
    before = snapshot(page, "#whole")
    page.locator("#scale").select_option("log")
    assert snapshot(page, "#whole") != before

    drag(page, point_in(page, "#whole", 0.65, 0.4), point_in(page, "#whole", 0.42, 0.4))
    applied(page)
    frame = shows(page, rig.send())
    np.testing.assert_allclose(frame.settings["exclude_s"], [[39e-9, 63e-9]], atol=2e-9)
    assert not frame["valid"].any()
    assert painted(page, "#whole", "bad") > 1000
    page.get_by_role("button", name="Stop excluding").click()
    expect(page.locator("#excluded button")).to_have_count(0)
    assert rig.send()["valid"].all()


def test_settings_and_cures_reach_the_next_frame_and_a_bad_value_is_explained(service, page, rig):
    warn(service, "misfit", "<i id='slanted'>Two</i> peaks: try --returns 2, or --jitter 50ps.")
    expect(page.locator("#warnings")).to_contain_text("<i id='slanted'>Two</i> peaks")
    expect(page.locator("#warnings button")).to_have_text(["Apply --returns 2"])
    page.locator("#warnings button").click()
    applied(page)
    assert "depth_2" in rig.send().fields

    open_tools(page)
    expect(page.get_by_label("Returns")).to_have_value("2")
    window = page.get_by_label("Window")
    window.fill("soon")
    window.press("Enter")
    expect(page.locator("#outcome.failed")).to_contain_text("soon")
    window.fill("all")
    window.press("Enter")
    applied(page)
    first, second = rig.send(), rig.send()
    assert first.span[0] == second.span[0]


def test_a_read_only_service_says_so_and_offers_no_change(page, monkeypatch):
    monkeypatch.setattr(server, "is_loopback", lambda host: False)
    with new_service() as service:
        SimulatedRig(service).send()
        warn(service, "scene-changed", "Reset the counts.")
        page.goto(f"{service.web.url}/#tools")
        expect(page.locator("header").get_by_text("Read-only")).to_be_visible()
        expect(page.locator("#settings").get_by_text("--token")).to_be_visible()
        expect(page.locator("#reset")).to_be_disabled()
        expect(page.locator("#warnings li")).to_be_visible()
        expect(page.locator("#warnings button")).to_have_count(0)
