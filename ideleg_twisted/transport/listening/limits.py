"""How much a listener lets its clients hold."""

from __future__ import annotations

from dataclasses import dataclass

# Seconds of work after which a socket lets timers and other sockets have their turn.
TURN = 0.005
# Octets of requests that one connection has begun and not ended, over all its streams.
MAX_UNFINISHED = 1 << 18


@dataclass(frozen=True, slots=True)
class ListenerLimits:
    connections: int = 512  # on all transports together
    idle_time: float = 15.0  # seconds with no whole query received and no reply taken
    client_connections: int | None = None  # of one address, or IPv6 /64; None for half of all
    crowded_idle_time: float = 2.0  # the same, when a newcomer needs the place
    handshake_time: float = 5.0
    streams: int = 128  # queries in progress on one connection
    message_size: int = 8192  # of a query on a connection
    unread_output: int = 65536  # past this, a connection's further queries wait or are refused
