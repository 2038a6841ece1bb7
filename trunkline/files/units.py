"""Single values as people write them, in files and on the command line.

Each parser raises InputError with the cause and the fix. The caller adds where the value stood.
"""

from __future__ import annotations

import ipaddress
import math
import re
import unicodedata

from trunkline.files.wording import quoted
from trunkline.model.config import Address
from trunkline.model.errors import InputError
from trunkline.model.intent import LinkEnd
from trunkline.model.topology import Port
from trunkline.model.traffic import PROTOCOLS

MAX_DPID = 2**64 - 1
MAX_PORT_NUMBER = 0xFFFFFF00
MAX_RATE_BPS = 1e18

DSCP_NAMES = {
    "be": 0,
    "df": 0,
    "le": 1,
    "va": 44,
    "ef": 46,
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}

_LONGEST_VALUE = 300
_QUANTITY = re.compile(r"([+-]?[0-9.,][0-9.,' _]*(?:[eE][+-]?[0-9]+)?) ?(.*)", re.DOTALL)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' _])[0-9]{3}(?:\1[0-9]{3})*")
_RATE_UNIT = re.compile(r"([kmgt]?) ?(?:(?:b|bits?)(?:/s|/sec|ps)?)?", re.IGNORECASE)
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SECONDS = {"": 1.0, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0}
_SECONDS |= {"m": 60.0, "min": 60.0, "h": 3600.0}
_HOST_NAME = re.compile(r"(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z_][a-z0-9_-]{0,62}\.?")
_MAC = re.compile(
    r"[0-9a-f]{2}([:-])(?:[0-9a-f]{2}\1){4}[0-9a-f]{2}|(?:[0-9a-f]{4}\.){2}[0-9a-f]{4}|[0-9a-f]{12}"
)


def _clean(text: str) -> str:
    """Fold the spaces, signs and digits that word processors and input methods substitute."""
    if len(text) > _LONGEST_VALUE:
        raise InputError(f"{quoted(text)} is too long; check for a missing quote or separator")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    return text.strip()


def parse_integer(text: str, low: int, high: int, what: str = "a whole number") -> int:
    """A decimal whole number from ``low`` to ``high``."""
    value = _clean(text)
    if not re.fullmatch(r"[+-]?[0-9]+", value) or not low <= int(value) <= high:
        raise InputError(f"{quoted(text)} is not {what}; write a number from {low} to {high}")
    return int(value)


def parse_number(text: str, decimal_mark: str | None = None) -> float:
    """A finite number, with a decimal point or comma, and perhaps with its thousands grouped.

    Unless ``decimal_mark`` settles it, ``1.500`` is one and a half, and ``1,500`` is refused.
    """
    value = _clean(text)
    if decimal_mark is None:
        if value.count(",") == 1 and "." not in value and _THOUSANDS.fullmatch(value):
            raise InputError(
                f"the comma in {quoted(text)} may mark decimals or thousands; "
                f"write {value.replace(',', '.')} or {value.replace(',', '')}"
            )
        comma_is_last = value.rfind(",") > value.rfind(".")
        decimal_mark = "," if comma_is_last and value.count(",") == 1 else "."
    whole, mark, fraction = value.partition(decimal_mark)
    if grouped := _THOUSANDS.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    plain = f"{whole}.{fraction}" if mark else whole
    if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", plain):
        number = float(plain)
        if math.isfinite(number):
            return number
    raise InputError(f"{quoted(text)} is not a number; write one such as 20 or 2.5")


def _quantity(text: str, what: str, examples: str, decimal_mark: str | None) -> tuple[float, str]:
    found = _QUANTITY.fullmatch(_clean(text))
    if not found:
        raise InputError(f"{quoted(text)} is not {what}; write one such as {examples}")
    number = parse_number(found[1].strip(), decimal_mark)
    if number < 0:
        raise InputError(f"{quoted(text)} is negative; write {what} such as {examples}")
    return abs(number), found[2]


def parse_rate(text: str, *, bare_bps: float = 1e6, decimal_mark: str | None = None) -> float:
    """Bits per second, from ``20M``, ``20 Mbit/s`` or ``1Gbps``. A bare number is Mbit/s."""
    examples = "20Mbit, 1Gbps or 500k"
    number, unit = _quantity(text, "a rate", examples, decimal_mark)
    found = _RATE_UNIT.fullmatch(unit)
    if not found or not unit.isascii():
        raise InputError(f"{quoted(text)} has no unit of rate; write one such as {examples}")
    if "B" in unit and "bit" not in unit.lower():
        raise InputError(f"the B in {quoted(text)} may mean bytes; write bits, as in {examples}")
    rate_bps = number * (_RATE_PREFIXES[found[1].lower()] if unit else bare_bps)
    if rate_bps > MAX_RATE_BPS:
        raise InputError(f"{quoted(text)} is more than any link carries; check its unit")
    return rate_bps


def parse_duration(text: str, *, bare_s: float = 1.0) -> float:
    """Seconds, from ``20ms``, ``1.5 s`` or ``5min``. A bare number is seconds."""
    examples = "20ms, 1.5s or 5min"
    number, unit = _quantity(text, "a duration", examples, None)
    if unit.lower() not in _SECONDS:
        raise InputError(f"{quoted(text)} has no unit of time; write one such as {examples}")
    duration_s = number * (_SECONDS[unit.lower()] if unit else bare_s)
    if duration_s > 1e9:
        raise InputError(f"{quoted(text)} is too long a time; check its unit")
    return duration_s


