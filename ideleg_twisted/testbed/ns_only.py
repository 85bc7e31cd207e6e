"""A described hierarchy as it would be with NS records and glue alone."""

from __future__ import annotations

from dataclasses import replace

from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import DELEG_LABEL, DNS_SERVICE_LABEL
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.testbed.description import Description, Signal, ZoneDescription

_SIGNAL, _NO_SIGNAL = b"svcb", b"host"  # of one length, so that messages keep their size


def with_ns_records_only(description: Description) -> Description:
    """No IDELEG or DELEG, no SVCB glue and no signal in a server's name, whoever wrote it."""
    every_zone = description.zones.values()
    owners = {host: server for zone in every_zone for host, server in zone.hosts.items()}
    zones = {
        zone.origin: replace(
            zone,
            hosts={_plain_host(zone, host, owners): name for host, name in zone.hosts.items()},
            delegation=Signal.NS,
            target=None,
            priming=False,
            records=tuple(rrset for rrset in zone.records if not _signals(zone, rrset)),
        )
        for zone in every_zone
    }
    return Description(description.servers, zones)


def _plain_host(zone: ZoneDescription, host: bytes, owners: dict[bytes, str]) -> bytes:
    """`owners` has the server that each name stands for, and gains the names given out."""
    server = zone.hosts[host]
    has_added_label = zone.delegation in (Signal.NAME_FLAG, Signal.NAME_MENU)
    if has_added_label and owners.setdefault(names.parent(host), server) == server:
        host = names.parent(host)
    if names.first_label(host).partition(b"--")[0] == _SIGNAL:
        return host.replace(_SIGNAL, _NO_SIGNAL, 1)
    return host


def _signals(zone: ZoneDescription, rrset: RRset) -> bool:
    return (
        rrset.rtype in (types.IDELEG, types.DELEG)
        or names.is_subdomain(rrset.name, DELEG_LABEL + zone.origin)
        or (rrset.rtype == types.SVCB and rrset.name.startswith(DNS_SERVICE_LABEL))
    )
