"""A secondary's copies on disk: zone files, dated when a primary last confirmed them."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.records import names
from ideleg_twisted.transfers.requests import Record
from ideleg_twisted.transfers.secondary.incoming import build_zone
from ideleg_twisted.transfers.secondary.replica import Copy
from ideleg_twisted.zone.background import in_background
from ideleg_twisted.zone.content import ZoneError, printable
from ideleg_twisted.zone.files.reader import read_zone
from ideleg_twisted.zone.files.writer import write_atomically, zone_lines
from ideleg_twisted.zone.index import Zone

SUFFIX = ".secondary"  # not `.zone`: that may be a primary's own file
MAX_WARNINGS = 10  # logged for one transfer or saved copy
_MAX_STEM = 200  # leaves room, in a file name, for the suffix and a temporary file's affixes
_UNSAFE = re.compile(rb"[^a-z0-9_-]")
_UNFINISHED = re.compile(r"\.ideleg-[0-9a-f]{16}\.tmp")  # as `write_atomically` names it
# Part of a zone file can be a valid zone, and with the right serial it would be served for good.
_FIRST_LINE = "; A secondary's copy. It is used only if the digest on its last line holds.\n"
_LAST_LINE = "; SHA-256 {}\n"

log = Logger("ideleg.transfers")


def file_name(origin: bytes) -> str:
    """Different for each zone, and harmless whatever octets its name holds."""
    labels = (_UNSAFE.sub(lambda m: b"%%%02X" % ord(m[0]), label) for label in names.labels(origin))
    stem = b".".join(labels).decode() or "@"
    if len(stem) > _MAX_STEM:
        digest = hashlib.sha256(origin).hexdigest()
        stem = f"{stem[: _MAX_STEM - len(digest) - 1]}+{digest}"
    return stem + SUFFIX


class _Saved(NamedTuple):
    """Tells whether a file still is what we wrote or read."""

    serial: int
    inode: int
    size: int
    modified: int

    @classmethod
    def at(cls, path: str, serial: int) -> _Saved:
        found = os.stat(path)
        return cls(serial, found.st_ino, found.st_size, found.st_mtime_ns)


class DirectoryStore:
    """The slow work, which is done away from the reactor. It logs its own trouble with files."""

    def __init__(self, reactor: Any, directory: str) -> None:
        self._reactor = reactor
        self._directory = directory
        self._saved: dict[bytes, _Saved] = {}
        self._faults: dict[bytes, tuple[int, int | None]] = {}  # serial and errno, as last logged

    def build(self, origin: bytes, records: list[Record]) -> Deferred[Zone]:
        """Check and index what was transferred. Fails with `ZoneError`."""
        self._saved.pop(origin, None)  # it may have the same serial
        return in_background(self._reactor, _build, origin, records)

    def save(self, copy: Copy) -> Deferred[bool]:
        """Says whether it worked. If the file holds this version, only its time is written."""
        return in_background(self._reactor, self._save, copy)

    def holds(self, zone: Zone) -> bool:
        """Whether this version is known to be the saved one."""
        return zone.origin in self._saved and self._saved[zone.origin].serial == zone.serial

    def load_later(self, origin: bytes) -> Deferred[Copy | None]:
        return in_background(self._reactor, self.load, origin)

    def load(self, origin: bytes) -> Copy | None:
        """The saved copy, if there is a usable one. Blocks, so it is for start-up."""
        path = self._path(origin)
        try:
            confirmed_at = os.stat(path).st_mtime
            _check_digest(path)
            with _logging_warnings("saved copy", origin) as warn:
                zone = Zone(read_zone(path, origin, warn))
            self._saved[origin] = _Saved.at(path, zone.serial)
        except FileNotFoundError:
            return None
        except (OSError, ZoneError) as error:
            log.warn("Ignoring a saved copy: {cause}", cause=printable(str(error)))
            return None
        return Copy(zone, confirmed_at)

    def remove_unfinished(self, origins: Iterable[bytes]) -> None:
        """Remove what a process that was killed while saving has left behind."""
        for directory in {os.path.dirname(os.path.realpath(self._path(one))) for one in origins}:
            with contextlib.suppress(OSError):  # saving reports what is wrong with the directory
                for name in filter(_UNFINISHED.fullmatch, os.listdir(directory)):
                    _remove_unless_in_use(os.path.join(directory, name))

    def _save(self, copy: Copy) -> bool:
        zone, at = copy
        origin, path = zone.origin, self._path(zone.origin)
        try:
            if not os.path.exists(path) or self._saved.get(origin) != _Saved.at(path, zone.serial):
                os.makedirs(self._directory, exist_ok=True)
                write_atomically(path, _lines_with_digest(zone))
            os.utime(path, (at, at))
            self._saved[origin] = _Saved.at(path, zone.serial)
        except OSError as error:
            self._saved.pop(origin, None)  # the next attempt writes it afresh
            if self._faults.get(origin) != (fault := (zone.serial, error.errno)):
                self._faults[origin] = fault
                log.error(
                    "Could not save {zone}, which is served from memory: {cause}",
                    zone=names.to_text(origin),
                    cause=str(error),
                )
            return False
        if self._faults.pop(origin, None):
            log.info("Saved {zone} after all", zone=names.to_text(origin))
        return True

    def _path(self, origin: bytes) -> str:
        return os.path.join(self._directory, file_name(origin))


def _lines_with_digest(zone: Zone) -> Iterator[str]:
    digest = hashlib.sha256()
    yield _FIRST_LINE
    for line in zone_lines(zone.content):
        digest.update(f"{line}\n".encode())
        yield f"{line}\n"
    yield _LAST_LINE.format(digest.hexdigest())


def _check_digest(path: str) -> None:
    """A zone file that does not announce a digest is taken on trust."""
    digest, last = hashlib.sha256(), b""
    with open(path, "rb") as file:
        if file.read(len(_FIRST_LINE)) != _FIRST_LINE.encode():
            return
        for line in file:
            digest.update(last)
            last = line
    if last != _LAST_LINE.format(digest.hexdigest()).encode():
        raise ZoneError("the file has been cut short or altered", path)


def _remove_unless_in_use(path: str) -> None:
    """Another program of ours may be writing in the same directory."""
    with contextlib.suppress(OSError):
        if not os.path.isfile(path) or _is_being_written(path):
            return
        os.unlink(path)
        log.info("Removed the unfinished file {path}", path=path)


def _is_being_written(path: str) -> bool:
    """Linux refuses a read lease on such a file. Elsewhere there is no telling."""
    if sys.platform == "linux":
        import fcntl

        try:
            with open(path, "rb") as file:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _build(origin: bytes, records: list[Record]) -> Zone:
    with _logging_warnings("transfer", origin) as warn:
        return build_zone(origin, records, warn)


@contextlib.contextmanager
def _logging_warnings(source: str, origin: bytes) -> Iterator[Callable[[ZoneError], None]]:
    count, place = 0, f"In the {source} of {names.to_text(origin)}"

    def warn(warning: ZoneError) -> None:
        nonlocal count
        count += 1
        if count <= MAX_WARNINGS:
            log.warn("{place}: {cause}", place=place, cause=printable(str(warning)))

    yield warn
    if count > MAX_WARNINGS:
        log.warn("{place}: {more} more warnings", place=place, more=count - MAX_WARNINGS)
