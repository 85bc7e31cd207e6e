"""BIND's `$GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`."""

from __future__ import annotations

import re

from ideleg_twisted.records.excerpts import quoted

MAX_GENERATED = 65536  # records from one directive
MAX_GENERATED_IN_ZONE = 1 << 20
MAX_GENERATED_OCTETS = 64 << 20  # in one zone, as text and again as records
_MAX_TEMPLATE = 65535  # characters

_RANGE = re.compile(r"(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?")
_FIELD = re.compile(r"\\.|\$\$|\$(?:\{([^}]*)(\}?))?")
_MODIFIER = re.compile(r"([-+]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?")


class Allowance:
    """What the directives of one zone have made so far. Past a limit, `ValueError` is raised."""

    def __init__(self) -> None:
        self._records = self._text = self._octets = 0

    def charge_directive(self, values: range, template: str) -> None:
        if len(template) > _MAX_TEMPLATE:
            raise ValueError(f"$GENERATE is longer than {_MAX_TEMPLATE} characters")
        self._records += len(values)
        if self._records > MAX_GENERATED_IN_ZONE:
            raise ValueError(f"$GENERATE makes more than {MAX_GENERATED_IN_ZONE} records in all")
        self._text += len(values) * len(substitute(template, values[-1]))
        self._check_size()

    def charge_record(self, owner: bytes, rdata: bytes) -> None:
        """A short word, such as `@`, can stand for many octets."""
        self._octets += len(owner) + len(rdata)
        self._check_size()

    def _check_size(self) -> None:
        if max(self._text, self._octets) > MAX_GENERATED_OCTETS:
            raise ValueError(f"$GENERATE makes more than {MAX_GENERATED_OCTETS} octets in all")


def read_range(text: str) -> range:
    """Raises `ValueError`, as `substitute` does."""
    match = _RANGE.fullmatch(text)
    if not match or int(match[1]) > int(match[2]) or not int(match[3] or 1):
        raise ValueError(
            f"the range of $GENERATE is START-STOP or START-STOP/STEP, not {quoted(text)}"
        )
    values = range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))
    if len(values) > MAX_GENERATED:
        raise ValueError(
            f"$GENERATE would make {len(values)} records; the limit is {MAX_GENERATED}"
        )
    return values


def substitute(template: str, value: int) -> str:
    """Put a value in place of each `$` and `${OFFSET,WIDTH,BASE}`."""
    return _FIELD.sub(lambda field: _fill(field, value), template)


def _fill(field: re.Match[str], value: int) -> str:
    if field[0] == "$":
        return str(value)
    if field[1] is None:
        return "\\$" if field[0] == "$$" else field[0]
    if not field[2] or not (modifier := _MODIFIER.fullmatch(field[1])):
        raise ValueError(f"the modifier {quoted(field[0])} is not ${{OFFSET,WIDTH,BASE}}")
    value += int(modifier[1])
    width, base = int(modifier[2] or 0), modifier[3] or "d"
    if value < 0 and base != "d":
        raise ValueError(f"the modifier {quoted(field[0])} gives a negative number")
    if base not in "nN":
        return format(value, f"0{width}{base}")
    # Nibbles, lowest first, as in ip6.arpa. The width counts the dots.
    nibbles = ".".join(reversed(format(value, "x" if base == "n" else "X")))
    return (nibbles + ".0" * width)[: max(width, len(nibbles))]
