// Asks the gateway for /status every two seconds, and shows it. The gateway does all the judging.

import { Chart } from "./chart.js";
import { element, percent, rate, ratio, size, span, time, words } from "./format.js";

/** In milliseconds. A stuck gateway takes up to four seconds to say so. */
const INTERVAL = 2000;
const PATIENCE = 6000;
/** In seconds. */
const HOUR = 3600;
const LEAST_SPAN = 60;

const find = (selector) => document.querySelector(selector);
const charts = [
  new Chart(find("#rate"), "bits_per_second", rate, 1e5),
  new Chart(find("#delay"), "rtt_seconds", time, 0.01),
  new Chart(find("#loss"), "loss", percent, 0.01),
];
const buttons = [...document.querySelectorAll("#spans button")];
let [status, history, answeredAt, chosenSpan] = [null, [], null, HOUR];

/** Each column has a heading, a class and a function from a row to its text. */
const DESTINATIONS = [
  ["Name", "text", (it) => it.name],
  ["Algorithm", "text", (it) => it.algorithm],
  ["Flows", "", (it) => it.flows],
  ...[["download", "↓"], ["upload", "↑"]].flatMap(([name, arrow]) => [
    [`${arrow} Now`, name, (it) => rate(it[name].bits_per_second)],
    [`${arrow} In all`, name, (it) => size(it[name].bytes)],
    [`${arrow} Loss`, name, (it) => percent(it[name].loss)],
    [`${arrow} Speed-up`, name, (it) => ratio(it[name].speed_up)],
  ]),
  ["Round trip", "", (it) => time(it.upload.rtt_seconds ?? it.download.rtt_seconds)],
  ["Uploads wait for", "text", (it) => limit(it.limited_by)],
];
const LINKS = [
  ["Name", "text", (it) => [it.destination, it.prefix ?? ""].join(" ")],
  ["Flows", "", (it) => it.flows],
  ["↓ Now", "download", (it) => rate(it.download?.bits_per_second)],
  ["↓ Queue", "download", (it) => time(it.download?.queue_seconds)],
  ["↑ Capacity", "upload", (it) => rate(it.bits_per_second)],
  ["↑ Queue", "upload", (it) => time(it.queue_seconds)],
  ["↑ Loss", "upload", (it) => percent(it.loss)],
  ["Round trip", "", (it) => time(it.rtt_seconds)],
  ["Downloads", "text", (it) => HOLDS[it.download?.state] ?? "not managed"],
];
const FLOWS = [
  ["LAN host", "text", (it) => it.lan.host],
  ["WAN host", "text", (it) => it.wan.host],
  ["Destination", "text", (it) => it.destination],
  ["↓ Now", "download", (it) => rate(it.download.bits_per_second)],
  ["↓ In all", "download", (it) => size(it.lan.delivered_bytes)],
  ["↑ Now", "upload", (it) => rate(it.wan.bits_per_second)],
  ["↑ In all", "upload", (it) => size(it.wan.delivered_bytes)],
  ["Round trip", "", (it) => time(it.wan.rtt_seconds)],
  ["Age", "", (it) => span(it.age_seconds)],
];
const LIMITS = { window: "the network", shared_link: "their link", receiver: "the far host", sender: "more data", rate_cap: "max_rate" };
const HOLDS = { open: "need no holding", closing: "being taken hold of", holding: "held", yielding: "let go for other traffic" };
const limit = (label) => LIMITS[label] ?? words(label);

async function poll() {
  if (!document.hidden || status === null) {
    try {
      await ask();
      show();
      showOffline(false);
    } catch {
      showOffline(true);
    }
  }
  setTimeout(poll, INTERVAL);
}

async function ask() {
  const missed = answeredAt === null ? HOUR : Math.max(Math.ceil((Date.now() - answeredAt) / 1000), 0) + 10;
  const response = await fetch(`status?history=${missed}`, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE) });
  const answer = await response.json();
  // A gateway that has restarted since the last answer has sent all the history that it has.
  const kept = answer.uptime_seconds < missed ? [] : history;
  const first = answer.history[0]?.at ?? Infinity;
  history = [...kept.filter((it) => it.at < first && it.at > answer.uptime_seconds - HOUR), ...answer.history];
  [status, answeredAt] = [answer, Date.now()];
}

