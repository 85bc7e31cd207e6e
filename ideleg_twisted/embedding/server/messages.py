"""Between Twisted's messages, answers and errors, and our queries and responses."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

from twisted.names import dns, error

from ideleg_twisted.embedding.authorities.zone_resolver import Sections
from ideleg_twisted.embedding.records.domain_names import name_from_wire
from ideleg_twisted.embedding.records.rrsets import from_headers, to_headers
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.query import Query
from ideleg_twisted.wire.render import Response
from ideleg_twisted.zone.cuts import DELEGATING

_STOCK_WRITERS = dns.DNSDatagramProtocol.writeMessage, dns.DNSProtocol.writeMessage


class _Packet(dns.Message):
    """A message that is already in wire format, for a protocol's `writeMessage`."""

    data = b""  # not an argument, because Twisted's `repr` goes by the constructor's signature
    is_filled_in = False

    def toStr(self) -> bytes:
        is_changed = self.is_filled_in and self != filled_in(self.data)
        return super().toStr() if is_changed else self.data


def message_for(protocol: Any, packet: bytes) -> dns.Message:
    """The fields are filled in only for an application's own `writeMessage`."""
    if getattr(protocol.writeMessage, "__func__", None) not in _STOCK_WRITERS:
        return filled_in(packet)
    message = _Packet()
    message.data = packet
    return message


def filled_in(packet: bytes) -> _Packet:
    message = _Packet()
    message.data, message.is_filled_in = packet, True
    with contextlib.suppress(EOFError, ValueError):
        message.fromStr(packet)
    return message


def response_from_sections(sections: Sections, rcode: int = header.NOERROR) -> Response:
    """Raises `ValueError` for a record that cannot be written."""
    answer, authority, additional = map(from_headers, sections)
    needed = [rrset for rrset in additional if _is_needed(rrset, answer, authority)]
    optional = [rrset for rrset in additional if rrset not in needed]
    return Response(rcode, 0, answer, authority, needed, optional)


def is_authoritative(sections: Sections) -> bool:
    """AA speaks of the first name (RFC 6604 §2.1); in a denial, the SOA stands for it."""
    speakers = sections[0][:1] or [record for record in sections[1] if record.type == dns.SOA]
    return any(record.isAuthoritative() for record in speakers)


def sections_of(response: Response, dnssec_ok: bool) -> Sections:
    auth = bool(response.flags & header.AA)
    headers = partial(to_headers, auth=auth, with_signatures=dnssec_ok)
    additional = [*response.additional, *response.optional]
    return headers(response.answer), headers(response.authority), headers(additional)


def error_response(rcode: int, code: ErrorCode, text: str = "") -> Response:
    return Response(rcode, options=edns.error_option(code, text))


def handed_on(sections: Sections, is_relayed: bool) -> Sections:
    """Without another server's OPT, or its claim to authority."""

    def without_authority(record: dns.RRHeader) -> dns.RRHeader:
        record = copy.copy(record)
        record.auth = False
        return record

    answers, authority, additional = (
        [without_authority(r) if is_relayed else r for r in section if not types.is_meta(r.type)]
        for section in sections
    )
    return answers, authority, additional


def error_for(response: Response, query: Query) -> Exception:
    """The exception by which a resolver of Twisted's would have asked for this rcode."""
    name = name_from_wire(query.question[:-4])
    if response.rcode == header.NXDOMAIN:
        is_ours = response.flags & header.AA
        return error.AuthoritativeDomainError(name) if is_ours else error.DNSNameError(name)
    return (error.DomainError if response.rcode == header.REFUSED else error.DNSServerError)(name)


def _is_needed(rrset: RRset, answer: Sequence[RRset], authority: Sequence[RRset]) -> bool:
    """Whether a referral is no use without it: in-domain glue (RFC 9471 §3), or SVCB glue."""
    cuts = [] if answer else [each.name for each in authority if each.rtype in DELEGATING]
    return any(rrset.rtype == types.SVCB or names.is_subdomain(rrset.name, cut) for cut in cuts)
