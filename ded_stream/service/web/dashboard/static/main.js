// Joins the link to the panels. The service sends the next frame only once this one is drawn.

import { Cloud } from "./cloud.js";
import { ImagePanel } from "./images.js";
import { connect } from "./link.js";
import { PixelPanel } from "./pixel.js";
import { GREY, MAGMA, VIRIDIS, rounded } from "./scales.js";
import { drawStatus } from "./status.js";

const byId = (id) => document.getElementById(id);

const page = {
  connected: null,
  status: null,
  frame: null,
  problem: "",
  drawnAt: [],
  stream: null, // Null leaves the choice of stream, or of pixel, to the service.
  pixel: null,
  paused: false,
};

function choose(pixel) {
  change({ pixel });
  for (const image of images) image.draw(page.frame, pixel);
}

const images = [
  ["depth", { field: "depth", colours: VIRIDIS }],
  ["reflectivity", { field: "reflectivity", colours: GREY, logarithmic: true }],
  ["error", { field: "depth_std", colours: MAGMA, logarithmic: true, factor: 1000 }],
].map(([id, options]) => new ImagePanel(byId(id), { ...options, choose }));
const cloud = new Cloud(document.querySelector("#cloud canvas"), images[0].range, images[1].range);
const pixelPanel = new PixelPanel();

const send = connect({
  open: () => change({ connected: true, paused: false, status: null, drawnAt: [] }),
  close() {
    page.connected = false;
    drawStatus(page);
  },
  status(status) {
    page.status = status;
    drawStatus(page);
  },
  // A hidden tab gets no animation frame, so it asks for nothing more.
  frame: (frame) => requestAnimationFrame(() => show(frame)),
  file({ name, bytes }) {
    const href = URL.createObjectURL(new Blob([bytes]));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  },
  problem({ text }) {
    page.problem = text;
    drawStatus(page);
  },
});

function change(changes) {
  Object.assign(page, { problem: "" }, changes);
  const angle = (input) => (input.value && input.validity.valid ? input.valueAsNumber : null);
  const { stream, pixel, paused } = page;
  const [across, down] = [angle(byId("across")), angle(byId("down"))];
  send({ kind: "choose", stream, pixel, paused, across, down });
  drawStatus(page);
}

function show(frame) {
  send({ kind: "next" });
  const differs = (key) => String(frame[key]) !== String(page.frame?.[key]);
  if (["stream", "run", "shape"].some(differs)) {
    for (const image of images) image.range.reset();
    [pixelPanel.history, page.drawnAt] = [[], []];
  }
  if (["stream", "run", "field_of_view"].some(differs)) cloud.reset();
  if (differs("span")) page.drawnAt = [...page.drawnAt.slice(-19), performance.now()];
  page.frame = frame;
  adopt(frame);
  pixelPanel.remember(frame);
  document.body.dataset.layout = frame.depth.length > 1 ? "images" : "pixel";
  document.body.dataset.span = frame.span;
  document.querySelector("#reflectivity small").textContent = frame.units.reflectivity;
  byId("points").textContent = `${(frame.cloud.length / 5).toLocaleString("en")} points`;
  [byId("across").placeholder, byId("down").placeholder] = frame.field_of_view.map(rounded);
  drawStatus(page);
  draw();
}

/** Hold on to what the service chose for us, unless this frame predates a choice of ours. */
function adopt({ stream, pixel, depth }) {
  if (stream !== page.stream && page.status?.streams.includes(page.stream)) return;
  if (stream === page.stream && page.pixel !== null && page.pixel < depth.length) return;
  change({ stream, pixel: pixel.number });
}

function draw() {
  const { frame } = page;
  if (!frame) return;
  pixelPanel.draw(frame);
  if (frame.depth.length === 1) return;
  for (const image of images) image.draw(frame, page.pixel ?? frame.pixel.number);
  cloud.draw(frame);
}

byId("stream").onchange = ({ target }) => change({ stream: target.value, pixel: null });
byId("pause").onclick = () => change({ paused: !page.paused, drawnAt: [] });
byId("download").onclick = () => send({ kind: "download", suffix: byId("format").value });
byId("across").onchange = byId("down").onchange = () => change({});
new ResizeObserver(() => requestAnimationFrame(draw)).observe(document.querySelector("main"));
