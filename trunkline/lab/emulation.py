"""A lab's data plane: Mininet's hosts and switches, joined by cabling, and their faults.

Mininet would make and configure each interface with commands of its own, which takes most of its
start-up time. Here they are made, and added to the switches, in batches.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from trunkline.lab.blueprint import Blueprint, End, LabHost, bridge_name, interface_name
from trunkline.lab.cabling import Cabling
from trunkline.lab.commands import batch, run
from trunkline.lab.deployment import LOOPBACK
from trunkline.lab.openvswitch import OpenVSwitch, vsctl
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.topology import Port

_QUEUE_S = 0.04
_BFD = "bfd:enable=true bfd:min_tx=20 bfd:min_rx=20"
_BFD_AT_SPEED = ("Forwarding: true", "TX Interval: Approx 20ms", "RX Interval: Approx 20ms")
# Open vSwitch empties a switch's tables when it loses its last controller record. So a switch is
# disconnected by pointing it at a port where nothing listens.
_NOWHERE = (9,)


@dataclass(frozen=True, slots=True)
class Counters:
    """What the kernel has counted on a switch's port."""

    rx_bytes: int
    rx_packets: int
    tx_bytes: int
    tx_packets: int


@dataclass(frozen=True, slots=True)
class Faults:
    """What is broken now. ``cut`` holds both ends of a link, ``blackholed`` the sending ends."""

    cut: frozenset[Port] = frozenset()
    blackholed: frozenset[Port] = frozenset()
    killed: frozenset[int] = frozenset()
    disconnected: frozenset[int] = frozenset()

    def condition(self, a: Port, b: Port) -> str:
        """Whether the link between two ports is up, down or blackholed."""
        if a in self.cut or {a.switch, b.switch} & self.killed:
            return "down"
        return "blackholed" if {a, b} & self.blackholed else "up"


