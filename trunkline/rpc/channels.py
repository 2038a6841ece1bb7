"""gRPC channels and servers, with the options that Trunkline depends on."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import grpc

from trunkline.model.config import Address
from trunkline.rpc.heartbeat import QUICK_PINGS

if TYPE_CHECKING:
    from trunkline.rpc.credentials import Credentials

# gRPC's core would print a line of its own for each failed handshake. We report the cause once.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

#: Only coordinators' certificates have this host name, and clients ask for it whatever address they
#: call. An address would not do: a controller may run on a coordinator's machine.
COORDINATOR_HOST = "coordinator.trunkline.invalid"
#: The trailing metadata in which a coordinator that does not lead names the leader's address.
LEADER_METADATA = "trunkline-leader"
MAX_MESSAGE_BYTES = 1 << 29

_SIZES = {
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.max_send_message_length": MAX_MESSAGE_BYTES,
}
_CLIENT = {
    **_SIZES,
    # By default gRPC waits up to two minutes before it tries a coordinator again.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.min_reconnect_backoff_ms": 1000,
    "grpc.max_reconnect_backoff_ms": 250,
    "grpc.use_local_subchannel_pool": 1,
    # A connection that a partition has cut would otherwise be reused until TCP gives up.
    "grpc.keepalive_time_ms": 2000,
    "grpc.keepalive_timeout_ms": 5000,
    "grpc.http2.ping_timeout_ms": 5000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.enable_http_proxy": 0,
}
_SERVER = {
    **_SIZES,
    **QUICK_PINGS,
    # With port reuse, a second coordinator on the same address would start without complaint.
    "grpc.so_reuseport": 0,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.http2.max_ping_strikes": 0,
}


def open_channel(address: Address, credentials: Credentials | None = None) -> grpc.aio.Channel:
    """A controller's channel to a coordinator. Without credentials it is in plain text."""
    options = _CLIENT | QUICK_PINGS
    if credentials is None:
        return grpc.aio.insecure_channel(str(address), list(options.items()))
    return grpc.aio.secure_channel(str(address), *_with_tls(credentials, options))


def open_blocking_channel(address: Address, credentials: Credentials | None = None) -> grpc.Channel:
    """A channel to a coordinator, for ordinary code. Without credentials it is in plain text."""
    if credentials is None:
        return grpc.insecure_channel(str(address), list(_CLIENT.items()))
    return grpc.secure_channel(str(address), *_with_tls(credentials, _CLIENT))


def open_server(
    address: Address,
    credentials: Credentials | None = None,
    interceptors: Sequence[grpc.aio.ServerInterceptor] = (),
) -> grpc.aio.Server:
    """A server that is bound and not yet started. With credentials, clients need theirs too."""
    server = grpc.aio.server(options=list(_SERVER.items()), interceptors=interceptors)
    if credentials is None:
        server.add_insecure_port(str(address))
    else:
        own = [(credentials.key_pem, credentials.certificate_pem)]
        mutual = grpc.ssl_server_credentials(own, credentials.ca_pem, require_client_auth=True)
        server.add_secure_port(str(address), mutual)
    return server


def _with_tls(
    own: Credentials, options: Mapping[str, int]
) -> tuple[grpc.ChannelCredentials, list[tuple[str, int | str]]]:
    return (
        grpc.ssl_channel_credentials(own.ca_pem, own.key_pem, own.certificate_pem),
        [*options.items(), ("grpc.ssl_target_name_override", COORDINATOR_HOST)],
    )
