"""What passes over the control socket: a line of JSON each way, and then it is closed."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

MAX_REQUEST = 4096  # octets

DONE, FAILED, REFUSED = 0, 1, 2  # the client's exit status


class Outcome(NamedTuple):
    lines: Sequence[str] = ()  # for people
    data: Mapping[str, Any] = {}  # for `--json`
    errors: Sequence[str] = ()
    status: int = DONE

    @classmethod
    def failed(cls, *errors: str) -> Outcome:
        return cls(errors=errors, status=FAILED)

    @classmethod
    def refused(cls, cause: str) -> Outcome:
        return cls(errors=[cause], status=REFUSED)


def write_request(words: Sequence[str]) -> bytes:
    return json.dumps(words).encode() + b"\n"


def read_request(line: bytes) -> list[str]:
    """A command and its arguments. Raises `ValueError`."""
    words = _decoded(line)
    if not (isinstance(words, list) and words and all(isinstance(word, str) for word in words)):
        raise ValueError("a request is a JSON list of strings")
    return words


def write_outcome(outcome: Outcome) -> bytes:
    return json.dumps(outcome._asdict()).encode() + b"\n"


def read_outcome(line: bytes) -> Outcome:
    """Raises `ValueError`."""
    fields = _decoded(line)
    if not isinstance(fields, dict) or not fields.keys() >= set(Outcome._fields):
        raise ValueError("this is not the control socket of an ideleg service")
    return Outcome._make(fields[name] for name in Outcome._fields)


def _decoded(line: bytes) -> object:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
