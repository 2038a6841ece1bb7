// The card that describes the switch or the link under the pointer.

import { byId, element, fill } from "./dom.js";
import { count, delay, percent, rate } from "./format.js";

/** `target` is {dpid}, {port} or nothing. */
export function showDetails(network, target) {
  const [each, link] = [network.switches.get(target?.dpid), network.linkAt.get(target?.port)];
  const [title, ...lines] = each ? ofSwitch(network, each) : link ? ofLink(network, link) : [];
  byId("details").hidden = !title;
  fill(byId("details"), [element("b", "", title ?? ""), ...lines.map((line) => element("p", "muted", line))]);
}

function ofSwitch(network, each) {
  return [
    each.name ? `${each.name} (switch ${each.dpid})` : `Switch ${each.dpid}`,
    `${each.state}${each.connected ? "" : ", not connected"}, in ${each.domain}`,
    `master ${network.domains.get(each.domain)?.master ?? "none"}`,
    `${count(each.edge_ports.length, "edge port")}, ${Math.round(each.load_pps)} packets/s`,
  ];
}

function ofLink(network, link) {
  return [
    `${link.trunk ? "Trunk" : "Link"} ${network.linkTitle(link)}`,
    `${link.state}, ${percent(link.utilization)} of ${rate(link.capacity_bps)}`,
    `${rate(link.forward_bps)} to ${network.title(link.to)}`,
    `${rate(link.reverse_bps)} to ${network.title(link.from)}`,
    `${count(link.flows, "flow")}, delay ${delay(link.delay_s)}, loss ${percent(link.loss)}`,
  ];
}
