// The point cloud. It is drawn with a depth buffer of our own, so it needs no graphics card.

import { ARROWS, ZOOM_KEYS, onDrag, onKey } from "./dom.js";
import { limitsOf } from "./fields.js";
import { clamp, label } from "./numbers.js";
import { colour, surface, write } from "./plot.js";
import { VIRIDIS, ticks } from "./scales.js";

const STRIDE = 5; // x ahead, y left, z up, depth, reflectivity.
const HOME = { yaw: 0.3, pitch: 0.24, zoom: 1 };

export class Cloud {
  camera = { ...HOME };

  constructor(canvas) {
    this.canvas = canvas;
    onDrag(canvas, () => ({
      move: ({ movementX, movementY }) => this.#move(movementX / 160, movementY / 160, 1),
    }));
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.#move(0, 0, Math.exp(-event.deltaY / 600));
    };
    canvas.ondblclick = () => this.#goHome();
    onKey(canvas, ({ key }) => {
      if (key in ARROWS) this.#move(ARROWS[key].x / 10, ARROWS[key].y / 10, 1);
      else if (key in ZOOM_KEYS) this.#move(0, 0, 1.2 ** ZOOM_KEYS[key]);
      else if (key === "Home") this.#goHome();
      else return false;
    });
  }

  reset() {
    this.bounds = null;
  }

  draw(frame) {
    if (frame !== this.frame) this.#prepare(frame);
    this.frame = frame;
    const { context, width, height } = surface(this.canvas);
    if (!frame.cloud.length)
      return write(context, "No valid pixel", width / 2, height / 2, "center");
    const project = this.#projection(width, height);
    this.#splat(context, project);
    context.globalCompositeOperation = "destination-over";
    this.#drawRangeRings(context, project);
    context.globalCompositeOperation = "source-over";
    const chosen = frame.pixel.point && project(...frame.pixel.point);
    if (chosen) ring(context, chosen[0], chosen[1]);
  }

  #goHome() {
    this.camera = { ...HOME };
    this.bounds = boundsOf(this.frame.cloud);
    this.#move(0, 0, 1);
  }

  #move(yaw, pitch, zoom) {
    const { camera } = this;
    camera.yaw += yaw;
    camera.pitch = clamp(camera.pitch + pitch, -1.55, 1.55);
    camera.zoom = clamp(camera.zoom * zoom, 0.2, 20);
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.draw(this.frame));
  }

  /** Points take their hue from depth, and their brightness from reflectivity. */
  #prepare(frame) {
    const { cloud } = frame;
    const [hue, brightness] = ["depth", "reflectivity"].map((name) => {
      limitsOf(name).follow(frame[name]);
      return limitsOf(name).scale();
    });
    const now = boundsOf(cloud);
    const before = this.bounds;
    const shift = now && before && Math.hypot(...now.centre.map((at, n) => at - before.centre[n]));
    const steady = now && before && shift + Math.abs(now.radius - before.radius) < 0.3 * now.radius;
    if (now && !steady) this.bounds = now;
    const bytes = new Uint8ClampedArray((cloud.length / STRIDE) * 4).fill(255);
    for (let point = 0; point < cloud.length / STRIDE; point++) {
      const entry = 3 * Math.round(30 + 225 * hue(cloud[STRIDE * point + 3]));
      const light = brightness(cloud[STRIDE * point + 4]);
      for (let part = 0; part < 3; part++) {
        bytes[4 * point + part] = VIRIDIS[entry + part] * (0.5 + 0.9 * light) + 60 * light * light;
      }
    }
    this.colours = new Uint32Array(bytes.buffer);
  }

  /** A function from a point to [x, y, pixels per metre] until its next call; null if behind us. */
  #projection(width, height) {
    const { centre, radius, floor } = this.bounds;
    const { yaw, pitch, zoom } = this.camera;
    const [cosYaw, sinYaw] = [Math.cos(yaw), Math.sin(yaw)];
    const [cosPitch, sinPitch] = [Math.cos(pitch), Math.sin(pitch)];
    const tallness = (centre[2] - floor) / radius;
    const focal = zoom * Math.min(1.42 * width, height / Math.max(tallness, 0.43));
    const result = new Float64Array(3);
    return (x, y, z) => {
      const ahead = (x - centre[0]) * cosYaw - (y - centre[1]) * sinYaw;
      const left = (x - centre[0]) * sinYaw + (y - centre[1]) * cosYaw;
      const distance = 2.6 * radius + ahead * cosPitch - (z - centre[2]) * sinPitch;
      if (distance < 0.1 * radius) return null;
      result[2] = focal / distance;
      result[0] = width / 2 - left * result[2];
      result[1] = 0.47 * height - (ahead * sinPitch + (z - centre[2]) * cosPitch) * result[2];
      return result;
    };
  }

  #splat(context, project) {
    const { width, height } = this.canvas;
    if (this.image?.width !== width || this.image?.height !== height) {
      this.image = new ImageData(width, height);
      this.nearness = new Float32Array(width * height);
    }
    const pixels = new Uint32Array(this.image.data.buffer).fill(0);
    const nearness = this.nearness.fill(0);
    const { cloud, spacing } = this.frame;
    const ratio = devicePixelRatio;
    for (let point = 0, at = 0; at < cloud.length; point++, at += STRIDE) {
      const seen = project(cloud[at], cloud[at + 1], cloud[at + 2]);
      if (!seen) continue;
      const scale = seen[2] * ratio;
      const size = Math.round(clamp(0.72 * spacing * cloud[at + 3] * scale, 2, 6 * ratio));
      const left = Math.round(seen[0] * ratio - size / 2);
      const top = Math.round(seen[1] * ratio - size / 2);
      if (left < 0 || top < 0 || left + size > width || top + size > height) continue;
      for (let row = top; row < top + size; row++) {
        for (let pixel = row * width + left, end = pixel + size; pixel < end; pixel++) {
          if (scale <= nearness[pixel]) continue;
          nearness[pixel] = scale;
          pixels[pixel] = this.colours[point];
        }
      }
    }
    context.putImageData(this.image, 0, 0);
  }

  #drawRangeRings(context, project) {
    const { centre, radius, floor } = this.bounds;
    const middle = Math.hypot(centre[0], centre[1]);
    const reach = Math.min(0.55, (1.2 * radius) / middle);
    context.strokeStyle = colour("line");
    for (const range of ticks(Math.max(0, middle - radius), middle + 1.2 * radius, 7)) {
      let seen;
      context.beginPath();
      for (let step = 20; step >= -20; step--) {
        const angle = (reach * step) / 20;
        seen = project(range * Math.cos(angle), range * Math.sin(angle), floor);
        if (seen) context.lineTo(seen[0], seen[1]);
      }
      if (seen) write(context, `${label(range)} m`, seen[0] + 5, seen[1]);
      context.stroke();
    }
  }
}

/** The mark of the chosen pixel, which shows on any colour. */
function ring(context, x, y) {
  context.beginPath();
  context.arc(x, y, 7, 0, 2 * Math.PI);
  for (const [tone, lineWidth] of Object.entries({ page: 4, text: 2 })) {
    Object.assign(context, { strokeStyle: colour(tone), lineWidth });
    context.stroke();
  }
}

/** The centre and size of the bulk of the points, so that a stray one cannot throw the view. */
function boundsOf(cloud) {
  const points = cloud.length / STRIDE;
  if (!points) return null;
  const length = Math.min(points, 2000);
  const extents = [0, 1, 2].map((axis) => {
    const pick = (_, n) => cloud[STRIDE * Math.floor((n * points) / length) + axis];
    const sorted = Float32Array.from({ length }, pick).sort();
    const skip = Math.floor(length * 0.01);
    return [sorted[skip], sorted.at(-1 - skip)];
  });
  return {
    centre: extents.map(([low, high]) => (low + high) / 2),
    radius: Math.hypot(...extents.map(([low, high]) => high - low)) / 2 || 1,
    floor: extents[2][0],
  };
}
