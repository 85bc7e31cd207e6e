"""The cache of answers, and of failures.

Only what a server said in answer to a question gets here. Glue and address hints stay with their
delegation, so they can neither outrank an answer nor become one (RFC 2181 §5.4.1).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ideleg_twisted.records import types
from ideleg_twisted.resolver.results import ResolutionError, Security
from ideleg_twisted.resolver.settings import Limits
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.tables import ExpiringTable
from ideleg_twisted.wire.edns import ErrorCode

Question = tuple[bytes, int, bool]  # name, type, and whether the answer is to be validated

_EVERY_TYPE = -1
# Some servers say NXDOMAIN for a name that only lacks one of these (RFC 4074 §4.2).
_MISHANDLED_TYPES = frozenset({types.AAAA, types.DS, types.SVCB, types.HTTPS, types.IDELEG})
# These stand beside a CNAME, or are answered from elsewhere.
_UNALIASED_TYPES = frozenset({types.DS, types.DNSKEY, types.RRSIG, types.NSEC, types.ANY})
# What CPython spends on the objects around the bytes.
_STEP_OVERHEAD, _RRSET_OVERHEAD, _RDATA_OVERHEAD = 800, 280, 48


class AnswerCache:
    """Steps by name and type. When it is full, the least recently used go."""

    def __init__(self, limit: int) -> None:
        self.size = 0
        self._limit = limit
        self._steps: OrderedDict[tuple[bytes, int], Step] = OrderedDict()

    def get(self, name: bytes, rtype: int, checked: bool, alive_at: float) -> Step | None:
        for key in (name, rtype), (name, _EVERY_TYPE):
            step = self._steps.get(key)
            if step is None or step.expires <= alive_at:
                continue
            if checked and step.security is Security.UNCHECKED:
                continue
            if key[1] == _EVERY_TYPE and step.kind is Kind.ALIAS:
                if rtype in _UNALIASED_TYPES:
                    continue
                if rtype == types.CNAME:
                    step = replace(step, kind=Kind.DATA)
            self._steps.move_to_end(key)
            return step
        return None

    def put(self, step: Step) -> None:
        # What the name was before must not come back, not even as a stale answer.
        self._remove((step.name, step.rtype))
        if step.rtype not in _UNALIASED_TYPES and step.kind in (Kind.DATA, Kind.NODATA):
            self._remove((step.name, _EVERY_TYPE))
        if step.expires <= step.received:
            return
        key = step.name, _EVERY_TYPE if _holds_for_every_type(step) else step.rtype
        self._remove(key)
        self._steps[key] = step
        self.size += _size_of(step)
        while self.size > self._limit:
            self._remove(next(iter(self._steps)))

    def _remove(self, key: tuple[bytes, int]) -> None:
        if step := self._steps.pop(key, None):
            self.size -= _size_of(step)

    def __len__(self) -> int:
        return len(self._steps)


def _holds_for_every_type(step: Step) -> bool:
    if step.rtype in _UNALIASED_TYPES:
        return False
    if step.kind is Kind.ALIAS:
        # A CNAME at an apex is a common mistake, and must not hide the records beside it.
        return not step.path or step.path[-1].zone != step.name
    is_believable = step.security is Security.SECURE or step.rtype not in _MISHANDLED_TYPES
    return step.kind is Kind.NXDOMAIN and is_believable


def _size_of(step: Step) -> int:
    size = _STEP_OVERHEAD + len(step.name)
    for rrset in step.records + step.authority:
        data = rrset.rdatas + rrset.signatures
        size += _RRSET_OVERHEAD + len(rrset.name) + _RDATA_OVERHEAD * len(data)
        size += sum(map(len, data))
    return size


class _Failure(NamedTuple):
    code: ErrorCode
    text: str
    ttl: float
    expires: float


class FailureCache:
    """Questions that failed a moment ago. Each repeat is remembered longer (RFC 9520 §3.2)."""

    def __init__(self, limits: Limits, now: Callable[[], float]) -> None:
        self._limits = limits
        self._now = now
        self._failures = ExpiringTable[Question, _Failure](limits.table_entries, now)

    def get(self, question: Question) -> ResolutionError | None:
        failure = self._failures.get(question)
        if failure and failure.expires > self._now():
            return ResolutionError(failure.code, failure.text)
        return None

    def put(self, question: Question, error: ResolutionError) -> None:
        now, longest = self._now(), self._limits.max_failure_ttl
        previous = self._failures.get(question)
        if previous and previous.expires > now:
            return
        ttl = min(previous.ttl * 2, longest) if previous else self._limits.failure_ttl
        failure = _Failure(error.code, error.text, ttl, now + ttl)
        self._failures.put(question, failure, failure.expires + longest)

    def discard(self, question: Question) -> None:
        self._failures.discard(question)
