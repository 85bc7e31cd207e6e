"""What the metrics and `ideleg control status` say of the zones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.records import names
from ideleg_twisted.records.serials import distance
from ideleg_twisted.service.control.messages import Outcome
from ideleg_twisted.service.control.status import time_text
from ideleg_twisted.service.monitoring.samples import Samples
from ideleg_twisted.transfers.service import TransferService
from ideleg_twisted.zone.background import in_background
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.index import Zone

_EXPIRATION = slice(8, 12)  # in RRSIG data
_TIMES = {
    "signatures_expire": "first signature expires",
    "last_refresh": "refreshed",
    "expires": "expires",
}


class ZoneFacts:
    """As one worker has them."""

    def __init__(
        self, reactor: Any, authority: AuthorityResponder, transfers: TransferService
    ) -> None:
        self._reactor = reactor
        self._zones = authority.zones
        self._transfers = transfers
        self._found: WeakKeyDictionary[Zone, list[int | None]] = WeakKeyDictionary()

    async def by_zone(self) -> dict[str, dict[str, Any]]:
        facts = {}
        for origin in self._zones.keys() | self._transfers.origins:
            facts[names.to_text(origin)] = {
                "kind": "secondary" if origin in self._transfers.origins else "primary",
                "signatures_expire": await self._expiry(self._zones.get(origin)),
                **self._transfers.status(origin),
            }
        return facts

    async def samples(self) -> Samples:
        found: Samples = {}
        for name, facts in (await self.by_zone()).items():
            found["zone_available", name] = facts["serial"] is not None
            if facts["serial"] is not None:
                found["zone_serial", name] = facts["serial"]
            if facts["signatures_expire"] is not None:
                found["zone_signature_expiry_timestamp_seconds", name] = facts["signatures_expire"]
        return found

    async def _expiry(self, zone: Zone | None) -> int | None:
        """Of the first signature to expire. It is looked for once in each version."""
        if zone is None or not zone.is_signed:
            return None
        if zone not in self._found:
            known = self._found.setdefault(zone, [])
            zone.listeners.append(lambda *_: known.clear())
        if found := self._found[zone]:
            return found[0]
        serial = zone.serial
        expiry = await in_background(self._reactor, _first_expiry, zone.snapshot())
        if zone.serial == serial:
            found[:] = [expiry]
        return expiry


def _first_expiry(content: ZoneContent) -> int | None:
    times = (signature[_EXPIRATION] for rrset in content.rrsets() for signature in rrset.signatures)
    return int.from_bytes(first) if (first := min(times, default=None)) else None


def describe_zones(statuses: Sequence[Mapping[str, Mapping[str, Any]]]) -> Outcome:
    """Each worker has given its facts about each zone, by the zone's name."""
    zones = [
        _as_one(name, [status[name] for status in statuses if name in status])
        for name in sorted({name for status in statuses for name in status})
    ]
    return Outcome(list(map(_line, zones)), {"zones": zones})


def _as_one(name: str, views: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """As in the metrics, the worker that lags behind counts. Only the leader knows of errors."""
    serving = [view for view in views if view["serial"] is not None]
    if len(serving) < len(views):
        behind = next(view for view in views if view["serial"] is None)
    else:
        behind = min(views, key=lambda view: distance(views[0]["serial"], view["serial"]))
    error = next(filter(None, (view["last_error"] for view in views)), None)
    times = {key: behind[key] and time_text(behind[key]) for key in _TIMES}
    return {"name": name, **behind, **times, "last_error": error}


def _line(zone: Mapping[str, Any]) -> str:
    facts = [zone["kind"], "not served" if zone["serial"] is None else f"serial {zone['serial']}"]
    facts += [f"{words} {zone[key]}" for key, words in _TIMES.items() if zone[key]]
    if zone["last_error"]:
        facts.append(f"last error: {zone['last_error']}")
    return f"{zone['name']} {', '.join(facts)}"
