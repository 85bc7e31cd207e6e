"""A change as the step from one version of a zone to the next."""

from __future__ import annotations

import copy
from collections.abc import Iterable

from ideleg_twisted.records import types
from ideleg_twisted.wire.header import RECORD_HEAD
from ideleg_twisted.zone.changes import Change, Record
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.index import Zone

NO_CHANGE = Change()
MAX_IN_PLACE = 2000  # records in a change; more would hold up the reactor


def is_large(change: Change) -> bool:
    return len(change.removed) + len(change.added) > MAX_IN_PLACE


def octets_of(records: Iterable[Record]) -> int:
    """Without compression."""
    return sum(len(name) + RECORD_HEAD.size + len(rdata) for name, _, _, rdata in records)


def soa_among(records: Iterable[Record]) -> Record | None:
    return next((record for record in records if record[1] == types.SOA), None)


def change_content(content: ZoneContent, change: Change) -> None:
    """For content that no `Zone` owns yet. Raises `ZoneError`, and then nothing has changed."""
    for name, node in change.nodes_after(content).items():
        content.nodes[name] = node
        if not node:
            del content.nodes[name]


def zone_after(content: ZoneContent, *changes: Change) -> Zone:
    """A new zone, built in a thread while the old one answers. Raises `ZoneError`."""
    content = ZoneContent(content.origin, copy.copy(content.nodes))
    for change in changes:
        change_content(content, change)
    return Zone(content)
