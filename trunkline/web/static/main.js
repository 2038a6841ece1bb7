// Joins the views, and feeds them once a second.

import { ask } from "./api.js";
import { showDetails } from "./details.js";
import { byId, fill } from "./dom.js";
import { clock } from "./format.js";
import { Graph } from "./graph.js";
import { Network } from "./network.js";
import { legend } from "./palette.js";
import { showEvents, showHealth, showNotice, showStandby } from "./panels.js";
import { PathFinder } from "./path.js";
import { Trunks } from "./trunks.js";

const INTERVAL_MS = 1000;
const HISTORY_TIMEOUT_MS = 30000;

let network, pointed, chosen, heardS;

const trunks = new Trunks();
export const graph = new Graph(byId("graph"), {
  point(target) {
    pointed = target;
    showDetails(network, pointed ?? chosen);
  },
  choose,
});
const pathFinder = new PathFinder(graph);

function choose(target) {
  chosen = target;
  showDetails(network, chosen);
  trunks.choose(network.linkAt.get(target?.port));
}

function find() {
  const wanted = byId("find").value.trim().toLowerCase();
  const dpid = [...network.switches.keys()].find((id) => [id, network.title(id).toLowerCase()].includes(wanted));
  if (!dpid) return;
  graph.focus(dpid);
  choose({ dpid });
}

function show(state, loads) {
  showNotice("");
  document.querySelector("main").hidden = !state.leads;
  byId("standby").hidden = state.leads;
  if (!state.leads) return showStandby(state);
  network = new Network(state);
  showHealth(state.status, network);
  showEvents(state.events);
  graph.show(network, state.status.converged);
  trunks.show(network, loads);
  pathFinder.show(network, state.status);
  showDetails(network, pointed ?? chosen);
  fill(byId("switch-names"), [...network.switches.keys()].map((dpid) => new Option(network.title(dpid))));
}

async function refresh() {
  let state, loads;
  try {
    state = await ask("state");
    loads = await ask("loads", { after: trunks.latestS }, trunks.latestS ? undefined : HISTORY_TIMEOUT_MS);
  } catch {
    // The coordinator that answers next may have another history, and another clock.
    trunks.forget();
    const age = heardS ? ` This is the network as it was at ${clock(heardS)}.` : "";
    return showNotice(`Lost the connection to the coordinator, and trying again.${age}`);
  }
  heardS = Date.now() / 1000;
  show(state, loads);
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(keepRefreshing, INTERVAL_MS);
  }
}

fill(byId("legend"), legend());
byId("fit").addEventListener("click", () => graph.fit());
byId("arrange").addEventListener("click", () => graph.arrange());
byId("find").addEventListener("change", find);
keepRefreshing();
