// Small helpers for the document. Text is only ever set as text, never as markup.

export const byId = (id) => document.getElementById(id);

/** Writing only what has changed keeps screen readers quiet, and a selection in place. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** The same for an input, which is left alone while someone is typing in it. */
export function setValue(input, value) {
  if (input !== document.activeElement && input.value !== value) input.value = value;
}

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const sources = new WeakMap();

/** Make a child for each item, unless the items are as they were: that would lose the focus. */
export function setChildren(parent, items, make) {
  const source = JSON.stringify(items);
  if (sources.get(parent) === source) return;
  sources.set(parent, source);
  parent.replaceChildren(...items.map(make));
}

/** `options` are [value, text]. */
export function setOptions(select, options, chosen) {
  setChildren(select, options, ([value, text]) => new Option(text, value));
  if (select.value !== chosen) select.value = chosen;
}

export const ARROWS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};
export const ZOOM_KEYS = { "+": 1, "=": 1, "-": -1 };

/** `act` returns false for a key that is not its own. The browser keeps its shortcuts. */
export function onKey(target, act) {
  target.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (act(event) !== false) event.preventDefault();
  };
}

const CLICK_SLACK_PX = 4;

/**
 * `start` gets the press, and returns what to do with later events: `move` once the pointer has
 * travelled, then `drop`; or `click` if it never did; or `cancel` if the browser scrolls instead.
 */
export function onDrag(target, start) {
  target.addEventListener("pointerdown", (press) => {
    if (press.button !== 0 || !press.isPrimary) return;
    const { move, drop, click, cancel } = start(press);
    const ended = new AbortController();
    const on = (name, act) => target.addEventListener(name, act, { signal: ended.signal });
    let moved = false;
    target.setPointerCapture(press.pointerId);
    on("pointermove", (event) => {
      const travel = Math.hypot(event.clientX - press.clientX, event.clientY - press.clientY);
      moved ||= travel > CLICK_SLACK_PX;
      if (moved) move(event);
    });
    on("pointerup", (event) => {
      ended.abort();
      (moved ? drop : click)?.(event);
    });
    on("pointercancel", () => {
      ended.abort();
      cancel?.();
    });
  });
}
