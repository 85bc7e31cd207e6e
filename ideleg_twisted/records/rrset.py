"""The one form in which zones, messages and caches hold records."""

from __future__ import annotations

import socket
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.excerpts import quoted


class RRset(NamedTuple):
    """Records of class IN with one owner and type, and the signatures over them.

    `name` is lower case. `rdatas` and `signatures` (RRSIG data) are uncompressed wire format.
    Signatures that cover nothing at hand form an RRset of their own, of type RRSIG.
    """

    name: bytes
    rtype: int
    ttl: int
    rdatas: tuple[bytes, ...]
    signatures: tuple[bytes, ...] = ()

    @property
    def target(self) -> bytes:
        """Where a CNAME or DNAME points, in lower case."""
        return self.rdatas[0].lower()


def describe(name: bytes, rtype: int) -> str:
    """An RRset or a question, as messages name it."""
    return f"{names.to_text(name)} {types.to_text(rtype)}"


def soa_serial(soa: RRset | bytes) -> int:
    """Of an SOA RRset, or of one record's data."""
    rdata = soa if isinstance(soa, bytes) else soa.rdatas[0]
    return int.from_bytes(rdata[-20:-16])


def soa_minimum(soa: RRset) -> int:
    return int.from_bytes(soa.rdatas[0][-4:])


def negative_ttl(soa: RRset) -> int:
    """How long a denial that came with this SOA holds (RFC 2308 §5)."""
    return min(soa.ttl, soa_minimum(soa))


def address_to_text(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def address_from_text(address: str) -> tuple[int, bytes]:
    """The type (A or AAAA) and the data of the record for an address. Raises `ValueError`."""
    try:
        if ":" in address:
            return types.AAAA, socket.inet_pton(socket.AF_INET6, address)
        return types.A, socket.inet_pton(socket.AF_INET, address)
    except (OSError, ValueError):
        raise ValueError(f"{quoted(address)} is not an IP address") from None
