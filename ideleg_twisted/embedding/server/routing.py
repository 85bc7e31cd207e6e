"""Which of a server factory's resolvers answers a query, and with what flags and rcode."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from twisted.internet import defer
from twisted.names import common, dns, error
from twisted.names.authority import FileAuthority
from twisted.names.resolve import ResolverChain
from twisted.names.secondary import SecondaryAuthority

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.authority.search import Search
from ideleg_twisted.embedding.authorities.zone_authority import ZoneAuthority
from ideleg_twisted.embedding.authorities.zone_resolver import (
    Sections,
    ZoneResolver,
    is_applications,
    overrides,
)
from ideleg_twisted.embedding.records.domain_names import name_from_wire, name_to_wire
from ideleg_twisted.embedding.records.rrsets import default_ttl, from_headers, group, zone_record
from ideleg_twisted.embedding.resolving.resolver import IdelegResolver
from ideleg_twisted.embedding.resolving.results import ValidationError, is_bogus
from ideleg_twisted.embedding.server.messages import error_response, handed_on, is_authoritative
from ideleg_twisted.embedding.server.requests import Outcome, Request
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import negative_ttl
from ideleg_twisted.resolver.responder import response_for
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.query import Query
from ideleg_twisted.wire.render import Response
from ideleg_twisted.zone.index import Zone, unsigned

MAX_WAITING = 1000  # queries that wait for a resolver; the next gets SERVFAIL
_KNOWN_APEXES = 65_536

# What makes a `ResolverChain` go on to its next resolver.
_DECLINED = (error.DomainError, defer.TimeoutError, NotImplementedError)
_UPSTREAM_FAULTS = (
    error.DNSFormatError,
    error.DNSServerError,
    error.DNSNotImplementedError,
    error.DNSQueryRefusedError,
    error.DNSUnknownError,
)


class _Declined(Exception):
    """The next resolver is asked. `response` is the reply if none does better."""

    def __init__(self, response: Response | None = None, reason: Exception | None = None) -> None:
        self.response = response
        self.reason = reason


class Router:
    """Resolvers are asked in order, but of those that hold a zone only the closest to the name."""

    def __init__(
        self, authorities: Iterable[Any], caches: Iterable[Any], clients: Iterable[Any]
    ) -> None:
        self._authorities = list(authorities)
        self._caches = list(caches)
        self._clients = list(clients)
        self._waiting = 0

    async def answer(self, root: Any, cache: Any, request: Request) -> Outcome:
        query = request.query
        fallback, reason = None, None
        for candidate in _candidates(root, query):
            try:
                if not _is_plain(candidate, ZoneResolver, query):
                    return await self._ask_within_limits(candidate, root, cache, request)
                return _from_zone(candidate, query) or await self._ask(candidate, root, None, query)
            except _Declined as declined:
                fallback, reason = declined.response or fallback, declined.reason
        return Outcome(
            fallback or error_response(header.REFUSED, ErrorCode.NOT_AUTHORITATIVE), reason=reason
        )

    def answer_at_once(self, root: Any, query: Query) -> Outcome | None:
        """What `answer` would give, if the first to be asked is a plain zone of ours."""
        first = next(iter(_candidates(root, query)), None) if self._authorities else None
        if isinstance(first, ZoneResolver) and _is_plain(first, ZoneResolver, query):
            return _from_zone(first, query)
        return None

    async def transfer(self, root: Any, query: Query) -> Outcome | None:
        """The zone that a transfer asks for, if one of the authorities holds it."""
        query = replace(query, rtype=types.AXFR)
        for candidate in _flattened(root, query.rtype):
            apex = _apex(candidate)
            may_hold = apex == query.name and candidate.soa if apex else not self._relays(candidate)
            if not may_hold:
                continue
            if not _is_plain(candidate, ZoneResolver, query):
                with contextlib.suppress(_Declined):
                    return await self._ask(candidate, root, None, query)
            elif zone := candidate._current_zone():
                sections = functools.partial(candidate._whole_zone, name_from_wire(query.name))
                return Outcome(Response(flags=header.AA), sections, zone=zone.snapshot())
        return None

    async def _ask_within_limits(
        self, resolver: Any, root: Any, cache: Any, request: Request
    ) -> Outcome:
        if _is_plain(resolver, IdelegResolver, request.query):
            return await _recurse(resolver, request)
        if self._waiting >= MAX_WAITING:
            return _busy()
        self._waiting += 1
        try:
            for member in _recursors(resolver, request.query):
                if objection := _objection(member, request):
                    raise objection
            return await self._ask(resolver, root, cache, request.query)
        finally:
            self._waiting -= 1

    async def _ask(self, resolver: Any, root: Any, cache: Any, query: Query) -> Outcome:
        try:
            sections = await _call(resolver, query, is_chained=resolver is not root)
        except error.AuthoritativeDomainError as reason:
            own = _edns_equivalent(resolver, query, None)
            return Outcome(own.response if own else _no_such_name(resolver), reason=reason)
        except ValidationError as bogus:
            response = error_response(header.SERVFAIL, ErrorCode.DNSSEC_BOGUS, str(bogus))
            return Outcome(response, reason=bogus)
        except _DECLINED as reason:
            raise _Declined(_response_to(reason, resolver, query), reason) from None
        if own := _edns_equivalent(resolver, query, sections):
            return own
        holds_zone = _apex(resolver) is not None
        sections = handed_on(sections, is_relayed=not holds_zone and self._relays(resolver))
        return Outcome(
            Response(flags=header.AA * is_authoritative(sections)),
            lambda: sections,
            is_foreign=True,
            is_cacheable=cache is not None and not holds_zone and self._feeds(resolver, cache),
        )

    def _relays(self, resolver: Any) -> bool:
        return _is_among(resolver, self._clients + self._caches)

    def _feeds(self, resolver: Any, cache: Any) -> bool:
        """Ours has its own cache, and the factory's would answer clients that it turns away."""
        others = [*self._authorities, *self._caches, cache]
        is_ours = any(isinstance(member, IdelegResolver) for member in _flattened(resolver))
        return not is_ours and not _is_among(resolver, others)


