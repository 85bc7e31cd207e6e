"""The everyday parameters of IDELEG, SVCB and HTTPS records, without dnspython.

Each function raises `ValueError` for what it does not know to be right. dnspython then decides.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

from ideleg_twisted.records import names, types
from ideleg_twisted.records.binding import ALPN, DOHPATH, IPV4HINT, IPV6HINT, PORT, split_params
from ideleg_twisted.zone.words import OCTETS, read_number

SVCB_FORMAT = frozenset({types.SVCB, types.HTTPS, types.IDELEG})

_HEAD = struct.Struct("!HH")
_PLAIN_PROTOCOL = re.compile(rb"[A-Za-z0-9/._-]+")
_PLAIN_PATH = re.compile(rb"[A-Za-z0-9/._{}?&~-]+")


def _read_alpn(value: str) -> bytes:
    protocols = value.encode().split(b",")
    if not all(protocols):
        raise ValueError
    return b"".join([OCTETS[len(protocol)] + protocol for protocol in protocols])


def _read_addresses(family: int) -> Callable[[str], bytes]:
    def read(value: str) -> bytes:
        if "," not in value:
            return inet_pton(family, value)
        return b"".join([inet_pton(family, address) for address in value.split(",")])

    return read


_READERS: dict[str, tuple[int, Callable[[str], bytes]]] = {
    "alpn": (ALPN, _read_alpn),
    "port": (PORT, lambda value: read_number(value).to_bytes(2)),
    "ipv4hint": (IPV4HINT, _read_addresses(AF_INET)),
    "ipv6hint": (IPV6HINT, _read_addresses(AF_INET6)),
    "dohpath": (DOHPATH, str.encode),
}


def read_parameters(words: list[str]) -> dict[int, bytes]:
    found = {}
    for word in words:
        name, _, value = word.partition("=")
        if value[0] == '"' == value[-1]:
            value = value[1:-1]
        key, read = _READERS[name]
        if key in found or not value or '"' in value or "\\" in value:
            raise ValueError
        found[key] = read(value)
    return found


def pack_parameters(parameters: dict[int, bytes]) -> bytes:
    wire = b""
    for key in sorted(parameters):
        wire += _HEAD.pack(key, len(parameters[key])) + parameters[key]
    return wire


def parameters_of(rdata: bytes) -> dict[int, bytes]:
    """The values in a record's data, by key."""
    return split_params(rdata, names.end_of(rdata, 2))


def check_parameters(parameters: dict[int, bytes]) -> None:
    for key, value in parameters.items():
        size = len(value)
        if not size or not (
            (key == IPV4HINT and not size % 4)
            or (key == IPV6HINT and not size % 16)
            or (key == ALPN and all(_protocols(value)))
            or (key == PORT and size == 2)
            or key == DOHPATH
        ):
            raise ValueError


def parameter_words(parameters: dict[int, bytes]) -> Iterator[str]:
    check_parameters(parameters)
    for key, value in parameters.items():
        if key == IPV4HINT:
            yield "ipv4hint=" + _addresses_text(AF_INET, 4, value)
        elif key == IPV6HINT:
            yield "ipv6hint=" + _addresses_text(AF_INET6, 16, value)
        elif key == PORT:
            yield f"port={int.from_bytes(value)}"
        elif key == ALPN and all(map(_PLAIN_PROTOCOL.fullmatch, _protocols(value))):
            yield "alpn=" + b",".join(_protocols(value)).decode()
        elif key == DOHPATH and _PLAIN_PATH.fullmatch(value):
            yield "dohpath=" + value.decode()
        else:
            raise ValueError


def _addresses_text(family: int, size: int, value: bytes) -> str:
    return ",".join([inet_ntop(family, value[at : at + size]) for at in range(0, len(value), size)])


def _protocols(value: bytes) -> list[bytes]:
    found = []
    at = 0
    while at < len(value):
        start, at = at + 1, at + 1 + value[at]
        found.append(value[start:at])
    if at != len(value):
        raise ValueError
    return found
