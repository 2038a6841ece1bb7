// The path between two chosen hosts. It is traced again whenever the network changes.

import { Refusal, ask } from "./api.js";
import { byId, dot, element, fill } from "./dom.js";
import { count, percent } from "./format.js";
import { INK, linkColour } from "./palette.js";

const TRACE_TIMEOUT_MS = 30000;

export class PathFinder {
  #graph;
  #network;
  #ends;
  #answer;
  #version;
  #hostCount;
  #retry;
  #asking = false;
  #wanted = false;

  constructor(graph) {
    this.#graph = graph;
    const form = byId("ends");
    form.addEventListener("focusin", () => this.#offerHosts());
    form.addEventListener("reset", () => this.#choose(undefined));
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#choose({ src: byId("src").value, dst: byId("dst").value });
    });
  }

  show(network, status) {
    this.#network = network;
    if (this.#hostCount === undefined) this.#offerHosts();
    const version = [status.leader_epoch, status.plan, status.links, status.switches, status.converged].join();
    if (version !== this.#version || status.hosts !== this.#hostCount) this.#trace();
    [this.#version, this.#hostCount] = [version, status.hosts];
    this.#render();
  }

  #choose(ends) {
    this.#ends = ends;
    this.#take(ends && { paths: [], notes: ["Reading the switches…"] });
    this.#trace();
  }

  async #offerHosts() {
    // Without the list, an address can still be typed.
    const hosts = await ask("hosts").catch(() => []);
    const option = ({ mac, port, domain, addresses }) =>
      new Option(`${mac} at ${this.#network.portTitle(port)} in ${domain}`, addresses[0] ?? mac);
    fill(byId("hosts"), hosts.map(option));
  }

  /** At most one request is under way. An answer from older tables is followed up once. */
  async #trace(followUp = true) {
    clearTimeout(this.#retry);
    const ends = this.#ends;
    this.#wanted = this.#asking;
    if (!ends || this.#asking) return;
    this.#asking = true;
    const answer = await ask("path", ends, TRACE_TIMEOUT_MS).catch((error) => ({
      error: error instanceof Refusal ? error.message : "The coordinator did not answer; trace again.",
    }));
    this.#asking = false;
    if (ends === this.#ends) this.#take(answer);
    if (this.#wanted) this.#trace();
    else if (followUp && answer.newer_in_s) this.#retry = setTimeout(() => this.#trace(false), answer.newer_in_s * 1000);
  }

  #take(answer) {
    this.#answer = answer;
    const hops = answer?.paths?.flatMap((path) => path.hops) ?? [];
    this.#graph.highlight(hops.map((hop) => hop.switch), hops.map((hop) => hop.link).filter(Boolean));
    this.#render();
  }

  #render() {
    const { error, paths = [], notes = [] } = this.#answer ?? {};
    fill(byId("path"), [
      ...(error ? [element("p", "bad", error)] : []),
      ...paths.flatMap((path) => [this.#summary(path), this.#table(path)]),
      ...notes.map((note) => element("p", "muted", note)),
    ]);
  }

  #summary({ share, hops, drop }) {
    const part = share < 1 ? ` (${percent(share)} of flows)` : "";
    if (drop) return element("p", "bad", `Dropped at ${this.#network.title(drop.switch)}${part}: ${drop.reason}`);
    return element("p", "good", `Delivered over ${count(hops.filter((hop) => hop.link).length, "link")}${part}`);
  }

  #table({ hops }) {
    const network = this.#network;
    const row = (hop) => {
      const domain = network.domains.get(network.switches.get(hop.switch)?.domain);
      const link = network.linkAt.get(hop.link);
      const made = element(
        "tr",
        "",
        element("td", "", dot(domain?.colour ?? INK.muted), network.title(hop.switch)),
        element("td", "", `${hop.in_port} → ${hop.out_port ?? "✕"}`),
        element("td", hop.on_backup ? "warn" : "muted", hop.on_backup ? "in use" : `${hop.backup_port ?? ""}`),
        element("td", "number", ...(link ? [`${percent(link.utilization)} `, dot(linkColour(link))] : [])),
      );
      made.title = hop.rule;
      return made;
    };
    const headings = ["Switch", "Ports", "Backup"].map((heading) => element("th", "", heading));
    return element("table", "", element("tr", "", ...headings, element("th", "number", "Link used")), ...hops.map(row));
  }
}
