"""Between Twisted's messages, answers and errors, and our queries and responses."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Sequence
from typing import Any

from twisted.names import dns, error

from ideleg_twisted.authority.zone_resolver import Sections
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.records.twisted_rrsets import from_headers, to_headers
from ideleg_twisted.wire import header
from ideleg_twisted.wire.header import HEADER
from ideleg_twisted.wire.render import Response

_STOCK_WRITERS = dns.DNSDatagramProtocol.writeMessage, dns.DNSProtocol.writeMessage


class _Packet(dns.Message):
    """A message that is already in wire format, for a protocol's `writeMessage`."""

    data = b""  # not an argument, because Twisted's `repr` goes by the constructor's signature

    def toStr(self) -> bytes:
        return self.data


def message_for(protocol: Any, packet: bytes) -> dns.Message:
    """The fields are filled in only for an application's own `writeMessage`, which may look."""
    message = _Packet()
    message.data = packet
    if getattr(protocol.writeMessage, "__func__", None) not in _STOCK_WRITERS:
        with contextlib.suppress(EOFError, ValueError):
            message.fromStr(packet)
    return message


def packet_of(message: dns.Message) -> bytes:
    """A query's bytes, written anew, because `DNSDatagramProtocol` hands on only what it read."""
    try:
        return message.toStr()
    except (ValueError, TypeError, struct.error):
        # A header that promises a question, and so gets the error reply for its opcode.
        return HEADER.pack(message.id, message.opCode << 11 | message.recDes << 8, 1, 0, 0, 0)


def response_from_sections(sections: Sections, rcode: int = header.NOERROR) -> Response:
    """What an `IResolver` answered. Raises `ValueError` for a record that cannot be written."""
    answer, authority, additional = map(from_headers, sections)
    # AA speaks of the first name (RFC 6604 §2.1); in a denial, the SOA stands for it.
    speakers = sections[0][:1] or [record for record in sections[1] if record.type == dns.SOA]
    flags = header.AA if any(record.isAuthoritative() for record in speakers) else 0
    needed = [rrset for rrset in additional if _is_needed(rrset, answer, authority)]
    optional = [rrset for rrset in additional if rrset not in needed]
    return Response(rcode, flags, answer, authority, needed, optional)


def response_from_message(message: dns.Message) -> Response:
    """Raises `ValueError` for a record that cannot be written."""
    if not message.answer:  # `DNSServerFactory` refuses by sending the query back with an rcode
        return Response(message.rCode, header.AA if message.auth else 0)
    sections = message.answers, message.authority, message.additional
    response = response_from_sections(sections, message.rCode)
    response.flags = (
        header.AA * bool(message.auth)
        | header.TC * bool(message.trunc)
        | header.AD * bool(message.authenticData)
    )
    return response


def sections_of(response: Response, dnssec_ok: bool) -> Sections:
    auth = bool(response.flags & header.AA)
    answer, authority, additional = (
        to_headers(section, auth=auth, with_signatures=dnssec_ok)
        for section in (
            response.answer,
            response.authority,
            [*response.additional, *response.optional],
        )
    )
    return answer, authority, additional


def error_for(response: Response, name: bytes) -> Exception:
    """The exception by which a resolver of Twisted's would have asked for this rcode."""
    if response.rcode == header.NXDOMAIN:
        is_ours = response.flags & header.AA
        return error.AuthoritativeDomainError(name) if is_ours else error.DNSNameError(name)
    return (error.DomainError if response.rcode == header.REFUSED else error.DNSServerError)(name)


def _is_needed(rrset: RRset, answer: Sequence[RRset], authority: Sequence[RRset]) -> bool:
    """Whether a referral is no use without it: in-domain glue (RFC 9471 §3), or SVCB glue."""
    cuts = [] if answer else [ns.name for ns in authority if ns.rtype == types.NS]
    return any(rrset.rtype == types.SVCB or names.is_subdomain(rrset.name, cut) for cut in cuts)
