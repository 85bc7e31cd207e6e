"""The messages of a full transfer (RFC 5936 §2.2) or an incremental one (RFC 1995 §4)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from twisted.logger import Logger

from ideleg_twisted.records import names, types
from ideleg_twisted.records.embedded_names import COMPRESSIBLE, LAYOUTS
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import header
from ideleg_twisted.wire.query import Query, error_reply, finish_reply, room_for_records
from ideleg_twisted.wire.render import RecordWriter
from ideleg_twisted.zone.changes import Change
from ideleg_twisted.zone.content import ZoneContent

MESSAGE_SIZE = 16_000  # compression pointers reach no further
MAX_POINTERS = 1000  # followed in one message: twisted.names silently skips a message with more

log = Logger("ideleg.transfers")


def transfer_messages(query: Query, content: ZoneContent) -> Iterator[bytes]:
    """Each message is made when it is asked for, so a slow reader costs no memory.

    The content must not change meanwhile: of a served zone, give a snapshot.
    """
    return _messages(query, _records(content))


def incremental_messages(query: Query, soa: RRset, changes: Iterable[Change]) -> Iterator[bytes]:
    """Each change replaces the SOA, and the last brings `soa`."""
    return _messages(query, _differences(soa, changes))


def _messages(query: Query, records: Iterable[RRset]) -> Iterator[bytes]:
    # Later messages need no question (RFC 5936 §2.2.1). With one of type IXFR, dnspython 2.7
    # rejects a full transfer.
    echoed, later = query, replace(query, question=b"") if query.rtype == types.IXFR else query
    room = room_for_records(query)
    writer, count, pointers = RecordWriter(query.question, room), 0, 0
    for record in records:
        pointers += _most_pointers(record)
        if (
            len(writer.data) < MESSAGE_SIZE
            and pointers <= MAX_POINTERS
            and writer.add(record, False)
        ):
            count += 1
            continue
        yield _message(echoed, writer, count)
        echoed = later
        writer, count, pointers = RecordWriter(later.question, room), 1, _most_pointers(record)
        if not writer.add(record, False):
            owner = names.to_text(record.name)
            log.error("A record at {owner} is too large to be transferred", owner=owner)
            yield error_reply(query, header.SERVFAIL)
            return
    yield _message(echoed, writer, count)


def _most_pointers(record: RRset) -> int:
    """Reading a name follows at most one compression pointer for each label."""
    total = names.label_count(record.name)
    if record.rtype in COMPRESSIBLE:
        at, count = LAYOUTS[record.rtype]
        for _ in range(count):
            total += names.label_count(record.rdatas[0][at:])
            at = names.end_of(record.rdatas[0], at)
    return total


def _message(query: Query, writer: RecordWriter, count: int) -> bytes:
    return finish_reply(query, header.NOERROR, header.AA, (count, 0, 0), bytes(writer.data))


def _differences(soa: RRset, changes: Iterable[Change]) -> Iterator[RRset]:
    yield soa
    for change in changes:
        for records in change:
            for is_soa in True, False:
                for name, rtype, ttl, rdata in records:
                    if (rtype == types.SOA) == is_soa:
                        yield RRset(name, rtype, ttl, (rdata,))
    yield soa


def _records(content: ZoneContent) -> Iterator[RRset]:
    """One record at a time, because an RRset may be larger than any message."""
    soa = content.soa
    yield soa
    for rrset in content.rrsets():
        name, rtype, ttl, rdatas, signatures = rrset
        for rdata in () if rtype == types.SOA else rdatas:
            yield RRset(name, rtype, ttl, (rdata,))
        for signature in signatures:
            yield RRset(name, types.RRSIG, ttl, (signature,))
    yield soa
