"""Writing the reply that `sendReply` is given, whatever an application has done to it."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from twisted.names import dns

from ideleg_twisted.embedding.authorities.zone_resolver import Sections
from ideleg_twisted.embedding.records.domain_names import name_to_wire
from ideleg_twisted.embedding.records.rrsets import from_headers
from ideleg_twisted.embedding.server.messages import response_from_sections
from ideleg_twisted.embedding.server.requests import Outcome, Request, restated
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import header
from ideleg_twisted.wire.query import Query
from ideleg_twisted.wire.render import render
from ideleg_twisted.zone.content import ZoneContent


def as_reply(message: Any, request: Request, can_recurse: bool) -> Any:
    """A copy without what came from the client: Twisted may reply by sending the query back."""
    reply = copy.copy(message)
    echoed = [r for r in request.records if not message.answer or types.is_meta(r.type)]
    reply.answers, reply.authority, reply.additional = (
        [record for record in section if record not in echoed]
        for section in (message.answers, message.authority, message.additional)
    )
    if not request.query.has_edns:  # RFC 6891 §7
        reply.additional = [record for record in reply.additional if record.type != types.OPT]
    if not message.answer:
        reply.answer, reply.authenticData = True, False
        reply.recAv = message.recAv or can_recurse
    return reply


def holds(records: Iterable[dns.RRHeader], rrsets: Iterable[RRset]) -> bool:
    """Whether the records are still these, whatever their order and TTLs."""
    try:
        found, expected = (
            {(rrset.name, rrset.rtype, frozenset(rrset.rdatas)) for rrset in each}
            for each in (from_headers(records), rrsets)
        )
    except ValueError:
        return False
    return found == expected


def is_altered(reply: Any, outcome: Outcome) -> bool:
    """Whether it was validated, but a subclass has since changed what it says."""
    ours = outcome.response
    return bool(ours.flags & header.AD) and not (
        reply.rCode == ours.rcode
        and len(reply.queries) == 1
        and restated(reply._request.query, reply).question.lower() == outcome.question.lower()
        and holds(reply.answers, ours.answer)
        and holds(reply.authority, ours.authority)
    )


def zone_in(reply: Any) -> ZoneContent | None:
    """The zone, if this is the reply to a transfer and holds a whole one (RFC 5936 §2.2)."""
    if not _is_regular(reply) or reply.queries[0].type not in (types.AXFR, types.IXFR):
        return None
    places = [at for at, record in enumerate(reply.answers) if record.type == types.SOA]
    if reply.rCode != header.NOERROR or places != [0, len(reply.answers) - 1]:
        return None
    content = ZoneContent(name_to_wire(reply.answers[0].name.name).lower())
    for rrset in from_headers(reply.answers[:-1]):
        content.put(rrset)
    return content


def packet_for(reply: Any, query: Query, options: bytes) -> bytes:
    """Raises `ValueError` for a record that cannot be written."""
    query = replace(query, limit=min(query.limit, reply.maxSize or query.limit))
    if not _is_regular(reply) or sum(record.type == types.SOA for record in reply.answers) > 1:
        return _written_by_twisted(reply, query, options)
    response = response_from_sections(_sections(reply), reply.rCode)
    response.options = options
    response.flags = (
        header.AA * bool(reply.auth)
        | header.TC * bool(reply.trunc)
        | header.RA * bool(reply.recAv)
        | header.AD * bool(reply.authenticData)
    )
    return render(restated(query, reply), response)


def _sections(reply: Any) -> Sections:
    return reply.answers, reply.authority, reply.additional


def _is_regular(reply: Any) -> bool:
    """Whether it is one question and RRsets of class IN, which is all that `render` writes."""
    return len(reply.queries) == 1 and all(
        not types.is_meta(record.type) and record.cls == dns.IN and record.payload is not None
        for section in _sections(reply)
        for record in section
    )


def _written_by_twisted(reply: Any, query: Query, options: bytes) -> bytes:
    """Cut short by whole sections, where Twisted would cut through a record."""
    own_meta = [record for record in reply.additional if types.is_meta(record.type)]
    opt = query.reply_opt(options) if query.has_edns and not own_meta else b""
    reply.maxSize = 0
    cuts: list[dict[str, Any]] = [
        {},
        {"additional": own_meta},
        {"trunc": True, "answers": [], "authority": []},
        {"queries": [], "additional": []},
    ]
    for cut in cuts:
        vars(reply).update(cut)
        packet: bytes = reply.toStr()
        if len(packet) + len(opt) <= query.limit:
            break
    return packet[:10] + (len(reply.additional) + bool(opt)).to_bytes(2) + packet[12:] + opt
