"""The cache of answers.

Only what a server said in answer to a question gets here. Glue and address hints stay with their
delegation, so they can neither outrank an answer nor become one (RFC 2181 §5.4.1).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Set

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.answers import Answer, Kind, through_dname
from ideleg_twisted.resolver.results import Security
from ideleg_twisted.resolver.settings import Dialect

PREFETCH_SHARE = 0.1  # of its TTL is left when an answer in use is fetched again
MIN_PREFETCH_TTL = 10

_EVERY_TYPE = -1
# Some servers say NXDOMAIN for a name that only lacks these, or a private type (RFC 4074 §4.2).
_MISHANDLED_TYPES = frozenset({types.AAAA, types.SVCB, types.HTTPS})
# These stand beside a CNAME.
_UNALIASED_TYPES = frozenset({types.DNSKEY, types.RRSIG, types.NSEC, types.ANY})
# What CPython spends on the objects around the bytes.
_ANSWER_OVERHEAD, _RRSET_OVERHEAD, _RDATA_OVERHEAD = 1000, 280, 48


class _Node(dict[int, Answer]):
    """The answers of one name, by type."""

    __slots__ = ("changed",)

    def __init__(self) -> None:
        self.changed = 0.0  # when the name was last found to be gone, or to be an alias


class AnswerCache:
    """Answers by name and type. When it is full, the names used least recently go.

    `boundaries` are the root, stub zones and anchors: what lies above does not speak for them.
    """

    def __init__(self, limit: int, boundaries: Set[bytes], dialect: Dialect) -> None:
        self.size = 0
        self._count = 0
        self._limit = limit
        self._boundaries = boundaries
        self._parent_types = dialect.parent_types
        self._unaliased = _UNALIASED_TYPES | dialect.parent_types
        self._nodes: OrderedDict[bytes, _Node] = OrderedDict()

    def get(
        self, name: bytes, rtype: int, checked: bool, now: float, grace: float = 0
    ) -> Answer | None:
        """With `grace`, it may have expired that long ago, unless something newer denies it."""
        answer = self._at(name, rtype, checked, now, grace)
        is_live = answer and answer.expires > now
        for above in self._covering(name):
            is_newer = answer and above.received > answer.received
            is_valid = above.security is Security.SECURE
            # Only a DNAME goes stale: the names below an old NXDOMAIN may have been seen since.
            life = above.expires + (grace if above.records and not answer else 0)
            if is_valid and life > now and (is_newer or not is_live):
                self._nodes.move_to_end(above.name)
                return _applied_below(above, name, rtype)
            if is_newer and not is_live:
                return None
        return answer

    def _at(
        self, name: bytes, rtype: int, checked: bool, now: float, grace: float
    ) -> Answer | None:
        if not (node := self._nodes.get(name)):
            return None
        stale = None
        for answer in node.get(rtype), self._for_type(node.get(_EVERY_TYPE), rtype):
            if answer is None or (checked and answer.security is Security.UNCHECKED):
                continue
            if answer.expires > now:
                self._nodes.move_to_end(name)
                return answer
            is_within_grace = answer.expires > max(now - grace, answer.received)
            if is_within_grace and answer.received >= node.changed:
                stale = stale or answer
        return stale

    def _for_type(self, answer: Answer | None, rtype: int) -> Answer | None:
        """What a CNAME or an NXDOMAIN, found for one type, says about another."""
        if answer is None or answer.is_proven_absent:
            return answer
        if rtype in (self._parent_types if answer.kind is Kind.NXDOMAIN else self._unaliased):
            return None
        is_asked_for = rtype == types.CNAME and answer.kind is Kind.ALIAS
        return answer._replace(kind=Kind.DATA) if is_asked_for else answer

    def _covering(self, name: bytes) -> Iterator[Answer]:
        """Each NXDOMAIN (RFC 8020) and validated DNAME (RFC 6672 §3.4.1) above a name."""
        while name not in self._boundaries:
            name = name[name[0] + 1 :]
            if node := self._nodes.get(name):
                denial, dname = node.get(_EVERY_TYPE), node.get(types.DNAME)
                if denial and denial.kind is Kind.NXDOMAIN:
                    yield denial
                if dname and _dname_in(dname):
                    yield dname

    def offer(self, answer: Answer, checked: bool, was_asked_for: bool) -> None:
        """What merely came along, or is unchecked, does not replace what is cached."""
        is_best = was_asked_for and checked
        rival = None if is_best else self.get(answer.name, answer.rtype, checked, answer.received)
        if not rival or is_running_out(rival, answer.received):
            self.put(answer)

    def rotate(self, answer: Answer) -> None:
        """Several addresses have been served, so the next client gets another one first."""
        if answer.rtype in (types.A, types.AAAA) and answer.kind is Kind.DATA:
            rrset, node = answer.records[0], self._nodes.get(answer.name)
            if len(rrset.rdatas) > 1 and node and node.get(answer.rtype) is answer:
                rotated = rrset._replace(rdatas=rrset.rdatas[1:] + rrset.rdatas[:1])
                node[answer.rtype] = answer._replace(records=(rotated,))

    def put(self, answer: Answer) -> None:
        if (dname := _dname_in(answer)) and dname.name != answer.name:
            own = answer._replace(name=dname.name, rtype=types.DNAME, kind=Kind.DATA)
            self.put(own._replace(records=(dname,)))
        node = self._nodes.pop(answer.name, None) or _Node()
        key = _EVERY_TYPE if self._holds_for_every_type(answer) else answer.rtype
        # What the name was before must not come back, not even as a stale answer.
        self._remove(node, answer.rtype)
        self._remove(node, key)
        if answer.rtype not in self._unaliased and answer.kind in (Kind.DATA, Kind.NODATA):
            self._remove(node, _EVERY_TYPE)
        if key == _EVERY_TYPE or answer.kind is Kind.NXDOMAIN:
            node.changed = answer.received
        has_ttl = answer.expires > answer.received and (answer.records or answer.soa)  # RFC 2308 §5
        if has_ttl or answer.is_proven_absent:
            node[key] = answer
            self.size += _size_of(answer)
            self._count += 1
        if node:
            self._nodes[answer.name] = node
        while self.size > self._limit:
            _, oldest = self._nodes.popitem(last=False)
            for rtype in list(oldest):
                self._remove(oldest, rtype)

    def discard(self, name: bytes, rtype: int) -> None:
        if (node := self._nodes.get(name)) is not None:
            self._remove(node, rtype)
            self._remove(node, _EVERY_TYPE)
            if not node:
                del self._nodes[name]

    def flush(self, name: bytes) -> None:
        """Also drops an NXDOMAIN or DNAME above the name, which would go on answering for it."""
        for above in list(self._covering(name)):
            self.discard(above.name, types.DNAME)
        for owner in [owner for owner in self._nodes if names.is_subdomain(owner, name)]:
            node = self._nodes.pop(owner)
            for rtype in list(node):
                self._remove(node, rtype)

    def _holds_for_every_type(self, answer: Answer) -> bool:
        if answer.path and answer.path[-1].zone == answer.name:
            return False  # a CNAME or NXDOMAIN at an apex is a common mistake
        if answer.is_proven_absent:
            return answer.name not in self._boundaries  # whose DS is asked of the public tree
        if answer.rtype in self._unaliased:
            return False
        is_mishandled = answer.rtype in _MISHANDLED_TYPES or answer.rtype >= types.FIRST_PRIVATE
        return answer.kind is Kind.ALIAS or (answer.kind is Kind.NXDOMAIN and not is_mishandled)

    def _remove(self, node: _Node, key: int) -> None:
        if answer := node.pop(key, None):
            self.size -= _size_of(answer)
            self._count -= 1

    def __len__(self) -> int:
        return self._count


def is_running_out(answer: Answer, now: float) -> bool:
    ttl = answer.expires - answer.received
    return ttl >= MIN_PREFETCH_TTL and answer.expires - now <= ttl * PREFETCH_SHARE


def _dname_in(answer: Answer) -> RRset | None:
    """The validated DNAME that an answer begins with."""
    is_dname = answer.records and answer.records[0].rtype == types.DNAME
    return answer.records[0] if is_dname and answer.security is Security.SECURE else None


def _applied_below(above: Answer, name: bytes, rtype: int) -> Answer:
    if above.kind is Kind.NXDOMAIN:
        return above._replace(name=name, rtype=rtype)
    kind, records = through_dname(above.records[0], name, rtype)
    return above._replace(name=name, rtype=rtype, kind=kind, records=records)


def _size_of(answer: Answer) -> int:
    size = _ANSWER_OVERHEAD + len(answer.name)
    for rrset in answer.records + answer.authority:
        data = rrset.rdatas + rrset.signatures
        size += _RRSET_OVERHEAD + len(rrset.name) + _RDATA_OVERHEAD * len(data)
        size += sum(map(len, data))
    return size
