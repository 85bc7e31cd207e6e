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
ADDRESS_SIZES = {types.A: 4, types.AAAA: 16}
# The octets that follow the names, for the types whose fields we read.
_TRAILERS = {types.NS: 0, types.CNAME: 0, types.DNAME: 0, types.PTR: 0, types.MX: 0, types.SOA: 20}
_PSEUDO_TYPES = (0, types.OPT)

KnownNames = dict[int, bytes]  # by offset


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
    edns_flags: int = 0


def read_name(packet: bytes, at: int, known: KnownNames | None = None) -> tuple[bytes, int]:
    """The name at an offset, decompressed and with its case kept, and the offset after it.

    With `known`, shared by all names of a message, no chain of pointers is followed twice.
    Raises `MalformedMessageError`, or `IndexError` at the end of the packet.
    """
    name = b""
    start = origin = at
    after = 0
    followed: list[tuple[int, int]] = []  # each target, and where in the name its labels begin
    while length := packet[at]:
        if length <= names.MAX_LABEL:
            at += length + 1
            continue
        target = (length & 0x3F) << 8 | packet[at + 1]
        if length < 0xC0 or target >= start or len(followed) >= _MAX_POINTERS:
            raise MalformedMessageError("bad label or compression pointer")
        name += packet[start:at]
        after = after or at + 2
        if known and target in known:
            name += known[target]
            break
        followed.append((target, len(name)))
        start = at = target
    else:
        name += packet[start : at + 1]
    if len(name) > names.MAX_LENGTH:
        raise MalformedMessageError("a name is too long")
    if known is not None:
        known[origin] = name
        for target, begins in followed:
            known[target] = name[begins:]
    return name, after or at + 1


def read_rdata(
    packet: bytes, rtype: int, start: int, end: int, known: KnownNames | None = None
) -> bytes:
    """The record data between two offsets, decompressed. Raises as `read_name` does."""
    if end > len(packet):
        raise MalformedMessageError("a record overruns the message")
    if rtype not in LAYOUTS:
        if rtype in ADDRESS_SIZES and ADDRESS_SIZES[rtype] != end - start:
            raise MalformedMessageError("an address has the wrong length")
        return packet[start:end]
    at = first_name_at(rtype, packet, start)
    rdata = packet[start:at]
    for _ in range(LAYOUTS[rtype][1]):
        name, at = read_name(packet, at, known)
        rdata += name
    if at > end or _TRAILERS.get(rtype, end - at) != end - at:
        raise MalformedMessageError(f"{types.to_text(rtype)} data has the wrong length")
    rdata += packet[at:end]
    if len(rdata) > 0xFFFF:
        raise MalformedMessageError("record data is too long once decompressed")
    return rdata


def read_message(packet: bytes, *, salvage: bool = False) -> Message:
    """Raises `MalformedMessageError`.

    With `salvage`, what a sloppy server gets wrong behind its real reply is overlooked: damage in
    the additional section, and authority records that are counted but missing after an answer.
    """
    try:
        return _read_message(packet, salvage)
    except (IndexError, struct.error):
        raise MalformedMessageError("the message ends too soon") from None


# The least TTL, the data and the signatures of each RRset. Dictionaries serve as ordered sets.
_Section = dict[tuple[bytes, int], tuple[int, dict[bytes, None], dict[bytes, None]]]


def _read_message(packet: bytes, salvage: bool) -> Message:
    ident, flags, questions, answers, authorities, additionals = HEADER.unpack_from(packet)
    message = Message(ident, flags, flags & RCODE_MASK)
    at = HEADER.size
    known: KnownNames = {}
    if questions > 1:
        raise MalformedMessageError("more than one question")
    if questions:
        name, at = read_name(packet, at)
        known[HEADER.size], message.name = name, name.lower()
        message.rtype, _ = struct.unpack_from("!HH", packet, at)
        at += 4
    answer: _Section = {}
    authority: _Section = {}
    additional: _Section = {}
    for _ in range(answers):
        at = _read_record(packet, at, known, answer)
    for _ in range(authorities):
        if salvage and answer and at == len(packet):
            break
        at = _read_record(packet, at, known, authority)
    try:
        for _ in range(additionals):
            at = _read_record(packet, at, known, additional, message)
    except (MalformedMessageError, IndexError, struct.error):
        if not salvage:
            raise
    for rrsets, section in (
        (message.answer, answer),
        (message.authority, authority),
        (message.additional, additional),
    ):
        for (name, rtype), (ttl, rdatas, signatures) in section.items():
            if rdatas:
                fields = name, rtype, ttl, tuple(rdatas), tuple(signatures)
                rrsets.append(tuple.__new__(RRset, fields))  # twice as quick as calling the class
            else:
                rrsets.append(RRset(name, types.RRSIG, ttl, tuple(signatures)))
    return message


def _read_record(
    packet: bytes, at: int, known: KnownNames, section: _Section, takes_opt: Message | None = None
) -> int:
    """Add a record to its section, and return the offset after it."""
    # Most owners are just a pointer to a name that has been read already.
    first = packet[at]
    if first >= 0xC0 and (name := known.get((first & 0x3F) << 8 | packet[at + 1])):
        at += 2
    elif first:
        name, at = read_name(packet, at, known)
    else:
        name, at = names.ROOT, at + 1
    rtype, rclass, ttl, length = RECORD_HEAD.unpack_from(packet, at)
    start = at + RECORD_HEAD.size
    end: int = start + length
    if rtype in _PSEUDO_TYPES:
        if not takes_opt:
            # Servers that know no EDNS may leave the query's OPT, or zeros, in their reply.
            raise MalformedMessageError("a pseudo-record stands among the real ones")
        if rtype == types.OPT:
            _read_opt(takes_opt, ttl, read_rdata(packet, rtype, start, end))
    elif rclass == types.CLASS_IN:
        rdata = read_rdata(packet, rtype, start, end, known)
        is_signature = rtype == types.RRSIG
        key = name.lower(), int.from_bytes(rdata[:2]) if is_signature else rtype
        if ttl > _MAX_TTL:
            ttl = 0
        if (parts := section.get(key)) is None:
            parts = section[key] = ttl, {}, {}
        elif ttl < parts[0]:
            section[key] = ttl, parts[1], parts[2]
        (parts[2] if is_signature else parts[1])[rdata] = None
    return end


def _read_opt(message: Message, ttl: int, data: bytes) -> None:
    if message.options is not None:
        raise MalformedMessageError("more than one OPT record")
    message.rcode |= ttl >> 24 << 4
    message.edns_flags = ttl & 0xFFFF
    try:
        message.options = edns.read_options(data) if data else {}
    except ValueError as error:
        raise MalformedMessageError(str(error)) from None
