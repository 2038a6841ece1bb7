"""gRPC channels and servers, with the options that Trunkline depends on."""

from __future__ import annotations

import grpc

from trunkline.model.config import Address

#: The trailing metadata in which a coordinator that does not lead names the leader's address.
LEADER_METADATA = "trunkline-leader"
MAX_MESSAGE_BYTES = 1 << 29

_SIZES = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
)
_CLIENT = (
    *_SIZES,
    # By default gRPC waits up to two minutes before it tries a coordinator again.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.min_reconnect_backoff_ms", 1000),
    ("grpc.max_reconnect_backoff_ms", 250),
    ("grpc.use_local_subchannel_pool", 1),
    # A connection that a partition has cut would otherwise be reused until TCP gives up.
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_http_proxy", 0),
)
_SERVER = (
    *_SIZES,
    # With port reuse, a second coordinator on the same address would start without complaint.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
)


def open_channel(address: Address) -> grpc.aio.Channel:
    """A channel to a coordinator, for asyncio."""
    return grpc.aio.insecure_channel(str(address), _CLIENT)


def open_blocking_channel(address: Address) -> grpc.Channel:
    """A channel to a coordinator, for ordinary code."""
    return grpc.insecure_channel(str(address), _CLIENT)


def open_server(address: Address) -> grpc.aio.Server:
    """A server that is bound to the address and not yet started."""
    server = grpc.aio.server(options=_SERVER)
    server.add_insecure_port(str(address))
    return server
