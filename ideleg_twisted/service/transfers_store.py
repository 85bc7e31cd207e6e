"""A secondary's copies on disk: zone files, dated when a primary last confirmed them."""

from __future__ import annotations

import hashlib
import os
import re
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.authority.transfers.assembly import assemble_zone
from ideleg_twisted.authority.transfers.requests import Record
from ideleg_twisted.authority.transfers.secondary import Copy
from ideleg_twisted.records import names
from ideleg_twisted.service.background import in_background
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.reader import read_zone
from ideleg_twisted.zone.writer import write_zone

SUFFIX = ".secondary"  # not `.zone`: that may be a primary's own file
MAX_WARNINGS = 10  # logged for one transfer
_MAX_STEM = 200  # leaves room, in a file name, for the suffix and a temporary file's affixes
_UNSAFE = re.compile(rb"[^a-z0-9_-]")

log = Logger("ideleg.transfers")


def file_name(origin: bytes) -> str:
    """Different for each zone, and harmless whatever octets its name holds."""
    labels = (_UNSAFE.sub(lambda m: b"%%%02X" % ord(m[0]), label) for label in names.labels(origin))
    stem = b".".join(labels).decode() or "@"
    if len(stem) > _MAX_STEM:
        digest = hashlib.sha256(origin).hexdigest()
        stem = f"{stem[: _MAX_STEM - len(digest) - 1]}+{digest}"
    return stem + SUFFIX


class DirectoryStore:
    """A `CopyStore`."""

    def __init__(self, reactor: Any, directory: str) -> None:
        self._reactor = reactor
        self._directory = directory
        self._saved: dict[bytes, int] = {}  # the serial in each zone's file

    def build(self, origin: bytes, records: list[Record]) -> Deferred[Zone]:
        return in_background(self._reactor, _assemble, origin, records)

    def save(self, copy: Copy) -> Deferred[None]:
        return in_background(self._reactor, self._save, copy)

    def load(self, origin: bytes) -> Deferred[Copy | None]:
        return in_background(self._reactor, self.load_now, origin)

    def load_now(self, origin: bytes) -> Copy | None:
        """Blocks, so it is for start-up."""
        path = self._path(origin)
        try:
            confirmed_at = os.stat(path).st_mtime
            zone = Zone(read_zone(path, origin))
        except FileNotFoundError:
            return None
        except (OSError, ZoneError) as error:
            log.warn("Ignoring a saved copy: {cause}", cause=str(error))
            return None
        self._saved[origin] = zone.serial
        return Copy(zone, confirmed_at)

    def _save(self, copy: Copy) -> None:
        zone, at = copy
        path = self._path(zone.origin)
        try:
            if self._saved.get(zone.origin) != zone.serial or not os.path.exists(path):
                os.makedirs(self._directory, exist_ok=True)
                write_zone(zone.content, path)
                self._saved[zone.origin] = zone.serial
            os.utime(path, (at, at))
        except OSError as error:
            self._saved.pop(zone.origin, None)  # the next refresh writes it afresh
            log.error(
                "Could not save {zone}, which is served from memory: {cause}",
                zone=names.to_text(zone.origin),
                cause=str(error),
            )

    def _path(self, origin: bytes) -> str:
        return os.path.join(self._directory, file_name(origin))


def _assemble(origin: bytes, records: list[Record]) -> Zone:
    count = 0

    def warn(warning: ZoneError) -> None:
        nonlocal count
        count += 1
        if count <= MAX_WARNINGS:
            log.warn("In the transfer of {zone}: {cause}", zone=name, cause=str(warning))

    name = names.to_text(origin)
    zone = assemble_zone(origin, records, warn)
    if count > MAX_WARNINGS:
        log.warn(
            "In the transfer of {zone}: {more} more warnings", zone=name, more=count - MAX_WARNINGS
        )
    return zone
