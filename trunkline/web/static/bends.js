// How far each link curves, so that none hides another. A positive bend is to its left.

const SWERVE = 0.14;

/** Parallel links fan out, and a lone link swerves round a switch that is in its way. */
export function bendsOf(links, positions, clearance) {
  const bundles = new Map();
  for (const link of links) {
    const ends = `${link.from} ${link.to}`;
    bundles.set(ends, [...(bundles.get(ends) ?? []), link]);
  }
  const points = Object.values(positions);
  const bends = new Map();
  for (const bundle of bundles.values()) {
    const step = Math.min(0.2, 0.9 / bundle.length);
    bundle.forEach((link, i) => bends.set(link, (i - (bundle.length - 1) / 2) * step));
    const [{ from, to }] = bundle;
    if (bundle.length === 1) bends.set(bundle[0], swerve(positions[from], positions[to], points, clearance));
  }
  return bends;
}

function swerve(a, b, points, clearance) {
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  const length = Math.hypot(dx, dy);
  for (const { x, y } of points) {
    const along = ((x - a.x) * dx + (y - a.y) * dy) / length;
    const right = ((y - a.y) * dx - (x - a.x) * dy) / length;
    const between = along > clearance && along < length - clearance;
    if (between && Math.abs(right) < clearance) return right > 0 ? SWERVE : -SWERVE;
  }
  return 0;
}
