// Paints one trunk's load over time, stacked by flow: from a upwards, and from b downwards.

import { rate, shortened } from "./format.js";
import { INK, OTHER_TRAFFIC_COLOUR } from "./palette.js";

const NO_LOAD = { total_bps: 0, flows_bps: {} };

/** Flows and ports are counted at different moments, so the flows can add up to more. */
export function heightOf({ total_bps, flows_bps }) {
  return Math.max(total_bps, Object.values(flows_bps).reduce((sum, bps) => sum + bps, 0));
}

export function paintStack(canvas, network, link, samples, spanS, colours) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);

  const [up, down] = [link.a, link.b].map((port) => samples.map((sample) => sample.loads[port] ?? NO_LOAD));
  const peaks = [up, down].map((loads) => Math.max(0, ...loads.map(heightOf)));
  // The scale is the capacity, or a power of ten below it where the load would be too flat to see.
  let full = link.capacity_bps;
  while (full >= 1e7 && Math.max(...peaks) < full / 20) full /= 10;
  // A direction with little traffic gives most of its room to the other.
  const [above, below] = peaks.map((peak, i) => (peak < full / 4 && peaks[1 - i] >= full / 4 ? full / 4 : full));
  const perBps = (height - 2) / (above + below) / 1.1;
  const axis = 1 + above * 1.1 * perBps;
  const endS = samples.at(-1)?.unix_time_s;
  const xs = samples.map((sample) => width * (1 - (endS - sample.unix_time_s) / spanS));

  for (const [loads, direction] of [[up, -1], [down, 1]]) {
    const band = (lows, highs, colour) => {
      pen.beginPath();
      xs.forEach((x, i) => pen.lineTo(x, axis + direction * highs[i] * perBps));
      for (let i = xs.length - 1; i >= 0; i--) pen.lineTo(xs[i], axis + direction * lows[i] * perBps);
      pen.fillStyle = colour;
      pen.fill();
    };
    let lows = loads.map(() => 0);
    band(lows, loads.map(heightOf), OTHER_TRAFFIC_COLOUR);
    for (const flow of new Set(loads.flatMap((load) => Object.keys(load.flows_bps)).sort())) {
      const highs = lows.map((low, i) => low + (loads[i].flows_bps[flow] ?? 0));
      band(lows, highs, colours.of(flow));
      lows = highs;
    }
  }

  Object.assign(pen, { font: "10px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  const write = (text, y) => {
    Object.assign(pen, { strokeStyle: "#0d1219", lineWidth: 3, fillStyle: INK.muted });
    pen.setLineDash([]);
    pen.strokeText(text, 0, y);
    pen.fillText(text, 0, y);
  };
  const rule = (y, dashes) => {
    Object.assign(pen, { strokeStyle: `${INK.muted}70`, lineWidth: 1 });
    pen.setLineDash(dashes);
    pen.stroke(new Path2D(`M0 ${Math.round(y) + 0.5}H${width}`));
  };
  rule(axis, []);
  for (const [bps, direction, dpid] of [[above, -1, link.to], [below, 1, link.from]]) {
    const y = axis + direction * bps * perBps;
    rule(y, [2, 4]);
    write(`${rate(bps)} to ${shortened(network.title(dpid), 18)}`, y - direction * 7);
  }
}
