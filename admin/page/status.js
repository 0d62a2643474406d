// Everything that the node reports enters the page as a text node, never as markup.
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

// The same estimate as Prometheus makes, from the rates of a histogram's buckets.
function quantileMs(rate, values, histogram, quantile) {
  const prefix = `${histogram}_bucket{le="`, rank = quantile * rate(`${histogram}_count`);
  let lowerS = 0, below = 0;
  if (rank === 0)
    return null;
  for (const series of [...values.keys()].filter((name) => name.startsWith(prefix))) {
    const upperS = parseFloat(series.slice(prefix.length)), within = rate(series);
    if (upperS && within >= rank)
      return 1000 * (lowerS + (upperS - lowerS) * (rank - below) / (within - below));
    [lowerS, below] = [upperS || lowerS, within];
  }
  return 1000 * lowerS;
}

// A chart shows if the node has its `metric`; an optional one, only once it has been above zero.
// `value` gets a function that gives any series' rate, and the newest values; null means that there
// was nothing to measure.
const CHARTS = [
  { title: "Requests", metric: "tlsfarm_requests_total", format: perSecond },
  {
    title: "Server errors", metric: "tlsfarm_requests_total", isShare: true, isBad: true,
    hint: "Of the replies, those with a 5xx status",
    value: (rate) =>
      ratio(rate('tlsfarm_requests_total{code="5xx"}'), rate("tlsfarm_requests_total")),
  },
  {
    title: "Latency, p99", metric: "tlsfarm_requests_total", format: milliseconds,
    hint: "From a request's first byte to its reply's last",
    value: (rate, values) => quantileMs(rate, values, "tlsfarm_request_duration_seconds", 0.99),
  },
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
  {
    title: "New HTTP/3 connections", metric: "tlsfarm_http3_connections_total", format: perSecond,
    isOptional: true,
  },
  {
    title: "Open HTTP/3 connections", metric: "tlsfarm_balancer_quic_open_connections",
    format: count, isOptional: true,
  },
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
      value = chart.value ? chart.value(rate, sample.values) : rate(chart.metric);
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
    element("div", { className: `figure ${chart.isBad && newest.value >= 0.01 ? "bad" : ""}` },
            newest.value === null ? "–" : format(newest.value)),
    plot(chart, spanMs, chart.isShare ? 1 : peak * 1.1 || 1),
    element("div", { className: "axis faint" },
            element("span", {}, `last ${duration(spanMs / 1000)}`),
            element("span", {}, `peak ${format(peak)}`)));
}

function chartsShow({ values }) {
  const hasRole = (role) => [...values.keys()].some(
    (series) => series.startsWith(`tlsfarm_build_info{role="${role}"`));
  const applies = (chart) => values.has(chart.metric) && (!chart.role || hasRole(chart.role)) &&
    (!chart.isOptional || chart.points.some((point) => point.value > 0));
  fill("charts", CHARTS.filter(applies).map(chartCard));
}

// Tables

const state = (name, text = name) =>
  element("span", { className: `state ${MOODS[name] ?? "warn"}` }, text);

function section(title, note, body, className = "") {
  return element("section", { className: `card ${className}` },
                 element("h2", {}, title, element("small", {}, note)), body);
}

// The ids of the tables that the reader has asked to see whole.
const expanded = new Set();

function expander(id, total) {
  const button = element("button", { className: "more" }, expanded.has(id)
    ? `Show the first ${ROWS_SHOWN}`
    : `Show ${total > ROWS_MOST ? `${count(ROWS_MOST)} of` : "all"} ${count(total)}`);
  button.addEventListener("click", () => {
    if (!expanded.delete(id))
      expanded.add(id);
    statusShow(lastStatus, lastSample);
  });
  return button;
}

const holdsText = (value, text) => (typeof value === "object" && value !== null
  ? Object.values(value).some((part) => holdsText(part, text))
  : typeof value === "string" && value.toLowerCase().includes(text));

