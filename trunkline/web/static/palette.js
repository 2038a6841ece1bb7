// What each colour and mark means, and the legend that says so.

import { element } from "./dom.js";

export const INK = { text: "#e3eaf2", muted: "#93a2b5", rule: "#2a3646", panel: "#151c26" };
export const PATH_COLOUR = "#ffffff";

const LOAD_STEPS = [
  { below: 0.01, colour: "#47566b", label: "idle" },
  { below: 0.4, colour: "#3f9be0", label: "< 40%" },
  { below: 0.7, colour: "#4cc9b0", label: "< 70%" },
  { below: 0.9, colour: "#f2c14e", label: "< 90%" },
  { below: Infinity, colour: "#ff8a3d", label: "≥ 90%" },
];

// Each state has a mark as well as a colour, for readers who cannot tell the colours apart.
export const STATES = {
  down: { colour: "#ff5566", dashes: [7, 6], mark: "✕" },
  drained: { colour: "#c79bff", dashes: [12, 6], mark: "⊘" },
  asleep: { colour: "#8fa3c8", dashes: [2, 7], mark: "☾" },
};

const DOMAINS = ["#6cb2ff", "#e89ad0", "#8fd694", "#e6c27a", "#a9a1ff", "#6fd6e0", "#f0a080", "#c3d36c"];
const FLOWS = [
  "#4e9fe5", "#f29e4c", "#5cc98c", "#e56b8c", "#a88be8", "#e3d059",
  "#4fcbd6", "#c98f6b", "#9bc655", "#ee9fd8", "#7580e8", "#e8705a",
];
export const OTHER_TRAFFIC_COLOUR = "#47566b";

export const domainColour = (index) => DOMAINS[index % DOMAINS.length];

export const loadColour = (share) => LOAD_STEPS.find((step) => (share ?? 0) < step.below).colour;

export const linkColour = (link) => STATES[link.state]?.colour ?? loadColour(link.utilization);

/** Gives each flow in view a colour, which it keeps when it moves to another trunk. */
export class FlowColours {
  #colours = new Map();

  of(flow) {
    return this.#colours.get(flow);
  }

  /** Forgets all other flows, and gives each new one the colour that is least in use. */
  keep(flows) {
    const uses = new Map(FLOWS.map((colour) => [colour, 0]));
    for (const [flow, colour] of this.#colours) {
      if (flows.has(flow)) uses.set(colour, uses.get(colour) + 1);
      else this.#colours.delete(flow);
    }
    for (const flow of flows) {
      if (this.#colours.has(flow)) continue;
      const rarest = FLOWS.reduce((a, b) => (uses.get(b) < uses.get(a) ? b : a));
      uses.set(rarest, uses.get(rarest) + 1);
      this.#colours.set(flow, rarest);
    }
  }
}

export function legend() {
  const entry = (className, colour, mark, label) => {
    const sample = element("span", className, mark);
    sample.style.color = colour;
    return element("li", "", sample, label);
  };
  return [
    element("li", "", "Used"),
    ...LOAD_STEPS.map(({ colour, label }) => entry("line", colour, "", label)),
    ...Object.entries(STATES).map(([state, { colour, mark }]) => entry("mark", colour, mark, state)),
    entry("line trunk", INK.muted, "", "trunk"),
    entry("mark", INK.text, "●", "has hosts"),
    entry("mark", INK.text, "◌", "not connected"),
    entry("line", PATH_COLOUR, "", "path"),
  ];
}
