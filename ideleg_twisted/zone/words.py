"""The names, numbers and times that zone file words spell. Readers raise `ValueError`."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar

from ideleg_twisted.records import names
from ideleg_twisted.zone.report import Report

MAX_TTL = 0x7FFFFFFF  # RFC 2181 §8
MEMO_SIZE = 4096

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_TTL_WITH_UNITS = re.compile(r"(?:\d{1,10}[smhdw])+")
_TTL_PART = re.compile(r"(\d+)(.)")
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
        if not text.isprintable():
            raise ValueError(f"the name {text!r} holds a control character")
        label, dot, rest = text.partition(".")
        if "\\" in text or '"' in text or "@" in text or ".." in text or len(text) > 250:
            name = self._read_with_care(text)
        elif 0 < len(label) <= names.MAX_LABEL:
            parent = self[rest] if rest else names.ROOT if dot else self.origin
            name = OCTETS[len(label)] + label.encode() + parent
            if len(name) > names.MAX_LENGTH:
                raise ValueError(f"the name {text!r} is longer than {names.MAX_LENGTH} octets")
        else:
            name = self._read_with_care(text)
        if len(name) == len(self._doubled) and text[-1] != "." and name.lower() == self._doubled:
            self._report.warn(
                f"a name that ends in {text!r} has no final dot, "
                f"so it is read as ending in {names.to_text(name)}"
            )
        if len(self) >= MEMO_SIZE:
            self.clear()
        self[text] = name
        return name

    def _read_with_care(self, text: str) -> bytes:
        if '"' in _ESCAPE.sub("", text):
            raise ValueError(f"bad name {text!r}: a name takes no quotes")
        return names.from_text(text, self.origin, keep_case=True)


def read_ttl(word: str) -> int:
    """Seconds, or BIND's units as in `1h30m`."""
    if word.isdigit() and len(word) <= 20:
        seconds = int(word)
    elif _TTL_WITH_UNITS.fullmatch(lower := word.lower()):
        seconds = sum(int(count) * _SECONDS[unit] for count, unit in _TTL_PART.findall(lower))
    else:
        raise ValueError(f"bad TTL {word!r}: write seconds, or units as in 1h30m")
    if seconds > MAX_TTL:
        raise ValueError(f"the TTL {word} is more than {MAX_TTL} seconds")
    return seconds


def read_number(word: str) -> int:
    if not word.isdigit():
        raise ValueError(f"{word!r} is not a number")
    return int(word)


def read_time(word: str) -> int:
    """YYYYMMDDHHMMSS, in UTC."""
    if len(word) != 14 or not word.isdigit():
        raise ValueError(f"{word!r} is not a time of the form YYYYMMDDHHMMSS")
    moment = datetime.fromisoformat(f"{word[:8]}T{word[8:]}")
    return int(moment.replace(tzinfo=UTC).timestamp())
