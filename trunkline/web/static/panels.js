// The parts of the page that are text: health, problems, the control plane and events.

import { byId, dot, element, fill } from "./dom.js";
import { clock, count, percent } from "./format.js";

function showVerdict(text, tone) {
  const verdict = byId("verdict");
  if (verdict.textContent !== text) verdict.textContent = text;
  verdict.className = `verdict ${tone}`;
  document.title = `${text} · Trunkline`;
}

/** Says why the page is out of date, or with no text that it is live. */
export function showNotice(text) {
  document.body.classList.toggle("stale", Boolean(text));
  byId("notice").hidden = !text;
  if (byId("notice").textContent !== text) byId("notice").textContent = text;
  if (text) showVerdict("Disconnected", "bad");
}

export function showStandby({ coordinator, status, leader_dashboard }) {
  showVerdict(status.leader ? "Standby" : "No leader", status.leader ? "muted" : "bad");
  const lines = status.leader ? [`The leader is ${status.leader}.`] : status.problems;
  const parts = [element("h2", "", `${coordinator} does not lead`), ...lines.map((line) => element("p", "", line))];
  if (/^https?:\/\//.test(leader_dashboard)) {
    parts.push(Object.assign(element("a", "", leader_dashboard), { href: leader_dashboard }));
  } else if (status.leader) {
    parts.push(element("p", "muted", "'trunkline status' prints the address of its dashboard."));
  }
  fill(byId("standby"), parts);
  fill(byId("facts"), []);
}

export function showHealth(status, network) {
  const { converged, problems } = status;
  const verdict = converged ? "Converged" : "Not converged";
  showVerdict(
    problems.length ? `${verdict}, ${count(problems.length, "problem")}` : verdict,
    converged && !problems.length ? "good" : "warn",
  );
  const outOf = (some, all) => (some === all ? `${all}` : `${some} of ${all}`);
  const facts = {
    Leader: status.leader,
    Standbys: status.coordinators.filter((name) => name !== status.leader).join(", ") || "none",
    Policy: status.policy,
    Switches: outOf(status.switches, network.switches.size),
    Links: outOf(status.links, network.links.length),
    Hosts: `${status.hosts}`,
    "Busiest link": percent(status.max_utilization),
  };
  if (status.lower_bound) facts["Best possible"] = percent(status.lower_bound);
  if ("power_w" in status.figures) facts["Modelled power"] = `${Math.round(status.figures.power_w)} W`;
  fill(
    byId("facts"),
    Object.entries(facts).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))),
  );
  byId("trouble").hidden = !problems.length;
  fill(byId("problems"), problems.map((problem) => element("li", "", problem)));
  fill(byId("notes"), status.notes.map((note) => element("li", "", note)));
  fill(byId("domains"), [...network.domains.values()].map(domainRow));
}

function domainRow({ name, colour, master, standbys, switches, listed_switches }) {
  return element(
    "tr",
    "",
    element("td", "", dot(colour), name),
    element("td", master ? "" : "bad", master ?? "none"),
    element("td", "muted", standbys.join(", ") || "none"),
    element("td", switches < listed_switches ? "number warn" : "number", `${switches}/${listed_switches}`),
  );
}

export function showEvents(events) {
  const row = ({ unix_time_s, message, warning }) => {
    const time = element("time", "", clock(unix_time_s));
    time.title = new Date(unix_time_s * 1000).toString();
    return element("li", warning ? "warn" : "", time, element("span", "", message));
  };
  fill(byId("events"), events.map(row).reverse());
}
