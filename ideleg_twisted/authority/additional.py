"""Additional-section processing: what a client would ask for next."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.index import Zone

_HOST_OFFSETS = {types.MX: 2, types.SRV: 6}
_ADDRESS_TYPES = (types.A, types.AAAA)


def additional_for(zone: Zone, rrset: RRset, ideleg: bool) -> list[RRset]:
    """The zone's own data about the hosts that an answer names."""
    if rrset.rtype == types.NS:
        # Glue serves here too: the root's servers lie below a cut (RFC 8109 §4.2).
        return addresses(zone.glue, [host.lower() for host in rrset.rdatas])
    if offset := _HOST_OFFSETS.get(rrset.rtype):
        return addresses(zone.authoritative, [rdata[offset:].lower() for rdata in rrset.rdatas])
    if rrset.rtype == types.IDELEG and ideleg:
        return alias_targets(zone, rrset) + addresses(zone.authoritative, _service_hosts(rrset))
    if rrset.rtype in (types.SVCB, types.HTTPS):  # RFC 9460 §4.1
        aliases = _aliases(rrset)
        found = [target for name in aliases if (target := zone.authoritative(name, rrset.rtype))]
        hosts = [host for service in (rrset, *found) for host in _service_hosts(service)]
        return found + addresses(zone.authoritative, hosts + aliases)
    return []


def addresses(find: Callable[[bytes, int], RRset | None], hosts: Iterable[bytes]) -> list[RRset]:
    return [rrset for host in hosts for rtype in _ADDRESS_TYPES if (rrset := find(host, rtype))]


def services(find: Callable[[bytes, int], RRset | None], hosts: Iterable[bytes]) -> list[RRset]:
    """The SVCB RRsets that describe name servers."""
    owners = filter(None, map(points.service_name, hosts))
    return [rrset for owner in owners if (rrset := find(owner, types.SVCB))]


def alias_targets(zone: Zone, ideleg: RRset) -> list[RRset]:
    """The SVCB RRsets in this zone that AliasMode records lead to."""
    return services(zone.authoritative, _aliases(ideleg))


def _aliases(rrset: RRset) -> list[bytes]:
    return [target for priority, target in _targets(rrset) if not priority and target != names.ROOT]


def _service_hosts(rrset: RRset) -> list[bytes]:
    targets = [target for priority, target in _targets(rrset) if priority]
    return [rrset.name if target == names.ROOT else target for target in targets]


def _targets(rrset: RRset) -> list[tuple[int, bytes]]:
    found = []
    for rdata in rrset.rdatas:
        with contextlib.suppress(ValueError):  # a transferred zone may hold any bytes
            found.append((int.from_bytes(rdata[:2]), rdata[2 : names.end_of(rdata, 2)].lower()))
    return found
