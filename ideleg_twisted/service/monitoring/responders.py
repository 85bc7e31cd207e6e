"""Responders that count or log what another one answers. Unless asked for, they are left out."""

from __future__ import annotations

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.records import names, types
from ideleg_twisted.service.monitoring.samples import SUM, Samples
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import DEFAULT_PORTS, Reply, Responder
from ideleg_twisted.wire.header import HEADER

LATENCY_BOUNDS = (0.00005, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
NO_REPLY = header.BADCOOKIE + 1  # counted as if it were the rcode after the last that we give
_OPT_START = b"\x00" + types.OPT.to_bytes(2)

_log = Logger("ideleg.queries")


def rcode_of(reply: bytes | None) -> int:
    if reply is None:
        return NO_REPLY
    rcode = reply[3] & header.RCODE_MASK
    # A reply of ours with an extended rcode has OPT straight after the question.
    if reply[11] and not any(reply[6:10]):
        at = names.end_of(reply, HEADER.size) + 4 if reply[5] else HEADER.size
        if reply.startswith(_OPT_START, at):
            rcode |= reply[at + 5] << 4
    return rcode


def _rcode_text(rcode: int) -> str:
    return "none" if rcode == NO_REPLY else header.rcode_to_text(rcode)


def _watch(reply: Reply, note: Callable[[bytes | None], None]) -> Reply:
    """Have `note` called with the reply's first message, once that is known."""
    if isinstance(reply, Deferred):
        return reply.addBoth(_note_result, note)
    if isinstance(reply, Iterator):
        return _note_first(reply, note)
    note(reply)
    return reply


def _note_result(result: Any, note: Callable[[bytes | None], None]) -> Any:
    note(result if isinstance(result, bytes) else None)
    return result


def _note_first(messages: Iterator[bytes], note: Callable[[bytes | None], None]) -> Iterator[bytes]:
    first = next(messages, None)
    note(first)
    if first is not None:
        yield first
        yield from messages


class QueryMeter:
    """Counts queries by transport and rcode, and times them."""

    def __init__(self, responder: Responder) -> None:
        self._respond = responder.respond
        self._counts = {transport: [0] * (NO_REPLY + 1) for transport in DEFAULT_PORTS}
        self._buckets = [0] * (len(LATENCY_BOUNDS) + 1)
        self._seconds = 0.0

    def respond(self, packet: bytes, client: str, transport: str) -> Reply:
        started = perf_counter()
        reply = self._respond(packet, client, transport)
        # `_note` spelt out for the common case: a reply at once, with records.
        if type(reply) is bytes and (reply[7] or reply[9]):
            elapsed = perf_counter() - started
            self._counts[transport][reply[3] & header.RCODE_MASK] += 1
            self._buckets[bisect_left(LATENCY_BOUNDS, elapsed)] += 1
            self._seconds += elapsed
            return reply
        return _watch(reply, partial(self._note, transport, started))

    def _note(self, transport: str, started: float, message: bytes | None) -> None:
        elapsed = perf_counter() - started
        self._counts[transport][rcode_of(message)] += 1
        self._buckets[bisect_left(LATENCY_BOUNDS, elapsed)] += 1
        self._seconds += elapsed

    def samples(self) -> Samples:
        found: Samples = {("query_duration_seconds", SUM): self._seconds}
        bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
        for bound, count in zip(bounds, itertools.accumulate(self._buckets), strict=True):
            found["query_duration_seconds", bound] = count
        for transport, counts in self._counts.items():
            for rcode, count in enumerate(counts):
                if count:
                    found["queries", transport, _rcode_text(rcode)] = count
        return found


class QueryLog:
    """Logs a line for each query, when it is answered."""

    def __init__(self, responder: Responder) -> None:
        self._respond = responder.respond

    def respond(self, packet: bytes, client: str, transport: str) -> Reply:
        reply = self._respond(packet, client, transport)
        return _watch(reply, partial(self._note, packet, client, transport))

    def _note(self, packet: bytes, client: str, transport: str, message: bytes | None) -> None:
        _log.info(
            "{client} {transport} {question} {rcode}",
            client=client,
            transport=transport,
            question=_question_text(packet),
            rcode=_rcode_text(rcode_of(message)),
        )


def _question_text(packet: bytes) -> str:
    try:
        end = names.end_of(packet, HEADER.size)
    except ValueError:
        return "(malformed)"
    if len(packet) < end + 4 or not any(packet[4:6]):
        return "(malformed)"
    rtype = int.from_bytes(packet[end : end + 2])
    return f"{names.to_text(packet[HEADER.size : end])} {types.to_text(rtype)}"
