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
    if len(reply) < HEADER.size or reply[:2] != query[:2] or (reply[2] ^ query[2]) & 0xF8 != 0x80:
        return False
    if reply[4:6] != query[4:6]:
        return reply[4:6] == b"\0\0" and reply[3] & header.RCODE_MASK in _BARE_ERRORS
    end = HEADER.size
    while length := query[end]:
        end += length + 1
    return (
        reply[end : end + 5] == query[end : end + 5]
        and reply[HEADER.size : end].lower() == query[HEADER.size : end].lower()
    )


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
