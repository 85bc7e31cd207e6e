"""Padding a query, and telling whether a message is the reply to it."""

from __future__ import annotations

import struct

from ideleg_twisted.records import names, types
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.header import HEADER, RECORD_HEAD

# What a server may say without having read the question. NXDOMAIN, for one, is not among them.
_BARE_ERRORS = (header.FORMERR, header.SERVFAIL, header.NOTIMP, header.REFUSED, header.NOTAUTH)
_ONE_QUESTION_AND_ONE_ADDITIONAL = struct.pack("!4H", 1, 0, 0, 1)


def is_reply_to(query: bytes, reply: bytes) -> bool:
    """Whether the ID, opcode and question match (RFC 5452 §9.1). Names match in any case."""
    if not _has_header_for(query, reply):
        return False
    if reply[4:6] != query[4:6]:
        return reply[4:6] == b"\0\0" and reply[3] & header.RCODE_MASK in _BARE_ERRORS
    end = names.end_of(query, HEADER.size)
    return (
        reply[end : end + 4] == query[end : end + 4]
        and reply[HEADER.size : end].lower() == query[HEADER.size : end].lower()
    )


def reply_in_datagram(query: bytes, packet: bytes) -> bytes | None:
    """The reply, if this is one. An error or TC may come with only a part of the question, or none.

    A part is dropped, along with the counts of all that is missing, so that the reply can be read.
    """
    if is_reply_to(query, packet):
        return packet
    if not _has_header_for(query, packet):
        return None
    question = query[HEADER.size : names.end_of(query, HEADER.size) + 4].lower()
    rest = packet[HEADER.size :].lower()
    is_cut_short = len(rest) < len(question) and question.startswith(rest)
    is_truncated = int.from_bytes(packet[2:4]) & header.TC
    if not (is_truncated or packet[3] & header.RCODE_MASK in _BARE_ERRORS):
        return None
    return packet[:4] + bytes(8) if is_cut_short or packet[4:6] == b"\0\0" else None


def _has_header_for(query: bytes, reply: bytes) -> bool:
    if len(reply) < HEADER.size:
        return False
    return reply[:2] == query[:2] and (reply[2] ^ query[2]) & 0xF8 == 0x80


def padded(query: bytes) -> bytes:
    """The query at a multiple of 128 octets (RFC 8467 §4.1).

    One that has no EDNS, is signed or has padding already stays as it is.
    """
    if query[4 : HEADER.size] != _ONE_QUESTION_AND_ONE_ADDITIONAL:
        return query
    opt_at = names.end_of(query, HEADER.size) + 4
    if query[opt_at] or RECORD_HEAD.unpack_from(query, opt_at + 1)[0] != types.OPT:
        return query
    options_at = opt_at + edns.OPT_SIZE
    options = query[options_at:]
    if edns.PADDING in edns.read_options(options):
        return query
    options += edns.padding_option(len(query), edns.QUERY_BLOCK, header.MAX_MESSAGE)
    return query[: options_at - 2] + len(options).to_bytes(2) + options
