// Joins the link to the panels. The service sends the next frame only once this one is drawn.

import { Cloud } from "./cloud.js";
import { Controls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { forgetLimits } from "./fields.js";
import { Histogram } from "./histogram.js";
import { History } from "./history.js";
import { connect } from "./link.js";
import { rounded } from "./numbers.js";
import { Picture } from "./picture.js";
import { drawReadout } from "./readout.js";
import { Region } from "./region.js";
import { connectSettings, drawSettings } from "./settings.js";
import { drawStatus } from "./status.js";
import { drawTotalRate, drawTraces } from "./traces.js";
import { Banner } from "./warnings.js";

const OUTCOME_MS = { done: 3000, failed: 12_000 };

const page = {
  connected: null,
  status: null,
  frame: null,
  history: new History(),
  drawnAt: [],
  stream: null, // Null follows the newest stream.
  region: null, // Null leaves the choice of pixel to the service.
  field: "depth",
  paused: false,
  hasTools: false,
};

const controls = new Controls((outcome) => {
  if (outcome) showOutcome(outcome);
  drawText();
  if (outcome) drawPanels();
});
const picture = new Picture((region) => {
  change({ region });
  requestAnimationFrame(drawPanels);
});
const cloud = new Cloud(byId("points"));
const histogram = new Histogram(controls, () => change({}));
const banner = new Banner(controls, showField);

const send = connect({
  open() {
    change({ connected: true, paused: false, status: null, drawnAt: [] });
    controls.refresh();
  },
  close() {
    page.connected = false;
    drawText();
  },
  status(status) {
    page.status = status;
    drawText();
  },
  // A hidden tab gets no animation frame, so it asks for nothing more.
  frame: (frame) => requestAnimationFrame(() => show(frame)),
  file({ name, bytes }) {
    const href = URL.createObjectURL(new Blob([bytes]));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  },
  problem: ({ text }) => showOutcome({ stage: "failed", text }),
});

function change(changes) {
  Object.assign(page, changes);
  const angle = (input) => (input.value && input.validity.valid ? input.valueAsNumber : null);
  send({
    kind: "choose",
    stream: page.stream,
    pixel: page.region?.pixel,
    field: page.field,
    zoom: histogram.zoom,
    paused: page.paused,
    across: angle(byId("across")),
    down: angle(byId("down")),
  });
  drawText();
}

function show(frame) {
  send({ kind: "next" });
  const last = page.frame;
  const differs = (key) => String(frame[key]) !== String(last?.[key]);
  if (["stream", "run", "shape"].some(differs)) {
    forgetLimits();
    page.history.clear();
    page.drawnAt = [];
  }
  if (["stream", "run", "field_of_view"].some(differs)) cloud.reset();
  if (differs("span")) page.drawnAt = [...page.drawnAt.slice(-19), performance.now()];
  page.frame = frame;
  page.history.add(frame);
  if (["stream", "shape"].some(differs)) {
    histogram.zoom = null;
    document.body.dataset.layout = frame.depth.length > 1 ? "picture" : "pixel";
    change({ region: Region.ofPixel(frame.shape, frame.pixel.number) });
  }
  if (differs("field_of_view")) {
    [byId("across").placeholder, byId("down").placeholder] = frame.field_of_view.map(rounded);
  }
  if (!(page.field in frame.units)) showField(frame.field);
  document.body.dataset.span = frame.span;
  setText(byId("point-count"), `${(frame.cloud.length / 5).toLocaleString("en")} points`);
  drawText();
  drawPanels();
}

function drawText() {
  drawStatus(page);
  banner.draw(page.frame);
  drawSettings(controls, page);
}

/** Only those on show. The text comes first, so that the browser lays the page out once. */
function drawPanels() {
  const { frame, region, history, hasTools } = page;
  if (!frame) return;
  const hasPicture = frame.depth.length > 1;
  const summaries = history.of(region);
  // The pixel's figures come from the service, so they lag a new choice.
  if (!region.isPixel || region.pixel === frame.pixel.number) {
    drawReadout(frame, region, summaries.at(-1));
  }
  if (hasPicture) picture.draw(frame, region);
  drawTotalRate(history.entries);
  if (hasPicture && !hasTools) return cloud.draw(frame);
  histogram.draw(frame, region);
  drawTraces(summaries, frame);
}

function showField(field) {
  byId("field").value = field;
  change({ field });
}

let outcomeTimer;

/** A change that worked also ends a pause, or nobody would see its effect. */
function showOutcome({ stage, text }) {
  const outcome = byId("outcome");
  setText(outcome, text);
  outcome.className = stage;
  clearTimeout(outcomeTimer);
  if (stage in OUTCOME_MS) outcomeTimer = setTimeout(() => setText(outcome, ""), OUTCOME_MS[stage]);
  if (stage === "done") change({ paused: false });
}

/** The address remembers it, for a reload or a bookmark. */
function showTools(hasTools) {
  page.hasTools = hasTools;
  document.body.toggleAttribute("data-tools", hasTools);
  byId("tools").ariaPressed = hasTools;
  window.history.replaceState(null, "", hasTools ? "#tools" : location.pathname);
  drawPanels();
}

byId("stream").onchange = ({ target }) => change({ stream: target.value || null, paused: false });
byId("field").onchange = ({ target }) => showField(target.value);
byId("pause").onclick = () => change({ paused: !page.paused, drawnAt: [] });
byId("download").onclick = () => send({ kind: "download", suffix: byId("format").value });
byId("tools").onclick = () => showTools(!page.hasTools);
byId("across").onchange = byId("down").onchange = () => change({});
connectSettings(controls, () => page.frame.stream);
controls.poll(() => page.connected && !document.hidden);
showTools(location.hash === "#tools");
new ResizeObserver(() => requestAnimationFrame(drawPanels)).observe(document.querySelector("main"));
