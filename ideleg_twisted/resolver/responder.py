"""Serving the resolver to DNS clients: bytes in, bytes out."""

from __future__ import annotations

from ideleg_twisted.records import types
from ideleg_twisted.resolver.answers import PROOF_TYPES
from ideleg_twisted.resolver.cache.answers import PREFETCH_SHARE
from ideleg_twisted.resolver.cache.replies import CachedReply, Key, ReplyCache
from ideleg_twisted.resolver.resolver import Resolver
from ideleg_twisted.resolver.results import Resolution, Security
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.access import LOOPBACK, AddressSet
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import UDP, Reply
from ideleg_twisted.wire.query import Query, error_reply, read_query, room_for_records
from ideleg_twisted.wire.render import Response, render

MAX_RECURSIONS = 1000
REPLY_CACHE_SHARE = 4  # finished replies may take a quarter as much again as the cache
_CLIENTS_REMEMBERED = 10_000


class ResolverResponder:
    def __init__(
        self,
        resolver: Resolver,
        allow: AddressSet = LOOPBACK,
        max_recursions: int = MAX_RECURSIONS,
        cookies: CookieJar | None = None,
    ) -> None:
        self._resolver = resolver
        self._allow = allow
        self._max_recursions = max_recursions
        self._cookies = cookies
        self._allowed: set[str] = set()
        self._replies = ReplyCache(resolver.settings.cache_size // REPLY_CACHE_SHARE)
        self._cached_reply = self._replies.entries.get
        self._now = resolver.clock.seconds
        self._statistics = resolver.statistics

    def respond(self, packet: bytes, client: str, transport: str) -> Reply:
        key = packet[2:] if transport == UDP else (packet[2:], transport)
        entry = self._cached_reply(key)
        if entry is not None and client in self._allowed:
            now = self._now()
            if entry.since <= now < entry.until or entry.count_down(now):
                self._statistics.cache_hits += 1
                if entry.addresses:
                    entry.rotate()
                return packet[:2] + entry.tail
        return self._respond_afresh(packet, client, transport, key)

    def _respond_afresh(self, packet: bytes, client: str, transport: str, key: Key) -> Reply:
        query = read_query(packet, transport, cookies=self._cookies is not None)
        if not isinstance(query, Query):
            return query
        if not self._is_allowed(client):
            option = edns.error_option(ErrorCode.PROHIBITED)
            return error_reply(query, header.REFUSED, options=option)
        cookies = self._cookies if edns.COOKIE in query.options else None
        if refusal := (cookies and cookies.screen(query, client)) or _refusal(query):
            return refusal

        unchecked = bool(query.flags & header.CD)
        if resolution := self._resolver.cached(query.name, query.rtype, unchecked):
            return self._render_and_keep(query, resolution, key)
        if not self._resolver.make_room(query.name, query.rtype, unchecked, self._max_recursions):
            text = f"the resolver is busy with {self._max_recursions} other queries"
            return _error(query, header.SERVFAIL, ErrorCode.OTHER, text)
        resolving = self._resolver.resolve(query.name, query.rtype, checking_disabled=unchecked)
        return resolving.addCallback(_render, query)

    def _is_allowed(self, client: str) -> bool:
        if client not in self._allowed:
            if client not in self._allow:
                return False
            if len(self._allowed) >= _CLIENTS_REMEMBERED:
                self._allowed.clear()
            self._allowed.add(client)
        return True

    def _render_and_keep(self, query: Query, resolution: Resolution, key: Key) -> bytes:
        """Only a question that comes a second time is kept, so a flood of new names evicts none."""
        offsets: list[int] = []
        reply = render(query, response_for(query, resolution), offsets)
        ttl = min((rrset.ttl for rrset in resolution.answer + resolution.authority), default=0)
        # With prefetch, the resolver must see the question again in time.
        life = ttl * PREFETCH_SHARE / 2 if self._resolver.settings.prefetch else ttl - 1
        if ttl > 1 and not resolution.error and not query.reply_options:
            self._replies.put(key, CachedReply(reply, offsets, self._now(), life))
        return reply


def _refusal(query: Query) -> bytes | None:
    if query.opcode != header.QUERY or query.rclass != types.CLASS_IN:
        return _error(query, header.REFUSED, ErrorCode.NOT_SUPPORTED, "only queries of class IN")
    if types.is_meta(query.rtype) and query.rtype != types.ANY:
        rcode = header.REFUSED if query.rtype in (types.AXFR, types.IXFR) else header.NOTIMP
        return _error(query, rcode, ErrorCode.NOT_SUPPORTED, "not a type that can be resolved")
    if not query.flags & header.RD:  # it would show what other clients have asked
        return _error(query, header.REFUSED, ErrorCode.NOT_AUTHORITATIVE, "RD is not set")
    return None


def _error(query: Query, rcode: int, code: ErrorCode, text: str) -> bytes:
    return error_reply(query, rcode, header.RA, edns.error_option(code, text))


def _render(resolution: Resolution, query: Query) -> bytes | None:
    return render(query, response_for(query, resolution))


def response_for(query: Query, resolution: Resolution) -> Response:
    response = Response(resolution.rcode, header.RA, resolution.answer, resolution.authority)
    if resolution.security is Security.SECURE and (query.dnssec_ok or query.flags & header.AD):
        response.flags |= header.AD  # RFC 6840 §5.8
    if not query.dnssec_ok:  # RFC 3225 §3
        response.authority = [r for r in resolution.authority if r.rtype not in PROOF_TYPES]
        if query.rtype == types.ANY:
            response.answer = [r for r in resolution.answer if r.rtype not in PROOF_TYPES]
    if error := resolution.error:
        room = room_for_records(query) - edns.ERROR_OPTION_SIZE
        response.options = edns.error_option(error.code, error.text[:room])
    return response
