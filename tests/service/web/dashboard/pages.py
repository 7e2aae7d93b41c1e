"""Reading the page and working it, as a person would."""

import re

import numpy as np
import pytest

from tests.service.web.dashboard.bench import SHAPE

expect = pytest.importorskip("playwright.sync_api").expect

_PIXELS = "(canvas) => [...canvas.getContext('2d').getImageData(0, 0, 6, 3).data]"
_COUNT_COLOUR = """(canvas, name) => {
    const hex = getComputedStyle(canvas).getPropertyValue(name);
    const wanted = hex.match(/\\w\\w/g).map((pair) => parseInt(pair, 16));
    const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const near = (at) => wanted.every((value, part) => Math.abs(data[at + part] - value) < 6);
    return data.filter((alpha, at) => at % 4 === 3 && alpha > 40 && near(at - 3)).length;
}"""


def shows(page, frame):
    expect(page.locator("body")).to_have_attribute("data-span", "{},{}".format(*frame.span))
    return frame


def open_tools(page):
    page.get_by_role("button", name="Tools").click()


def colours(page, field):
    """Show a field, and return its picture as RGBA."""
    page.locator("#field").select_option(field)
    expect(page.locator("#image")).to_have_attribute("data-field", field)
    return np.reshape(page.locator("#image").evaluate(_PIXELS), (*SHAPE, 4))


def painted(page, canvas, tone):
    """How many of a canvas's pixels have one of the style sheet's colours."""
    return page.locator(canvas).evaluate(_COUNT_COLOUR, f"--{tone}")


def snapshot(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def point_in(page, canvas, across, down):
    """The window's x and y, at these shares of a canvas's width and height."""
    page.locator(canvas).scroll_into_view_if_needed()
    box = page.locator(canvas).bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def point_of(page, row, column):
    return point_in(page, "#image", (column + 0.5) / SHAPE[1], (row + 0.5) / SHAPE[0])


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()


def click_pixel(page, row, column):
    page.mouse.click(*point_of(page, row, column))
    expect(page.locator("#selection-name")).to_have_text(f"Pixel at row {row}, column {column}")


def numbers(locator):
    return [float(each) for each in re.findall(r"[\d.]+", locator.inner_text().replace(",", ""))]


def estimate(page, name):
    return numbers(page.locator(f'#estimates div:has(dt:text-is("{name}")) dd'))
