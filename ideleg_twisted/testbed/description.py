"""What a testbed consists of. Names are lower-case wire format."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire.exchange import ENCRYPTED, UDP

TTL = 3600
HIDING_TYPES = (types.NS, types.DELEG, types.DNAME)  # the names below them are not the zone's


class TestbedError(Exception):
    """A testbed cannot be described or started. The message is one line."""

    __test__ = False  # pytest collects classes by their name


def require_text(description: object) -> None:
    if not isinstance(description, str):
        kind = type(description).__name__
        raise TestbedError(f"a description is TOML text in a str, not a {kind} object")


class ReceivedQuery(NamedTuple):
    """A query that reached a server of the testbed."""

    server: str
    transport: str  # "udp", "tcp", "tls", "https", "quic" or "h3"
    name: str  # absolute and lower case
    type: str


class Signing(enum.StrEnum):
    NSEC = "nsec"
    NSEC3 = "nsec3"
    OPT_OUT = "opt-out"
    NONE = "none"


class Signal(enum.StrEnum):
    """What a parent publishes about a child, beside the NS records that it always has."""

    IDELEG = "ideleg"
    ALIAS = "alias"
    CNAME = "cname"
    SVCB_GLUE = "svcb-glue"
    NAME_FLAG = "name-flag"
    NAME_MENU = "name-menu"
    DELEG = "deleg"
    DELEG_INCLUDE = "deleg-include"
    NS = "ns"


class Software(enum.StrEnum):
    NSD = "nsd"
    KNOT = "knot"
    BIND = "bind"


class ServerFault(enum.StrEnum):
    DOWN = "down"
    ENCRYPTION_DOWN = "encryption-down"
    WRONG_CERTIFICATE = "wrong-certificate"
    UNTRUSTED_CERTIFICATE = "untrusted-certificate"


class ZoneFault(enum.StrEnum):
    EXPIRED = "expired"
    WRONG_DS = "wrong-ds"


@dataclass(frozen=True)
class ServerDescription:
    name: str
    address: str
    host: bytes | None = None
    ideleg: bool = True
    transports: tuple[str, ...] = (UDP,)  # those that delegations offer, the preferred one first
    standard_ports: bool = False
    fault: ServerFault | None = None
    software: Software | None = None  # if it is not our own

    @property
    def encrypted_transports(self) -> list[str]:
        return [transport for transport in self.transports if transport in ENCRYPTED]


@dataclass(frozen=True)
class ZoneDescription:
    origin: bytes
    hosts: Mapping[bytes, str]  # the name in each NS record, and the server that it stands for
    signing: Signing = Signing.NSEC
    delegation: Signal = Signal.IDELEG
    target: bytes | None = None  # of an include, or of an alias or CNAME less its `_dns` label
    priming: bool = False
    records: tuple[RRset, ...] = ()
    fault: ZoneFault | None = None

    @property
    def title(self) -> str:
        return f"zone {names.to_text(self.origin)}"

    @property
    def sample(self) -> tuple[bytes, int]:
        """A name and type to look up in this zone."""
        ends = [rrset.name for rrset in self.records if rrset.rtype in HIDING_TYPES]
        owners = (
            rrset.name
            for rrset in self.records
            if rrset.rtype == types.A
            and not any(names.is_subdomain(rrset.name, end) for end in ends)  # glue, or hidden
        )
        plain = next((name for name in owners if not name.startswith(names.WILDCARD)), None)
        return (plain, types.A) if plain else (self.origin, types.SOA)


@dataclass(frozen=True)
class Description:
    servers: Mapping[str, ServerDescription]
    zones: Mapping[bytes, ZoneDescription]  # parents before children; the root is always there

    @property
    def has_deleg(self) -> bool:
        return any(
            zone.delegation in (Signal.DELEG, Signal.DELEG_INCLUDE)
            or any(r.rtype == types.DELEG for r in zone.records)
            for zone in self.zones.values()
        )

    def zone_holding(self, name: bytes) -> ZoneDescription:
        return next(self.zones[above] for above in names.ancestors(name) if above in self.zones)

    def parent_of(self, zone: ZoneDescription) -> ZoneDescription:
        return self.zone_holding(names.parent(zone.origin))

    def zones_on(self, server: str) -> list[ZoneDescription]:
        return [zone for zone in self.zones.values() if server in zone.hosts.values()]

    def leaves(self) -> list[ZoneDescription]:
        """The zones that delegate no other."""
        children = [zone for zone in self.zones.values() if zone.origin != names.ROOT]
        parents = {self.parent_of(child).origin for child in children}
        return [zone for zone in self.zones.values() if zone.origin not in parents]