function showOffline(isOffline) {
  const since = answeredAt === null ? "" : ` These figures are from ${new Date(answeredAt).toLocaleTimeString()}.`;
  const text = isOffline ? `The gateway does not answer.${since} This page keeps trying.` : "";
  if (find("#offline").textContent !== text) find("#offline").textContent = text;
  find("#offline").hidden = !isOffline;
  find("main").classList.toggle("stale", isOffline);
}

function show() {
  find("main").hidden = false;
  document.title = `Longhaul on ${status.interface}`;
  find("#identity").textContent = `on ${status.interface} · version ${status.version} · up ${span(status.uptime_seconds)}`;
  showAnswer("#health", status.health);
  showAnswer("#gain", status.gain);
  showSpeedUps();
  showAdvice();
  showCharts();
  showTraffic(status.traffic);
  showTable("#destinations", DESTINATIONS, status.destinations, "Every rule says bypass.");
  showTable("#links", LINKS, status.links, "");
  find("#links").hidden = status.links.rows.length === 0;
  const withheld = status.withheld && `Addresses are not shown: ${status.withheld}.`;
  showTable("#flows", FLOWS, status.flows, withheld ?? "No connection is spliced now.");
}

function showAnswer(card, { level, headline, details }) {
  find(card).dataset.level = level;
  find(`${card} .headline`).textContent = headline;
  find(`${card} .details`).replaceChildren(...details.map((it) => element("p", "", it)));
}

function showSpeedUps() {
  const line = ([name, { speed_up: it }]) =>
    element("p", "", element("b", "", `${name} ${ratio(it)}`), ` · ${it.accelerated} accelerated, ${it.control} left alone`);
  const known = [["Downloads", status.download], ["Uploads", status.upload]].filter(([, it]) => it.speed_up);
  find("#speed-ups").replaceChildren(...known.map(line));
}

function showAdvice() {
  const pieces = status.advice.map((it) => element("div", "", element("strong", "", it.finding), it.remedy));
  const nothing = [element("p", "headline", "Nothing"), element("p", "", "The measurements call for no change.")];
  find("#advice").dataset.level = pieces.length ? "neutral" : "good";
  find("#advice .details").replaceChildren(...(pieces.length ? pieces : nothing));
}

/** A young gateway's history fills the chart, whatever span is chosen. */
function showCharts() {
  const known = LEAST_SPAN * Math.max(Math.ceil(status.uptime_seconds / LEAST_SPAN), 1);
  charts.forEach((chart) => chart.show(status, history, Math.min(chosenSpan, known)));
  buttons.forEach((it) => it.setAttribute("aria-pressed", Number(it.value) === chosenSpan));
}

function showTraffic({ seconds, bytes, connections }) {
  const all = bytes.reduce((sum, it) => sum + it.count, 0);
  const slice = (it) => {
    const made = element("span", it.id);
    made.style.flexGrow = it.count;
    return made;
  };
  const line = (className, ...texts) => element("li", className, ...texts.map((it) => element("span", "", it)));
  find("#traffic small").textContent = `in the last ${span(seconds)}`;
  find(".stack").replaceChildren(...bytes.filter((it) => it.count > all / 1000).map(slice));
  find("#bytes").replaceChildren(...bytes.map((it) => line(it.id, it.label, size(it.count), percent(all ? it.count / all : null))));
  const heading = connections.length ? ["Why connections were not spliced", ""] : ["No new connection was left alone."];
  find("#connections").replaceChildren(line("note", ...heading), ...connections.map((it) => line("", it.label, it.count)));
}

/** `otherwise` stands in for a table without rows. */
function showTable(card, columns, { total, rows }, otherwise) {
  const head = element("tr", "", ...columns.map(([heading, className]) => element("th", className, heading)));
  const line = (row) => element("tr", "", ...columns.map(([, className, text]) => element("td", className, text(row))));
  const content = rows.length ? element("table", "", head, ...rows.map(line)) : element("p", "note", otherwise);
  find(`${card} small`).textContent = total > rows.length ? `${rows.length} of ${total}` : "";
  find(`${card} .table`).replaceChildren(content);
}

for (const button of buttons) {
  button.onclick = () => {
    chosenSpan = Number(button.value);
    showCharts();
  };
}
poll();