// A column is [heading, function from a row to the cell's contents, class]. Only the first rows
// show, so what needs attention must come first.
function table(id, rows, columns) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matching = wanted ? rows.filter((row) => holdsText(row, wanted)) : rows;
  const cell = (tag, className, contents) =>
    element(tag, { className: className ?? "" }, ...[contents].flat());
  const headings = columns.map(([heading, , className]) => cell("th", className, heading));
  const lines = matching.slice(0, expanded.has(id) ? ROWS_MOST : ROWS_SHOWN).map((row) => element(
    "tr", {}, ...columns.map(([, get, className]) => cell("td", className, get(row) ?? ""))));
  return element(
    "div", { className: "scroll" },
    element("table", { id }, element("thead", {}, element("tr", {}, ...headings)),
            element("tbody", {}, ...lines)),
    matching.length > ROWS_SHOWN ? expander(id, matching.length) : "");
}

const tally = (rows, good) =>
  `${count(rows.filter((row) => row.state === good).length)} of ${count(rows.length)} ${good}`;
const ifAny = (rows, key, ...columns) => (rows.some((row) => row[key]) ? columns : []);
const gravity = (row) => Math.max(0, VERDICTS.indexOf(row?.verdict));

// Each key is a function from a row to a number, the greatest first, or to a text.
function sorted(rows, ...keys) {
  const differ = (a, b) => (typeof a === "string" ? (a > b) - (a < b) : b - a);
  return [...rows].sort((a, b) => keys.reduce((order, key) => order || differ(key(a), key(b)), 0));
}

function errorsSection({ errors, window_s: windowS, requests }) {
  const note = `of ${count(requests)} requests in the last ${duration(windowS)}`;
  return section("Errors by cause", note, table("errors", errors, [
    ["Share", (error) => state(error.kind, percent(error.share))],
    ["Cause", (error) => capitalized(error.details), "prose"],
    ["Status", (error) => error.status],
    ["Rate", (error) => perSecond(error.per_s), "number"],
    ["Label", (error) => element("small", {}, error.cause)],
  ]), "wide");
}

// What a member or a backend says of itself.
function summaryColumns(nodes) {
  const of = (show) => ({ summary }) => (summary?.requests_per_s >= 0 ? show(summary) : "");
  return ifAny(
    nodes, "summary",
    ["Verdict", ({ summary }) => summary ? state(summary.verdict) : element("small", {}, "no report")],
    ["Requests", of((one) => perSecond(one.requests_per_s)), "number"],
    ["Failing", of((one) => percent(ratio(one.failed_per_s, one.requests_per_s) ?? 0)), "number"],
    ["p99", of((one) => (one.p99_ms ? milliseconds(one.p99_ms) : "")), "number"]);
}

function clockOffset({ clock_offset_ms: offsetMs }) {
  const text = `${offsetMs > 0 ? "+" : offsetMs < 0 ? "−" : ""}${milliseconds(Math.abs(offsetMs))}`;
  return element("span", { className: Math.abs(offsetMs) > 2000 ? "bad" : "" }, text);
}

function membersSection(members) {
  const ofOthers = (show) => (one) => (one === members[0] || one.state === "dead" ? "" : show(one));
  const rows = sorted(members, (one) => (one.state !== "alive" && !one.left ? 3 : gravity(one.summary)),
                      (one) => `${one.role} ${one.name}`);
  return section("Members", tally(members, "alive"), table("members", rows, [
    ["Name", (member) => member.name, "prose"],
    ["Role", (member) => member.role],
    ["Address", (member) => member.address],
    ["State", (member) => state(member.left ? "left" : member.state)],
    ...summaryColumns(members),
    ["Version", (member) => member.summary?.version],
    ["Round trip", ofOthers((one) => milliseconds(one.round_trip_ms)), "number"],
    ["Clock", ofOthers(clockOffset), "number"],
    ["Lag", (member) => count(member.lag), "number"],
    ["Last heard",
     (member) => (member === members[0] ? "this node" : `${duration(member.heard_ms / 1000)} ago`),
     "number"],
  ]), "wide");
}

