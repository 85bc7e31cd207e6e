"""The records of a referral: the legacy ones, and the answer to the deleg query (draft §4)."""

from __future__ import annotations

from typing import NamedTuple

from ideleg_twisted.authority.additional import addresses, alias_targets, services
from ideleg_twisted.authority.search import Search
from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.index import Zone, rrset_in, unsigned


class Referral(NamedTuple):
    """An RRset may be listed twice. Only `optional` ones can be left out without setting TC."""

    authority: list[RRset]
    additional: list[RRset]
    optional: list[RRset]


def refer(zone: Zone, cut: bytes, dnssec_ok: bool, ideleg: bool) -> Referral:
    ns = zone.cuts[cut]
    hosts = [host.lower() for host in ns.rdatas]
    referral = Referral([unsigned(ns)], [], [])
    if dnssec_ok and zone.is_signed:  # RFC 4035 §3.1.4
        ds = rrset_in(zone.nodes[cut], types.DS)
        referral.authority.extend([ds] if ds else zone.chain.no_data(cut))
    for glue in addresses(zone.glue, hosts):  # RFC 9471 §3
        is_in_domain = names.is_subdomain(glue.name, cut)
        (referral.additional if is_in_domain else referral.optional).append(glue)
    if ideleg:
        # Never optional: without SVCB glue a resolver would ask in the clear.
        referral.additional.extend(services(zone.glue, hosts))
        if point := points.point_of(cut, zone.origin):
            _add_deleg_answer(referral, zone, point, dnssec_ok)
    return referral


def _add_deleg_answer(referral: Referral, zone: Zone, point: bytes, dnssec_ok: bool) -> None:
    found = Search(zone, point, types.IDELEG, dnssec_ok)
    records = found.answer
    if records and found.is_denial:
        # An alias may end at an operator's SVCB records instead (draft §3.1.3).
        records = Search(zone, point, types.SVCB, False).answer
    elif records and records[-1].rtype == types.IDELEG:
        referral.additional.extend(alias_targets(zone, records[-1]))
    referral.authority.extend(records + found.proofs)
