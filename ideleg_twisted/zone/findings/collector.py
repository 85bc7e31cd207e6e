"""Findings, each tied to the line of the record that it is about."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset, describe
from ideleg_twisted.wire.render import Response
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.reader import Places

# The server's own lookup, given a name, a type and whether DO is set.
Ask = Callable[[bytes, int, bool], Response]

ERROR = "error"  # some resolver or server fails, or the record has no effect
WARNING = "warning"  # it works, but probably not as meant

_LISTED = 4


class Finding(NamedTuple):
    severity: str
    file: str
    line: int  # 0 for the file as a whole
    code: str
    message: str


class Findings:
    def __init__(self, file: str) -> None:
        self.places: Places = {}
        self._file = file
        self._found: dict[Finding, None] = {}  # many delegations can meet one faulty record

    def error(self, code: str, about: RRset, message: str, rdata: bytes = b"") -> None:
        self.add(ERROR, code, about, message, rdata)

    def warning(self, code: str, about: RRset, message: str, rdata: bytes = b"") -> None:
        self.add(WARNING, code, about, message, rdata)

    def add(self, severity: str, code: str, about: RRset, message: str, rdata: bytes = b"") -> None:
        """`rdata` singles out one record or signature of the RRset."""
        rtype = types.RRSIG if rdata in about.signatures else about.rtype
        file, line = self.places.get((about.name, rtype, rdata), (self._file, 0))
        self._found[Finding(severity, file, line, code, message)] = None

    def from_reader(self, severity: str, fault: ZoneError) -> None:
        self._found[Finding(severity, fault.file, fault.line, "zone-file", fault.cause)] = None

    def is_in_file(self, rrset: RRset) -> bool:
        """False for an RRset that was built from IDELEG on loading."""
        return (rrset.name, rrset.rtype, b"") in self.places

    def in_order(self) -> list[Finding]:
        """Errors first; then by file and line."""
        return sorted(self._found)


def title(rrset: RRset) -> str:
    return describe(rrset.name, rrset.rtype)


def listing(items: list[str]) -> str:
    shown = ", ".join(sorted(items)[:_LISTED]) or "nothing"
    return f"{shown} and {len(items) - _LISTED} more" if len(items) > _LISTED else shown
