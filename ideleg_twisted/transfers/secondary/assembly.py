"""A zone from transferred records, under the rules that a zone file must keep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import describe
from ideleg_twisted.transfers.requests import Record
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.files.builder import Builder, warn_of_missing_apex_ns
from ideleg_twisted.zone.files.odd_data import report_odd_data
from ideleg_twisted.zone.files.report import Listener, Report
from ideleg_twisted.zone.files.words import MAX_TTL
from ideleg_twisted.zone.index import Zone


def assemble_zone(origin: bytes, records: Iterable[Record], warn: Listener) -> Zone:
    """Nothing is added: the primary decides what the zone holds. Raises `ZoneError`.

    Records that no zone can hold, or not this one, are left out with a warning. Reading the
    messages has checked addresses and names; any other data is kept, whatever it is.
    """
    report = Report(warn)
    builder = Builder(origin, report, drops_surplus=True)
    builder.add_all(_zone_data(records, report))
    content = ZoneContent(origin, builder.finish())
    warn_of_missing_apex_ns(content, warn)
    return Zone(content)


def _zone_data(
    records: Iterable[Record], report: Report
) -> Iterator[tuple[bytes, int, int, bytes]]:
    for name, rtype, ttl, rdata, rclass in records:
        if rclass != types.CLASS_IN:
            report.warn(f"{describe(name, rtype)} is not of class IN, and is left out")
        elif types.is_meta(rtype):
            report.warn(f"{describe(name, rtype)} cannot be in a zone, and is left out")
        else:
            report_odd_data(name, rtype, rdata, report)
            yield name, rtype, ttl if ttl <= MAX_TTL else 0, rdata  # RFC 2181 §8
