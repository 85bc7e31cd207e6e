"""The one way to change a zone: records to remove and records to add (RFC 1995 §4)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.embedded_names import canonical_rdata
from ideleg_twisted.records.rrset import RRset, describe
from ideleg_twisted.zone.content import Node, ZoneContent, ZoneError, rrset_in
from ideleg_twisted.zone.files.builder import Builder
from ideleg_twisted.zone.files.report import Report

Record = tuple[bytes, int, int, bytes]  # owner, type, TTL and data; a signature has the type RRSIG


class Change(NamedTuple):
    """The removals come first. To change an RRset's TTL, all its records are removed and added."""

    removed: tuple[Record, ...] = ()
    added: tuple[Record, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.removed or self.added)

    def nodes_after(self, content: ZoneContent) -> dict[bytes, Node]:
        """The new node of each owner, empty if nothing is left.

        Raises `ZoneError` if a record to remove is missing, or the result breaks a zone's rules.
        """
        records: dict[bytes, dict[tuple[int, bytes], Record]] = {}
        for name, *_ in (*self.removed, *self.added):
            if not names.is_subdomain(name, content.origin):
                raise ZoneError(f"{names.to_text(name)} is outside the zone")
            if name not in records:
                records[name] = {_identity(r): r for r in records_of(content.nodes.get(name, ()))}
        for record in self.removed:
            if records[record[0]].pop(_identity(record), None) is None:
                raise ZoneError(f"a record to remove from {describe(*record[:2])} is not there")
        for record in self.added:
            records[record[0]][_identity(record)] = record
        builder = Builder(content.origin, Report())
        builder.add_all(record for node in records.values() for record in node.values())
        nodes = dict.fromkeys(records, ()) | builder.finish()
        if content.origin in nodes and not rrset_in(nodes[content.origin], types.SOA):
            raise ZoneError("the change would leave the zone without an SOA record")
        return nodes


def difference(pairs: Iterable[tuple[Node, Node]]) -> Change:
    """The change from each old node to the new one."""
    removed: list[Record] = []
    added: list[Record] = []
    for old, new in pairs:
        if old != new:
            before, after = dict.fromkeys(records_of(old)), dict.fromkeys(records_of(new))
            removed += [record for record in before if record not in after]
            added += [record for record in after if record not in before]
    return Change(tuple(removed), tuple(added))


def difference_of_zones(old: ZoneContent, new: ZoneContent) -> Change:
    """It goes name by name, so that a thread which calls it gives way to the reactor."""
    before, after = old.nodes, new.nodes
    gone = ((before[name], ()) for name in before if name not in after)
    kept = ((before.get(name, ()), node) for name, node in after.items())
    return difference(pair for pairs in (gone, kept) for pair in pairs)


def records_of(rrsets: Iterable[RRset]) -> Iterator[Record]:
    for name, rtype, ttl, rdatas, signatures in rrsets:
        yield from ((name, rtype, ttl, rdata) for rdata in rdatas)
        yield from ((name, types.RRSIG, ttl, signature) for signature in signatures)


def _identity(record: Record) -> tuple[int, bytes]:
    """Neither the TTL nor the case of a name in the data tells records apart (RFC 2181 §5)."""
    _, rtype, _, rdata = record
    return rtype, canonical_rdata(rtype, rdata)
