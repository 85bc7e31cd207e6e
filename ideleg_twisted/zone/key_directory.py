"""A directory of BIND's key files, `K<zone>+<algorithm>+<tag>.key` and `.private`."""

from __future__ import annotations

import contextlib
import dataclasses
import fcntl
import os
import re
import stat
import string
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from ideleg_twisted.dnssec.key_format import key_from_fields, private_text, read_fields
from ideleg_twisted.dnssec.keys import KSK_FLAGS, ZSK_FLAGS, SigningKey
from ideleg_twisted.dnssec.rdata import REVOKED, ZONE_KEY
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rdata_to_text
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.rdata_writer import time_text
from ideleg_twisted.zone.reader import read_rrsets
from ideleg_twisted.zone.text import read_text
from ideleg_twisted.zone.words import read_time
from ideleg_twisted.zone.writer import write_atomically

_FILE_NAME = re.compile(r"(K(.*)\+\d{3}\+\d{5})\.(?:key|private)")
_SAFE_IN_A_FILE_NAME = frozenset((string.ascii_lowercase + string.digits + "-_").encode())
_EVENTS = "Created", "Publish", "Activate", "Revoke", "Inactive", "Delete"


@dataclass(frozen=True, slots=True)
class StoredKey:
    """A key and its schedule, which `dnssec-settime` sets and `dnssec-signzone -S` reads alike."""

    key: SigningKey
    path: str  # of the private file
    times: Mapping[str, int]

    def at(self, now: int) -> SigningKey:
        """The key, with the flags that it has at this time."""
        if self._has_passed("Revoke", now):
            return dataclasses.replace(self.key, flags=self.key.flags | REVOKED)
        return self.key

    def is_published(self, now: int) -> bool:
        has_begun = any(self._has_passed(event, now) for event in ("Publish", "Activate", "Revoke"))
        return (has_begun or not self.times) and not self._has_passed("Delete", now)

    def signs(self, now: int) -> bool:
        is_active = self._has_passed("Activate", now) and not self._has_passed("Inactive", now)
        return self.is_published(now) and (is_active or not self.times or self.at(now).is_revoked)

    def is_waiting(self, now: int) -> bool:
        """Whether the key is published ahead of its use."""
        has_ended = self._has_passed("Inactive", now)
        return self.is_published(now) and not self.signs(now) and not has_ended

    @property
    def is_exposed(self) -> bool:
        return bool(os.stat(self.path).st_mode & stat.S_IROTH)

    def _has_passed(self, event: str, now: int) -> bool:
        return self.times.get(event, now + 1) <= now


@contextlib.contextmanager
def locked(directory: str) -> Iterator[None]:
    """Make the directory if need be, and keep a second signer from making keys meanwhile."""
    with contextlib.suppress(FileExistsError):
        os.makedirs(directory, 0o700)
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def read_keys(directory: str, origin: bytes) -> list[StoredKey]:
    """All of a zone's keys. One that is damaged or incomplete raises `ZoneError`."""
    matches = map(_FILE_NAME.fullmatch, os.listdir(directory))
    stems = {match[1] for match in matches if match and _spells(match[2], origin)}
    return [_read_key(os.path.join(directory, stem), origin) for stem in sorted(stems)]


def is_key_file(path: str) -> bool:
    return bool(_FILE_NAME.fullmatch(os.path.basename(os.path.realpath(path))))


def make_keys(directory: str, origin: bytes, algorithm: int, now: int) -> list[StoredKey]:
    """A new key-signing key and zone-signing key."""
    ksk = SigningKey.generate(origin, algorithm, KSK_FLAGS)
    while (zsk := SigningKey.generate(origin, algorithm, ZSK_FLAGS)).tag == ksk.tag:
        pass  # the tag is in the file's name
    return [_write_key(directory, key, now) for key in (ksk, zsk)]


def _file_name_part(origin: bytes) -> str:
    labels = (
        "".join(chr(octet) if octet in _SAFE_IN_A_FILE_NAME else f"%{octet:02X}" for octet in label)
        for label in names.labels(origin)
    )
    return ".".join(labels) + "."


def _spells(part: str, origin: bytes) -> bool:
    labels = [unquote_to_bytes(os.fsencode(label)).lower() for label in part.split(".") if label]
    return labels == names.labels(origin)


def _read_key(stem: str, origin: bytes) -> StoredKey:
    public, private = f"{stem}.key", f"{stem}.private"
    match read_rrsets(public):
        case [(name, types.DNSKEY, _, (dnskey,), _)] if name == origin:
            if not int.from_bytes(dnskey[:2]) & ZONE_KEY:
                raise ZoneError("this is not a zone key", public)
        case _:
            raise ZoneError(f"expected one DNSKEY record for {names.to_text(origin)}", public)
    fields = read_fields(read_text(private))
    try:
        times = {event: read_time(fields[event][:14]) for event in _EVENTS if event in fields}
        return StoredKey(key_from_fields(origin, dnskey, fields), private, times)
    except ValueError as error:
        raise ZoneError(str(error), private) from None


def _write_key(directory: str, key: SigningKey, now: int) -> StoredKey:
    name = f"K{_file_name_part(key.origin)}+{key.algorithm:03}+{key.tag:05}"
    stem, zone = os.path.join(directory, name), names.to_text(key.origin)
    events = _EVENTS[:3]
    secret = private_text(key, dict.fromkeys(events, time_text(now)))
    write_atomically(f"{stem}.private", [secret], 0o600)
    public = [
        f"; {'Key' if key.is_ksk else 'Zone'}-signing key {key.tag} of {zone}\n",
        f"{zone} IN DNSKEY {rdata_to_text(types.DNSKEY, key.dnskey)}\n",
    ]
    write_atomically(f"{stem}.key", public)
    return StoredKey(key, f"{stem}.private", dict.fromkeys(events, now))
