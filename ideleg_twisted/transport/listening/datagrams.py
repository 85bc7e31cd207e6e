"""Receiving datagrams in batches, and replying from the address to which each was sent."""

from __future__ import annotations

import ipaddress
import socket
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

BATCH = 64
MAX_DATAGRAM = 4096
CONTROL_SIZE = 64

# Python names it from 3.12 on.
IP_PKTINFO: int | None = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform))

Control: TypeAlias = Sequence[tuple[int, int, bytes]]
Route: TypeAlias = tuple[Any, Control]  # the client's socket address, and our source address


def is_wildcard(host: str) -> bool:
    return ipaddress.ip_address(host).is_unspecified


def report_destinations(sock: socket.socket) -> None:
    """Have the kernel say with each datagram which address it was sent to."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif IP_PKTINFO is not None:
        sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
    elif sys.platform != "linux":  # the BSDs, where the same number sets the source
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVDSTADDR, 1)


def _as_source(level: int, kind: int, data: bytes) -> tuple[int, int, bytes]:
    """Clear the interface number: the way back is for the routing table to choose."""
    if level == socket.IPPROTO_IPV6:
        return level, kind, data[:16] + bytes(4)
    if kind == IP_PKTINFO:
        return level, kind, bytes(4) + data[8:12] + bytes(4)
    return level, kind, data


class Datagrams:
    """One system call for each datagram, on any platform. What cannot be sent is dropped."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._is_wildcard = is_wildcard(sock.getsockname()[0])
        self._routes: list[Route] = []

    def receive(self) -> tuple[Sequence[bytes], Sequence[str]]:
        """Up to `BATCH` datagrams, and the IP address of the sender of each."""
        packets = []
        routes = self._routes = []
        try:
            for _ in range(BATCH):
                if self._is_wildcard:
                    packet, control, _, sender = self._socket.recvmsg(MAX_DATAGRAM, CONTROL_SIZE)
                    routes.append((sender, [_as_source(*item) for item in control]))
                else:
                    packet, sender = self._socket.recvfrom(MAX_DATAGRAM)
                    routes.append((sender, ()))
                packets.append(packet)
        except OSError:
            pass
        return packets, [sender[0] for sender, _ in routes]

    def reply(self, replies: list[bytes]) -> None:
        """Answer the datagrams of the last batch, in order. An empty reply is not sent."""
        for reply, route in zip(replies, self._routes, strict=True):
            if reply:
                self.send(route, reply)

    def route(self, index: int) -> Route:
        """The way to answer a datagram of the last batch later."""
        return self._routes[index]

    def send(self, route: Route, data: bytes) -> None:
        address, control = route
        try:
            if control:
                self._socket.sendmsg([data], control, 0, address)
            else:
                self._socket.sendto(data, address)
        except OSError:
            pass
