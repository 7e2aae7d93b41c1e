// The header: the state of the link and the rig, the stream picker and the running figures.

import { MISSING, count, duration, percent } from "./scales.js";

const STALE_S = 3;
const TITLES = {
  connecting: "Connecting",
  disconnected: "Disconnected",
  waiting: "Waiting for a rig",
  counting: "Counting",
  paused: "Paused",
  ended: "Run ended",
  stale: "Stale",
  live: "Live",
};

const byId = (id) => document.getElementById(id);

/** Writing only what has changed keeps screen readers quiet, and a selection in place. */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** The state, and a sentence that explains it. */
function judge({ connected, status, frame, paused }) {
  if (connected === false) return ["disconnected", "The service is out of reach. Reconnecting…"];
  if (!status) return ["connecting", ""];
  const trouble = troubleIn(status);
  if (!frame && !status.heard) return ["waiting", trouble];
  if (!frame)
    return ["counting", "Packets have arrived. The first frame follows its window (--every)."];
  if (paused) return ["paused", ""];
  const { ended, age_s, dead_time_warning } = status.figures;
  const age = duration(status.frame_age_s);
  if (frame.final && ended)
    return ["ended", `The run has ended. This is its last frame, ${age} old.`];
  // Between slow frames, packets show that the rig is alive.
  const silence = age_s ?? status.frame_age_s;
  if (silence <= STALE_S && status.ingest_connected) return ["live", dead_time_warning ?? ""];
  return ["stale", `Nothing new has arrived. This frame is ${age} old. ${trouble}`];
}

function troubleIn({ ingest_connected, refused }) {
  if (!ingest_connected) return "The worker cannot reach ingest: check --counts.";
  return refused ? `Packets refused: ${refused}. The service's log says why.` : "";
}

export function drawStatus(page) {
  const [state, explanation] = judge(page);
  const notice = page.problem || explanation;
  document.body.dataset.state = state;
  setText(byId("state"), TITLES[state]);
  setText(byId("notice"), notice);
  byId("notice").hidden = !notice;
  setText(byId("pause"), page.paused ? "Resume" : "Pause");
  byId("download").disabled = !page.connected;
  if (!page.status) return;

  const { listen, streams, figures } = page.status;
  const endpoint = listen.replace(/0\.0\.0\.0|\[::\]/, location.hostname) || "ENDPOINT";
  for (const element of document.querySelectorAll(".endpoint")) setText(element, endpoint);
  drawStreams(streams, page.stream);
  const flowing = page.connected && figures.running && figures.age_s <= STALE_S;
  const { lost = NaN, packets } = figures;
  setText(byId("events"), flowing ? count(figures.events_per_second) : MISSING);
  setText(byId("loss"), `${count(lost)}${lost ? ` (${percent(lost / (lost + packets))})` : ""}`);
  byId("loss").classList.toggle("bad", lost > 0);
  setText(byId("lag"), flowing ? duration(figures.lag_s) : MISSING);
  setText(byId("valid"), percent(page.frame?.valid_share));
  setText(byId("rate"), state === "live" ? frameRate(page.drawnAt) : MISSING);
}

function drawStreams(streams, chosen) {
  const picker = byId("stream");
  const listed = Array.from(picker.options, (option) => option.value);
  if (JSON.stringify(listed) !== JSON.stringify(streams)) {
    picker.replaceChildren(...streams.map((name) => new Option(name, name)));
  }
  if (picker.value !== chosen) picker.value = chosen;
}

function frameRate(times) {
  if (times.length < 2) return MISSING;
  return ((1000 * (times.length - 1)) / (times.at(-1) - times[0])).toFixed(1);
}
