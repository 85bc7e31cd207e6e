"""Which of a server factory's resolvers answers a query, and with what flags and rcode."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from twisted.internet import defer
from twisted.names import common, dns, error
from twisted.names.authority import FileAuthority
from twisted.names.resolve import ResolverChain
from twisted.names.secondary import SecondaryAuthority

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.authority.zone_authority import ZoneAuthority
from ideleg_twisted.authority.zone_resolver import ZoneResolver, overrides
from ideleg_twisted.embedding.messages import response_from_sections
from ideleg_twisted.embedding.resolver import IdelegResolver
from ideleg_twisted.embedding.results import ValidationError, is_bogus
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import negative_ttl
from ideleg_twisted.records.twisted_names import name_from_wire, name_to_wire
from ideleg_twisted.records.twisted_rrsets import default_ttl, from_headers, group, zone_record
from ideleg_twisted.resolver.responder import response_for
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.query import Query
from ideleg_twisted.wire.render import Response
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.index import Zone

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


@dataclass(slots=True)
class Request:
    query: Query
    client: str
    response: Response | None = None  # ours, while an application's own methods look it over


class _Declined(Exception):
    """The next resolver is asked. `response` is the reply if none does better."""

    def __init__(self, response: Response | None = None) -> None:
        self.response = response


def failure(rcode: int, code: ErrorCode, text: str = "") -> Response:
    return Response(rcode, options=edns.error_option(code, text))


class Router:
    """Resolvers are asked in order, but of those that hold a zone only the closest to the name."""

    def __init__(self, caches: Iterable[Any], clients: Iterable[Any]) -> None:
        self._caches = list(caches)
        self._clients = list(clients)
        self._waiting = 0

    async def answer(self, resolver: Any, cache: Any, request: Request) -> Response:
        fallback = failure(header.REFUSED, ErrorCode.NOT_AUTHORITATIVE)
        for candidate in _candidates(resolver, request.query):
            try:
                if _is_plain(candidate, ZoneResolver, request.query):
                    return await self._ask_zone(candidate, request.query)
                return await self._counted(candidate, cache, request)
            except _Declined as declined:
                fallback = declined.response or fallback
        return fallback

    async def _ask_zone(self, authority: ZoneResolver, query: Query) -> Response:
        zone = authority._current_zone()
        if zone is not None and names.is_subdomain(query.name, zone.origin):
            return lookup(zone, query.name, query.rtype, query.dnssec_ok)
        return await self._ask_any(authority, None, query)

    async def _counted(self, resolver: Any, cache: Any, request: Request) -> Response:
        if self._waiting >= MAX_WAITING:
            return failure(header.SERVFAIL, ErrorCode.OTHER, "too many queries are waiting")
        self._waiting += 1
        try:
            if _is_plain(resolver, IdelegResolver, request.query):
                return await _recurse(resolver, request)
            if isinstance(resolver, IdelegResolver):
                _check_client(resolver, request)
            return await self._ask_any(resolver, cache, request.query)
        finally:
            self._waiting -= 1

    async def _ask_any(self, resolver: Any, cache: Any, query: Query) -> Response:
        question = dns.Query(name_from_wire(query.question[:-4]), query.rtype, query.rclass)
        try:
            sections = await defer.maybeDeferred(resolver.query, question, None)
        except error.AuthoritativeDomainError:
            return _no_such_name(resolver)
        except ValidationError as bogus:
            return failure(header.SERVFAIL, ErrorCode.DNSSEC_BOGUS, str(bogus))
        except _DECLINED as reason:
            raise _Declined(_response_to(reason, resolver, query)) from None
        response = response_from_sections(sections)
        if _apex(resolver) is None:
            is_relayed = _is_among(resolver, self._clients)
            if is_relayed or _is_among(resolver, self._caches):
                response.flags &= ~header.AA
            if is_relayed and cache is not None and any(sections):
                cache.cacheResult(question, tuple(map(list, sections)))
        return response


async def zone_content(resolver: Any, query: Query) -> ZoneContent | None:
    """The zone that a transfer asks for, if one of the resolvers holds it."""
    for candidate in _flattened(resolver):
        if _apex(candidate) != query.name:
            continue
        if _is_plain(candidate, ZoneResolver, query):
            zone: Zone | None = candidate._current_zone()
            if zone:
                return zone.content
        elif candidate.soa:
            content = ZoneContent(query.name)
            for rrset in from_headers((await candidate.lookupZone(name_from_wire(query.name)))[0]):
                content.put(rrset)
            return content
    return None


async def _recurse(resolver: IdelegResolver, request: Request) -> Response:
    query = request.query
    _check_client(resolver, request)
    try:
        resolution = await resolver._resolve(
            query.name, query.rtype, checking_disabled=bool(query.flags & header.CD)
        )
    except (defer.CancelledError, error.ResolverError):
        return failure(header.SERVFAIL, ErrorCode.NOT_READY, "the resolver has been stopped")
    response = response_for(query, resolution)
    if response.rcode in (header.SERVFAIL, header.NXDOMAIN) and not is_bogus(resolution):
        raise _Declined(response)
    return response


def _check_client(resolver: IdelegResolver, request: Request) -> None:
    if not request.query.flags & header.RD:
        raise _Declined
    if request.client not in resolver._clients:
        raise _Declined(failure(header.REFUSED, ErrorCode.PROHIBITED))


def _is_plain(resolver: Any, kind: type, query: Query) -> bool:
    """Whether it is ours, with no code of the application's that a direct call would pass by."""
    methods = "query", "_lookup", common.typeToMethod.get(query.rtype, "query")
    return isinstance(resolver, kind) and not overrides(resolver, kind, methods)


def _flattened(resolver: Any) -> Iterator[Any]:
    if type(resolver) is ResolverChain:
        for member in resolver.resolvers:
            yield from _flattened(member)
    else:
        yield resolver


def _is_among(resolver: Any, listed: list[Any]) -> bool:
    return any(resolver is member for each in listed for member in _flattened(each))


def _candidates(resolver: Any, query: Query) -> list[Any]:
    members = [(member, _apex(member)) for member in _flattened(resolver)]
    zones = {apex: member for member, apex in reversed(members)}
    above = [name for name in names.ancestors(query.name) if name in zones]
    if query.rtype == types.DS and above[1:] and _delegates(zones[above[1]], query.name):
        del above[0]  # DS is the parent's (RFC 4035 §3.1.4.1)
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
    if _apex(authority) and authority.soa:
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
        return failure(header.SERVFAIL, ErrorCode.NO_REACHABLE_AUTHORITY)
    if isinstance(reason, _UPSTREAM_FAULTS):
        return Response(header.SERVFAIL)
    if (apex := _apex(resolver)) and not resolver.soa and names.is_subdomain(query.name, apex):
        return failure(header.SERVFAIL, ErrorCode.NOT_READY, "no current copy of the zone")
    return None
