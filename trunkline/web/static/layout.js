// Places the switches so that distance follows hop count and each domain stands apart.
//
// The same network always gets the same picture.

const HOP = 100;
const ROUNDS = 40;
const MAX_COLUMN = 12;

/** A position for each datapath id. */
export function layout(network) {
  const switches = [...network.switches.values()];
  const hops = hopCounts(network);
  const points = facingColumns(switches, hops) ?? spread(network, switches, hops);
  return new Map(switches.map((each, i) => [each.dpid, points[i]]));
}

/**
 * Two small domains face each other, in columns by distance from the trunks, which then run side by
 * side. There is no such picture if a link would lie within a column.
 */
function facingColumns(switches, hops) {
  if (new Set(switches.map((each) => each.domain)).size !== 2) return undefined;
  const sides = switches.map((each) => (each.domain === switches[0].domain ? -1 : 1));
  const depths = hops.map((row, i) => Math.min(...row.filter((count, j) => count > 0 && sides[j] !== sides[i])));
  const xs = depths.map((depth, i) => sides[i] * (depth * 1.7 - 0.4) * HOP);
  const neighbours = hops.map((row) => [...row.keys()].filter((j) => row[j] === 1));
  const columns = [...new Set(xs)].map((x) => [...xs.keys()].filter((i) => xs[i] === x));
  const flat = neighbours.some((others, i) => others.some((j) => xs[j] === xs[i]));
  if (flat || depths.includes(Infinity) || columns.some((column) => column.length > MAX_COLUMN)) return undefined;

  // From the middle outwards, each switch goes level with its neighbours that have a place.
  const points = [];
  const level = (i) => {
    const ys = neighbours[i].filter((j) => points[j]).map((j) => points[j].y);
    return ys.reduce((sum, y) => sum + y, 0) / (ys.length || 1);
  };
  const height = Math.max(...columns.map((column) => column.length)) * 0.8 * HOP;
  for (const column of columns.sort(([a], [b]) => depths[a] - depths[b])) {
    column.sort((a, b) => level(a) - level(b));
    column.forEach((i, row) => (points[i] = { x: xs[i], y: ((row + 0.5) / column.length - 0.5) * height }));
  }
  return points;
}

/** Minimizes stress: the difference between distance and hop count, over all pairs. */
function spread(network, switches, hops) {
  // Larger domains need more room between them.
  const gap = 1.2 + 0.3 * Math.sqrt(switches.length / Math.max(network.domains.size, 1));
  const pairs = [];
  switches.forEach((one, i) => {
    for (let j = 0; j < i; j++) {
      const apart = one.domain !== switches[j].domain;
      const length = hops[i][j] < 0 ? gap : hops[i][j];
      pairs.push([i, j, HOP * (length + (apart ? gap : 0))]);
    }
  });
  return levelled(relaxed(switches.length, pairs));
}

/** What decides whether a layout still suits a network. */
export function shapeOf(network) {
  const parent = new Map([...network.switches.keys()].map((dpid) => [dpid, dpid]));
  const root = (dpid) => {
    while (parent.get(dpid) !== dpid) dpid = parent.set(dpid, parent.get(parent.get(dpid))).get(dpid);
    return dpid;
  };
  for (const link of network.links) parent.set(root(link.from), root(link.to));
  return {
    members: [...network.switches.values()].map((each) => `${each.dpid} ${each.domain}`).join(),
    links: network.links.length,
    islands: new Set([...parent.keys()].map(root)).size,
  };
}

/** The hops between each two switches, by index, or -1 where there is no path. */
function hopCounts(network) {
  const index = new Map([...network.switches.keys()].map((dpid, i) => [dpid, i]));
  const neighbours = Array.from(index, () => []);
  for (const { from, to } of network.links) {
    neighbours[index.get(from)].push(index.get(to));
    neighbours[index.get(to)].push(index.get(from));
  }
  return neighbours.map((_, start) => {
    const hops = new Int32Array(index.size).fill(-1);
    hops[start] = 0;
    const queue = [start];
    for (const at of queue) {
      for (const next of neighbours[at]) {
        if (hops[next] >= 0) continue;
        hops[next] = hops[at] + 1;
        queue.push(next);
      }
    }
    return hops;
  });
}

function relaxed(size, pairs) {
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 0x7fffffff) / 0x7fffffff;
  const points = Array.from({ length: size }, () => ({ x: random() * HOP, y: random() * HOP }));
  const longest = pairs.reduce((most, pair) => Math.max(most, pair[2]), HOP);
  const [firstStep, lastStep] = [longest ** 2, 0.01 * HOP ** 2];
  for (let round = 0; round < ROUNDS; round++) {
    const step = firstStep * (lastStep / firstStep) ** (round / (ROUNDS - 1));
    for (let k = pairs.length - 1; k >= 0; k--) {
      const chosen = Math.floor(random() * (k + 1));
      const pair = pairs[chosen];
      pairs[chosen] = pairs[k];
      pairs[k] = pair;
      const p = points[pair[0]], q = points[pair[1]], length = pair[2];
      const dx = p.x - q.x, dy = p.y - q.y, now = Math.sqrt(dx * dx + dy * dy) || 1;
      const pull = (Math.min(step / length ** 2, 1) * (now - length)) / (2 * now);
      p.x -= pull * dx;
      p.y -= pull * dy;
      q.x += pull * dx;
      q.y += pull * dy;
    }
  }
  return points;
}

/** Turns the picture so that its long axis lies flat, with the first switch on the left. */
function levelled(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy] = [mean((p) => p.x), mean((p) => p.y)];
  const excess = mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2);
  const angle = Math.atan2(2 * mean((p) => (p.x - cx) * (p.y - cy)), excess) / 2;
  const turned = points.map(({ x, y }) => ({
    x: (x - cx) * Math.cos(angle) + (y - cy) * Math.sin(angle),
    y: (y - cy) * Math.cos(angle) - (x - cx) * Math.sin(angle),
  }));
  return turned[0]?.x > 0 ? turned.map(({ x, y }) => ({ x: -x, y })) : turned;
}

/** Stretches positions towards the proportions of the space that they are shown in. */
export function stretched(positions, aspect) {
  const extent = (axis) => 2 * Math.max(HOP, ...[...positions.values()].map((p) => Math.abs(p[axis])));
  const factor = Math.min(Math.max((aspect * extent("y")) / extent("x"), 1), 2);
  return new Map([...positions].map(([dpid, { x, y }]) => [dpid, { x: x * factor, y }]));
}
