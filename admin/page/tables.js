// Makes the tables and the list of facts, from /v1/status.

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
