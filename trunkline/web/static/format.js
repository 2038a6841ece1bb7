// How quantities and names are written.

const RATE_UNITS = [["Tbit/s", 1e12], ["Gbit/s", 1e9], ["Mbit/s", 1e6], ["kbit/s", 1e3]];

export function rate(bps) {
  const [unit, size] = RATE_UNITS.find(([, least]) => bps >= least) ?? ["bit/s", 1];
  return `${Number((bps / size).toPrecision(3))} ${unit}`;
}

export const percent = (share) => `${Math.round(share * 100)}%`;

export const delay = (seconds) => `${(seconds * 1000).toFixed(1)} ms`;

export const clock = (unixTimeS) => new Date(unixTimeS * 1000).toLocaleTimeString("en-GB");

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}
