"""An inspection, indexed for following packets through it."""

from __future__ import annotations

from collections.abc import Collection

import networkx as nx

from trunkline.dataplane.fabric import Fabric
from trunkline.model.topology import Port
from trunkline.model.views import Condition, HostView, Inspection


class Survey:
    """The switches, links and hosts of an inspection. Sets of links hold both of their ends."""

    def __init__(self, inspection: Inspection) -> None:
        topology = inspection.topology
        self.tables, self.hosts = inspection.tables, inspection.hosts
        self.intent, self.broken_pins = inspection.intent.intent, inspection.intent.broken_pins
        self.switches = {switch.dpid: switch for switch in topology.switches}
        self.links = {end: link for link in topology.links for end in (link.a, link.b)}
        self.peers = {end: k.b if end == k.a else k.a for end, k in self.links.items()}
        self.fabric = Fabric(self.tables, self.peers, every_tie=True)
        self.down = self._ends(Condition.DOWN)
        self.asleep = self._ends(Condition.ASLEEP)
        self.drained = frozenset(
            end
            for end, peer in self.peers.items()
            if any(between.covers(end, peer) for between in self.intent.drained_links)
        )
        self.edge_ports = {host.port for host in self.hosts} | {
            Port(switch.dpid, number)
            for switch in topology.switches
            for number in switch.edge_ports
        }
        self._hosts = {name: h for h in self.hosts for name in (h.mac, *h.addresses)}

    def _ends(self, state: Condition) -> frozenset[Port]:
        return frozenset(end for end, link in self.links.items() if link.state is state)

    def host(self, address: str) -> HostView | None:
        """The host with this MAC or IP address, written in its usual form."""
        return self._hosts.get(address)

    def link_name(self, end: Port) -> str:
        """The link at a port, as ``1:6-4:6``."""
        return f"{self.links[end].a}-{self.links[end].b}"

    def reach(
        self, without: Collection[Port], no_transit: Collection[int] = ()
    ) -> dict[int, set[int]]:
        """The switches that each one can reach without these links, crossing no ``no_transit``."""
        graph: nx.Graph[int] = nx.Graph()
        graph.add_nodes_from(self.switches)
        graph.add_edges_from(
            (end.switch, peer.switch) for end, peer in self.peers.items() if end not in without
        )
        ends_only = {dpid: set(graph[dpid]) for dpid in no_transit if dpid in graph}
        graph.remove_nodes_from(ends_only)
        reached: dict[int, set[int]] = {}
        for piece in nx.connected_components(graph):
            touching = {dpid for dpid, near in ends_only.items() if near & piece}
            reached |= dict.fromkeys(piece, piece | touching)
        for dpid, near in ends_only.items():
            reached[dpid] = {dpid}.union(near, *(reached[n] for n in near if n not in ends_only))
        return reached
