"""What a transfer service is told: of each zone, and of them all."""

from __future__ import annotations

import ipaddress
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ideleg_twisted.options import values
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.exchange import Endpoint


class SecondaryZone(NamedTuple):
    origin: bytes
    primary: Endpoint


class ZoneSettings(NamedTuple):
    """None stands for the default. An empty `allow` or `notify` stands for nobody."""

    primaries: Sequence[Endpoint] = ()  # with any, we are a secondary for the zone
    allow: AddressSet | None = None
    notify: Sequence[Endpoint] | None = None
    key: bytes | None = None  # the lower-case wire name of the only TSIG key for the zone


@dataclass(frozen=True, slots=True)
class TransferSettings:
    secondaries: Sequence[SecondaryZone] = ()  # these add to the primaries in `zones`
    allow: AddressSet = field(default_factory=AddressSet)
    notify: Sequence[Endpoint] = ()
    key_file: str | None = None
    directory: str = os.curdir
    interfaces: Sequence[str] = ()  # the addresses that we serve on
    zones: Mapping[bytes, ZoneSettings] = field(default_factory=dict)

    def primaries(self) -> dict[bytes, list[Endpoint]]:
        """Of each zone that we are a secondary for."""
        own = [(origin, peer) for origin, zone in self.zones.items() for peer in zone.primaries]
        found: dict[bytes, list[Endpoint]] = {}
        for origin, primary in dict.fromkeys([*self.secondaries, *own]):
            found.setdefault(origin, []).append(primary)
        return found

    def key_names(self) -> dict[bytes, bytes]:
        return {origin: zone.key for origin, zone in self.zones.items() if zone.key is not None}

    def allowed(self, origin: bytes) -> AddressSet:
        own = self.zones.get(origin, ZoneSettings()).allow
        return self.allow if own is None else own

    def notified(self, origin: bytes) -> Sequence[Endpoint]:
        own = self.zones.get(origin, ZoneSettings()).notify
        return self.notify if own is None else own


def parse_peer(text: str) -> Endpoint:
    """Read `IP[:PORT]`. An IPv6 address needs brackets before a port. Raises `ValueError`."""
    has_port = text.count(":") == 1 or "]:" in text
    peer = Endpoint(*values.address_and_port(text)) if has_port else Endpoint(values.address(text))
    address = ipaddress.ip_address(peer.address)
    if not peer.port or address.is_unspecified or address.is_multicast:
        raise ValueError(f"{text!r} is not the address of one server")
    return peer


def parse_secondary(text: str) -> SecondaryZone:
    """Read `IP[:PORT]/DOMAIN`. Raises `ValueError`."""
    peer, slash, domain = text.partition("/")
    if not slash:
        raise ValueError(f"{text!r} is not IP[:PORT]/DOMAIN")
    return SecondaryZone(values.zone_name(domain), parse_peer(peer))
