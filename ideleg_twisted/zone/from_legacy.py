"""IDELEG records built from NS records and glue."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.binding import IPV4HINT, IPV6HINT
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.records.service_text import pack_parameters
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.outline import Outline

WILDCARD_TTL = 86400  # draft §3
USE_LEGACY = b"\x00\x00" + names.ROOT  # IDELEG 0 .
_PRIORITY = b"\x00\x01"


def add_ideleg_delegations(content: ZoneContent, warn: Callable[[str], None]) -> None:
    """Give each cut that has none an IDELEG record for each server, and add `*._deleg IDELEG 0 .`.

    No existing RRset is changed. Each cut that is passed over gets a warning.
    """
    zone = Outline(content.copy())
    deleg = points.DELEG_LABEL + zone.origin
    if deleg in zone.cuts or deleg in zone.dnames or zone.origin in zone.dnames:
        raise ZoneError("_deleg is delegated or below a DNAME, so it cannot hold IDELEG records")
    for cut, ns in zone.ns.items():
        is_reserved = cut.startswith(names.WILDCARD) or names.is_subdomain(cut, deleg)
        if is_reserved or not zone.delegates(cut):
            continue
        point = points.point_of(cut, zone.origin)
        if point and _is_taken(zone, point):
            continue
        if point is None:
            warn(f"{names.to_text(cut)} gets no IDELEG: its name is longer than 248 octets")
        elif obstacle := obstacle_to_replacing(zone, ns):
            warn(f"{names.to_text(cut)} gets no IDELEG: {obstacle}")
        else:
            rdatas = tuple(_PRIORITY + host + _hints(zone, host.lower()) for host in ns.rdatas)
            content.put(RRset(point, types.IDELEG, ns.ttl, rdatas))
    wildcard = names.WILDCARD + deleg
    has_points = any(names.is_subdomain(name, deleg) for name in content.nodes)
    if has_points and wildcard not in content.nodes and len(wildcard) <= names.MAX_LENGTH:
        content.put(RRset(wildcard, types.IDELEG, WILDCARD_TTL, (USE_LEGACY,)))


def ideleg_cuts(content: ZoneContent) -> Iterator[bytes]:
    """The names that have a point of their own which says more than to use NS records."""
    for name, rtype, _, rdatas, _ in content.rrsets():
        if (
            rtype in (types.IDELEG, types.CNAME)
            and rdatas != (USE_LEGACY,)
            and (cut := points.cut_of(name, content.origin))
            and not cut.startswith(names.WILDCARD)
        ):
            yield cut


def _is_taken(zone: Outline, point: bytes) -> bool:
    """Whether the zone says something of this point already, or hides it."""
    if zone.content.get(point, types.IDELEG) or zone.content.get(point, types.CNAME):
        return True
    encloser = zone.closest_encloser(point)
    if encloser in zone.cuts or (encloser != point and encloser in zone.dnames):
        return True
    return encloser not in (point, zone.origin) and any(
        rrset.rtype in (types.IDELEG, types.CNAME) and rrset.rdatas != (USE_LEGACY,)
        for rrset in zone.nodes.get(names.WILDCARD + encloser, ())
    )


def obstacle_to_replacing(zone: Outline, ns: RRset) -> str | None:
    """Why a record that outranks these NS records should not be built from them."""
    for host in map(bytes.lower, ns.rdatas):
        server, label = names.to_text(host), names.first_label(host)
        service = points.service_name(host)
        # It outranks these signals too, so plain records would turn encryption off.
        if label == b"svcb" or label.startswith(b"svcb--"):
            return f"it would override the transports that the name {server} signals"
        if service and zone.glue(service, types.SVCB):
            return f"it would override the SVCB glue of {server}"
        if host == names.ROOT:
            return "its NS record names no server"
        if names.is_subdomain(host, ns.name) and not _hints(zone, host):
            return f"{server} is inside the subzone and has no glue"
    return None


def _hints(zone: Outline, host: bytes) -> bytes:
    addresses = {IPV4HINT: zone.glue(host, types.A), IPV6HINT: zone.glue(host, types.AAAA)}
    return pack_parameters(
        {key: b"".join(rrset.rdatas) for key, rrset in addresses.items() if rrset}
    )
