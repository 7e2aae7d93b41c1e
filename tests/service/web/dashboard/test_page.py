"""The page in Chromium, against a real service."""

import re
import time

import h5py
import numpy as np
import pytest
from matplotlib import colormaps

from ded_stream.simulation.scenes import Scene
from tests.service.web.dashboard.bench import DEPTH, WINDOW_S, SimulatedRig, new_service, wait_until
from tests.service.web.dashboard.pages import (
    click_pixel,
    colours,
    estimate,
    expect,
    numbers,
    open_tools,
    painted,
    shows,
    snapshot,
)


def test_it_says_how_to_connect_a_rig_until_one_does(service, page):
    page.goto(service.web.url)
    expect(page.locator("#state")).to_have_text("Waiting for a rig")
    expect(page.get_by_text(f"ded-stream simulate --to {service.ingest.endpoint}")).to_be_visible()
    rig = SimulatedRig(service)
    wait_until(lambda: rig.send() and page.locator("#state").inner_text() == "Live")
    expect(page.locator("#waiting")).to_be_hidden()


def test_any_field_is_the_picture_with_a_bar_in_units_and_no_colour_where_invalid(page, rig):
    frame = shows(page, rig.send())
    offered = page.locator("#field option").evaluate_all("all => all.map(each => each.value)")
    assert offered == [*frame.fields, "count_rate"]
    images = {}
    for name, bar in {
        "depth": "8, 9, 10 m",
        "reflectivity": "period",
        "depth_std": "mm, 95%",
    }.items():
        images[name] = colours(page, name)
        assert images[name][..., 3].tolist() == [[0] * 6, [255] * 6, [255] * 6]
        expect(page.locator("#bar")).to_have_attribute("aria-label", re.compile(bar))
    expected = colormaps["viridis"]((DEPTH[1:] - 2) / 8.5, bytes=True)
    np.testing.assert_allclose(images["depth"][1:], expected, atol=12)
    assert images["reflectivity"][2, :, :3].min() > images["reflectivity"][1, :, :3].max() + 100
    assert images["depth_std"][1, :, :3].sum() > images["depth_std"][2, :, :3].sum()
    click_pixel(page, 1, 2)
    in_mm = 1960 * frame["depth_std"][1, 2]
    assert numbers(page.locator("#hovered")) == [pytest.approx(in_mm, rel=0.01)]
    assert colours(page, "background")[..., 3].all()


def test_a_clicked_pixel_shows_its_estimates_curves_and_past(page, rig):
    frame = [shows(page, rig.send()) for _ in range(2)][-1]
    open_tools(page)
    click_pixel(page, 2, 3)
    for title, name, std in [
        ("Depth", "depth", frame.depth_error),
        ("Signal", "reflectivity", frame["reflectivity_std"]),
        ("Background", "background", frame["background_std"]),
    ]:
        value, margin = estimate(page, title)
        assert margin == pytest.approx(1.96 * std[2, 3], rel=0.05)
        assert value == pytest.approx(frame[name][2, 3], abs=margin / 10)
    for plot in ("#whole", "#close"):
        for curve in ("raw", "corrected", "fit", "armed"):
            assert painted(page, plot, curve) > 30, (plot, curve)
    expect(page.locator("#depth-history")).to_have_attribute("data-frames", "3")
    for trace, tone in {"rate": "armed", "depth": "fit", "signal": "signal"}.items():
        assert painted(page, f"#{trace}-history", tone) > 200, trace

    click_pixel(page, 0, 0)
    expect(page.locator("#estimates")).to_contain_text("not valid")
    assert painted(page, "#depth-history", "fit") == 0


def test_the_cloud_turns_under_the_mouse_and_follows_the_field_of_view(page, rig):
    expect(page.locator("#point-count")).to_have_text("12 points")
    click_pixel(page, 1, 1)
    home = snapshot(page, "#points")
    page.locator("#points").drag_to(page.locator("#cloud .stage small"), force=True)
    wait_until(lambda: snapshot(page, "#points") != home)
    page.locator("#points").dblclick()
    wait_until(lambda: snapshot(page, "#points") == home)
    page.locator("#across").fill("10")
    page.keyboard.press("Enter")
    expect(page.locator("#down")).to_have_attribute("placeholder", "5.01")
    assert snapshot(page, "#points") != home


def test_a_one_pixel_rig_opens_on_its_pixel(service, page):
    SimulatedRig(service, scene=Scene(5, 1, 3), shape=(1, 1)).send()
    page.goto(service.web.url)
    expect(page.locator("#whole")).to_be_in_viewport(ratio=1)
    expect(page.locator("#picture")).to_be_hidden()
    assert estimate(page, "Depth")[0] == pytest.approx(5, abs=0.05)


def test_a_dark_rig_shows_no_valid_pixel_and_breaks_nothing(service, page):
    page.goto(service.web.url)
    shows(page, SimulatedRig(service, scene=Scene(5, 0, 0)).send())
    expect(page.locator("#valid")).to_have_text("0.0%")
    expect(page.locator("#verdict")).to_have_text("No target found")
    expect(page.locator("#point-count")).to_have_text("0 points")
    open_tools(page)
    page.locator("#scale").select_option("log")
    expect(page.locator("#total-rate")).to_have_text("0")


