// The picture's colour bar, and the controls that set and hold its limits.

import { byId, setValue } from "./dom.js";
import { label, resolved } from "./numbers.js";
import { surface, write } from "./plot.js";

export class ColourBar {
  low = byId("low");
  high = byId("high");

  /** `repaint` is called when someone changes the limits. */
  constructor(repaint) {
    this.low.onchange = this.high.onchange = () => {
      const low = this.low.valueAsNumber;
      const high = this.high.valueAsNumber;
      this.#setValidity(low < high ? "" : "The lower limit must be below the upper.");
      if (low < high) this.limits.hold(low, high);
      repaint();
    };
    byId("hold").onclick = () => {
      const { limits } = this;
      this.#setValidity("");
      if (limits.held) limits.release();
      else limits.hold(limits.low, limits.high);
      repaint();
    };
    new ResizeObserver(() => this.limits && this.#paint()).observe(byId("bar"));
  }

  draw(limits, style) {
    const { low, high, known, held } = limits;
    const state = JSON.stringify([low, high, known, held, style.title, style.unit]);
    if (limits !== this.limits) this.#setValidity("");
    Object.assign(this, { limits, style });
    // Limits out of order stay on show, so that they can be typed one after the other.
    if (!this.low.validity.customError) {
      const text = (value) => label(+resolved(value, (high - low) / 50));
      setValue(this.low, known ? text(low) : "");
      setValue(this.high, known ? text(high) : "");
    }
    if (state === this.state) return;
    this.state = state;
    byId("hold").ariaPressed = held;
    this.#paint();
  }

  #setValidity(message) {
    for (const input of [this.low, this.high]) {
      input.setCustomValidity(message);
      input.title = message;
    }
  }

  #paint() {
    const { limits, style } = this;
    const bar = byId("bar");
    const { context, width } = surface(bar);
    if (!limits.known) return write(context, "No valid pixel yet", width / 2, 12, "center");
    const gradient = context.createLinearGradient(0, 0, width, 0);
    for (let entry = 0; entry < 256; entry += 15) {
      const [red, green, blue] = style.colours.subarray(3 * entry);
      gradient.addColorStop(entry / 255, `rgb(${red} ${green} ${blue})`);
    }
    context.fillStyle = gradient;
    context.roundRect(0, 0, width, 8, 4);
    context.fill();
    const ticks = limits.ticks(width / 70);
    const share = limits.scale();
    for (const value of ticks) {
      const x = share(value) * width;
      write(context, label(value), x, 20, x < 12 ? "left" : x > width - 12 ? "right" : "center");
      context.fillRect(x - 0.5, 8, 1, 4);
    }
    bar.ariaLabel = `Colour bar: ${ticks.map(label).join(", ")} ${style.unit}`;
  }
}
