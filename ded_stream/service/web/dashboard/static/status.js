// The state of the link and the rig, the count rate, and whether to trust the picture.

import { byId, setOptions, setText } from "./dom.js";
import { MISSING, count, duration, margin, percent, prefixed } from "./numbers.js";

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

/** The state, and a sentence that explains it. */
function stateOf({ connected, status, frame, paused }) {
  if (connected === false) return ["disconnected", "The service is out of reach. Reconnecting…"];
  if (!status) return ["connecting", ""];
  const trouble = troubleIn(status);
  if (!frame && !status.heard) return ["waiting", trouble];
  if (!frame)
    return ["counting", "Packets have arrived. The first frame follows its window (--every)."];
  if (paused) return ["paused", ""];
  const { ended, age_s } = status.figures;
  const age = duration(status.frame_age_s);
  if (frame.final && ended)
    return ["ended", `The run has ended. This is its last frame, ${age} old.`];
  // Between slow frames, packets show that the rig is alive.
  const silence = age_s ?? status.frame_age_s;
  if (silence <= STALE_S && status.ingest_connected) return ["live", ""];
  return ["stale", `Nothing new has arrived. This frame is ${age} old. ${trouble}`];
}

function troubleIn({ ingest_connected, refused }) {
  if (!ingest_connected) return "The worker cannot reach ingest: check --counts.";
  return refused ? `Packets refused: ${refused}. The service's log says why.` : "";
}

/** A tone, and a few words. */
function verdictOf(state, { warnings, valid_share }) {
  if (["stale", "disconnected"].includes(state)) return ["warn", "Out of date"];
  if (warnings.length > 1) return ["warn", `In doubt: ${warnings.length} warnings`];
  if (warnings.length) return ["warn", "In doubt: 1 warning"];
  return valid_share ? ["good", "No warnings"] : ["dim", "No target found"];
}

export function drawStatus(page) {
  const [state, notice] = stateOf(page);
  const isWarned = state === "live" && page.frame.warnings.length > 0;
  if (document.body.dataset.state !== state) document.body.dataset.state = state;
  setText(byId("state"), isWarned ? "Live, with a warning" : TITLES[state]);
  byId("state").classList.toggle("warned", isWarned);
  setText(byId("notice"), notice);
  byId("notice").hidden = !notice;
  setText(byId("pause"), page.paused ? "Resume" : "Pause");
  byId("download").disabled = !page.connected;
  if (page.status) drawService(page, state);
  if (page.frame) drawFrame(page, state);
}

function drawService({ status, frame, stream, drawnAt }, state) {
  const { listen, streams, figures } = status;
  const endpoint = listen.replace(/0\.0\.0\.0|\[::\]/, location.hostname) || "ENDPOINT";
  for (const element of document.querySelectorAll(".endpoint")) setText(element, endpoint);
  const chosen = streams.includes(stream) ? stream : "";
  const following = chosen || !frame ? "Newest" : `Newest: ${frame.stream}`;
  setOptions(byId("stream"), [["", following], ...streams.map((name) => [name, name])], chosen);
  const { lost = NaN, packets } = figures;
  const share = lost ? ` (${percent(lost / (lost + packets))})` : "";
  setText(byId("loss"), `${Number.isFinite(lost) ? lost.toLocaleString("en") : MISSING}${share}`);
  byId("loss").classList.toggle("bad", lost > 0);
  setText(byId("lag"), state === "live" ? duration(figures.lag_s) : MISSING);
  setText(byId("frame-rate"), state === "live" ? frameRate(drawnAt) : MISSING);
}

function drawFrame({ frame, history }, state) {
  const rates = history.entries.map(({ rate }) => rate);
  const isCurrent = !["stale", "disconnected"].includes(state);
  const [figure, prefix] = prefixed(isCurrent ? rates.at(-1) : NaN);
  setText(byId("total-rate"), figure);
  setText(byId("rate-unit"), `${prefix} ${frame.units.count_rate}`.trim());
  setText(byId("peak-rate"), `Recent peak ${count(Math.max(...rates))}`);

  const [tone, verdict] = verdictOf(state, frame);
  setText(byId("verdict"), verdict);
  byId("verdict").className = tone;
  setText(byId("valid"), percent(frame.valid_share));
  const error = margin(1000 * frame.median_depth_error);
  setText(byId("typical-error"), error ? `${error} mm` : MISSING);
  const periods = frame.span[1] - frame.span[0];
  const length = frame.period_s ? duration(periods * frame.period_s) : `${count(periods)} periods`;
  setText(byId("exposure"), length);
  setText(byId("frame-time"), clockTime(frame.time_s));
}

const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DATE_TIME = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "medium" });

/** In the browser's time zone, with the date unless that is today. */
function clockTime(seconds) {
  const time = new Date(seconds === null ? NaN : 1000 * seconds);
  if (Number.isNaN(time.getTime())) return "";
  const isToday = time.toDateString() === new Date().toDateString();
  return `Frame of ${(isToday ? TIME : DATE_TIME).format(time)}`;
}

function frameRate(times) {
  if (times.length < 2) return MISSING;
  return ((1000 * (times.length - 1)) / (times.at(-1) - times[0])).toFixed(1);
}
