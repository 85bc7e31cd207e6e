"""BIND's `$GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`."""

from __future__ import annotations

import re

MAX_GENERATED = 65536  # records from one directive

_RANGE = re.compile(r"(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?")
_FIELD = re.compile(r"\\.|\$\$|\$(?:\{([^}]*)(\}?))?")
_MODIFIER = re.compile(r"([-+]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?")


def read_range(text: str) -> range:
    """Raises `ValueError`, as `substitute` does."""
    match = _RANGE.fullmatch(text)
    if not match or int(match[1]) > int(match[2]) or not int(match[3] or 1):
        raise ValueError(f"the range of $GENERATE is START-STOP or START-STOP/STEP, not {text!r}")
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
        raise ValueError(f"the modifier {field[0]!r} is not ${{OFFSET,WIDTH,BASE}}")
    value += int(modifier[1])
    if value < 0:
        raise ValueError(f"the modifier {field[0]!r} gives a negative number")
    width, base = int(modifier[2] or 0), modifier[3] or "d"
    if base not in "nN":
        return format(value, f"0{width}{base}")
    # Nibbles, lowest first, as in ip6.arpa. The width counts the dots.
    nibbles = ".".join(reversed(format(value, "x" if base == "n" else "X")))
    return (nibbles + ".0" * width)[: max(width, len(nibbles))]
