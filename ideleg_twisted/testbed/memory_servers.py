"""A hierarchy's real responders without sockets, and what can go wrong on the way to them."""

from __future__ import annotations

import enum
from collections.abc import Collection
from ipaddress import IPv4Address

import dns.message

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.records import deleg_codes, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.testbed.description import TTL, Description, Signal, ZoneDescription
from ideleg_twisted.testbed.designs import OPERATOR, Design, spare_address
from ideleg_twisted.testbed.hierarchy import Hierarchy
from ideleg_twisted.wire.exchange import (
    DEFAULT_PORTS,
    ENCRYPTED,
    CertificateError,
    Endpoint,
    ExchangeError,
)
from ideleg_twisted.wire.message import read_message
from ideleg_twisted.zone.index import Zone

_CLIENT = "127.0.0.1"
_NEW_TYPES = (types.IDELEG, types.DELEG, types.SVCB)
_SIGNALS_IN_NAMES = (Signal.NAME_FLAG, Signal.NAME_MENU)


class Tampering(enum.StrEnum):
    ADDRESSES = "addresses changed"
    STRIPPED = "records stripped"
    BLOCKED = "port blocked"


class MemoryServers:
    """Servers that support one design and no other. Raises `TestbedError`."""

    def __init__(self, description: Description, design: Design) -> None:
        self.description = description
        self.design = design
        self.hierarchy = Hierarchy(description, {port: port for port in DEFAULT_PORTS.values()})
        self.names = {server.address: name for name, server in description.servers.items()}
        self._zones = {origin: Zone(content) for origin, content in self.hierarchy.zones.items()}
        self._responders: dict[tuple[str, bool], AuthorityResponder] = {}

    def responder(self, server: str, ideleg: bool) -> AuthorityResponder:
        if (server, ideleg) not in self._responders:
            zones = [self._zones[zone.origin] for zone in self.description.zones_on(server)]
            self._responders[server, ideleg] = AuthorityResponder(zones, ideleg=ideleg)
        return self._responders[server, ideleg]

    def reply(self, server: str, query: bytes, transport: str, is_legacy: bool) -> bytes:
        if is_legacy:
            return _respond(self.responder(server, False), _without_de(query), transport)
        reply = _respond(self.responder(server, self.design.is_ideleg), query, transport)
        if self.design.signal is not Signal.SVCB_GLUE:
            return reply
        # Our server adds SVCB glue only together with IDELEG's proofs, which this design lacks.
        with_glue = _respond(self.responder(server, True), query, transport)
        if all(rrset.rtype != types.SVCB for rrset in read_message(with_glue).additional):
            return reply
        message = dns.message.from_wire(reply)
        message.additional = dns.message.from_wire(with_glue).additional
        return message.to_wire(max_size=0xFFFF, want_shuffle=False)

    def without_new_records(self, leaf: ZoneDescription, server: str) -> AuthorityResponder:
        """A server of the parent as a forger would play it, who can omit but cannot sign."""
        parent = self.description.parent_of(leaf)
        content = self.hierarchy.zones[parent.origin].copy()
        for rrset in list(content.rrsets()):
            if rrset.rtype in _NEW_TYPES:
                content.remove(rrset.name, rrset.rtype)
        if leaf.delegation in _SIGNALS_IN_NAMES:  # neither NS records nor glue are signed
            host = b"\x01n" + leaf.origin
            content.put(RRset(leaf.origin, types.NS, TTL, (host,)))
            content.put(RRset(host, types.A, TTL, tuple(self.packed_addresses(leaf))))
        zones = [self._zones[zone.origin] for zone in self.description.zones_on(server)]
        return AuthorityResponder([*zones, Zone(content)], ideleg=self.design.is_ideleg)

    def packed_addresses(self, zone: ZoneDescription) -> list[bytes]:
        servers = (self.description.servers[name] for name in dict.fromkeys(zone.hosts.values()))
        return [IPv4Address(server.address).packed for server in servers]


class Route:
    """The way to the servers during the lookup of one leaf's sample, and what was seen on it."""

    def __init__(
        self,
        servers: MemoryServers,
        leaf: ZoneDescription,
        tampering: Tampering | None = None,
        legacy_servers: Collection[str] = (),
    ) -> None:
        self.largest_referral = 0  # to the leaf
        self.asked: list[Endpoint] = []  # where the client's question was read
        self.impostor = spare_address(servers.description)
        self._servers = servers
        self._leaf = leaf
        self._tampering = tampering
        self._legacy_servers = legacy_servers
        self._parents = {*servers.description.parent_of(leaf).hosts.values()}
        self._forgers = {
            server: servers.without_new_records(leaf, server)
            for server in self._parents
            if tampering is Tampering.STRIPPED
        }

    def __call__(self, endpoint: Endpoint, query: bytes) -> bytes | None:
        is_encrypted = endpoint.transport in ENCRYPTED
        if is_encrypted and self._tampering is Tampering.BLOCKED:
            return None
        is_impostor = endpoint.address == self.impostor
        if is_impostor:  # it relays the leaf's answers, but has no certificate
            if is_encrypted and endpoint.verify:
                raise CertificateError("the certificate is not trusted")
            server = next(iter(self._leaf.hosts.values()))
        elif not (server := self._servers.names.get(endpoint.address, "")):
            raise ExchangeError("connection refused")
        reply = self._reply(server, query, endpoint.transport)
        is_altered = is_impostor or server in (*self._parents, OPERATOR)
        if self._tampering is Tampering.ADDRESSES and is_altered:
            for address in self._servers.packed_addresses(self._leaf):
                reply = reply.replace(address, IPv4Address(self.impostor).packed)
        message = read_message(reply)
        cuts = [each.name for each in message.authority if each.rtype in (types.NS, types.DELEG)]
        if self._leaf.origin in cuts and not message.answer:
            self.largest_referral = max(self.largest_referral, len(reply))
        is_for_leaf = server in self._leaf.hosts.values()
        if is_for_leaf and (message.name, message.rtype) == self._leaf.sample:
            self.asked.append(endpoint)
        return reply

    def _reply(self, server: str, query: bytes, transport: str) -> bytes:
        if server in self._forgers:
            return _respond(self._forgers[server], query, transport)
        return self._servers.reply(server, query, transport, server in self._legacy_servers)


def _respond(responder: AuthorityResponder, query: bytes, transport: str) -> bytes:
    reply = responder.respond(query, _CLIENT, transport)
    assert isinstance(reply, bytes)
    return reply


def _without_de(query: bytes) -> bytes:
    """A server that has never heard of DELEG overlooks the flag."""
    message = dns.message.from_wire(query)
    if message.ednsflags & deleg_codes.DE:
        message.ednsflags &= ~deleg_codes.DE
    return message.to_wire()
