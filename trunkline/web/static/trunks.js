// A chart for each trunk, and the history of loads behind them.

import { byId, dot, element, fill } from "./dom.js";
import { percent, rate } from "./format.js";
import { FlowColours, OTHER_TRAFFIC_COLOUR, linkColour } from "./palette.js";
import { paintStack } from "./stack.js";

/** With more trunks than this, the page opens with the busiest first. */
const FEW = 6;

export class Trunks {
  #samples = [];
  #cards = new Map();
  #colours = new FlowColours();
  #network;

  constructor() {
    byId("span").addEventListener("change", () => this.#paint());
    byId("busiest").addEventListener("click", () => this.#sort());
    byId("charts").addEventListener("scroll", () => this.#paint());
    new ResizeObserver(() => this.#paint()).observe(byId("charts"));
  }

  /** The time of the last sample held, after which the next request starts. */
  get latestS() {
    return this.#samples.at(-1)?.unix_time_s ?? 0;
  }

  forget() {
    this.#samples = [];
  }

  show(network, { samples, window_s }) {
    this.#network = network;
    this.#samples.push(...samples);
    this.#samples = this.#samples.filter((sample) => sample.unix_time_s > this.latestS - window_s);
    const trunks = new Map(network.links.filter((link) => link.trunk).map((link) => [link.id, link]));
    const opening = !this.#cards.size;
    for (const [id, card] of this.#cards) {
      if (trunks.has(id)) continue;
      card.remove();
      this.#cards.delete(id);
    }
    for (const [id, link] of trunks) {
      if (!this.#cards.has(id)) {
        const card = element("article", "chart", element("h3"), element("canvas"), element("ul"));
        this.#cards.set(id, byId("charts").appendChild(card));
      }
      const figure = element("span", "", link.state === "up" ? percent(link.utilization) : link.state);
      if (link.state !== "up" || link.utilization >= 0.01) figure.style.color = linkColour(link);
      const title = element("span", "name", network.linkTitle(link));
      fill(this.#cards.get(id).firstChild, [title, element("small", "", rate(link.capacity_bps)), figure]);
    }
    byId("busiest").hidden = trunks.size < 4;
    if (opening && trunks.size > FEW) this.#sort();
    this.#paint();
  }

  /** Brings a link's chart into view, if it is a trunk. */
  choose(link) {
    for (const [id, card] of this.#cards) card.classList.toggle("chosen", id === link?.id);
    this.#cards.get(link?.id)?.scrollIntoView({ block: "nearest" });
  }

  #trunks() {
    return this.#network?.links.filter((link) => link.trunk) ?? [];
  }

  #sort() {
    const sorted = this.#trunks().sort((a, b) => b.utilization - a.utilization);
    byId("charts").append(...sorted.map((link) => this.#cards.get(link.id)));
    byId("charts").scrollTop = 0;
    this.#paint();
  }

  /** Only the charts in view are painted. */
  #paint() {
    const view = byId("charts").getBoundingClientRect();
    const visible = this.#trunks().filter((link) => {
      const { top, bottom } = this.#cards.get(link.id).getBoundingClientRect();
      return bottom > view.top && top < view.bottom;
    });
    const spanS = Number(byId("span").value);
    const first = this.#samples.findLastIndex((sample) => sample.unix_time_s <= this.latestS - spanS);
    const samples = this.#samples.slice(Math.max(first, 0));
    const ports = visible.flatMap((link) => [link.a, link.b]);
    const flowsOf = (sample) => ports.flatMap((port) => Object.keys(sample.loads[port]?.flows_bps ?? {}));
    this.#colours.keep(new Set(samples.flatMap(flowsOf)));
    for (const link of visible) {
      const [, canvas, list] = this.#cards.get(link.id).children;
      paintStack(canvas, this.#network, link, samples, spanS, this.#colours);
      fill(list, this.#key([link.a, link.b].map((port) => samples.at(-1)?.loads[port]).filter(Boolean)));
    }
  }

  /** The flows on a trunk now, the heaviest first, and the rest of its traffic. */
  #key(loads) {
    const flows = loads.flatMap((load) => Object.entries(load.flows_bps)).sort((a, b) => b[1] - a[1]);
    const otherBps = loads.reduce((sum, load) => sum + load.total_bps, 0) - flows.reduce((sum, [, bps]) => sum + bps, 0);
    const row = (name, colour, bps) => element("li", "", dot(colour), element("span", "name", name), rate(bps));
    return [
      ...flows.map(([flow, bps]) => row(flow, this.#colours.of(flow), bps)),
      ...(otherBps > 0 ? [row("other traffic", OTHER_TRAFFIC_COLOUR, otherBps)] : []),
    ];
  }
}
