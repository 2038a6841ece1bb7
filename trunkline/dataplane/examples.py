"""Turns a set of offending packets into one packet that ``trace`` can show."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping

from trunkline.dataplane.header_space import HeaderSpace
from trunkline.dataplane.headers import BROADCAST, ip_version, mac_text
from trunkline.dataplane.judge import Finding
from trunkline.dataplane.notation import value_text
from trunkline.dataplane.specimen import specimen
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.trace import follow
from trunkline.dataplane.verdict import Example, Kind, Violation
from trunkline.model.intent import Between, LinkEnd
from trunkline.model.topology import Port
from trunkline.model.traffic import protocol_name
from trunkline.model.views import HostView


def violation(
    survey: Survey,
    space: HeaderSpace,
    sender: HostView,
    finding: Finding,
    pairs: int,
    failed: Port | None,
) -> Violation:
    """A finding, shown by the packet that differs least from a ping."""
    receiver, flooded = finding.destination
    src = _name(sender)
    dst = mac_text(BROADCAST) if receiver is None or flooded else _name(receiver)
    fields: dict[str, str] = {}
    while True:
        # A field changes the defaults of later fields only, so this ends.
        sent = specimen(survey, src, dst, fields=fields)
        if (correction := space.correction(finding.headers, sent.packet)) is None:
            break
        if correction[0] == "eth_dst":
            dst = mac_text(correction[1])
        else:
            fields[correction[0]] = value_text(*correction)

    ends = () if failed is None else (failed, survey.peers[failed])
    shown = follow(survey, sent, ends, dst)
    message = f"{shown.packet} {finding.detail}"
    drop = next((path.drop for path in shown.paths if path.drop), None)
    if drop is not None and finding.kind in (Kind.BLACK_HOLE, Kind.UNKNOWN_ACTION):
        message += f"; at switch {drop.switch}, {drop.reason}"
    links = () if failed is None else (Between(*(LinkEnd(*end) for end in ends)),)
    words = ["trunkline", "trace", src, dst, *_options(fields)]
    for link in links:
        message = f"with link {link} down, {message}"
        words += ["--fail", str(link)]
    example = Example(src, dst, fields, links, shown.packet, shlex.join(words))
    return Violation(finding.kind, finding.switch, message, pairs, example)


def _name(host: HostView) -> str:
    return next((address for address in host.addresses if ip_version(address) == 4), host.mac)


def _options(fields: Mapping[str, str]) -> Iterator[str]:
    protocol = protocol_name(int(fields.get("ip_proto", 0)))
    options = {
        "ip_dscp": "--dscp",
        f"{protocol}_src": "--src-port",
        f"{protocol}_dst": "--dst-port",
    }
    for name, value in fields.items():
        if name == "ip_proto" and protocol in ("tcp", "udp", "sctp"):
            yield from ("--protocol", protocol)
        elif name in options:
            yield from (options[name], value)
        else:
            yield from ("--field", f"{name}={value}")
