"""The lookup algorithm behind Twisted's `IResolver`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

from twisted.internet.defer import Deferred, fail, maybeDeferred, succeed
from twisted.names import dns
from twisted.names.common import ResolverBase
from twisted.names.error import AuthoritativeDomainError, DomainError

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.records.twisted_names import name_to_wire
from ideleg_twisted.records.twisted_rrsets import encodable, to_header, to_headers, to_record
from ideleg_twisted.wire import header
from ideleg_twisted.zone.index import Zone

Sections: TypeAlias = tuple[list[dns.RRHeader], list[dns.RRHeader], list[dns.RRHeader]]


def overrides(instance: object, base: type, methods: Iterable[str]) -> bool:
    """Whether an application has put code of its own in place of any of these methods."""
    return any(
        getattr(getattr(instance, method), "__func__", None) is not getattr(base, method)
        for method in methods
    )


class ZoneResolver(ResolverBase):
    """Answers from one zone. An `IResolver` is never told of DO, so it gives no signatures."""

    def _current_zone(self) -> Zone | None:
        """None while there is nothing to serve."""
        raise NotImplementedError

    def _own_objects(self, rrset: RRset) -> dict[bytes, Any]:
        """Record objects to hand out in place of new ones, by their data."""
        return {}

    def _lookup_outside(self, name: bytes, cls: int, type: int) -> Deferred[Sections]:
        return fail(DomainError(name))

    def _lookup(self, name: bytes, cls: int, type: int, timeout: Any = None) -> Deferred[Sections]:
        return maybeDeferred(self._answer, name, cls, type)

    def lookupZone(self, name: bytes | str, timeout: Any = 10) -> Deferred[Sections]:
        return maybeDeferred(self._whole_zone, name)

    def _answer(self, name: bytes, cls: int, rtype: int) -> Deferred[Sections]:
        qname = _wire_name(name)
        if (zone := self._current_zone()) is None:
            raise DomainError(name)
        if not names.is_subdomain(qname, zone.origin):
            return self._lookup_outside(name, cls, rtype)
        response = lookup(zone, qname, rtype, dnssec_ok=False)
        answer, authority = response.answer, response.authority
        if response.rcode == header.NXDOMAIN:
            if not answer:
                raise AuthoritativeDomainError(name)
            # An alias can come only with NOERROR, where the SOA would say that its target exists.
            authority = ()
        elif rtype == types.ANY and answer and answer[0].name == qname:
            answer = _all_records(zone, qname)
        answers = self._headers(answer, auth=True)
        for record in answers:
            if record.name == dns.Name(name):
                record.name.name = name  # in the case that was asked
        is_denial = any(rrset.rtype == types.SOA for rrset in authority)
        additional = self._headers([*response.additional, *response.optional], auth=bool(answer))
        return succeed((answers, self._headers(authority, auth=is_denial), additional))

    def _headers(self, rrsets: Iterable[RRset], auth: bool) -> list[dns.RRHeader]:
        headers = []
        for rrset in rrsets:
            own = self._own_objects(rrset)
            for rdata in rrset.rdatas:
                record = encodable(own.get(rdata)) or to_record(rrset.rtype, rdata, rrset.ttl)
                headers.append(to_header(rrset, record, auth))
        return headers

    def _whole_zone(self, name: bytes | str) -> Sections:
        zone = self._current_zone()
        if zone is None or _wire_name(name) != zone.origin:
            raise DomainError(name)
        soa = zone.content.soa
        rrsets = [soa, *(rrset for rrset in zone.content.rrsets() if rrset is not soa)]
        headers = to_headers(rrsets, auth=True, with_signatures=True)
        return [*headers, headers[0]], [], []


def _wire_name(name: bytes | str) -> bytes:
    try:
        return name_to_wire(name).lower()
    except ValueError:
        raise DomainError(name) from None


def _all_records(zone: Zone, name: bytes) -> list[RRset]:
    """On the wire one RRset answers ANY, but `getHostByName` counts on `lookupAllRecords`."""
    encloser = zone.closest_encloser(name)
    node = zone.nodes[name if encloser == name else names.WILDCARD + encloser]
    return [rrset._replace(name=name) for rrset in node]
