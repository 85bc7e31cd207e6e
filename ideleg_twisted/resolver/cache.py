"""The cache of answers, and of failures.

Only what a server said in answer to a question gets here. Glue and address hints stay with their
delegation, so they can neither outrank an answer nor become one (RFC 2181 §5.4.1).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.results import ResolutionError, Security
from ideleg_twisted.resolver.settings import Limits
from ideleg_twisted.resolver.steps import Kind, Step, through_dname
from ideleg_twisted.resolver.tables import ExpiringTable
from ideleg_twisted.wire.edns import ErrorCode

Question = tuple[bytes, int, bool]  # name, type, and whether the answer is to be validated

_EVERY_TYPE = -1
# Some servers say NXDOMAIN for a name that only lacks one of these (RFC 4074 §4.2).
_MISHANDLED_TYPES = frozenset({types.AAAA, types.DS, types.SVCB, types.HTTPS, types.IDELEG})
# These stand beside a CNAME, or are answered from elsewhere.
_UNALIASED_TYPES = frozenset({types.DS, types.DNSKEY, types.RRSIG, types.NSEC, types.ANY})
# What CPython spends on the objects around the bytes.
_STEP_OVERHEAD, _RRSET_OVERHEAD, _RDATA_OVERHEAD = 1000, 280, 48


class _Node(dict[int, Step]):
    """The steps of one name, by type."""

    __slots__ = ("changed",)

    def __init__(self) -> None:
        self.changed = 0.0  # when the name was last found to be gone, or to be an alias


class AnswerCache:
    """Steps by name and type. When it is full, the names used least recently go.

    `boundaries` are the root, stub zones and anchors: what lies above does not speak for them.
    """

    def __init__(self, limit: int, boundaries: Set[bytes]) -> None:
        self.size = 0
        self._count = 0
        self._limit = limit
        self._boundaries = boundaries
        self._nodes: OrderedDict[bytes, _Node] = OrderedDict()

    def get(
        self, name: bytes, rtype: int, checked: bool, now: float, grace: float = 0
    ) -> Step | None:
        """With `grace`, it may have expired that long ago, unless something newer denies it."""
        step = self._at(name, rtype, checked, now, grace)
        is_live = step and step.expires > now
        for above in self._covering(name):
            is_newer = step and above.received > step.received
            if above.expires > now and (is_newer or not is_live):
                self._nodes.move_to_end(above.name)
                return _applied_below(above, name, rtype)
            if is_newer and not is_live:
                return None
        return step

    def _at(self, name: bytes, rtype: int, checked: bool, now: float, grace: float) -> Step | None:
        if not (node := self._nodes.get(name)):
            return None
        stale = None
        for step in node.get(rtype), _for_type(node.get(_EVERY_TYPE), rtype):
            if step is None or (checked and step.security is Security.UNCHECKED):
                continue
            if step.expires > now:
                self._nodes.move_to_end(name)
                return step
            if step.expires > max(now - grace, step.received) and step.received >= node.changed:
                stale = stale or step
        return stale

    def _covering(self, name: bytes) -> Iterator[Step]:
        """Each validated NXDOMAIN (RFC 8020) and DNAME (RFC 6672 §3.4.1) above a name."""
        while name not in self._boundaries:
            name = name[name[0] + 1 :]
            if node := self._nodes.get(name):
                denial, dname = node.get(_EVERY_TYPE), node.get(types.DNAME)
                if denial and _is_proven_absent(denial):
                    yield denial
                if dname and _dname_in(dname):
                    yield dname

    def put(self, step: Step) -> None:
        if (dname := _dname_in(step)) and dname.name != step.name:
            own = replace(step, name=dname.name, rtype=types.DNAME, kind=Kind.DATA)
            self.put(replace(own, records=(dname,)))
        node = self._nodes.pop(step.name, None) or _Node()
        key = _EVERY_TYPE if self._holds_for_every_type(step) else step.rtype
        # What the name was before must not come back, not even as a stale answer.
        self._remove(node, step.rtype)
        self._remove(node, key)
        if step.rtype not in _UNALIASED_TYPES and step.kind in (Kind.DATA, Kind.NODATA):
            self._remove(node, _EVERY_TYPE)
        if key == _EVERY_TYPE or step.kind is Kind.NXDOMAIN:
            node.changed = step.received
        has_ttl = step.expires > step.received and (step.records or step.soa)  # RFC 2308 §5
        if has_ttl or _is_proven_absent(step):
            node[key] = step
            self.size += _size_of(step)
            self._count += 1
        if node:
            self._nodes[step.name] = node
        while self.size > self._limit:
            _, oldest = self._nodes.popitem(last=False)
            for rtype in list(oldest):
                self._remove(oldest, rtype)

    def _holds_for_every_type(self, step: Step) -> bool:
        if step.path and step.path[-1].zone == step.name:
            return False  # a CNAME or NXDOMAIN at an apex is a common mistake
        if _is_proven_absent(step):
            return step.name not in self._boundaries  # whose DS is asked of the public tree
        if step.rtype in _UNALIASED_TYPES:
            return False
        is_believable = step.kind is Kind.NXDOMAIN and step.rtype not in _MISHANDLED_TYPES
        return is_believable or step.kind is Kind.ALIAS

    def _remove(self, node: _Node, key: int) -> None:
        if step := node.pop(key, None):
            self.size -= _size_of(step)
            self._count -= 1

    def __len__(self) -> int:
        return self._count


def _is_proven_absent(step: Step) -> bool:
    return step.kind is Kind.NXDOMAIN and step.security is Security.SECURE


def _dname_in(step: Step) -> RRset | None:
    """The validated DNAME that a step begins with."""
    is_dname = step.records and step.records[0].rtype == types.DNAME
    return step.records[0] if is_dname and step.security is Security.SECURE else None


def _for_type(step: Step | None, rtype: int) -> Step | None:
    """What a CNAME or an NXDOMAIN, found for one type, says about another."""
    if step is None or _is_proven_absent(step):
        return step
    if step.kind is Kind.NXDOMAIN:
        return None if rtype == types.DS else step  # that is the parent's to deny
    if rtype in _UNALIASED_TYPES:
        return None
    return replace(step, kind=Kind.DATA) if rtype == types.CNAME else step


def _applied_below(above: Step, name: bytes, rtype: int) -> Step:
    if above.kind is Kind.NXDOMAIN:
        return replace(above, name=name, rtype=rtype)
    kind, records = through_dname(above.records[0], name, rtype)
    return replace(above, name=name, rtype=rtype, kind=kind, records=records)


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
