"""TLS on the OpenFlow port: only the holder of a switch's certificate gets through."""

from __future__ import annotations

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Collection

from trunkline.controller import metrics
from trunkline.controller.outbox import Outbox
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.identity import Role, peer_identity

_HANDSHAKE_S = 5.0
#: Each unfinished handshake holds about 300 KiB. A switch that finds no room calls again.
_MAX_HANDSHAKES = 256
_CAUSES = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it has no certificate; see 'ovs-vsctl set-ssl'",
    "WRONG_VERSION_NUMBER": "it speaks plain text; point it at ssl: in place of tcp:",
    "TLSV1_ALERT_UNKNOWN_CA": "it does not trust our certificate; give it our ca.crt",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it finds our certificate expired; renew that",
}

#: Serves a connection whose certificate is for these datapath ids.
Accept = Callable[[asyncio.StreamReader, asyncio.StreamWriter, Collection[int]], Awaitable[None]]


class Gate:
    """Shakes hands itself, because a server with TLS of its own would drop a failure unseen."""

    def __init__(self, credentials: Credentials, accept: Accept, outbox: Outbox) -> None:
        self._context = credentials.server_context()
        self._accept = accept
        self._outbox = outbox
        self._handshakes = 0

    async def admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve a new connection if it is a switch's. Else end it, with an event that says why."""
        host = (writer.get_extra_info("peername") or ("an unknown address",))[0]
        if (cause := await self._shake_hands(writer)) is None:
            identity = peer_identity(writer.get_extra_info("ssl_object"))
            if identity is not None and identity.role is Role.SWITCH:
                await self._accept(reader, writer, identity.switches)
                return
            cause = f"its certificate is that of {identity or 'no role'}; give it a switch's"
        writer.transport.abort()
        if cause:
            metrics.BAD_SWITCHES.inc()
            self._outbox.warn("switch", f"the peer at {host} was refused: {cause}")

    async def _shake_hands(self, writer: asyncio.StreamWriter) -> str | None:
        """None on success. Else the cause, which is empty if the peer just went away."""
        if self._handshakes >= _MAX_HANDSHAKES:
            return "there are too many unfinished handshakes"
        self._handshakes += 1
        try:
            # Nothing may be awaited before this, or the stream would take the first bytes.
            await writer.start_tls(self._context, ssl_handshake_timeout=_HANDSHAKE_S)
        except ssl.SSLCertVerificationError as error:
            return (
                f"its certificate is not valid here ({error.verify_message}); "
                "give it one from 'trunkline certs'"
            )
        except ssl.SSLError as error:
            return _CAUSES.get(error.reason, f"TLS failed ({error.reason})")
        except ConnectionAbortedError:
            return "it did not finish the TLS handshake in time"
        except OSError:
            return ""
        finally:
            self._handshakes -= 1
        return None
