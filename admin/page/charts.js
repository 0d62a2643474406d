// Draws the charts, from the samples of /metrics.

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