def parse_watts(text: str) -> float:
    """Watts, from ``18.75`` or ``30 W``."""
    number, unit = _quantity(text, "a power", "30 or 30W", None)
    if unit.lower() not in ("", "w") or number > 1e9:
        raise InputError(f"{quoted(text)} is not a power; write watts, as in 30 or 30W")
    return number


def parse_dpid(text: str) -> int:
    """A datapath id: decimal, ``0x1a``, eight octets with colons, or exactly 16 hex digits."""
    value = _clean(text).lower()
    if re.fullmatch(r"0x[0-9a-f]+|[0-9a-f]{16}|[0-9a-f]{2}(:[0-9a-f]{2}){7}", value):
        dpid = int(value.replace(":", ""), 16)
    elif re.fullmatch(r"[0-9]+", value):
        dpid = int(value)
        if value.startswith("0") and dpid > 9:
            raise InputError(
                f"datapath id {quoted(text)} may be decimal or hex; write {dpid} or 0x{dpid}"
            )
    else:
        raise InputError(
            f"{quoted(text)} is not a datapath id; "
            "write one as 26, 0x1a, 000000000000001a or 00:00:00:00:00:00:00:1a"
        )
    if not 1 <= dpid <= MAX_DPID:
        raise InputError(f"datapath id {quoted(text)} is out of range; use 1 to {MAX_DPID:#x}")
    return dpid


def parse_port_number(text: str) -> int:
    """The OpenFlow number of a physical port."""
    return parse_integer(text, 1, MAX_PORT_NUMBER, "a port number")


def parse_link_end(text: str) -> LinkEnd:
    """A switch, or with ``:PORT`` after it one of its ports."""
    value = _clean(text)
    if value.count(":") in (1, 8):
        switch, _, port = value.rpartition(":")
        return LinkEnd(parse_dpid(switch), parse_port_number(port))
    return LinkEnd(parse_dpid(value))


def parse_port(text: str) -> Port:
    """A port of a switch, as ``SWITCH:PORT``."""
    end = parse_link_end(text)
    if end.port is None:
        raise InputError(f"{quoted(text)} names no port; write SWITCH:PORT, as in 1:3")
    return Port(end.switch, end.port)


def parse_address(text: str) -> Address:
    """``HOST:PORT``, with an IPv6 host in brackets."""
    found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]+)):([^:]+)", _clean(text).lower())
    if found:
        host = found[1] or found[2]
        port = parse_integer(found[3], 1, 65535, "a TCP port")
        try:
            return Address(str(ipaddress.ip_address(host)), port)
        except ValueError:
            if _HOST_NAME.fullmatch(host):
                return Address(host, port)
    raise InputError(
        f"{quoted(text)} is not an address; write HOST:PORT, as in 127.0.0.1:7400 or [::1]:7400"
    )


def is_loopback(host: str) -> bool:
    """Whether a host is this machine alone. No name but ``localhost`` is trusted to be."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_mac(text: str) -> str:
    """A MAC address, in lower case with colons."""
    value = _clean(text).lower()
    if not _MAC.fullmatch(value):
        raise InputError(f"{quoted(text)} is not a MAC address; write one as 02:00:00:00:00:1a")
    return bytes.fromhex(re.sub(r"[:.-]", "", value)).hex(":")


def parse_host(text: str) -> str:
    """A host's MAC or IP address, in its canonical form."""
    value = _clean(text).lower()
    if _MAC.fullmatch(value):
        return parse_mac(value)
    try:
        return str(ipaddress.ip_address(value.partition("%")[0]))
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not a host; write its MAC or IP address, as in 10.0.0.1"
        ) from None


def parse_prefix(text: str) -> str:
    """An IP prefix such as ``10.0.0.0/24``. A bare address is a prefix of full length."""
    try:
        written = ipaddress.ip_interface(_clean(text))
    except ValueError:
        written = None
    if written is None or "%" in text:
        raise InputError(
            f"{quoted(text)} is not an IP prefix; write one as 10.0.0.0/24 or fd00::/64"
        )
    if written.ip != written.network.network_address:
        raise InputError(
            f"{quoted(text)} has bits set past its length; "
            f"write {written.network} for the network or {written.ip} for the host"
        )
    return str(written.network)


def parse_protocol(text: str) -> int:
    """An IP protocol, by name or number."""
    value = _clean(text).lower()
    if value in PROTOCOLS:
        return PROTOCOLS[value]
    return parse_integer(text, 0, 255, f"an IP protocol ({', '.join(PROTOCOLS)})")


def parse_dscp(text: str) -> int:
    """A DiffServ code point, by number or by a name such as ``EF``, ``AF41`` or ``CS1``."""
    value = _clean(text).lower()
    if value in DSCP_NAMES:
        return DSCP_NAMES[value]
    return parse_integer(text, 0, 63, "a DSCP (EF, AF11 to AF43, CS0 to CS7)")
