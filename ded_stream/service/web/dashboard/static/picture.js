// One field as a picture, in which to choose a pixel or a region. Missing values show hatching.

import { ColourBar } from "./colourbar.js";
import { ARROWS, byId, onDrag, onKey, setOptions, setText } from "./dom.js";
import { limitsOf, styleOf } from "./fields.js";
import { resolved } from "./numbers.js";
import { Region } from "./region.js";

const LONGEST_ASPECT = 16; // A single line of pixels is stretched, or it could not be clicked.

export class Picture {
  canvas = byId("image");
  bar = new ColourBar(() => this.#paint());
  hovered = null;
  isStretching = false;

  /** `choose` is called with a Region. */
  constructor(choose) {
    const { canvas } = this;
    // The next key may come before the next drawing, and must start from this region.
    this.choose = (region) => {
      this.#mark(region);
      choose(region);
    };
    onDrag(canvas, (press) => {
      const before = this.region;
      const anchor = this.#placeOf(press);
      return {
        move: (event) => this.choose(new Region(this.frame.shape, anchor, this.#placeOf(event))),
        click: () => this.choose(new Region(this.frame.shape, anchor)),
        cancel: () => this.choose(before),
      };
    });
    onKey(canvas, (event) => this.#press(event));
    canvas.onblur = () => this.#setStretching(false);
    canvas.onpointermove = (event) => this.#hover(this.#placeOf(event));
    canvas.onpointerleave = () => this.#hover(null);
  }

  draw(frame, region) {
    if (frame !== this.frame) this.#take(frame);
    if (region !== this.region) this.#mark(region);
  }

  #take(frame) {
    const { field, units } = frame;
    const titles = Object.keys(units).map((name) => [name, styleOf(name).title]);
    this.frame = frame;
    this.style = styleOf(field, units[field]);
    const { factor, unit } = this.style;
    this.values = factor === 1 ? frame[field] : frame[field].map((value) => value * factor);
    const picker = byId("field");
    setOptions(picker, titles, picker.value || field);
    setText(byId("field-unit"), unit);
    this.#paint();
  }

  #paint() {
    const { canvas, values, style } = this;
    const [rows, columns] = this.frame.shape;
    if (this.image?.width !== columns || this.image?.height !== rows) {
      const aspect = Math.min(LONGEST_ASPECT, Math.max(1 / LONGEST_ASPECT, columns / rows));
      Object.assign(canvas, { width: columns, height: rows });
      canvas.parentElement.style.setProperty("--aspect", aspect);
      this.image = new ImageData(columns, rows);
    }
    const limits = limitsOf(this.frame.field);
    limits.follow(values);
    const share = limits.scale();
    const data = this.image.data.fill(0);
    for (let pixel = 0; pixel < values.length; pixel++) {
      if (Number.isNaN(values[pixel])) continue;
      const entry = 3 * Math.round(255 * share(values[pixel]));
      for (let part = 0; part < 3; part++) data[4 * pixel + part] = style.colours[entry + part];
      data[4 * pixel + 3] = 255;
    }
    canvas.getContext("2d").putImageData(this.image, 0, 0);
    canvas.dataset.field = this.frame.field;
    this.#hover(this.hovered);
    this.bar.draw(limits, style);
  }

  #mark(region) {
    const [rows, columns] = region.shape;
    const marker = byId("marker");
    this.region = region;
    marker.classList.toggle("pixel", region.isPixel);
    Object.assign(marker.style, {
      top: `${(100 * region.top) / rows}%`,
      left: `${(100 * region.left) / columns}%`,
      height: `${(100 * region.rows) / rows}%`,
      width: `${(100 * region.columns) / columns}%`,
    });
  }

  #press({ key, shiftKey }) {
    const { region } = this;
    if (key in ARROWS) {
      const steps = [ARROWS[key].y, ARROWS[key].x].map((step) => step * (shiftKey ? 10 : 1));
      this.choose(this.isStretching ? region.stretched(...steps) : region.moved(...steps));
    } else if (key === " ") {
      this.#setStretching(!this.isStretching);
    } else if (key === "Escape") {
      this.#setStretching(false);
      this.choose(new Region(region.shape, region.middle));
    } else return false;
  }

  #setStretching(isStretching) {
    this.isStretching = isStretching;
    byId("marker").classList.toggle("stretching", isStretching);
  }

  #placeOf({ offsetX, offsetY }) {
    const [rows, columns] = this.frame.shape;
    return {
      row: Math.floor((offsetY / this.canvas.clientHeight) * rows),
      column: Math.floor((offsetX / this.canvas.clientWidth) * columns),
    };
  }

  #hover(place) {
    this.hovered = place;
    if (!place) return setText(byId("hovered"), "");
    const { low, high } = limitsOf(this.frame.field);
    const value = this.values[new Region(this.frame.shape, place).pixel];
    const text = Number.isNaN(value) ? "not valid" : resolved(value, (high - low) / 500);
    setText(byId("hovered"), text);
  }
}
