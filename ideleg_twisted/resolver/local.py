"""Names that are answered here and never asked of a server."""

from __future__ import annotations

import ipaddress

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, address_from_text
from ideleg_twisted.resolver.results import Security
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.steps import Kind, Step

LOCAL_TTL = 60

_LOCALHOST = names.from_text("localhost.")  # RFC 6761 §6.3
_LOOPBACK = ("127.0.0.1", "::1")
_EMPTY_ZONES = (names.from_text("invalid."), names.from_text("onion."))  # RFC 6761 §6.4, RFC 7686
_SOA_DATA = (
    _LOCALHOST + names.from_text("nobody.invalid.") + (1).to_bytes(4) + LOCAL_TTL.to_bytes(4) * 4
)
_ADDRESS_TYPES = (types.A, types.AAAA)


class LocalNames:
    """The hosts file, `localhost`, and the special zones that no stub stands for."""

    def __init__(self, settings: ResolverSettings) -> None:
        self._data: dict[bytes, dict[int, dict[bytes, None]]] = {}
        for name, address in (*((_LOCALHOST, a) for a in _LOOPBACK), *settings.hosts):
            rtype, packed = address_from_text(address)
            self._data.setdefault(name, {}).setdefault(rtype, {})[packed] = None
            reverse = names.from_text(ipaddress.ip_address(packed).reverse_pointer)
            self._data.setdefault(reverse, {}).setdefault(types.PTR, {name: None})
        self._zones = (_LOCALHOST, *_EMPTY_ZONES)
        self._stubs = [stub for stub in settings.stubs if stub != names.ROOT]

    def get(self, name: bytes, rtype: int, now: float) -> Step | None:
        zone = self._special_zone(name) if name.endswith(self._zones) else None
        node = self._data.get(name) or (self._data[_LOCALHOST] if zone == _LOCALHOST else None)
        if node is None and zone is None:
            return None
        records: tuple[RRset, ...] = ()
        if node is None:
            kind = Kind.NXDOMAIN
        elif rtype in node:
            kind, records = Kind.DATA, (RRset(name, rtype, LOCAL_TTL, tuple(node[rtype])),)
        elif zone or (rtype in _ADDRESS_TYPES and types.PTR not in node):
            kind = Kind.NODATA
        else:
            return None  # a hosts file speaks only of addresses
        authority = () if records else (RRset(zone or name, types.SOA, LOCAL_TTL, (_SOA_DATA,)),)
        return Step(
            name,
            rtype,
            kind,
            records,
            authority,
            now,
            now + LOCAL_TTL,
            Security.INSECURE,
            names.ROOT,
        )

    def _special_zone(self, name: bytes) -> bytes | None:
        if any(names.is_subdomain(name, stub) for stub in self._stubs):
            return None
        return next((zone for zone in self._zones if names.is_subdomain(name, zone)), None)
