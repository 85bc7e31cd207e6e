"""Whether DELEG gives the servers that NS or IDELEG does (draft-ietf-deleg §6.4)."""

from __future__ import annotations

from collections.abc import Mapping

from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.findings.collector import Findings, listing, title
from ideleg_twisted.zone.findings.deleg_records import DelegServers
from ideleg_twisted.zone.findings.hosts import addresses_of
from ideleg_twisted.zone.outline import Outline


def compare_with_deleg(
    zone: Outline,
    deleg: RRset,
    servers: DelegServers,
    side: str,
    hosts: Mapping[bytes, set[str]],
    findings: Findings,
    *,
    may_have_more: bool = False,
) -> None:
    """`hosts` are the other side's, with their addresses as far as this zone has them.

    Only a sure difference is reported: a host in another zone may have any address.
    """
    ours = {host: addresses_of(zone, host) for host in servers.hosts}
    ours_named = {names.to_text(host): each for host, each in ours.items() if host not in hosts}
    theirs = {names.to_text(host): each for host, each in hosts.items() if host not in ours}
    shared = {each for host in ours.keys() & hosts.keys() for each in ours[host] | hosts[host]}
    spare = servers.addresses - shared
    only_ours = _unmatched(ours_named | {each: {each} for each in spare}, theirs, shared)
    only_theirs = _unmatched(theirs, ours_named | {each: {each} for each in spare}, shared)
    differences = [
        f"only {name} has {listing(items)}"
        for name, items, is_sure in (
            (side, only_theirs, not servers.elsewhere),
            ("DELEG", only_ours, not may_have_more),
        )
        if items and is_sure
    ]
    if differences:
        message = f"{title(deleg)} disagrees with {side}: {'; '.join(differences)}"
        findings.warning("deleg-mismatch", deleg, message)


def _unmatched(one: dict[str, set[str]], other: dict[str, set[str]], shared: set[str]) -> list[str]:
    """The servers of one side, or those of their addresses, that the other does not have."""
    own, known = set().union(*one.values()), shared.union(*other.values())
    has_spare_address = bool(known - shared - own)
    has_unknown_address = not all(other.values())
    found = []
    for server, addresses in one.items():
        if not addresses:
            found += [] if has_spare_address else [server]
        elif not has_unknown_address:
            found += addresses - known if addresses & known else [server]
    return found
