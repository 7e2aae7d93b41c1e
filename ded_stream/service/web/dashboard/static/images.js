// One field as an image, with its colour bar. Pixels that are not valid show the hatching behind.

import { colour, surface, write } from "./plot.js";
import { Range, label, rounded } from "./scales.js";

const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };
const clamp = (value, end) => Math.min(end - 1, Math.max(0, value));

export class ImagePanel {
  /** `factor` turns the field into the panel's unit. `choose` is called with a pixel's number. */
  constructor(card, { field, colours, logarithmic = false, factor = 1, choose }) {
    Object.assign(this, { card, field, colours, factor });
    this.range = new Range({ logarithmic });
    this.canvas = card.querySelector(".picture");
    this.bitmap = document.createElement("canvas");
    this.canvas.onclick = (event) => choose(this.#pixelAt(event));
    this.canvas.onpointermove = (event) => this.#hover(this.#pixelAt(event));
    this.canvas.onpointerleave = () => this.#hover(null);
    this.canvas.onkeydown = (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      const [rows, columns] = this.frame.shape;
      const [down, right] = ARROWS[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
      const row = clamp(Math.floor(this.chosen / columns) + down, rows);
      choose(row * columns + clamp((this.chosen % columns) + right, columns));
    };
  }

  draw(frame, chosen) {
    if (frame !== this.frame) this.#paint(frame);
    [this.frame, this.chosen] = [frame, chosen];
    const [rows, columns] = frame.shape;
    const { clientWidth, clientHeight } = this.canvas.parentElement;
    const zoom = Math.min(clientWidth / columns, clientHeight / rows);
    // A single line of pixels is stretched, or it could be neither seen nor clicked.
    this.canvas.style.width = `${Math.max(32, Math.floor(zoom * columns))}px`;
    this.canvas.style.height = `${Math.max(32, Math.floor(zoom * rows))}px`;
    const { context, width, height } = surface(this.canvas);
    context.imageSmoothingEnabled = zoom < 1;
    context.drawImage(this.bitmap, 0, 0, width, height);
    const x = (((chosen % columns) + 0.5) / columns) * width;
    const y = ((Math.floor(chosen / columns) + 0.5) / rows) * height;
    ring(context, x, y);
    this.#drawBar();
    this.#hover(this.hovered);
  }

  #paint(frame) {
    const { range, colours } = this;
    const [rows, columns] = frame.shape;
    const { valid } = frame;
    const values = (this.values = frame[this.field].slice());
    for (let pixel = 0; pixel < values.length; pixel++) values[pixel] *= this.factor;
    range.follow(values, valid);
    const image = new ImageData(columns, rows);
    const { data } = image;
    for (let pixel = 0; pixel < values.length; pixel++) {
      if (!valid[pixel]) continue;
      const entry = 3 * Math.round(255 * range.share(values[pixel]));
      for (let part = 0; part < 3; part++) data[4 * pixel + part] = colours[entry + part];
      data[4 * pixel + 3] = 255;
    }
    [this.bitmap.width, this.bitmap.height] = [columns, rows];
    this.bitmap.getContext("2d").putImageData(image, 0, 0);
  }

  #drawBar() {
    const bar = this.card.querySelector(".bar");
    const { context, width } = surface(bar);
    if (!this.range.known) return write(context, "No valid pixel yet", width / 2, 12, "center");
    const gradient = context.createLinearGradient(0, 0, width, 0);
    for (let entry = 0; entry < 256; entry += 15) {
      const [red, green, blue] = this.colours.subarray(3 * entry);
      gradient.addColorStop(entry / 255, `rgb(${red} ${green} ${blue})`);
    }
    context.fillStyle = gradient;
    context.roundRect(0, 0, width, 8, 4);
    context.fill();
    const ticks = this.range.ticks(width / 70);
    for (const value of ticks) {
      const x = this.range.share(value) * width;
      write(context, label(value), x, 20, x < 12 ? "left" : x > width - 12 ? "right" : "center");
      context.fillRect(x - 0.5, 8, 1, 4);
    }
    const unit = this.card.querySelector("small").textContent;
    bar.ariaLabel = `Colour bar: ${ticks.map(label).join(", ")} ${unit}`;
  }

  #pixelAt({ offsetX, offsetY }) {
    const [rows, columns] = this.frame.shape;
    const row = clamp(Math.floor((offsetY / this.canvas.clientHeight) * rows), rows);
    return (
      row * columns + clamp(Math.floor((offsetX / this.canvas.clientWidth) * columns), columns)
    );
  }

  #hover(pixel) {
    this.hovered = pixel;
    const value = this.values[pixel];
    const text = this.field === "depth" ? value?.toFixed(3) : rounded(value);
    const shown = value === undefined ? "" : this.frame.valid[pixel] ? text : "not valid";
    this.card.querySelector("output").textContent = shown;
  }
}

/** The mark of the chosen pixel, which shows on any colour. */
export function ring(context, x, y) {
  context.beginPath();
  context.arc(x, y, 7, 0, 2 * Math.PI);
  for (const [tone, lineWidth] of [
    ["page", 4],
    ["fit", 2],
  ]) {
    Object.assign(context, { strokeStyle: colour(tone), lineWidth });
    context.stroke();
  }
}
