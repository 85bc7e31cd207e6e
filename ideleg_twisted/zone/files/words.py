"""The names, numbers and times that zone file words spell. Readers raise `ValueError`."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar

from ideleg_twisted.records import names
from ideleg_twisted.records.excerpts import quoted
from ideleg_twisted.records.text_fields import seconds_in
from ideleg_twisted.zone.files.report import Report

MAX_TTL = 0x7FFFFFFF  # RFC 2181 §8
MEMO_SIZE = 4096

_ESCAPE = re.compile(r"\\.")
OCTETS = [bytes([value]) for value in range(256)]

Key = TypeVar("Key")
Value = TypeVar("Value")


class Memo(dict[Key, Value]):
    """The latest results of a function. A hit costs no Python call, and shares the object."""

    __slots__ = ("_compute",)

    def __init__(self, compute: Callable[[Key], Value]) -> None:
        self._compute = compute

    def __missing__(self, key: Key) -> Value:
        if len(self) >= MEMO_SIZE:
            self.clear()
        value = self[key] = self._compute(key)
        return value


class Names(dict[str, bytes]):
    """Wire names, in the case written, by their text. A new one is a label on a known parent."""

    __slots__ = "_doubled", "_report", "origin"

    def __init__(self, origin: bytes, report: Report) -> None:
        self._report = report
        self.move_to(origin)

    def move_to(self, origin: bytes) -> None:
        self.clear()
        self.origin = origin
        # One label is too often a host's name as well for its repetition to mean anything.
        self._doubled = (
            origin[:-1].lower() + origin.lower() if names.label_count(origin) > 1 else b""
        )

    def __missing__(self, text: str) -> bytes:
        if not text.isprintable() and not _ESCAPE.sub("", text).isprintable():
            raise ValueError(f"the name {quoted(text)} holds a control character")
        label, dot, rest = text.partition(".")
        is_odd = "\\" in text or '"' in text or "@" in text or ".." in text or len(text) > 250
        if not is_odd and 0 < len(label) <= names.MAX_LABEL:
            parent = self[rest] if rest else names.ROOT if dot else self.origin
            name = OCTETS[len(label)] + label.encode() + parent
            if len(name) > names.MAX_LENGTH:
                raise ValueError(
                    f"the name {quoted(text)} is longer than {names.MAX_LENGTH} octets"
                )
        elif '"' in _ESCAPE.sub("", text):
            raise ValueError(f"bad name {quoted(text)}: a name takes no quotes")
        else:
            name = names.from_text(text, self.origin, keep_case=True)
        if len(name) == len(self._doubled) and text[-1] != "." and name.lower() == self._doubled:
            self._report.warn(
                f"a name that ends in {quoted(text)} has no final dot, "
                f"so it is read as ending in {names.to_text(name)}"
            )
        if len(self) >= MEMO_SIZE:
            self.clear()
        self[text] = name
        return name


def read_ttl(word: str, report: Report) -> int:
    """Seconds, or BIND's units as in `1h30m`."""
    seconds = seconds_in(word)
    if seconds is None:
        raise ValueError(f"bad TTL {quoted(word)}: write seconds, or units as in 1h30m")
    if seconds <= MAX_TTL:
        return seconds
    cause = f"the TTL {quoted(word)} is more than {MAX_TTL} seconds"
    if seconds >> 32:
        raise ValueError(cause)
    report.warn(f"{cause}, and so counts as 0 (RFC 2181 §8)")
    return 0


def read_number(word: str) -> int:
    if not word.isdigit():
        raise ValueError(f"{quoted(word)} is not a number")
    return int(word)


def read_time(word: str) -> int:
    """YYYYMMDDHHMMSS, in UTC."""
    if len(word) != 14 or not word.isdigit():
        raise ValueError(f"{quoted(word)} is not a time of the form YYYYMMDDHHMMSS")
    moment = datetime.fromisoformat(f"{word[:8]}T{word[8:]}")
    return int(moment.replace(tzinfo=UTC).timestamp())