class Emulation:
    """The switches, links and hosts. Every change is in force when its method returns.

    A link is named by its two ends. Two switches mean all the links between them; a ``Port`` at
    either end picks one.
    """

    def __init__(
        self,
        directory: Path,
        blueprint: Blueprint,
        openflow_ports: Mapping[int, Sequence[int]],
        *,
        bfd: bool,
    ) -> None:
        self._directory = directory
        self._blueprint = blueprint
        self._openflow_ports = dict(openflow_ports)
        self._bfd = bfd
        self._faults = Faults()
        self._used_ports = set(blueprint.ports)
        self._hosts: dict[str, Any] = {}
        self._switches: dict[int, Any] = {}
        batch("ip", ["link set lo up"])
        # Switch ports must not speak for themselves.
        if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
            ipv6.write_text("1")

    def build(self) -> None:
        """Make the network. ``Lab`` calls this once."""
        from mininet.node import OVSSwitch

        self._ovs = OpenVSwitch(self._directory)
        OVSSwitch.setup()
        self._cabling = Cabling(self._blueprint.links)
        self._make_hosts(self._blueprint.hosts)
        for dpid in self._blueprint.switches:
            self._switches[dpid] = OVSSwitch(
                bridge_name(dpid),
                dpid=f"{dpid:x}",
                datapath=self._ovs.datapath,
                protocols="OpenFlow13",
                failMode="secure",
                inNamespace=False,
                batch=True,
            )
        self._start_switches(self._blueprint.switches)
        if shaped := [link for link in self._blueprint.links if link.capacity_bps]:
            self._cabling.shape(_QUEUE_S if self._ovs.widen_send_buffer(shaped[0].a) else 0.0)

    def blueprint(self) -> Blueprint:
        """The network as it is now, with the hosts that were moved or added."""
        return self._blueprint

    def faults(self) -> Faults:
        """What is broken now."""
        return self._faults

    def inner_pid(self, host: str) -> int:
        """The pid, inside the lab, of the shell that holds a host's namespaces."""
        return int(self._hosts[self._blueprint.host(host).name].pid)

    def counters(self) -> dict[Port, Counters]:
        """The counters of every port of every switch, read at one moment."""
        rows = (line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:])
        columns = {name.strip(): numbers.split() for name, numbers in rows}
        return {
            port: Counters(*(int(columns[interface_name(port)][i]) for i in (0, 1, 8, 9)))
            for port in self._blueprint.ports
        }

    def slow_bfd_ports(self) -> list[Port]:
        """The ends of working links whose BFD would not yet see a failure quickly.

        A session starts at one packet a second, and speeds up some seconds after it comes up.
        """
        if not self._bfd:
            return []
        sessions = re.split(r"---- (\S+) ----", run("ovs-appctl", "bfd/show"))[1:]
        fast = {
            name
            for name, text in zip(sessions[::2], sessions[1::2], strict=True)
            if all(sign in text for sign in _BFD_AT_SPEED)
        }
        links = [
            link for link in self._blueprint.links if self._faults.condition(*link.ends) == "up"
        ]
        return [end for link in links for end in link.ends if interface_name(end) not in fast]

    def link_down(self, a: End, b: End) -> None:
        """Cut a link: both switches lose its carrier."""
        self._set(replace(self._faults, cut=self._faults.cut | self._ends(a, b)))

    def link_up(self, a: End, b: End) -> None:
        """Mend a link that was cut."""
        self._set(replace(self._faults, cut=self._faults.cut - self._ends(a, b)))

    def blackhole(self, a: End, b: End, *, one_way: bool = False) -> None:
        """Drop every frame on a link, or only those from ``a`` to ``b``. The carrier stays."""
        senders = {link.a for link in self._blueprint.between(a, b)}
        blackholed = self._faults.blackholed | (senders if one_way else self._ends(a, b))
        self._set(replace(self._faults, blackholed=blackholed))

    def restore(self, a: End, b: End) -> None:
        """Make a link carry frames again, whether it was blackholed or cut."""
        ends, faults = self._ends(a, b), self._faults
        self._set(replace(faults, cut=faults.cut - ends, blackholed=faults.blackholed - ends))

    def kill_switch(self, dpid: int) -> None:
        """Take a switch away. Its neighbours lose the carrier, its controllers the connection."""
        self._set(replace(self._faults, killed=self._faults.killed | {self._known(dpid)}))
        vsctl([["--if-exists", "del-br", bridge_name(dpid)]])

    def restart_switch(self, dpid: int) -> None:
        """Bring a switch back with empty tables, killing it first if it runs."""
        self.kill_switch(dpid)
        self._start_switches([dpid])
        self._set(replace(self._faults, killed=self._faults.killed - {dpid}))

    def disconnect_switch(self, dpid: int) -> None:
        """Close a switch's control connections and keep them closed. Its tables stay."""
        disconnected = self._faults.disconnected | {self._known(dpid)}
        self._faults = replace(self._faults, disconnected=disconnected)
        self._reconnect([dpid])

    def reconnect_switch(self, dpid: int) -> None:
        """Let a switch connect to its controllers again."""
        disconnected = self._faults.disconnected - {self._known(dpid)}
        self._faults = replace(self._faults, disconnected=disconnected)
        self._reconnect([dpid])

    def set_controllers(self, ports: Sequence[int], *switches: int) -> None:
        """Point these switches, or all, at other OpenFlow ports on the lab's loopback."""
        chosen = [self._known(dpid) for dpid in switches or self._switches]
        self._openflow_ports |= dict.fromkeys(chosen, ports)
        self._reconnect(chosen)

    def add_host(self, dpid: int, *, silent: bool = False) -> LabHost:
        """Plug a new host into a new port of a switch."""
        host = LabHost(len(self._blueprint.hosts) + 1, self._new_port(dpid), silent)
        self._make_hosts([host])
        self._blueprint = replace(self._blueprint, hosts=(*self._blueprint.hosts, host))
        vsctl([self._add_port(host.port)])
        self._ovs.widen_receive_buffers()
        return host

    def move_host(self, name: str, dpid: int) -> LabHost:
        """Unplug a host, and plug it into a new port of a switch."""
        before = self._blueprint.host(name)
        after = replace(before, port=self._new_port(dpid))
        old, new = interface_name(before.port), interface_name(after.port)
        batch("ip", [f"link set {old} down"])
        vsctl([["--if-exists", "del-port", old]])
        batch("ip", [f"link set {old} down", f"link set {old} name {new}"])
        vsctl([self._add_port(after.port)])
        self._ovs.widen_receive_buffers()
        batch("ip", [f"link set {new} up"])
        hosts = tuple(after if host == before else host for host in self._blueprint.hosts)
        self._blueprint = replace(self._blueprint, hosts=hosts)
        return after

    def _ends(self, a: End, b: End) -> set[Port]:
        return {end for link in self._blueprint.between(a, b) for end in link.ends}

    def _set(self, faults: Faults) -> None:
        down = [link for link in self._blueprint.links if faults.condition(*link.ends) == "down"]
        self._cabling.set_faults([end for link in down for end in link.ends], faults.blackholed)
        self._faults = faults

    def _known(self, dpid: int) -> int:
        if dpid not in self._switches:
            raise InputError(f"the lab has no switch {dpid}; see `trunkline lab status`")
        return dpid

    def _new_port(self, dpid: int) -> Port:
        if self._known(dpid) in self._faults.killed:
            raise TrunklineError(f"switch {dpid} was killed; start it first")
        highest = max((port.number for port in self._used_ports if port.switch == dpid), default=0)
        self._used_ports.add(port := Port(dpid, highest + 1))
        return port

    def _make_hosts(self, hosts: Sequence[LabHost]) -> None:
        from mininet.node import Host

        nodes = {host: Host(host.name) for host in hosts}
        self._hosts |= {host.name: node for host, node in nodes.items()}
        batch(
            "ip",
            (
                f"link add {interface_name(host.port)} up type veth "
                f"peer name {host.interface} address {host.mac} netns {node.pid}"
                for host, node in nodes.items()
            ),
        )
        for host, node in nodes.items():
            node.sendCmd(f"{_host_setup(host)} && echo configured")
        for host, node in nodes.items():
            if not (output := node.waitOutput().strip()).endswith("configured"):
                raise TrunklineError(f"cannot configure host {host.name}: {output}")

    def _start_switches(self, dpids: Sequence[int]) -> None:
        link_ends = {end for link in self._blueprint.links for end in link.ends}
        commands = {}
        for dpid in dpids:
            switch = self._switches[dpid]
            switch.commands = []
            switch.start([])
            commands[dpid] = [*shlex.split(" ".join(switch.commands)), *self._controllers(dpid)]
        for port in self._blueprint.ports:
            if port.switch in commands:
                commands[port.switch] += self._add_port(port, bfd=self._bfd and port in link_ends)
        vsctl(list(commands.values()))
        self._ovs.widen_receive_buffers()

    def _add_port(self, port: Port, *, bfd: bool = False) -> list[str]:
        name = interface_name(port)
        return (
            f"-- add-port {bridge_name(port.switch)} {name} qos={self._ovs.hands_off_qos} "
            f"-- set Interface {name} ofport_request={port.number} {_BFD if bfd else ''}"
        ).split()

    def _controllers(self, dpid: int) -> list[str]:
        ports = () if dpid in self._faults.disconnected else self._openflow_ports[dpid]
        records = {f"@c{dpid}_{port}": port for port in ports or _NOWHERE}
        creations = " ".join(
            f'-- --id={record} create Controller target="tcp:{LOOPBACK}:{port}" max_backoff=1000'
            for record, port in records.items()
        )
        return (
            f"{creations} -- set Bridge {bridge_name(dpid)} controller={','.join(records)}".split()
        )

    def _reconnect(self, dpids: Sequence[int]) -> None:
        vsctl([self._controllers(dpid) for dpid in dpids if dpid not in self._faults.killed])


def _host_setup(host: LabHost) -> str:
    """The shell command that configures a host."""
    ipv6 = f"/proc/sys/net/ipv6/conf/{host.interface}"
    lines = [f"address add {host.ip}/16 broadcast + dev {host.interface}"]
    if host.silent:
        steps = [f"{{ [ ! -e {ipv6} ] || echo 1 > {ipv6}/disable_ipv6; }}"]
    else:
        settings = ("disable_ipv6", "accept_dad", "router_solicitations")
        steps = [f"echo 0 > {ipv6}/{setting}" for setting in settings]
        lines.append(f"address add {host.ip6}/64 dev {host.interface} nodad")
    lines += ["link set lo up", f"link set {host.interface} up"]
    # The userspace datapath would forward segments whose checksum was left to the hardware.
    steps.append(f"ethtool -K {host.interface} tx off")
    steps.append(f"printf '%s\\n' {shlex.join(lines)} | ip -batch -")
    return " && ".join(steps)
