// Everything that the node reports enters the page as a text node, never as markup.
"use strict";

const POLL_MS = 2000, ANSWER_WAIT_MS = 5000, HISTORY_MS = 15 * 60 * 1000, DAY_S = 86400;
const MOODS = {
  ready: "good", alive: "good", up: "good", valid: "good",
  dead: "bad", down: "bad", expired: "bad", failing: "bad", revoked: "bad",
};

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaves alone what the reader is selecting.
function fill(id, children) {
  const selection = getSelection();
  if (selection.isCollapsed || !selection.containsNode(byId(id), true))
    byId(id).replaceChildren(...children);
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

function duration(seconds) {
  for (const [size, unit] of [[DAY_S, "days"], [3600, "h"], [60, "min"]])
    if (seconds >= 2 * size)
      return `${Math.floor(seconds / size)} ${unit}`;
  return `${seconds < 10 ? Number(seconds.toFixed(1)) : Math.floor(seconds)} s`;
}

// Charts

// Each series of the Prometheus text under its own spelling, and each family's sum under its name.
function parseMetrics(text) {
  const values = new Map();
  for (const [, name, labels, value] of text.matchAll(/^(\w+)(\{.*\})? (\S+)$/gm)) {
    values.set(name, (values.get(name) ?? 0) + Number(value));
    if (labels)
      values.set(name + labels, Number(value));
  }
  return values;
}

const ratio = (part, whole) => (whole > 0 ? part / whole : null);
const sum = (values) => values.reduce((total, value) => total + value, 0);

// A chart shows if the node has its `metric`. `value` gets a function that gives any series' rate,
// and the newest sample; null means that there was nothing to measure.
const CHARTS = [
  {
    title: "Sessions resumed", metric: "tlsfarm_tls_handshakes_total", isShare: true,
    hint: "Of the handshakes that offered a session",
    value(rate) {
      const resumed = rate('tlsfarm_tls_handshakes_total{kind="resumed"}');
      return ratio(resumed, resumed + rate("tlsfarm_tls_resumption_failures_total"));
    },
  },
  {
    title: "Cache hits", metric: "tlsfarm_cache_requests_total", isShare: true,
    hint: "Of the requests that could use the cache, those that needed no fetch of their own",
    value(rate) {
      const of = (result) => rate(`tlsfarm_cache_requests_total{result="${result}"}`);
      return ratio(sum(["hit", "stale", "collapsed", "peer"].map(of)),
                   rate("tlsfarm_cache_requests_total") - of("bypass"));
    },
  },
  { title: "Handshakes", metric: "tlsfarm_tls_handshakes_total", format: perSecond },
  { title: "Requests", metric: "tlsfarm_requests_total", format: perSecond },
  { title: "New connections", metric: "tlsfarm_balancer_connections_total", format: perSecond },
  { title: "Open connections", metric: "tlsfarm_balancer_open_connections", format: count },
  { title: "Traffic", metric: "tlsfarm_balancer_bytes_total", format: (v) => `${bytes(v)}/s` },
  { title: "Records", metric: "tlsfarm_records", format: count, role: "repository" },
  {
    title: "Datagrams received", metric: "tlsfarm_farm_datagrams_received_total",
    format: perSecond, role: "repository",
  },
  { title: "Load", metric: "tlsfarm_load_ratio", isShare: true, hint: "The workers' busy share" },
].map((chart) => ({ ...chart, points: [] }));

let lastSample = null;

function chartsRecord(sample) {
  const before = lastSample, started = "tlsfarm_start_time_seconds";
  lastSample = sample;
  // A restart or a missed poll leaves a gap.
  const follows = before && before.values.get(started) === sample.values.get(started) &&
                  !before.isLastBeforeGap;
  const rate = (series) => Math.max(
    0, ((sample.values.get(series) ?? 0) - (before.values.get(series) ?? 0)) * 1000 /
       (sample.atMs - before.atMs));
  for (const chart of CHARTS) {
    let value = null;
    if (!chart.metric.endsWith("_total"))
      value = sample.values.get(chart.metric) ?? null;
    else if (follows)
      value = chart.value ? chart.value(rate) : rate(chart.metric);
    chart.points = chart.points.filter((point) => sample.atMs - point.atMs <= HISTORY_MS);
    chart.points.push({ atMs: sample.atMs, value, follows });
  }
}

// Splits the points into unbroken runs of [x, y].
function plotRuns(points, spanMs, top) {
  const endMs = points.at(-1).atMs, runs = [[]];
  for (const { atMs, value, follows } of points) {
    if (value === null || !follows)
      runs.push([]);
    if (value !== null)
      runs.at(-1).push([300 - 300 * (endMs - atMs) / spanMs, 59 - 58 * value / top]);
  }
  return runs.filter((run) => run.length > 0);
}

function plot(chart, spanMs, top) {
  const svg = byId("plot").content.firstElementChild.cloneNode(true);
  const runs = plotRuns(chart.points, spanMs, top);
  const line = (run) => `M${run[0]}L${run.join(" ")}`;
  svg.querySelector(".line").setAttribute("d", runs.map(line).join(""));
  svg.querySelector(".area").setAttribute(
    "d", runs.map((run) => `${line(run)}V59H${run[0][0]}Z`).join(""));
  svg.setAttribute("aria-label", `${chart.title} over the last ${duration(spanMs / 1000)}`);
  return svg;
}

function chartCard(chart) {
  const format = chart.format ?? percent, newest = chart.points.at(-1);
  const peak = Math.max(0, ...chart.points.map((point) => point.value ?? 0));
  const spanMs = Math.max(newest.atMs - chart.points[0].atMs, 30000);
  return element(
    "div", { className: "card chart", title: chart.hint ?? "" },
    element("h2", { className: "faint" }, chart.title),
    element("div", { className: "figure" }, newest.value === null ? "–" : format(newest.value)),
    plot(chart, spanMs, chart.isShare ? 1 : peak * 1.1 || 1),
    element("div", { className: "axis faint" },
            element("span", {}, `last ${duration(spanMs / 1000)}`),
            element("span", {}, `peak ${format(peak)}`)));
}

function chartsShow({ values }) {
  const hasRole = (role) => [...values.keys()].some(
    (series) => series.startsWith(`tlsfarm_build_info{role="${role}"`));
  const applies = (chart) => values.has(chart.metric) && (!chart.role || hasRole(chart.role));
  fill("charts", CHARTS.filter(applies).map(chartCard));
}

// Tables

const state = (name, text = name) =>
  element("span", { className: `state ${MOODS[name] ?? "warn"}` }, text);

function section(title, note, body, className = "") {
  return element("section", { className: `card ${className}` },
                 element("h2", {}, title, element("small", {}, note)), body);
}

// A column is [heading, function from a row and its index to the cell's contents, class].
function table(id, rows, columns) {
  const cell = (tag, className, contents) =>
    element(tag, { className: className ?? "" }, ...[contents].flat());
  const headings = columns.map(([heading, , className]) => cell("th", className, heading));
  const lines = rows.map((row, index) => element(
    "tr", {}, ...columns.map(([, get, className]) => cell("td", className, get(row, index) ?? ""))));
  return element("div", { className: "scroll" }, element(
    "table", { id }, element("thead", {}, element("tr", {}, ...headings)),
    element("tbody", {}, ...lines)));
}

const tally = (rows, good) =>
  `${rows.filter((row) => row.state === good).length} of ${rows.length} ${good}`;

function membersSection(members, status) {
  const order = (member) => `${member.role} ${member.name}`;
  const sorted = [...members].sort((a, b) => order(a).localeCompare(order(b)));
  const isSelf = (member) => member.name === status.name && member.role === status.role;
  return section("Members", tally(members, "alive"), table("members", sorted, [
    ["Name", (member) => member.name, "prose"],
    ["Role", (member) => member.role],
    ["Address", (member) => member.address],
    ["State", (member) => state(member.state)],
    ["Lag, in datagrams", (member) => count(member.lag), "number"],
    ["Last heard",
     (member) => (isSelf(member) ? "this node" : `${duration(member.heard_ms / 1000)} ago`),
     "number"],
  ]), "wide");
}

function originsSection(origins) {
  return section("Origins", tally(origins, "up"), table("origins", origins, [
    ["Site", (origin) => origin.site, "prose"],
    ["Address", (origin) => origin.address, "prose"],
    ["State", (origin) => state(origin.state)],
    ["Active", (origin) => count(origin.active), "number"],
  ]));
}

// A short-lived certificate is never far from its end, so the warning goes by its lifetime too.
function expiry(certificate) {
  if (!certificate.not_after)
    return "";
  const leftS = certificate.not_after - Date.now() / 1000;
  if (leftS <= 0)
    return state("expired", `expired ${duration(-leftS)} ago`);
  const lifetimeS = certificate.not_after - certificate.not_before;
  return state(leftS < Math.min(14 * DAY_S, lifetimeS / 6) ? "expiring" : "valid", duration(leftS));
}

function nextAttempt({ next_attempt: timeS }) {
  const waitS = timeS - Date.now() / 1000;
  return !timeS ? "" : waitS >= 1 ? `in ${duration(waitS)}` : "now";
}

function certificatesSection(certificates) {
  const sorted = [...certificates].sort((a, b) => (a.not_after ?? 0) - (b.not_after ?? 0));
  const file = ({ file: path }) => element("span", { title: path }, path.split("/").at(-1));
  const day = (timeS) => timeS ? new Date(timeS * 1000).toISOString().slice(0, 10) : "";
  const ifAny = (key, ...columns) => certificates.some((one) => one[key]) ? columns : [];
  return section("Certificates", "soonest to expire first", table("certificates", sorted, [
    ["Hosts", (certificate) => certificate.hosts.join(", ") || "any", "prose"],
    ["File", file],
    ["Until", (certificate) => day(certificate.not_after)],
    ["Left", expiry, "number"],
    ...ifAny("next_attempt", ["State", (one) => state(one.state)], ["Next attempt", nextAttempt]),
    ...ifAny("error", ["Problem", (one) => one.error ?? "", "prose"]),
  ]));
}

// The golden angle keeps neighbours' hues apart, however many there are.
function painted(made, index) {
  made.style.background = `oklch(${index % 2 ? 0.76 : 0.58} 0.14 ${255 + index * 137.5})`;
  return made;
}

function backendNote(backend) {
  if (backend.phase === "slow_start")
    return "slow start";
  return backend.load > 0.9 ? "overloaded" : backend.problem;
}

function backendsSection(backends) {
  const name = (backend, index) => [
    painted(element("i", { className: "swatch" }), index), backend.address,
    element("small", {}, backend.name === backend.address ? "" : ` ${backend.name ?? "removed"}`)];
  return section("Backends", tally(backends, "up"), table("backends", backends, [
    ["Address", name],
    ["State", (backend) => state(backend.state)],
    ["Note", backendNote, "prose"],
    ["Weight", (backend) => backend.weight, "number"],
    ["Buckets", (backend) => backend.buckets, "number"],
    ["Full share", (backend) => backend.share, "number"],
    ["Load", (backend) => ("load" in backend ? percent(backend.load) : ""), "number"],
    ["Connections", (backend) => count(backend.connections), "number"],
  ]), "wide");
}

function bucketsSection(owners, status) {
  const cells = owners.map((owner, bucket) => {
    const title = `bucket ${bucket}: ${status.backends[owner]?.address ?? "no backend"}`;
    return owner === null ? element("i", { title }) : painted(element("i", { title }), owner);
  });
  return section("Bucket map", "each connection hashes to one of these",
                 element("div", { id: "buckets" }, ...cells), "wide");
}

const SECTIONS = {
  members: membersSection, origins: originsSection, certificates: certificatesSection,
  backends: backendsSection, bucket_map: bucketsSection,
};

function facts({ farm, records, cache }, { values }) {
  const rows = [];
  if (farm)
    rows.push(["Second tier", farm.second_tier], ["Records", count(records)],
              ["Record memory", `${bytes(farm.used_bytes)} of ${bytes(farm.budget_bytes)}`]);
  if (cache)
    rows.push(["Cached objects", count(cache.objects)], ["Cached bytes", bytes(cache.stored_bytes)]);
  if (rows.length === 0)
    return [];
  rows.push(["Resident memory", bytes(values.get("tlsfarm_resident_memory_bytes") ?? 0)]);
  return [element("div", { className: "card" }, ...rows.map(
    ([name, value]) => element("div", {}, element("small", {}, name), element("b", {}, value))))];
}

function statusShow(status, sample) {
  document.title = `${status.name} · tlsfarm`;
  fill("identity", [
    element("h1", {}, status.name), state(status.state),
    element("span", { className: "faint" },
            `${status.role} · version ${status.version} · up ${duration(status.uptime_s)}`)]);
  fill("facts", facts(status, sample));
  fill("sections", Object.entries(SECTIONS).filter(([key]) => status[key]?.length > 0)
    .map(([key, build]) => build(status[key], status)));
}

// Polling

function notice(text) {
  byId("notice").hidden = !text;
  byId("notice").textContent = text ?? "";
}

async function ask(path, headers) {
  const answer = await fetch(path, { headers, signal: AbortSignal.timeout(ANSWER_WAIT_MS) });
  if (!answer.ok && answer.status !== 401)
    throw new Error(`${path} answered ${answer.status}`);
  return answer;
}

// A header's value is bytes, one to a character.
const utf8Bytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

// Once the node has refused, asks no more until the reader gives a token.
async function statusRefresh() {
  if (!byId("unlock").hidden)
    return notice(null);
  const token = sessionStorage.getItem("token");
  const answer = await ask("v1/status", token ? { Authorization: `Bearer ${utf8Bytes(token)}` } : {});
  if (answer.ok) {
    const status = await answer.json();
    statusShow(status, lastSample);
    return notice(status.farm?.trouble);
  }
  sessionStorage.removeItem("token");
  byId("refusal").textContent = token ? "The node refused that token." : "";
  byId("unlock").hidden = false;
  byId("token").focus();
  for (const id of ["identity", "facts", "sections"])
    byId(id).replaceChildren();
}

let answeredAt = null, nextPoll = null;

async function poll() {
  nextPoll = null;
  let isStale = false;
  try {
    const values = parseMetrics(await (await ask("metrics")).text());
    chartsRecord({ atMs: performance.now(), values });
    chartsShow(lastSample);
    await statusRefresh();
    answeredAt = new Date();
  } catch (error) {
    isStale = true;
    if (lastSample)
      lastSample.isLastBeforeGap = true;
    const since = answeredAt ? ` What you see is from ${answeredAt.toLocaleTimeString()}.` : "";
    notice(`This node does not answer (${error.message}).${since}`);
  }
  document.querySelector("main").classList.toggle("stale", isStale);
  nextPoll = setTimeout(poll, POLL_MS);
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  byId("unlock").hidden = true;
  if (nextPoll !== null) {
    clearTimeout(nextPoll);
    poll();
  }
});

poll();
