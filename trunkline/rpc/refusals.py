"""Says in our own words why gRPC could not connect."""

from __future__ import annotations

#: What gRPC's account of a failed handshake contains, and what that means. The first match wins.
_HANDSHAKES = (
    ("wrong_version_number", "it speaks plain text, and we speak TLS; give both the same file"),
    ("alert", "it refuses our certificate; check both clocks, and that both have one ca.crt"),
    ("has expired", "its certificate has expired; renew it with 'trunkline certs --renew NAME'"),
    ("not yet valid", "its certificate is not valid yet; check both clocks"),
    ("purpose", "its certificate is not a server's; check the address"),
    ("hostname verification", "its certificate is for another role or address; check the address"),
    ("certificate_verify_failed", "its certificate is from another CA; give both the same ca.crt"),
)
_HANG_UPS = ("socket closed", "end of tcp stream", "connection reset", "broken pipe")


def handshake_failure(details: str) -> str | None:
    """The cause and the fix, if these details of an error say that TLS failed."""
    return next((cause for sign, cause in _HANDSHAKES if sign in details.lower()), None)


def connection_failure(details: str, with_tls: bool) -> str:
    """A short cause for any failure to connect."""
    if cause := handshake_failure(details):
        return cause
    if "connection refused" in details.lower():
        return "connection refused"
    # A server that dislikes its client hangs up, often without a word.
    if any(sign in details.lower() for sign in _HANG_UPS):
        if with_tls:
            return "it hung up, as it would if it did not trust our certificate"
        return "it hung up, as it would if it used TLS"
    return details or "no answer"
