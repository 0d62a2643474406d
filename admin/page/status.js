// Polls the node, and shows its verdict with the charts and the tables.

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
