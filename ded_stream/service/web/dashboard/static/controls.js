// The service's HTTP API: its settings, and the reset. A change reaches every subscriber.

const POLL_MS = 2000; // Another page or a program may change the settings too.
const NANOSECOND = 1e-9;

export class Controls {
  /** The service's settings; null until they are known. */
  settings = null;
  isReadOnly = false;
  #queue = Promise.resolve();

  /** `updated` is called with no argument after a poll, or with a change's `stage` and `text`. */
  constructor(updated) {
    this.updated = updated;
  }

  get canChange() {
    return Boolean(this.settings) && !this.isReadOnly;
  }

  /** The excluded ranges, in ns. */
  get excluded() {
    const inNanoseconds = (seconds) => +(seconds / NANOSECOND).toPrecision(10);
    return (this.settings?.exclude ?? []).map((range) => range.map(inNanoseconds));
  }

  /** `isWanted` says whether to ask this time. */
  poll(isWanted) {
    const again = async () => {
      if (isWanted()) await this.refresh();
      setTimeout(again, POLL_MS);
    };
    again();
  }

  refresh() {
    return this.#inTurn(async () => {
      const reply = await call("GET", "api/settings").catch(() => null);
      if (!reply) return; // The page's state says that the service is out of reach.
      this.settings = await reply.json();
      this.isReadOnly = !reply.headers.get("Allow")?.includes("PATCH");
      this.updated();
    });
  }

  /** `changes` is an object, or a function that makes one once earlier changes have been made. */
  change(changes) {
    return this.#inTurn(() =>
      this.#attempt("The change applies from the next frame.", async () => {
        const body = JSON.stringify(typeof changes === "function" ? changes() : changes);
        this.settings = await (await call("PATCH", "api/settings", body)).json();
      }),
    );
  }

  /** Times are in ns. */
  exclude(from, to) {
    return this.change(() => ({ exclude: spelt([...this.excluded, [from, to]]) }));
  }

  include(from, to) {
    const isOther = (range) => range[0] !== from || range[1] !== to;
    return this.change(() => ({ exclude: spelt(this.excluded.filter(isOther)) }));
  }

  reset(stream) {
    return this.#attempt("The counts start again from here.", () =>
      call("POST", `api/streams/${encodeURIComponent(stream)}/reset`),
    );
  }

  /** One at a time, so that a slow answer cannot overwrite a later one. */
  #inTurn(task) {
    this.#queue = this.#queue.then(task, task);
    return this.#queue;
  }

  async #attempt(text, task) {
    this.updated({ stage: "pending", text: "Applying… A new setting may need compiling." });
    const outcome = await task().then(
      () => ({ stage: "done", text }),
      (error) => ({ stage: "failed", text: `That did not work: ${error.message}` }),
    );
    this.updated(outcome);
  }
}

const spelt = (ranges) => ranges.map((range) => range.map((time) => `${time}ns`));

/** Throws the service's own explanation if it refuses. */
async function call(method, path, body) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  const reply = await fetch(path, { method, headers, body });
  if (reply.ok) return reply;
  const isJson = reply.headers.get("Content-Type")?.includes("json");
  throw new Error(isJson ? (await reply.json()).error : await reply.text());
}
