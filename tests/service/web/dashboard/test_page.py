"""The page in Chromium, against a real service."""

import re

import h5py
import numpy as np
import pytest
from matplotlib import colormaps

from ded_stream.simulation.scenes import Scene
from tests.service.web.dashboard.bench import DEPTH, SHAPE, SimulatedRig, new_service, wait_until

expect = pytest.importorskip("playwright.sync_api").expect

SAMPLE = """(canvas, [rows, columns]) => Array.from({length: rows * columns}, (_, pixel) => {
    const x = ((pixel % columns) + 0.15) / columns, y = (Math.floor(pixel / columns) + 0.15) / rows;
    const context = canvas.getContext("2d");
    return [...context.getImageData(x * canvas.width, y * canvas.height, 1, 1).data];
})"""
COUNT_COLOUR = """(canvas, name) => {
    const hex = getComputedStyle(canvas).getPropertyValue(name);
    const wanted = hex.match(/\\w\\w/g).map((pair) => parseInt(pair, 16));
    const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const near = (at) => wanted.every((value, part) => Math.abs(data[at + part] - value) < 6);
    return data.filter((alpha, at) => at % 4 === 3 && alpha > 40 && near(at - 3)).length;
}"""


def shows(page, frame):
    expect(page.locator("body")).to_have_attribute("data-span", "{},{}".format(*frame.span))
    return frame


@pytest.fixture
def rig(service, page):
    """A rig whose first frame is on the page."""
    rig = SimulatedRig(service)
    page.goto(service.web.url)
    shows(page, rig.send())
    return rig


def colours(page, image):
    samples = page.locator(f"#{image} .picture").evaluate(SAMPLE, list(SHAPE))
    return np.reshape(samples, (*SHAPE, 4))


def click_pixel(page, row, column):
    picture = page.locator("#depth .picture")
    box = picture.bounding_box()
    x, y = (column + 0.5) / SHAPE[1] * box["width"], (row + 0.5) / SHAPE[0] * box["height"]
    picture.click(position={"x": x, "y": y})
    expect(page.locator("#pixel-name")).to_have_text(f"Pixel at row {row}, column {column}")


def estimate(page, name):
    text = page.locator(f'#estimates div:has(dt:text-is("{name}")) dd').inner_text()
    return [float(number) for number in re.findall(r"[\d.]+", text.replace(",", ""))]


def cloud(page):
    return page.locator("#cloud canvas").evaluate("canvas => canvas.toDataURL()")


def test_it_says_how_to_connect_a_rig_until_one_does(service, page):
    page.goto(service.web.url)
    expect(page.locator("#state")).to_have_text("Waiting for a rig")
    expect(page.get_by_text(f"ded-stream simulate --to {service.ingest.endpoint}")).to_be_visible()
    rig = SimulatedRig(service)
    wait_until(lambda: rig.send() and page.locator("#state").inner_text() == "Live")
    expect(page.locator("#waiting")).to_be_hidden()


def test_images_show_the_frame_with_bars_in_units_and_no_colour_where_invalid(page, rig):
    depth, reflectivity, error = (
        colours(page, name) for name in ("depth", "reflectivity", "error")
    )
    expected = colormaps["viridis"]((DEPTH[1:] - 2) / 8.5, bytes=True)
    np.testing.assert_allclose(depth[1:], expected, atol=12)
    assert reflectivity[2, :, :3].min() > reflectivity[1, :, :3].max() + 100
    assert error[1, :, :3].sum() > error[2, :, :3].sum()
    for image in (depth, reflectivity, error):
        assert image[..., 3].tolist() == [[0] * 6, [255] * 6, [255] * 6]
    for name, bar in {"depth": "4, 6, 8, 10 m", "reflectivity": "period", "error": "mm"}.items():
        expect(page.locator(f"#{name} .bar")).to_have_attribute("aria-label", re.compile(bar))


def test_a_clicked_pixel_shows_its_estimates_curves_and_past(page, rig):
    frame = [shows(page, rig.send()) for _ in range(2)][-1]
    click_pixel(page, 2, 3)
    for name in ("depth", "reflectivity", "background"):
        value, margin = estimate(page, name.title())
        assert margin == pytest.approx(1.96 * frame[f"{name}_std"][2, 3], rel=0.05)
        assert value == pytest.approx(frame[name][2, 3], abs=margin / 10)
    for plot in ("#whole", "#close"):
        for curve in ("--raw", "--corrected", "--fit", "--armed"):
            assert page.locator(plot).evaluate(COUNT_COLOUR, curve) > 30, (plot, curve)
    expect(page.locator("#history")).to_have_attribute("data-frames", "3")
    assert page.locator("#history").evaluate(COUNT_COLOUR, "--fit") > 300

    click_pixel(page, 0, 0)
    expect(page.locator("#estimates")).to_contain_text("not valid")
    assert page.locator("#history").evaluate(COUNT_COLOUR, "--fit") == 0


