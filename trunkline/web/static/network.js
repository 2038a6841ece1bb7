// The state that the server sent, indexed for the views.

import { domainColour } from "./palette.js";

/** The datapath id in a port such as "4:1". */
export const switchOf = (port) => port.split(":")[0];

export class Network {
  constructor(state) {
    this.switches = new Map(state.switches.map((each) => [each.dpid, each]));
    this.links = state.links
      .map((link) => ({ ...link, id: `${link.a}-${link.b}`, from: switchOf(link.a), to: switchOf(link.b) }))
      .filter((link) => this.switches.has(link.from) && this.switches.has(link.to));
    this.linkAt = new Map(this.links.flatMap((link) => [[link.a, link], [link.b, link]]));
    this.domains = new Map(
      state.status.domains.map((domain, i) => [domain.name, { ...domain, colour: domainColour(i) }]),
    );
  }

  title(dpid) {
    return this.switches.get(dpid)?.name || dpid;
  }

  portTitle(port) {
    const [dpid, number] = port.split(":");
    return `${this.title(dpid)}:${number}`;
  }

  linkTitle(link) {
    return `${this.portTitle(link.a)} – ${this.portTitle(link.b)}`;
  }
}
