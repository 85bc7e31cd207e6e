"""Reading a whole message into RRsets.

Record data stays bytes, so one record that its type's parser would refuse cannot make the rest of
a message unreadable.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass, field

from ideleg_twisted.records import names, types
from ideleg_twisted.records.embedded_names import LAYOUTS, first_name_at
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import edns
from ideleg_twisted.wire.header import HEADER, RCODE_MASK, RECORD_HEAD

_MAX_TTL = 0x7FFFFFFF  # a larger one counts as zero (RFC 2181 §8)
_MAX_POINTERS = 127  # one for each label of the longest name
_ADDRESS_SIZES = {types.A: 4, types.AAAA: 16}
# The octets that follow the names, for the types whose fields we read.
_TRAILERS = {types.NS: 0, types.CNAME: 0, types.DNAME: 0, types.PTR: 0, types.MX: 0, types.SOA: 20}


class MalformedMessageError(ValueError):
    """The bytes are not a DNS message."""


@dataclass(slots=True)
class Message:
    """A message with at most one question. Records of classes other than IN are left out."""

    id: int
    flags: int
    rcode: int  # with the upper bits from OPT
    name: bytes = b""  # lower case; empty if there is no question
    rtype: int = 0
    answer: list[RRset] = field(default_factory=list)
    authority: list[RRset] = field(default_factory=list)
    additional: list[RRset] = field(default_factory=list)
    options: dict[int, bytes] | None = None  # None without EDNS


def read_name(packet: bytes, at: int) -> tuple[bytes, int]:
    """The name at an offset, decompressed and with its case kept, and the offset after it.

    Raises `MalformedMessageError`, or `IndexError` at the end of the packet.
    """
    name = b""
    start = at
    after = pointers = 0
    while length := packet[at]:
        if length <= names.MAX_LABEL:
            at += length + 1
            continue
        target = (length & 0x3F) << 8 | packet[at + 1]
        pointers += 1
        if length < 0xC0 or target >= start or pointers > _MAX_POINTERS:
            raise MalformedMessageError("bad label or compression pointer")
        name += packet[start:at]
        after = after or at + 2
        start = at = target
    name += packet[start : at + 1]
    if len(name) > names.MAX_LENGTH:
        raise MalformedMessageError("a name is too long")
    return name, after or at + 1


def read_rdata(packet: bytes, rtype: int, start: int, end: int) -> bytes:
    """The record data between two offsets, decompressed. Raises as `read_name` does."""
    if end > len(packet):
        raise MalformedMessageError("a record overruns the message")
    if rtype not in LAYOUTS:
        if _ADDRESS_SIZES.get(rtype, end - start) != end - start:
            raise MalformedMessageError("an address has the wrong length")
        return packet[start:end]
    at = first_name_at(rtype, packet, start)
    rdata = packet[start:at]
    for _ in range(LAYOUTS[rtype][1]):
        name, at = read_name(packet, at)
        rdata += name
    if at > end or _TRAILERS.get(rtype, end - at) != end - at:
        raise MalformedMessageError(f"{types.to_text(rtype)} data has the wrong length")
    rdata += packet[at:end]
    if len(rdata) > 0xFFFF:
        raise MalformedMessageError("record data is too long once decompressed")
    return rdata


def read_message(packet: bytes) -> Message:
    """Raises `MalformedMessageError`."""
    try:
        ident, flags, questions, answers, authorities, additionals = HEADER.unpack_from(packet)
        message = Message(ident, flags, flags & RCODE_MASK)
        at = HEADER.size
        if questions > 1:
            raise MalformedMessageError("more than one question")
        if questions:
            name, at = read_name(packet, at)
            message.name = name.lower()
            message.rtype, _ = struct.unpack_from("!HH", packet, at)
            at += 4
        message.answer, at = _read_section(packet, at, answers, message)
        message.authority, at = _read_section(packet, at, authorities, message)
        message.additional, at = _read_section(packet, at, additionals, message)
    except (IndexError, struct.error):
        raise MalformedMessageError("the message ends too soon") from None
    return message


def _read_section(packet: bytes, at: int, count: int, message: Message) -> tuple[list[RRset], int]:
    # Dictionaries serve as ordered sets, which drops repeated records.
    found: dict[tuple[bytes, int], tuple[list[int], dict[bytes, None], dict[bytes, None]]] = {}
    for _ in range(count):
        name, at = read_name(packet, at)
        rtype, rclass, ttl, length = RECORD_HEAD.unpack_from(packet, at)
        start = at + RECORD_HEAD.size
        at = start + length
        if rtype == types.OPT:
            _read_opt(message, ttl, read_rdata(packet, rtype, start, at))
        if rtype == types.OPT or rclass != types.CLASS_IN:
            continue
        rdata = read_rdata(packet, rtype, start, at)
        is_signature = rtype == types.RRSIG
        key = name.lower(), int.from_bytes(rdata[:2]) if is_signature else rtype
        if (parts := found.get(key)) is None:
            parts = found[key] = [], {}, {}
        parts[0].append(ttl if ttl <= _MAX_TTL else 0)
        (parts[2] if is_signature else parts[1])[rdata] = None
    return [
        RRset(name, rtype, min(ttls), tuple(rdatas), tuple(signatures))
        if rdatas
        else RRset(name, types.RRSIG, min(ttls), tuple(signatures))
        for (name, rtype), (ttls, rdatas, signatures) in found.items()
    ], at


def _read_opt(message: Message, ttl: int, data: bytes) -> None:
    if message.options is not None:
        raise MalformedMessageError("more than one OPT record")
    try:
        message.options = edns.read_options(data)
    except ValueError as error:
        raise MalformedMessageError(str(error)) from None
    message.rcode |= ttl >> 24 << 4
