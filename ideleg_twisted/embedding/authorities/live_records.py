"""A `Zone` that follows the `soa` and `records` of a Twisted authority as they change.

The application keeps its own mapping, and may hold other references to it, so the mapping is never
wrapped or replaced. Changes are found by comparing it with a shallow copy.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from twisted.logger import Logger

from ideleg_twisted.embedding.authorities.zone_authority import log_warning
from ideleg_twisted.embedding.records.domain_names import name_to_wire
from ideleg_twisted.embedding.records.rrsets import WireRecord, default_ttl, group, zone_record
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset, soa_serial
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.files.builder import warn_of_missing_apex_ns
from ideleg_twisted.zone.files.odd_data import check_usable, report_odd_data
from ideleg_twisted.zone.files.report import MAX_WARNINGS, Limited, Listener, Report
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.synthesis import add_legacy_delegations

# Up to these numbers of names, every query compares. A dict is compared in C, by identity.
SMALL_DICT = 1000
SMALL_MAPPING = 100
CHECK_INTERVAL = 1.0  # seconds between comparisons of a larger one

log = Logger()


class _Entry(NamedTuple):
    """What one key of `records` comes to."""

    objects: dict[WireRecord, Any]
    rrsets: tuple[RRset, ...]


class LiveRecords:
    """With `synthesise`, an unsigned zone gets the NS records that its IDELEG records imply."""

    def __init__(self, synthesise: bool, now: Callable[[], float] = time.monotonic) -> None:
        self._synthesise = synthesise
        self._now = now
        self._zone: Zone | None = None
        self._soa: tuple[Any, Any] | None = None
        self._source: object = None
        self._copy: dict[Any, Any] = {}
        self._entries: dict[Any, _Entry] = {}
        self._by_name: dict[bytes, _Entry] = {}
        self._default_ttl = 0
        self._checked_at = 0.0

    def zone(self, soa: tuple[Any, Any], records: Mapping[Any, Any]) -> Zone:
        """The zone as it is now. Raises `ZoneError` if the SOA is unusable."""
        if self._zone is None or tuple(soa) != self._soa or self._has_changed(records):
            try:
                self._zone = self._index(soa, records)
            except ValueError as error:
                raise ZoneError(str(error)) from None
            # The SOA alone is compared by value, because its serial is changed in place.
            self._soa = soa[0], copy.copy(soa[1])
            self._source, self._checked_at = records, self._now()
        return self._zone

    def objects(self, rrset: RRset) -> dict[bytes, Any]:
        """The application's own objects for the records of an RRset, by their data."""
        entry = self._by_name.get(rrset.name)
        found = entry.objects.items() if entry else ()
        return {wire.rdata: record for wire, record in found if wire.rtype == rrset.rtype}

    def _has_changed(self, records: Mapping[Any, Any]) -> bool:
        is_dict = isinstance(records, dict)
        if len(self._copy) > (SMALL_DICT if is_dict else SMALL_MAPPING):
            seems_same = records is self._source and (
                not is_dict or len(records) == len(self._copy)
            )
            if seems_same and self._now() - self._checked_at < CHECK_INTERVAL:
                return False
        self._source, self._checked_at = records, self._now()
        return (records if type(records) is dict else dict(records.items())) != self._copy

    def _index(self, soa: tuple[Any, Any], records: Mapping[Any, Any]) -> Zone:
        ttl = default_ttl(soa[1])
        start = zone_record(soa[0], soa[1], ttl)
        if ttl != self._default_ttl:
            self._default_ttl, self._entries = ttl, {}
        self._convert_changes(records)
        content = ZoneContent(name_to_wire(soa[0]).lower())
        content.nodes = {name: entry.rrsets for name, entry in self._by_name.items()}
        content.put(_newest_soa(start, content.get(content.origin, types.SOA)))
        if self._zone is None or self._zone.content.get(self._zone.origin, types.NS):
            warn_of_missing_apex_ns(content, log_warning)
        if self._synthesise and not content.is_signed:
            add_legacy_delegations(content)
        return Zone(content)

    def _convert_changes(self, records: Mapping[Any, Any]) -> None:
        copies, entries = {}, {}
        by_name: dict[bytes, _Entry] = {}
        warnings = Limited(log_warning, MAX_WARNINGS, "warnings")
        errors = Limited(_log_error, MAX_WARNINGS, "errors")
        for key, listed in records.items():
            if (entry := self._entries.get(key)) is not None and listed == self._copy[key]:
                copies[key] = self._copy[key]
            else:
                copies[key] = copy.copy(listed)
                entry = self._convert(key, listed, Report(warnings), errors)
            entries[key] = entry
            if entry.rrsets:
                name = entry.rrsets[0].name
                # Keys that differ in case, or by a final dot, are one name.
                by_name[name] = _merged(by_name[name], entry) if name in by_name else entry
        self._copy, self._entries, self._by_name = copies, entries, by_name
        warnings.finish("")
        errors.finish("")

    def _convert(self, key: Any, listed: Any, report: Report, on_error: Listener) -> _Entry:
        objects = {}
        try:
            for record in listed or ():
                try:
                    wire = zone_record(key, record, self._default_ttl)
                    check_usable(wire.rtype, wire.rdata)
                except ValueError as error:
                    on_error(ZoneError(f"A record at {key!r} is left out: {error}"))
                else:
                    report_odd_data(wire.name, wire.rtype, wire.rdata, report)
                    objects[wire] = record
        except TypeError:
            on_error(ZoneError(f"{key!r} is left out: its value is not a list of records"))
        return _Entry(objects, tuple(group(objects)))


def _log_error(error: ZoneError) -> None:
    log.error("{cause}", cause=str(error))


def _merged(one: _Entry, other: _Entry) -> _Entry:
    objects = one.objects | other.objects
    return _Entry(objects, tuple(group(objects)))


def _newest_soa(attribute: WireRecord, listed: RRset | None) -> RRset:
    """twisted.names has the SOA in two places, and an application may replace only one."""
    rdata = max([attribute.rdata, *(listed.rdatas if listed else ())], key=soa_serial)
    if listed and rdata in listed.rdatas:
        return listed._replace(rdatas=(rdata,))
    return RRset(attribute.name, types.SOA, attribute.ttl, (rdata,))