function originsSection(origins) {
  const rows = sorted(origins, (one) => one.state !== "up", (one) => one.since ?? 0,
                      (one) => `${one.site} ${one.address}`);
  return section("Origins", tally(origins, "up"), table("origins", rows, [
    ["Site", (origin) => origin.site, "prose"],
    ["Address", (origin) => element("span", { title: origin.url }, origin.address)],
    ["State", (origin) => state(origin.state)],
    ...ifAny(origins, "problem", ["Problem", (origin) => origin.problem, "prose"],
             ["Since", (origin) => since(origin.since)]),
    ["Active", (origin) => count(origin.active), "number"],
  ]), origins.some((origin) => origin.problem) ? "wide" : "");
}

function routeLine(route) {
  const down = route.origins - route.origins_up;
  return element(
    "div", { className: "route" }, `${route.match} → ${route.action}`,
    element("small", {}, route.features.join(", ")),
    down > 0 ? element("small", { className: "bad" }, `${down} of ${route.origins} down`) : "");
}

// All of a site's routes show while there is a filter.
function routeLines({ routes }) {
  const most = byId("filter").value.trim() ? ROWS_MOST : ROUTES_SHOWN, rest = routes.length - most;
  return [...routes.slice(0, most).map(routeLine),
          rest > 0 ? element("small", {}, `and ${count(rest)} more; filter to see them`) : ""];
}

function sitesSection(sites) {
  const rows = sorted(sites, gravity, (site) => site.requests_per_s * site.failed_share,
                      (site) => site.requests_per_s, (site) => site.name);
  const ifBusy = (show) => (site) => (site.requests_per_s > 0 ? show(site) : "");
  const note = `${count(sites.length)}, the worst and then the busiest first`;
  return section("Sites and routes", note, table("sites", rows, [
    ["Hosts", (site) => site.hosts.join(", ") || "any", "prose"],
    ["Verdict", ifBusy((site) => state(site.verdict))],
    ["Requests", ifBusy((site) => perSecond(site.requests_per_s)), "number"],
    ["Failing", ifBusy((site) => percent(site.failed_share)), "number"],
    ["Mean time", ifBusy((site) => milliseconds(site.mean_ms)), "number"],
    ...ifAny(sites, "problem", ["Last failure", (site) => site.problem, "prose"]),
    ["Routes", routeLines, "prose"],
  ]), "wide");
}

function rateLimitsSection(limits) {
  const rows = sorted(limits, (limit) => limit.last_over ?? 0);
  const lastOver = ({ last_over: timeS }) =>
    (!timeS ? "" : nodeTimeS - timeS < 60 ? state("over", ago(timeS)) : ago(timeS));
  return section("Rate limits", "counted on this node, since it read its config", table("limits", rows, [
    ["Site", (limit) => limit.site ?? "all", "prose"],
    ["Route", (limit) => limit.route ?? "full handshakes", "prose"],
    ...ifAny(limits, "name", ["Name", (limit) => limit.name, "prose"]),
    ["For each", (limit) => limit.key ?? "client", "prose"],
    ["Rate", (limit) => limit.rate + (limit.dry_run ? ", dry run" : "")],
    ["Burst", (limit) => count(limit.burst), "number"],
    ["Over it", (limit) => count(limit.over), "number"],
    ["Last", lastOver, "number"],
  ]), "wide");
}

// A short-lived certificate is never far from its end, so the warning goes by its lifetime too.
function expiry(certificate) {
  if (!certificate.not_after)
    return "";
  const leftS = certificate.not_after - nodeTimeS;
  if (leftS <= 0)
    return state("expired", `expired ${duration(-leftS)} ago`);
  const lifetimeS = certificate.not_after - certificate.not_before;
  return state(leftS < Math.min(14 * DAY_S, lifetimeS / 6) ? "expiring" : "valid", duration(leftS));
}

function nextAttempt({ next_attempt: timeS }) {
  const waitS = timeS - nodeTimeS;
  return !timeS ? "" : waitS >= 1 ? `in ${duration(waitS)}` : "now";
}

