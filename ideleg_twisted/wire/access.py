"""Sets of IP networks, for the rules on who is served and who is asked."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Iterable

_MAPPED_PREFIX = bytes(10) + b"\xff\xff"


def packed_address(address: str) -> bytes:
    """4 or 16 octets. An IPv4-mapped address counts as IPv4, and a scope is ignored."""
    if ":" not in address:
        return socket.inet_pton(socket.AF_INET, address)
    packed = socket.inet_pton(socket.AF_INET6, address.partition("%")[0])
    return packed[12:] if packed.startswith(_MAPPED_PREFIX) else packed


class AddressSet:
    """Networks in CIDR notation; a bare address stands for itself. Raises `ValueError`."""

    def __init__(self, networks: Iterable[str] = ()) -> None:
        self.networks = tuple(ipaddress.ip_network(text, strict=False) for text in networks)
        self._ranges = [
            (net.max_prefixlen // 8, int(net.netmask), int(net.network_address))
            for net in self.networks
        ]

    def __contains__(self, address: str) -> bool:
        try:
            packed = packed_address(address)
        except (OSError, ValueError):
            return False
        value = int.from_bytes(packed)
        return any(size == len(packed) and value & mask == net for size, mask, net in self._ranges)

    def __bool__(self) -> bool:
        return bool(self.networks)


LOOPBACK = AddressSet(["127.0.0.0/8", "::1"])
