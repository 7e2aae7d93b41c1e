// The point cloud. It is drawn with a depth buffer of our own, so it needs no graphics card.

import { ring } from "./images.js";
import { colour, surface, write } from "./plot.js";
import { VIRIDIS, label, ticks } from "./scales.js";

const STRIDE = 5; // x ahead, y left, z up, depth, reflectivity.
const HOME = { yaw: 0.3, pitch: 0.24, zoom: 1 };
const TURNS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOMS = { "+": 1.2, "=": 1.2, "-": 1 / 1.2 };

export class Cloud {
  /** Points take their hue from the `depths` range, and their brightness from `reflectivities`. */
  constructor(canvas, depths, reflectivities) {
    Object.assign(this, { canvas, depths, reflectivities, camera: { ...HOME } });
    canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove = ({ pointerId, movementX, movementY }) => {
      if (canvas.hasPointerCapture(pointerId)) this.#move(movementX / 160, movementY / 160, 1);
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.#move(0, 0, Math.exp(-event.deltaY / 600));
    };
    canvas.ondblclick = () => this.#goHome();
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey) return;
      if (event.key in TURNS) this.#move(...TURNS[event.key].map((step) => step / 10), 1);
      else if (event.key in ZOOMS) this.#move(0, 0, ZOOMS[event.key]);
      else if (event.key === "Home") this.#goHome();
      else return;
      event.preventDefault();
    };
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
    [this.camera, this.bounds] = [{ ...HOME }, boundsOf(this.frame.cloud)];
    this.#move(0, 0, 1);
  }

  #move(yaw, pitch, zoom) {
    const { camera } = this;
    camera.yaw += yaw;
    camera.pitch = Math.min(1.55, Math.max(-1.55, camera.pitch + pitch));
    camera.zoom = Math.min(20, Math.max(0.2, camera.zoom * zoom));
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.draw(this.frame));
  }

  #prepare({ cloud }) {
    const [now, before] = [boundsOf(cloud), this.bounds];
    const shift = now && before && Math.hypot(...now.centre.map((at, n) => at - before.centre[n]));
    const steady = now && before && shift + Math.abs(now.radius - before.radius) < 0.3 * now.radius;
    if (now && !steady) this.bounds = now;
    const bytes = new Uint8ClampedArray((cloud.length / STRIDE) * 4).fill(255);
    for (let point = 0; point < cloud.length / STRIDE; point++) {
      const entry = 3 * Math.round(30 + 225 * this.depths.share(cloud[STRIDE * point + 3]));
      const light = this.reflectivities.share(cloud[STRIDE * point + 4]);
      for (let part = 0; part < 3; part++) {
        bytes[4 * point + part] = VIRIDIS[entry + part] * (0.5 + 0.9 * light) + 60 * light * light;
      }
    }
    this.colours = new Uint32Array(bytes.buffer);
  }

  /** A function from a point to [x, y, pixels a metre] until its next call; null if behind us. */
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
      [this.image, this.nearness] = [
        new ImageData(width, height),
        new Float32Array(width * height),
      ];
    }
    const pixels = new Uint32Array(this.image.data.buffer).fill(0);
    const nearness = this.nearness.fill(0);
    const { cloud, spacing } = this.frame;
    const ratio = devicePixelRatio;
    for (let point = 0, at = 0; at < cloud.length; point++, at += STRIDE) {
      const seen = project(cloud[at], cloud[at + 1], cloud[at + 2]);
      if (!seen) continue;
      const scale = seen[2] * ratio;
      const size = Math.round(
        Math.min(6 * ratio, Math.max(2, 0.72 * spacing * cloud[at + 3] * scale)),
      );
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