def test_the_cloud_turns_under_the_mouse_and_follows_the_field_of_view(page, rig):
    expect(page.locator("#points")).to_have_text("12 points")
    click_pixel(page, 1, 1)
    home = cloud(page)
    page.locator("#cloud canvas").drag_to(page.locator("#cloud .hint"), force=True)
    wait_until(lambda: cloud(page) != home)
    page.locator("#cloud canvas").dblclick()
    wait_until(lambda: cloud(page) == home)
    page.locator("#across").fill("10")
    page.keyboard.press("Enter")
    expect(page.locator("#down")).to_have_attribute("placeholder", "5.01")
    assert cloud(page) != home


def test_a_one_pixel_rig_opens_on_its_pixel(service, page):
    SimulatedRig(service, scene=Scene(5, 1, 3), shape=(1, 1)).send()
    page.goto(service.web.url)
    expect(page.locator("#whole")).to_be_in_viewport(ratio=1)
    expect(page.locator("#depth")).to_be_hidden()
    assert estimate(page, "Depth")[0] == pytest.approx(5, abs=0.05)


def test_a_dark_rig_shows_no_valid_pixel_and_breaks_nothing(service, page):
    page.goto(service.web.url)
    shows(page, SimulatedRig(service, scene=Scene(5, 0, 0)).send())
    expect(page.locator("#valid")).to_have_text("0.0%")
    expect(page.locator("#points")).to_have_text("0 points")


def test_the_figures_follow_the_stream(page, rig):
    rig.lose()
    rig.send()
    expect(page.locator("#loss")).to_have_text("1 (33.3%)")
    expect(page.locator("#valid")).to_have_text("66.7%")
    flowing = re.compile(r"second\n[1-9][\d.]* [kM]\n.*Lag\n[\d.]+ m?s\n", re.DOTALL)
    wait_until(lambda: rig.send() and flowing.search(page.locator("#figures").inner_text()))


def test_streams_can_be_picked_and_their_names_stay_text(service, page, rig):
    name = '<b id="bold">"1" & 2</b>'
    SimulatedRig(service, name, Scene(7, 1, 3), (1, 1)).send()
    expect(page.locator("#stream option")).to_have_text([name, "steps"])
    expect(page.locator("#stream")).to_have_value("steps")
    page.locator("#stream").select_option(name)
    expect(page.locator("#pixel-name")).to_have_text("The pixel")
    assert estimate(page, "Depth")[0] == pytest.approx(7, abs=0.05)
    assert page.locator("#bold").count() == 0
    with page.expect_download() as download:
        page.locator("#download").click()
    assert download.value.suggested_filename == "b-id-bold-1-2-b-400.h5"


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
        rig.send(end=True)
        expect(page.locator("#state")).to_have_text("Run ended")
    expect(page.locator("#state")).to_have_text("Disconnected")
    with new_service(first.web.url.removeprefix("http://")) as second:
        shows(page, SimulatedRig(second, "another", Scene(7, 1, 3), (2, 2)).send())
        expect(page.locator("#stream")).to_have_value("another")
        expect(page.locator("#points")).to_have_text("4 points")


def test_the_keyboard_reaches_and_works_everything(page, rig):
    reached = []
    for _ in range(10):
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.closest('[id]').id"))
    assert (
        " ".join(reached)
        == "stream pause download format depth reflectivity error across down cloud"
    )
    before = cloud(page)
    page.keyboard.press("ArrowLeft")
    wait_until(lambda: cloud(page) != before)
    for key in ("Shift+ArrowUp", "Shift+ArrowLeft", "ArrowDown", "ArrowRight", "ArrowRight"):
        page.locator("#depth .picture").press(key)
    expect(page.locator("#pixel-name")).to_have_text("Pixel at row 1, column 2")
    page.locator("#pause").press("Space")
    expect(page.locator("#state")).to_have_text("Paused")


def test_a_narrow_window_needs_no_sideways_scrolling(page, rig):
    page.set_viewport_size({"width": 340, "height": 700})
    wait_until(lambda: page.evaluate("document.documentElement.scrollWidth") == 340)
    for canvas in page.locator("canvas").all():
        assert 250 < canvas.bounding_box()["width"] < 340
    click_pixel(page, 2, 5)
