"""Writing a zone file: one record a line, with absolute names, in canonical order."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator

from ideleg_twisted.dnssec.canonical import sort_key
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.files.rdata_writer import RdataWriter
from ideleg_twisted.zone.files.text import Path
from ideleg_twisted.zone.progress import Track, untracked


def zone_lines(
    content: ZoneContent, generic: bool = False, track: Track = untracked
) -> Iterator[str]:
    """Lines without their ends, the SOA first. `generic` writes IDELEG as RFC 3597 has it."""
    writer = RdataWriter(generic)
    for name in track(sorted(content.nodes, key=sort_key), "Writing"):
        owner = writer.name_texts[name]
        for _, rtype, ttl, rdatas, signatures in sorted(content.nodes[name], key=_soa_first):
            head = f"{owner}\t{ttl}\tIN\t"
            for rdata in rdatas:
                yield f"{head}{writer.type_texts[rtype]}\t{writer.text(rtype, rdata)}"
            for signature in signatures:
                yield f"{head}RRSIG\t{writer.text(types.RRSIG, signature)}"


def write_zone(
    content: ZoneContent, path: Path, generic: bool = False, track: Track = untracked
) -> None:
    """Raises `OSError`, and then the old file is as it was."""
    write_atomically(path, (line + "\n" for line in zone_lines(content, generic, track)))


def write_atomically(path: Path, text: Iterable[str], mode: int = 0o666) -> None:
    """A file that is replaced keeps its mode and owner; a link to it stays a link."""
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe is not replaced
        with open(path, "w", encoding="utf-8") as stream:
            stream.writelines(text)
        return
    target = os.path.realpath(path)
    directory = os.path.dirname(target)
    temporary = os.path.join(directory, f".ideleg-{secrets.token_hex(8)}.tmp")
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with open(descriptor, "w", encoding="utf-8", newline="\n") as stream:
            _inherit(descriptor, target)
            stream.writelines(text)
            stream.flush()
            os.fsync(descriptor)
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
    sync_directory(directory)


def _soa_first(rrset: RRset) -> int:
    return -1 if rrset.rtype == types.SOA else rrset.rtype


def _inherit(descriptor: int, target: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        old = os.stat(target)
        for owner in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):  # only root may give a file away
                os.fchown(descriptor, *owner)
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def sync_directory(directory: str) -> None:
    """Make the new name outlast a power cut, where the file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
