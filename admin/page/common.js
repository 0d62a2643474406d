// What the other scripts share: making elements, and writing quantities. status_page.c joins all
// four into one. Everything that the node reports enters the page as a text node, never as markup.
"use strict";

const POLL_MS = 2000, ANSWER_WAIT_MS = 5000, HISTORY_MS = 15 * 60 * 1000, DAY_S = 86400;
const ROWS_SHOWN = 10, ROWS_MOST = 2000, ROUTES_SHOWN = 8;
const VERDICTS = ["ok", "degraded", "failing"];
const MOODS = {
  ok: "good", alive: "good", up: "good", valid: "good", left: "faint", failed: "bad",
  dead: "bad", down: "bad", expired: "bad", failing: "bad", revoked: "bad",
};

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// On a narrow screen the reader may have scrolled a table sideways.
function replaceKeepingScroll(parent, children) {
  const tables = () => [...parent.querySelectorAll("table")];
  const scrolled = new Map(tables().map((one) => [one.id, one.parentElement.scrollLeft]));
  parent.replaceChildren(...children);
  for (const one of tables().filter(({ id }) => scrolled.get(id) > 0))
    one.parentElement.scrollLeft = scrolled.get(one.id);
}

// Leaves alone what the reader is selecting.
function fill(id, children) {
  const selection = getSelection();
  if (selection.isCollapsed || !selection.containsNode(byId(id), true))
    replaceKeepingScroll(byId(id), children);
}

// Quantities

const threeDigits = (value) => String(Number(value.toPrecision(3)));
const count = (value) => value.toLocaleString("en");
const percent = (share) => `${Number((share * 100).toFixed(1))}%`;

function scaled(value, base, units) {
  let unit = 0;
  for (; value >= base && unit < units.length - 1; unit++)
    value /= base;
  return threeDigits(value) + units[unit];
}

const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const perSecond = (value) => scaled(value, 1000, ["/s", "k/s", "M/s"]);

const milliseconds = (ms) => (ms >= 1000 ? `${threeDigits(ms / 1000)} s` : `${threeDigits(ms)} ms`);
const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function duration(seconds) {
  for (const [size, unit] of [[DAY_S, "days"], [3600, "h"], [60, "min"]])
    if (seconds >= 2 * size)
      return `${Math.floor(seconds / size)} ${unit}`;
  return `${seconds < 10 ? Number(seconds.toFixed(1)) : Math.floor(seconds)} s`;
}

// The node's time of day, in seconds. The browser's clock may differ from it.
let nodeTimeS = 0;

const ago = (timeS) => `${duration(Math.max(0, nodeTimeS - timeS))} ago`;

function since(timeS) {
  if (!timeS)
    return "";
  const date = new Date(timeS * 1000);
  const when = nodeTimeS - timeS < DAY_S / 2 ? date.toLocaleTimeString() : date.toLocaleString();
  return `${when}, ${ago(timeS)}`;
}
