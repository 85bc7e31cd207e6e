"""A change as the step from one serial to another."""

from __future__ import annotations

from collections.abc import Iterable

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import soa_serial
from ideleg_twisted.zone.changes import Change, Record

NO_CHANGE = Change()


def size_of(change: Change) -> int:
    """In records."""
    return len(change.removed) + len(change.added)


def soa_among(records: Iterable[Record]) -> Record | None:
    return next((record for record in records if record[1] == types.SOA), None)


def serial_after(change: Change, before: int) -> int:
    soa = soa_among(change.added)
    return before if soa is None else soa_serial(soa[3])