def test_the_first_view_gives_the_rate_the_time_and_whether_to_trust_the_picture(page, rig):
    rig.lose()
    frame = shows(page, rig.send())
    millions = frame["photons"].sum() / WINDOW_S / 1e6
    assert numbers(page.locator("#total-rate")) == [pytest.approx(millions, rel=0.005)]
    expect(page.locator("#rate-unit")).to_have_text("M counts/s")
    expect(page.locator("#verdict")).to_have_text("No warnings")
    expect(page.locator("#loss")).to_have_text("1 (33.3%)")
    expect(page.locator("#valid")).to_have_text("66.7%")
    in_mm = 1960 * np.median(frame.depth_error[1:])
    assert numbers(page.locator("#typical-error")) == [pytest.approx(in_mm, rel=0.05)]
    expect(page.locator("#frame-time")).to_contain_text(
        time.strftime("%T", time.localtime(frame.time_s))
    )
    for panel in ("#histogram", "#traces", "#settings", "#warnings"):
        expect(page.locator(panel)).to_be_hidden()


def test_it_follows_the_newest_stream_unless_one_was_chosen_and_names_stay_text(service, page, rig):
    name = '<b id="bold">"1" & 2</b>'
    other = SimulatedRig(service, name, Scene(7, 1, 3), (1, 1))
    other.send()
    rig.send()
    expect(page.locator("#stream option")).to_have_text([f"Newest: {name}", name, "steps"])
    page.locator("#stream").select_option("steps")
    other.send()
    other.send()
    shows(page, service.worker.latest.get("steps").frame)
    SimulatedRig(service, "third", Scene(7, 1, 3), (1, 1)).send()
    expect(page.locator("#stream option")).to_have_count(4)
    expect(page.locator("#picture")).to_be_visible()

    page.locator("#stream").select_option(name)
    expect(page.locator("#selection-name")).to_have_text("The pixel")
    assert estimate(page, "Depth")[0] == pytest.approx(7, abs=0.05)
    assert page.locator("#bold").count() == 0
    with page.expect_download() as download:
        page.locator("#download").click()
    assert download.value.suggested_filename == "b-id-bold-1-2-b-1200.h5"


def test_pause_holds_a_frame_for_study_and_download(page, rig):
    held = shows(page, rig.send())
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#state")).to_have_text("Paused")
    click_pixel(page, 1, 0)
    newer = rig.send()
    click_pixel(page, 2, 5)
    assert estimate(page, "Photons") == [held["photons"][2, 5]] != [newer["photons"][2, 5]]
    with page.expect_download() as download:
        page.get_by_role("button", name="Download frame").click()
    with h5py.File(download.value.path()) as file:
        np.testing.assert_array_equal(file["depth"][0], held["depth"])
    page.get_by_role("button", name="Resume").click()
    shows(page, newer)


def test_it_says_when_it_is_stale_ended_or_cut_off_and_reconnects(page):
    with new_service() as first:
        rig = SimulatedRig(first)
        rig.send()
        page.goto(first.web.url)
        expect(page.locator("#state")).to_have_text("Stale")
        expect(page.locator("#verdict")).to_have_text("Out of date")
        rig.send(end=True)
        expect(page.locator("#state")).to_have_text("Run ended")
    expect(page.locator("#state")).to_have_text("Disconnected")
    with new_service(first.web.url.removeprefix("http://")) as second:
        shows(page, SimulatedRig(second, "another", Scene(7, 1, 3), (2, 2)).send())
        expect(page.locator("#stream option").first).to_have_text("Newest: another")
        expect(page.locator("#point-count")).to_have_text("4 points")


def tab_stops(page):
    """What the Tab key reaches, from the top of the page."""
    page.locator("#stream").focus()
    stops = []
    while stop := page.evaluate("document.activeElement.id || document.activeElement.name"):
        if stop in stops:
            break
        stops.append(stop)
        page.keyboard.press("Tab")
    return " ".join(stops)


def test_the_keyboard_reaches_and_works_everything(page, rig):
    header = "stream pause download format tools field image"
    assert tab_stops(page) == f"{header} across down points"
    before = snapshot(page, "#points")
    page.locator("#points").press("ArrowLeft")
    wait_until(lambda: snapshot(page, "#points") != before)

    page.locator("#image").focus()
    for keys, title in {
        "Shift+ArrowUp Shift+ArrowLeft ArrowDown ArrowRight": "Pixel at row 1, column 1",
        "Space ArrowDown ArrowRight ArrowRight Space": "Rows 1–2, columns 1–3",
        "Shift+ArrowRight": "Rows 1–2, columns 3–5",
        "Escape": "Pixel at row 2, column 4",
    }.items():
        for key in keys.split():
            page.keyboard.press(key)
        expect(page.locator("#selection-name")).to_have_text(title)

    page.locator("#tools").press("Enter")
    assert tab_stops(page) == (
        f"{header} low high hold zoom-out zoom-in zoom-all scale whole reset window every "
        "estimator returns pool reconstruct misfit sandwich exclude-from exclude-to exclude-add"
    )
    page.locator("#pause").press("Space")
    expect(page.locator("#state")).to_have_text("Paused")


def test_a_narrow_window_needs_no_sideways_scrolling(page, rig):
    page.set_viewport_size({"width": 340, "height": 700})
    open_tools(page)
    wait_until(lambda: page.evaluate("document.documentElement.scrollWidth") == 340)
    for canvas in page.locator(".stage canvas:visible").all():
        assert 250 < canvas.bounding_box()["width"] < 340
    click_pixel(page, 2, 5)
