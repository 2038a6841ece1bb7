"""The arguments that intent commands share: switches, ports and header matches."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from trunkline.files import units
from trunkline.files.wording import quoted, suggestion
from trunkline.model.errors import InputError
from trunkline.model.intent import Between, HeaderMatch, LinkEnd
from trunkline.model.topology import Port

if TYPE_CHECKING:
    from trunkline.client import Client

_T = TypeVar("_T")
MATCH_PANEL = "Which packets"


def _match_option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=MATCH_PANEL)


InPortOption = Annotated[str | None, _match_option("SWITCH:PORT", "Where they enter the network.")]
SrcMacOption = Annotated[str | None, _match_option("MAC", "The sender's MAC address.")]
DstMacOption = Annotated[str | None, _match_option("MAC", "The receiver's MAC address.")]
SrcIpOption = Annotated[str | None, _match_option("PREFIX", "The sender's address or prefix.")]
DstIpOption = Annotated[str | None, _match_option("PREFIX", "The receiver's address or prefix.")]
ProtocolOption = Annotated[
    str | None, _match_option("NAME", "tcp, udp, sctp, icmp, icmpv6 or a number.")
]
SrcPortOption = Annotated[int | None, _match_option("NUMBER", "The sender's port number.")]
DstPortOption = Annotated[int | None, _match_option("NUMBER", "The receiver's port number.")]


class Switches:
    """Reads switches by datapath id or by configured name. An id outranks a name."""

    def __init__(self, client: Client) -> None:
        self._client = client

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {each.name: each.dpid for each in self._client.topology().switches if each.name}

    def end(self, text: str) -> LinkEnd:
        """A switch, or with ``:PORT`` after it one of its ports."""
        try:
            return units.parse_link_end(text)
        except InputError:
            if text not in self._by_name and re.fullmatch(r"[\d:]*", text):
                raise
        name, _, port = text.rpartition(":")
        if text in self._by_name or not port.isdecimal():
            return LinkEnd(self._named(text))
        return LinkEnd(self._named(name), units.parse_port_number(port))

    def switch(self, text: str) -> int:
        """A whole switch."""
        if (end := self.end(text)).port is not None:
            raise InputError(f"{quoted(text)} is a port; name the switch alone")
        return end.switch

    def port(self, text: str) -> Port:
        """One port."""
        if (end := self.end(text)).port is None:
            raise InputError(f"{quoted(text)} names no port; write SWITCH:PORT, as in 1:3")
        return Port(end.switch, end.port)

    def between(self, a: str, b: str) -> Between:
        """The links between two ends."""
        return Between(self.end(a), self.end(b))

    def _named(self, name: str) -> int:
        if name not in self._by_name:
            fix = suggestion(name, self._by_name) if self._by_name else "give its datapath id"
            raise InputError(f"no switch is called {quoted(name)}; {fix}")
        return self._by_name[name]


def parsed(option: str, parse: Callable[[str], _T], text: str | None) -> _T | None:
    """The value of an option, if it was given. An error names the option."""
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def header_match(
    client: Client,
    in_port: str | None,
    macs: tuple[str | None, str | None],
    prefixes: tuple[str | None, str | None],
    protocol: str | None,
    ports: tuple[int | None, int | None],
) -> HeaderMatch:
    """The match that the options stand for. Each pair is a source and a destination."""
    return HeaderMatch(
        parsed("--in-port", Switches(client).port, in_port),
        parsed("--src-mac", units.parse_mac, macs[0]),
        parsed("--dst-mac", units.parse_mac, macs[1]),
        parsed("--src-ip", units.parse_prefix, prefixes[0]),
        parsed("--dst-ip", units.parse_prefix, prefixes[1]),
        parsed("--protocol", units.parse_protocol, protocol),
        *ports,
    )


def fingerprint(text: str) -> str:
    """A short tag for a default name, so that giving a command twice sets one thing."""
    return hashlib.blake2b(text.encode(), digest_size=4).hexdigest()
