"""A zone from transferred records, under the rules that a zone file must keep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ideleg_twisted.authority.transfers.requests import Record
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import generic_text
from ideleg_twisted.zone.builder import Builder
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.rdata_reader import DECLINED, RdataReader
from ideleg_twisted.zone.report import Listener, Report
from ideleg_twisted.zone.svcb import SVCB_FORMAT
from ideleg_twisted.zone.words import MAX_TTL, Names

# Reading a message has checked all there is to check in the data of these.
_CHECKED = frozenset(
    {types.A, types.AAAA, types.NS, types.CNAME, types.DNAME, types.PTR, types.MX, types.RRSIG}
)


def assemble_zone(origin: bytes, records: Iterable[Record], warn: Listener) -> Zone:
    """Nothing is added: the primary decides what the zone holds. Raises `ZoneError`.

    Records outside the zone are left out, with a warning.
    """
    report = Report(warn)
    builder = Builder(origin, report)
    builder.add_all(_checked(records, RdataReader(Names(origin, report), report)))
    return Zone(ZoneContent(origin, builder.finish()))


def _checked(records: Iterable[Record], reader: RdataReader) -> Iterator[Record]:
    for record in records:
        try:
            if record.rtype not in _CHECKED:
                _check_data(record, reader)
        except ValueError as error:
            raise ZoneError(f"{names.to_text(record.name)}: {error}") from None
        yield record if record.ttl <= MAX_TTL else record._replace(ttl=0)  # RFC 2181 §8


def _check_data(record: Record, reader: RdataReader) -> None:
    """The zone file reader is the judge, so a copy that is accepted can be read back."""
    if types.is_meta(record.rtype):
        raise ValueError(f"a record of type {types.to_text(record.rtype)} cannot be in a zone")
    words = generic_text(record.rdata).split()
    if record.rtype in SVCB_FORMAT:
        try:
            reader.direct(record.rtype)(words)
        except DECLINED:
            pass
        else:
            return
    reader.general(record.rtype, words)
