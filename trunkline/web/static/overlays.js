// What is painted under and over the graph: the domains' areas, and names that do not collide.
//
// `pixel` is the length of one screen pixel in the graph's coordinates.

import { shortened } from "./format.js";
import { INK, STATES } from "./palette.js";

export function paintDomains(pen, network, positions, margin) {
  for (const [domain, points] of areas(network, positions)) {
    const outline = hull(points);
    pen.beginPath();
    // Arcs round the corners of the hull, joined, make its outline grown by the margin.
    outline.forEach((corner, i) => {
      const [before, after] = [outline.at(i - 1), outline[(i + 1) % outline.length]];
      const from = Math.atan2(corner.y - before.y, corner.x - before.x) - Math.PI / 2;
      const to = Math.atan2(after.y - corner.y, after.x - corner.x) - Math.PI / 2;
      pen.arc(corner.x, corner.y, margin, from, outline.length > 1 ? to : from + 2 * Math.PI);
    });
    pen.closePath();
    pen.fillStyle = `${domain.colour}14`;
    pen.fill();
    pen.strokeStyle = domain.master ? `${domain.colour}45` : STATES.down.colour;
    pen.lineWidth = margin / 24;
    pen.stroke();
  }
}

/** Writes the domains' names, then as many switches' names as fit, those in `first` first. */
export function paintNames(pen, network, positions, { pixel, radius, margin, first }) {
  const taken = Object.values(positions).map(({ x, y }) => [x - radius, y - radius, x + radius, y + radius]);
  const write = (text, x, y, size, colour, always) => {
    pen.font = `${always ? "bold " : ""}${size * pixel}px system-ui, sans-serif`;
    const [half, rise] = [pen.measureText(text).width / 2 + 3 * pixel, (size * pixel) / 2];
    const box = [x - half, y - rise, x + half, y + rise];
    const meets = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    if (!always && taken.some(meets)) return;
    taken.push(box);
    pen.strokeText(text, x, y);
    pen.fillStyle = colour;
    pen.fillText(text, x, y);
  };
  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  Object.assign(pen, { strokeStyle: INK.panel, lineWidth: 3 * pixel });
  for (const [domain, points] of areas(network, positions)) {
    const top = points.reduce((a, b) => (b.y < a.y ? b : a));
    const name = shortened(domain.name, 24) + (domain.master ? "" : " · no master");
    write(name, top.x, top.y - margin - 9 * pixel, 13, domain.master ? domain.colour : STATES.down.colour, true);
  }
  // In a crowd, names would hide the links. They appear as the view is zoomed in.
  const named = radius / pixel >= 6 ? network.switches.keys() : [];
  for (const dpid of new Set([...first, ...named])) {
    const at = positions[dpid];
    if (at) write(shortened(network.title(dpid), 18), at.x, at.y + radius + 9 * pixel, 11, INK.text, false);
  }
}

function areas(network, positions) {
  const points = new Map([...network.domains.values()].map((domain) => [domain, []]));
  for (const { dpid, domain } of network.switches.values()) {
    if (positions[dpid]) points.get(network.domains.get(domain))?.push(positions[dpid]);
  }
  return [...points].filter(([, members]) => members.length);
}

/** The convex hull's corners, clockwise on the screen. */
function hull(points) {
  if (points.length < 3) return points;
  const sorted = [...points].sort((a, b) => a.x - b.x || a.y - b.y);
  const turn = (a, b, c) => (b.x - a.x) * (c.y - a.y) - (b.y - a.y) * (c.x - a.x);
  const side = (ordered) => {
    const chain = [];
    for (const point of ordered) {
      while (chain.length > 1 && turn(chain.at(-2), chain.at(-1), point) <= 0) chain.pop();
      chain.push(point);
    }
    return chain.slice(0, -1);
  };
  return [...side(sorted), ...side(sorted.reverse())];
}