function certificatesSection(certificates) {
  const rows = sorted(certificates, (one) => one.state !== "valid", (one) => -(one.not_after ?? 0));
  const file = ({ file: path }) => element("span", { title: path }, path.split("/").at(-1));
  const day = (timeS) => timeS ? new Date(timeS * 1000).toISOString().slice(0, 10) : "";
  return section("Certificates", "soonest to expire first", table("certificates", rows, [
    ["Hosts", (certificate) => certificate.hosts.join(", ") || "any", "prose"],
    ["File", file],
    ["Until", (certificate) => day(certificate.not_after)],
    ["Left", expiry, "number"],
    ...ifAny(certificates, "next_attempt", ["State", (one) => state(one.state)],
             ["Next attempt", nextAttempt]),
    ...ifAny(certificates, "error", ["Problem", (one) => one.error ?? "", "prose"]),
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
  if (backend.problem)
    return backend.problem + (backend.since ? ` (since ${since(backend.since)})` : "");
  return backend.load > 0.9 ? "overloaded" : "";
}

function backendsSection(backends) {
  const name = (backend) => [
    painted(element("i", { className: "swatch" }), backends.indexOf(backend)), backend.address,
    element("small", {}, backend.name === backend.address ? "" : ` ${backend.name ?? "removed"}`)];
  const rows = backends.length > ROWS_SHOWN ? sorted(backends, (one) => one.state !== "up") : backends;
  return section("Backends", tally(backends, "up"), table("backends", rows, [
    ["Address", name],
    ["State", (backend) => state(backend.state)],
    ["Note", backendNote, "prose"],
    ["Weight", (backend) => backend.weight, "number"],
    ["Buckets", (backend) => backend.buckets, "number"],
    ["Full share", (backend) => backend.share, "number"],
    ["Load", (backend) => ("load" in backend ? percent(backend.load) : ""), "number"],
    ["Connections", (backend) => count(backend.connections), "number"],
    ...ifAny(backends, "http3", ["HTTP/3", (backend) => backend.http3]),
    ...summaryColumns(backends),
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
  origins: originsSection, certificates: certificatesSection, members: membersSection,
  sites: sitesSection, rate_limits: rateLimitsSection, backends: backendsSection,
  bucket_map: bucketsSection,
};

function facts(status, { values }) {
  const { farm, records, cache, traffic, connections } = status;
  const { cache_peers: peers, admin_certificate: own } = status;
  const rows = [];
  if (traffic)
    rows.push(["Latency: p50, p90, p99",
               traffic.requests ? Object.values(traffic.latency_ms).map(milliseconds).join(", ") : "–"],
              ["Connections", count(connections)]);
  if (farm)
    rows.push(["Second tier", farm.second_tier], ["Records", count(records)],
              ["Record memory", `${bytes(farm.used_bytes)} of ${bytes(farm.budget_bytes)}`]);
  if (cache)
    rows.push(["Cached objects", count(cache.objects)], ["Cached bytes", bytes(cache.stored_bytes)]);
  if (peers)
    rows.push(["Cache peers", `${peers.up} of ${peers.up + peers.down} up`]);
  if (own)
    rows.push(["Admin certificate", expiry(own)]);
  if (rows.length === 0)
    return [];
  rows.push(["Resident memory", bytes(values.get("tlsfarm_resident_memory_bytes") ?? 0)]);
  return [element("div", { className: "card" }, ...rows.map(
    ([name, value]) => element("div", {}, element("small", {}, name), element("b", {}, value))))];
}

// The verdict

function verdictCard(subject, { verdict, problems = [], problems_omitted: omitted }, note, id) {
  const lines = problems.map((problem) => element(
    "li", {}, problem.text, problem.since ? element("small", {}, `since ${since(problem.since)}`) : ""));
  if (omitted > 0)
    lines.push(element("li", {}, `and ${count(omitted)} more`));
  return element(
    "div", { id, className: MOODS[verdict] ?? "warn" },
    element("h2", {}, element("span", {}, `${subject} is ${verdict}`), element("small", {}, note)),
    element("ul", {}, ...lines));
}

function farmNote(farm, noun) {
  const parts = [`${farm.present} of ${farm.nodes} ${noun}`, `${perSecond(farm.requests_per_s)}`,
                 `${percent(ratio(farm.failed_per_s, farm.requests_per_s) ?? 0)} failing`];
  if (farm.reporting < farm.present)
    parts.push(`no report from ${farm.present - farm.reporting}`);
  return parts.join(" · ");
}

function verdictCards(status) {
  const { farm_summary: farm, refused_reload: refused } = status;
  const notes = [refused && `Reload: ${refused.fault}`,
                 status.upgrade?.under_way && "An upgrade is under way",
                 status.upgrade?.last_failure && `The last upgrade failed: ${status.upgrade.last_failure}`];
  const problems = [...status.problems, ...notes.filter(Boolean).map((text) => ({ text }))];
  if (status.backends) // a balancer's problems include its backends'
    return [verdictCard("This balancer", { ...status, problems }, farmNote(farm, "backends up"), "node")];
  const cards = [verdictCard(`This ${status.role}`, { ...status, problems }, "", "node")];
  if (status.members.length > 1)
    cards.push(verdictCard("The farm", farm, farmNote(farm, "members up"), "farm"));
  return gravity(farm) > gravity(status) ? cards.reverse() : cards;
}

// /metrics has the verdict too, and needs no token.
function bareVerdictShow({ values }) {
  const verdict = VERDICTS[values.get("tlsfarm_verdict")];
  fill("verdict", [verdictCard("This node", { verdict },
                               verdict === "ok" ? "" : "give the token to see why", "node")]);
}

let lastStatus = null;

// What is wrong stands above the charts.
function statusShow(status, sample) {
  lastStatus = status;
  nodeTimeS = status.time;
  document.title = `${status.verdict === "ok" ? "" : `${status.verdict} · `}${status.name} · tlsfarm`;
  fill("identity", [
    element("h1", {}, status.name),
    element("span", { className: "faint" }, [
      status.role, status.state, `version ${status.version}`, `up ${duration(status.uptime_s)}`,
      ...status.pid ? [`process ${status.pid}`] : []].join(" · "))]);
  fill("verdict", verdictCards(status));
  fill("facts", facts(status, sample));

  const isUrgent = (key) => key === "origins" && status.origins.some((origin) => origin.problem);
  const keys = Object.keys(SECTIONS).filter((key) => status[key]?.length > 0);
  const build = (key) => SECTIONS[key](status[key], status);
  const errors = status.traffic?.errors.length > 0 ? [errorsSection(status.traffic)] : [];
  const isWell = status.verdict === "ok";
  fill("incident", [...isWell ? [] : errors, ...keys.filter(isUrgent).map(build)]);
  fill("sections", [...isWell ? errors : [], ...keys.filter((key) => !isUrgent(key)).map(build)]);
  byId("filter").hidden = false;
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
    return bareVerdictShow(lastSample);
  const token = sessionStorage.getItem("token");
  const answer = await ask("v1/status", token ? { Authorization: `Bearer ${utf8Bytes(token)}` } : {});
  if (answer.ok)
    return statusShow(await answer.json(), lastSample);
  sessionStorage.removeItem("token");
  byId("refusal").textContent = token ? "The node refused that token." : "";
  byId("unlock").hidden = false;
  byId("token").focus();
  byId("filter").hidden = true;
  for (const id of ["identity", "incident", "facts", "sections"])
    byId(id).replaceChildren();
  bareVerdictShow(lastSample);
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
    notice(null);
    answeredAt = new Date();
  } catch (error) {
    isStale = true;
    if (lastSample)
      lastSample.isLastBeforeGap = true;
    const since = answeredAt ? ` What you see is from ${answeredAt.toLocaleTimeString()}.` : "";
    notice(`This node does not answer (${error.message}).${since}`);
  }
  for (const shown of [document.querySelector("main"), byId("verdict")])
    shown.classList.toggle("stale", isStale);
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

byId("filter").addEventListener("input", () => statusShow(lastStatus, lastSample));

poll();