def _call(resolver: Any, query: Query, is_chained: bool) -> defer.Deferred[Sections]:
    """By the method and with the arguments that `DNSServerFactory` and its chain would use."""
    name = name_from_wire(query.question[:-4])
    question = dns.Query(name, query.rtype, query.rclass)
    if not is_chained:
        return defer.maybeDeferred(resolver.query, question)
    all_records = getattr(resolver, "lookupAllRecords", None) if query.rtype == types.ANY else None
    if all_records and is_applications(all_records):
        return defer.maybeDeferred(all_records, name, None)
    return defer.maybeDeferred(resolver.query, question, None)


def _from_zone(authority: ZoneResolver, query: Query) -> Outcome | None:
    zone = authority._current_zone()
    if zone is None or not names.is_subdomain(query.name, zone.origin):
        return None
    response = lookup(zone, query.name, query.rtype, query.dnssec_ok, query.deleg_ok)
    name = query.question[:-4]
    return Outcome(
        response, lambda: authority._sections(response, name_from_wire(name), query.dnssec_ok)
    )


def _edns_equivalent(resolver: Any, query: Query, given: Sections | None) -> Outcome | None:
    """An `IResolver` knows no EDNS. If an override gave what the zone has, the zone replies.

    `given` is None if it said that there is no such name.
    """
    if not query.has_edns or not isinstance(resolver, ZoneResolver):
        return None
    if query.rtype == types.AXFR or not (zone := resolver._current_zone()):
        return None
    if not names.is_subdomain(query.name, zone.origin) or not _edns_matters(zone, query):
        return None
    try:
        own = resolver._sections_from(zone, name_from_wire(query.question[:-4]), query.rtype)
    except error.AuthoritativeDomainError:
        return _from_zone(resolver, query) if given is None else None
    is_same = given is not None and all(
        len(ours) == len(theirs := list(section)) and all(record in theirs for record in ours)
        for ours, section in zip(own, given, strict=True)
    )
    return _from_zone(resolver, query) if is_same else None


def _edns_matters(zone: Zone, query: Query) -> bool:
    """Whether the reply may have signatures, DELEG, or the error that says DE is needed."""
    if query.deleg_ok or (query.dnssec_ok and zone.is_signed):
        return True
    return Search(zone, query.name, query.rtype, dnssec_ok=False, deleg_ok=False).needs_de


def _busy() -> Outcome:
    return Outcome(error_response(header.SERVFAIL, ErrorCode.OTHER, "too many queries are waiting"))


async def _recurse(resolver: IdelegResolver, request: Request) -> Outcome:
    query = request.query
    if objection := _objection(resolver, request):
        raise objection
    question = query.name, query.rtype, bool(query.flags & header.CD)
    core = resolver._resolver
    try:
        resolution = None if resolver._is_stopped else core.cached(*question)
        if not resolution and not core.make_room(*question, MAX_WAITING):
            return _busy()
        resolution = resolution or await resolver._resolve(*question)
    except (defer.CancelledError, error.ResolverError) as reason:
        text = "the resolver has been stopped" if resolver._is_stopped else "cancelled"
        return Outcome(error_response(header.SERVFAIL, ErrorCode.NOT_READY, text), reason=reason)
    response = response_for(query, resolution)
    if response.rcode == header.NOERROR:
        return Outcome(response)
    fault = resolver._error(query.name, query.rtype, resolution)
    if not is_bogus(resolution):
        raise _Declined(response, fault)
    return Outcome(response, reason=fault)


