"""Table 1's facts: which servers support IDELEG (§4.1), which zones have `_deleg` (§5.2)."""

from __future__ import annotations

import math
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import soa_minimum
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.cache.tables import ExpiringTable
from ideleg_twisted.resolver.interfaces import IZone, Resources

UNANSWERED_TTL = 30


class _Presence(NamedTuple):
    is_present: bool
    is_validated: bool
    expires: float


class Registry:
    def __init__(self, resources: Resources) -> None:
        limits, self._now = resources.settings.limits, resources.now
        self._max_ttl = limits.max_ttl
        self._support = ExpiringTable[str, bool](limits.table_entries, self._now)
        self._presence = ExpiringTable[bytes, _Presence](limits.table_entries, self._now)
        self._unanswered = ExpiringTable[bytes, float](limits.table_entries, self._now)
        resources.gauges["supporting_servers"] = self._support.count_live

    def supports(self, address: str) -> bool:
        return bool(self._support.get(address))

    def register_support(self, address: str, ttl: int) -> None:
        self._support.put(address, True, max(self._expiry(ttl), self._support.expiry(address)))

    def presence(self, zone: IZone, must_be_validated: bool = False) -> bool | None:
        """Whether a zone has `_deleg`; None if that is unknown."""
        known = self._last_presence(zone, must_be_validated)
        return known.is_present if known and known.expires > self._now() else None

    def was_absent(self, zone: IZone) -> bool:
        """Whether `_deleg` was absent when last heard of, which may have had a TTL of zero."""
        known = self._last_presence(zone, False)
        return known is not None and not known.is_present

    def register_presence(self, zone: IZone, is_present: bool, ttl: int) -> None:
        known = self._presence.get(zone.apex)
        presence = _Presence(is_present, zone.is_signed, self._expiry(ttl))
        if known and known.expires > self._now():
            if known[:2] == presence[:2]:
                presence = max(known, presence)
            elif not is_present and not zone.is_signed:
                return  # servers that mishandle empty non-terminals deny `_deleg` though it exists
        self._presence.put(zone.apex, presence, math.inf)

    def learn_presence(self, zone: IZone, at_point: Answer, ttl: int | None = None) -> None:
        """Register what the answer for a delegation point shows about `_deleg`, if anything.

        `ttl` is what is left of a denial that is not fresh.
        """
        if at_point.encloser == zone.apex:  # whether it is denied or matches `*.<apex>`
            self.register_presence(zone, False, denial_ttl(zone, at_point) if ttl is None else ttl)
        elif at_point.records:
            self.register_presence(zone, True, at_point.records[0].ttl)
        elif at_point.encloser or (at_point.denial and at_point.kind is Kind.NODATA):
            self.register_presence(zone, True, denial_ttl(zone, at_point) if ttl is None else ttl)

    def unanswered_until(self, zone: IZone) -> float | None:
        """Until when an unsigned zone is spared queries that its servers dropped or refused."""
        return self._unanswered.get(zone.apex)

    def register_unanswered(self, zone: IZone) -> float:
        self._unanswered.put(zone.apex, until := self._expiry(UNANSWERED_TTL), until)
        return until

    def flush(self, name: bytes) -> None:
        """What is known of the zones above decides whether the name's own point is asked for."""
        for table in self._presence, self._unanswered:
            table.discard_if(lambda zone: names.common_ancestor(zone, name) in (zone, name))

    def _last_presence(self, zone: IZone, must_be_validated: bool) -> _Presence | None:
        known = self._presence.get(zone.apex)
        is_hearsay = known and not known.is_present and not known.is_validated
        return None if is_hearsay and (zone.is_signed or must_be_validated) else known

    def _expiry(self, ttl: int) -> float:
        return self._now() + min(ttl, self._max_ttl)


def registry_of(zone: IZone) -> Registry:
    """Each resolver has its own."""
    memory = zone.resources.memory
    if Registry not in memory:
        memory[Registry] = Registry(zone.resources)
    registry: Registry = memory[Registry]
    return registry


def denial_ttl(zone: IZone, denial: Answer) -> int:
    """The longer of the proofs' TTL and the SOA minimum, where that is known (§4.1, §5.1)."""
    ttls = [rrset.ttl for rrset in denial.authority if rrset.rtype != types.SOA and denial.denial]
    soa = denial.soa
    if not soa and (cached := zone.cached(zone.apex, types.SOA)) and cached.kind is Kind.DATA:
        soa = cached.records[0]
    return max([*ttls, soa_minimum(soa) if soa else 0])
