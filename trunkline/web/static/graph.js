// The topology, drawn by vis-network. Updates restyle it, and leave every switch where it is.

import { bendsOf } from "./bends.js";
import { percent } from "./format.js";
import { layout, shapeOf, stretched } from "./layout.js";
import { paintDomains, paintNames } from "./overlays.js";
import { INK, PATH_COLOUR, STATES, linkColour } from "./palette.js";

const { DataSet, Network: Drawing } = globalThis.vis;

const RADIUS = 13;
const MARGIN = 34;
const MAX_FIT_SCALE = 1.2;

export class Graph {
  nodes = new DataSet();
  edges = new DataSet();
  #container;
  #network;
  #shape;
  #settled = false;
  #path = { switches: [], ports: [] };
  #chosen = [];
  #drawn = new Map();

  /** `point` and `choose` are given {dpid} or {port}, or nothing for the background. */
  constructor(container, { point, choose }) {
    this.#container = container;
    const drawing = new Drawing(container, { nodes: this.nodes, edges: this.edges }, {
      physics: false,
      layout: { improvedLayout: false, randomSeed: 1 },
      interaction: { hover: true, hoverConnectedEdges: false, selectConnectedEdges: false },
      nodes: { shape: "dot", size: RADIUS, chosen: false },
      edges: { chosen: false },
    });
    this.drawing = drawing;
    const target = (node, edge) => (node ? { dpid: node } : edge && { port: edge.split("-")[0] });
    drawing.on("hoverNode", ({ node }) => point(target(node)));
    drawing.on("hoverEdge", ({ edge }) => point(target(null, edge)));
    drawing.on("blurNode", () => point());
    drawing.on("blurEdge", () => point());
    drawing.on("click", ({ nodes, edges }) => {
      this.#chosen = nodes;
      choose(target(nodes[0], edges[0]));
    });
    for (const event of ["zoom", "animationFinished", "dragEnd"]) drawing.on(event, () => this.#restyle());
    drawing.on("resize", () => this.fit());
    drawing.on("beforeDrawing", (pen) => this.#paint(pen, paintDomains, MARGIN));
    drawing.on("afterDrawing", (pen) => {
      const first = [...this.#chosen, ...this.#path.switches];
      this.#paint(pen, paintNames, { pixel: 1 / drawing.getScale(), radius: RADIUS, margin: MARGIN, first });
    });
  }

  /** Until the network has first converged, its links are still being found. */
  show(network, converged) {
    const [old, shape] = [this.#shape, shapeOf(network)];
    const reshaped = old?.members !== shape.members || shape.islands < old.islands;
    const discovering = !this.#settled && shape.links !== old?.links;
    this.#network = network;
    this.#settled ||= converged;
    if (reshaped || discovering) this.arrange();
    else this.#restyle();
  }

  /** Picks out a path, given as its switches and the ports that it leaves them by. */
  highlight(switches, ports) {
    this.#path = { switches, ports };
    this.#restyle();
  }

  arrange() {
    const { clientWidth, clientHeight } = this.#container;
    const positions = stretched(layout(this.#network), clientWidth / clientHeight || 1);
    this.#shape = shapeOf(this.#network);
    this.nodes.update([...positions].map(([id, at]) => ({ id, ...at })));
    this.#restyle();
    this.fit();
  }

  /** Shows the whole network, with room for the domains' names. */
  fit() {
    const points = Object.values(this.drawing.getPositions());
    const { clientWidth, clientHeight } = this.#container;
    if (!points.length || !clientWidth) return;
    const [[x, width], [y, height]] = ["x", "y"].map((axis) => {
      const [low, high] = [Math.min, Math.max].map((end) => end(...points.map((p) => p[axis])));
      return [(low + high) / 2, high - low + 2 * MARGIN];
    });
    const scale = Math.max(0.01, Math.min((clientWidth - 50) / width, (clientHeight - 40) / height, MAX_FIT_SCALE));
    this.drawing.moveTo({ position: { x, y }, scale, offset: { x: 0, y: 8 } });
    this.#restyle();
  }

  focus(dpid) {
    this.#chosen = [dpid];
    this.drawing.focus(dpid, { scale: 1, animation: { duration: 300 } });
  }

  #paint(pen, painter, options) {
    if (!this.#network) return;
    pen.save();
    painter(pen, this.#network, this.drawing.getPositions(), options);
    pen.restore();
  }

  #restyle() {
    const network = this.#network;
    if (!network) return;
    const bends = bendsOf(network.links, this.drawing.getPositions(), 1.6 * RADIUS);
    // Lines and marks are drawn larger as the view zooms out, so that they stay visible.
    const weight = Math.max(1, Math.round(2.4 / this.drawing.getScale()) / 4);
    const taken = new Map(this.#path.ports.map((port) => [network.linkAt.get(port), port]));
    const nodes = [...network.switches.values()].map((each) =>
      nodeStyle(each, network.domains.get(each.domain), this.#path.switches.includes(each.dpid), weight),
    );
    const edges = network.links.map((link) => edgeStyle(link, bends.get(link), taken.get(link), weight));
    const drawn = new Map([...nodes, ...edges].map((item) => [item.id, JSON.stringify(item)]));
    for (const [set, items] of [[this.nodes, nodes], [this.edges, edges]]) {
      set.remove(set.getIds().filter((id) => !drawn.has(id)));
      set.update(items.filter(({ id }) => this.#drawn.get(id) !== drawn.get(id)));
    }
    this.#drawn = drawn;
    this.drawing.redraw();
  }
}

function nodeStyle(each, domain, onPath, weight) {
  const colour = STATES[each.state]?.colour ?? domain?.colour ?? INK.muted;
  const filled = each.edge_ports.length && each.connected;
  return {
    id: each.dpid,
    shape: each.state === "up" ? "dot" : "diamond",
    borderWidth: (onPath ? 4 : 2.5) * weight,
    color: { border: onPath ? PATH_COLOUR : colour, background: filled ? colour : INK.panel },
    shapeProperties: { borderDashes: each.connected ? false : [4 * weight, 4 * weight] },
  };
}

/** `leaving` is the port by which the chosen path enters the link, if it does. */
function edgeStyle(link, bend, leaving, weight) {
  const state = STATES[link.state];
  const busy = link.utilization >= 0.01;
  const width = ((link.trunk ? 3.2 : 1.2) + (busy || state ? 1 : 0)) * weight;
  const figure = link.trunk && busy && weight === 1 ? percent(link.utilization) : "";
  const arrow = (port) => ({ enabled: leaving === port, scaleFactor: 0.7 * weight });
  const colour = leaving ? PATH_COLOUR : linkColour(link);
  return {
    id: link.id,
    from: link.from,
    to: link.to,
    width: leaving ? Math.max(width, 3 * weight) : width,
    color: { color: colour, inherit: false },
    dashes: state ? state.dashes.map((length) => length * weight) : false,
    // vis-network keeps an edge's old label when given an empty one.
    label: state?.mark ?? (figure || " "),
    font: {
      color: linkColour(link),
      size: (state ? 22 : 14) * weight ** 1.3,
      face: "system-ui",
      strokeColor: INK.panel,
      strokeWidth: 7 * weight,
    },
    arrows: { to: arrow(link.a), from: arrow(link.b) },
    smooth: { enabled: bend !== 0, type: bend > 0 ? "curvedCW" : "curvedCCW", roundness: Math.abs(bend) },
  };
}