def _recursors(resolver: Any, query: Query) -> Iterator[IdelegResolver]:
    """Those of ours that the query may reach in it. They will not be told who is asking."""
    for member in _flattened(resolver):
        if isinstance(member, IdelegResolver):
            yield member
        elif (apex := _apex(member)) and member.soa and names.is_subdomain(query.name, apex):
            return


def _objection(resolver: IdelegResolver, request: Request) -> _Declined | None:
    """Why the resolver will not recurse for this request; None if it will."""
    if not request.query.flags & header.RD:
        return _Declined()
    if request.client not in resolver._clients:
        return _Declined(error_response(header.REFUSED, ErrorCode.PROHIBITED))
    return None


def _is_plain(resolver: Any, kind: type, query: Query) -> bool:
    """Whether it is ours, with no code of the application's that a direct call would pass by."""
    if not isinstance(resolver, kind):
        return False
    method = common.typeToMethod.get(query.rtype, "query")
    if isinstance(resolver, ZoneResolver) and (
        resolver._hides("_lookup") or resolver._hides(method)
    ):
        return False
    return not _is_customised(resolver, query.rtype)


def _is_customised(resolver: Any, rtype: int) -> bool:
    methods = "query", "_lookup", common.typeToMethod.get(rtype, "query")
    bound = (resolver.typeToMethod or {}).get(rtype, resolver.query)
    return overrides(resolver, methods) or is_applications(bound)


def _flattened(resolver: Any, rtype: int | None = None) -> Iterator[Any]:
    """With `rtype`, a chain is kept whole if the application has a say in how it asks for that."""
    if isinstance(resolver, ResolverChain) and (
        rtype is None or not _is_customised(resolver, rtype)
    ):
        for member in resolver.resolvers:
            yield from _flattened(member, rtype)
    else:
        yield resolver


def _is_among(resolver: Any, listed: list[Any]) -> bool:
    return any(resolver is member for each in listed for member in (each, *_flattened(each)))


def _candidates(resolver: Any, query: Query) -> list[Any]:
    members = [(member, _apex(member)) for member in _flattened(resolver, query.rtype)]
    if len(members) == 1:
        return [members[0][0]]
    zones = {apex: member for member, apex in reversed(members)}
    above = [name for name in names.ancestors(query.name) if name in zones]
    is_parent_side = query.rtype in types.parent_side(query.deleg_ok)
    if is_parent_side and above[1:] and _delegates(zones[above[1]], query.name):
        del above[0]  # the parent answers (RFC 4035 §3.1.4.1)
    return [member for member, apex in members if not above or apex in (None, above[0])]


def _delegates(authority: Any, name: bytes) -> bool:
    zone = authority._current_zone() if isinstance(authority, ZoneResolver) else None
    return zone is not None and zone.delegates(name)


def _apex(resolver: Any) -> bytes | None:
    """The name of the zone that a resolver holds, if it is of a kind that holds one."""
    if isinstance(resolver, ZoneAuthority):
        return resolver._current_zone().origin
    if isinstance(resolver, SecondaryAuthority):
        return _wire_apex(resolver.domain)
    if isinstance(resolver, FileAuthority) and resolver.soa:
        return _wire_apex(resolver.soa[0])
    return None


@functools.lru_cache(_KNOWN_APEXES)
def _wire_apex(name: bytes) -> bytes | None:
    try:
        return name_to_wire(name).lower()
    except ValueError:
        return None


def _no_such_name(authority: Any) -> Response:
    """The error carries no SOA, without which the denial cannot be cached (RFC 2308 §5)."""
    response = Response(header.NXDOMAIN, header.AA)
    if isinstance(authority, ZoneResolver) and (zone := authority._current_zone()):
        response.authority = [unsigned(zone.negative_soa)]
    elif _apex(authority) and authority.soa:
        name, record = authority.soa
        (soa,) = group([zone_record(name, record, default_ttl(record))])
        response.authority = [soa._replace(ttl=negative_ttl(soa))]
    return response


def _response_to(reason: Exception, resolver: Any, query: Query) -> Response | None:
    """The reply that a declining resolver calls for; None if it only says "not mine"."""
    if isinstance(reason, error.DNSNameError):
        reply = reason.args[0] if reason.args else None
        if not isinstance(reply, dns.Message):
            return Response(header.NXDOMAIN)
        return Response(
            header.NXDOMAIN, 0, from_headers(reply.answers), from_headers(reply.authority)
        )
    if isinstance(reason, defer.TimeoutError):
        return error_response(header.SERVFAIL, ErrorCode.NO_REACHABLE_AUTHORITY)
    if isinstance(reason, _UPSTREAM_FAULTS):
        return Response(header.SERVFAIL)
    if (apex := _apex(resolver)) and not resolver.soa and names.is_subdomain(query.name, apex):
        return error_response(header.SERVFAIL, ErrorCode.NOT_READY, "no current copy of the zone")
    return None
