"""Answers inferred from validated NSEC and NSEC3 records and wildcards (RFC 8198).

This only finds the records that bear on a name. What they prove is for `dnssec.denial` to say,
as it is when a server sends them.
"""

from __future__ import annotations

import bisect
import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from ideleg_twisted.dnssec import rdata
from ideleg_twisted.dnssec.canonical import nsec3_hash, sort_key
from ideleg_twisted.dnssec.denial import Denial, Proofs, Strength, is_made_up, read_proofs
from ideleg_twisted.dnssec.verify import signed_owner
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, negative_ttl
from ideleg_twisted.resolver.answers import PROOF_TYPES, Answer, Kind
from ideleg_twisted.resolver.cache.delegations import DelegationCache
from ideleg_twisted.resolver.cache.tables import ExpiringTable
from ideleg_twisted.resolver.results import Hop, Security
from ideleg_twisted.resolver.settings import Dialect, Limits

MAX_HASHES = 1000  # SHA-1 rounds for one name, after which its servers are asked
_OCTETS_PER_ENTRY = 512

_Position = tuple[bytes, ...]  # in a chain: a name's labels from the right, or its hash
_Hashing = tuple[bytes, int] | None  # salt and iterations; None for NSEC


class _Kept(NamedTuple):
    rrset: RRset
    received: float
    expires: float


class _Range(NamedTuple):
    start: _Position
    end: _Position
    is_opt_out: bool
    record: _Kept

    def covers(self, position: _Position) -> bool:
        if self.start < self.end:
            return self.start < position < self.end
        return position > self.start or position < self.end


@dataclass(eq=False, slots=True)
class _Chain:
    """The known part of one zone's chain."""

    zone: bytes
    hashing: _Hashing
    starts: list[_Position] = field(default_factory=list)  # in order
    path: tuple[Hop, ...] = ()


class _TooCostlyError(Exception):
    pass


class ProvenRanges:
    """When it is full, the ranges used least recently go.

    `boundaries` are as for `AnswerCache`: no zone speaks for a name beyond one.
    """

    def __init__(
        self,
        limits: Limits,
        boundaries: Set[bytes],
        dialect: Dialect,
        delegations: DelegationCache,
        now: Callable[[], float],
    ) -> None:
        self._room = limits.table_entries
        self._longest = limits.max_negative_ttl
        self._boundaries = boundaries
        self._dialect = dialect
        self._cut_at = delegations.get
        self.now = now
        self._chains: dict[bytes, _Chain] = {}
        self._ranges: OrderedDict[tuple[bytes, _Position], _Range] = OrderedDict()
        # SOA records and wildcards, by zone, owner and type.
        self._data = ExpiringTable[tuple[bytes, bytes, int], _Kept](limits.table_entries, now)

    def learn(self, answer: Answer) -> None:
        """Keep the evidence of a denial or an expansion that its zone's keys have validated."""
        zone, denial = answer.zone, answer.denial
        if not denial or denial.strength is Strength.UNHASHED or answer.expires <= self.now():
            return
        above = names.ancestors(answer.name)
        if any(name in self._boundaries for name in above if len(name) > len(zone)):
            return  # those servers may have another view of the zone
        expires = min(answer.expires, answer.received + self._longest)
        for rrset in answer.authority:
            kept = _Kept(rrset, answer.received, expires)
            if rrset.rtype in PROOF_TYPES:
                with contextlib.suppress(ValueError):
                    self._add(zone, kept)
            elif (rrset.name, rrset.rtype) == (zone, types.SOA) and answer.is_negative:
                self._data.put((zone, zone, types.SOA), kept, expires, _weight(rrset))
        if answer.path and (chain := self._chains.get(zone)):
            chain.path = answer.path
        if len(answer.records) == 1 and denial.encloser and denial.strength is Strength.PROVEN:
            kept = _Kept(rrset := answer.records[0], answer.received, answer.expires)
            key = zone, names.WILDCARD + denial.encloser, rrset.rtype
            self._data.put(key, kept, kept.expires, _weight(rrset))

    def answer(self, name: bytes, rtype: int) -> Answer | None:
        """One that is fit for a client: a denial has its SOA."""
        found = self.infer(name, rtype)
        return found if found and (found.records or found.soa) else None

    def infer(self, name: bytes, rtype: int) -> Answer | None:
        if types.is_meta(rtype) or rtype in (types.RRSIG, *PROOF_TYPES):
            return None
        if chain := self._chain_for(name, rtype):
            with contextlib.suppress(_TooCostlyError):
                return _Inference(self, chain, name, rtype, self._dialect).answer()
        return None

    def flush(self, name: bytes) -> None:
        """The zones above lose theirs too, since hashes do not tell which names a range spans."""

        def is_related(zone: bytes) -> bool:
            return names.common_ancestor(zone, name) in (zone, name)

        for chain in [chain for zone, chain in self._chains.items() if is_related(zone)]:
            self._drop(chain)
        self._data.discard_if(lambda key: is_related(key[0]))

    def range_at(self, chain: _Chain, position: _Position) -> _Range | None:
        """The live range that starts at a position, or covers it without opt-out."""
        key = chain.zone, chain.starts[bisect.bisect_right(chain.starts, position) - 1]
        found = self._ranges[key]
        applies = found.start == position or (found.covers(position) and not found.is_opt_out)
        if not applies or found.record.expires <= self.now():
            return None
        self._ranges.move_to_end(key)
        return found

    def data_at(self, chain: _Chain, owner: bytes, rtype: int) -> _Kept | None:
        return self._data.get((chain.zone, owner, rtype))

    def _chain_for(self, name: bytes, rtype: int) -> _Chain | None:
        holder = self._dialect.held_with(name, rtype)
        if holder != name and name in self._boundaries:
            return None
        for zone in names.ancestors(holder):
            if chain := self._chains.get(zone):
                return chain
            if zone in self._boundaries or self._cut_at(zone):
                break
        return None

    def _add(self, zone: bytes, kept: _Kept) -> None:
        if not (read := _read_range(zone, kept)):
            return
        hashing, new = read
        if (chain := self._chains.get(zone)) and chain.hashing != hashing:
            self._drop(chain)
        elif chain:
            for start in self._outdated_by(chain, new):
                self._remove(zone, start)
        chain = self._chains.setdefault(zone, _Chain(zone, hashing))
        bisect.insort(chain.starts, new.start)
        self._ranges[zone, new.start] = new
        self._room -= _weight(kept.rrset)
        while self._room < 0:
            self._remove(*next(iter(self._ranges)))

    def _outdated_by(self, chain: _Chain, new: _Range) -> set[_Position]:
        """The ranges that overlap a newer one are of an older version of the zone."""
        starts = chain.starts
        first, last = bisect.bisect_left(starts, new.start), bisect.bisect_left(starts, new.end)
        outdated = set(
            starts[first:last] if new.start < new.end else starts[first:] + starts[:last]
        )
        if self._ranges[chain.zone, starts[first - 1]].covers(new.start):
            outdated.add(starts[first - 1])
        return outdated

    def _drop(self, chain: _Chain) -> None:
        for start in chain.starts[::-1]:
            self._remove(chain.zone, start)

    def _remove(self, zone: bytes, start: _Position) -> None:
        self._room += _weight(self._ranges.pop((zone, start)).record.rrset)
        starts = self._chains[zone].starts
        del starts[bisect.bisect_left(starts, start)]
        if not starts:
            del self._chains[zone]

    def count(self) -> int:
        return len(self._ranges)


@dataclass(eq=False, slots=True)
class _Inference:
    """One question put to one chain."""

    ranges: ProvenRanges
    chain: _Chain
    name: bytes
    rtype: int
    dialect: Dialect
    hashes: int = 0

    def answer(self) -> Answer | None:
        encloser, above = self.chain.zone, None
        if self.name == encloser or self.chain.hashing:
            above = self._match(encloser)
        while encloser != self.name:
            closer = names.step_towards(encloser, self.name)
            found = self.ranges.range_at(self.chain, position := self._position(closer))
            is_match = found and found.start == position
            is_empty_non_terminal = found and found.end[: len(position)] == position
            if found and not is_match and not is_empty_non_terminal:
                return self._absent(encloser, above if self.chain.hashing else None, found)
            encloser, above = closer, found
        return self._denied([above])

    def _absent(self, encloser: bytes, match: _Range | None, cover: _Range) -> Answer | None:
        wildcard = names.WILDCARD + encloser
        source = self.ranges.data_at(self.chain, wildcard, self.rtype)
        if not source and self.rtype not in self.dialect.parent_types:
            source = self.ranges.data_at(self.chain, wildcard, types.CNAME)
        if not source:
            at_wildcard = self.ranges.range_at(self.chain, self._position(wildcard))
            return self._denied([match, cover, at_wildcard])
        if not (denial := self._proofs([cover.record]).expansion(self.name, encloser)):
            return None
        kind = Kind.DATA if source.rrset.rtype == self.rtype else Kind.ALIAS
        source = source._replace(rrset=source.rrset._replace(name=self.name))
        return self._made(kind, denial, [source], [cover.record])

    def _denied(self, ranges: Iterable[_Range | None]) -> Answer | None:
        used = list({each.start: each.record for each in ranges if each}.values())
        if not used:
            return None
        proofs = self._proofs(used)
        kind, denial = Kind.NXDOMAIN, proofs.name_error(self.name)
        if not denial:
            kind, denial = (
                Kind.NODATA,
                proofs.no_data(self.name, self.rtype, opt_out_suffices=False),
            )
        if not denial:
            return None
        if soa := self.ranges.data_at(self.chain, self.chain.zone, types.SOA):
            # RFC 9077 §3.4, also for proofs that came in a referral.
            ends = min(kept.received for kept in used) + negative_ttl(soa.rrset)
            used.insert(0, soa._replace(expires=min(soa.expires, ends)))
        return self._made(kind, denial, [], used)

    def _made(
        self, kind: Kind, denial: Denial, records: list[_Kept], authority: list[_Kept]
    ) -> Answer | None:
        _, received, expires = min(records + authority, key=lambda kept: kept.expires)
        if denial.strength is not Strength.PROVEN or expires <= self.ranges.now():
            return None
        data, proofs = (tuple(kept.rrset for kept in part) for part in (records, authority))
        verdict = Security.SECURE, self.chain.zone, denial, self.chain.path
        return Answer(self.name, self.rtype, kind, data, proofs, received, expires, *verdict)

    def _match(self, name: bytes) -> _Range | None:
        found = self.ranges.range_at(self.chain, position := self._position(name))
        return found if found and found.start == position else None

    def _proofs(self, used: list[_Kept]) -> Proofs:
        rrsets = [kept.rrset for kept in used]
        return read_proofs(self.chain.zone, rrsets, self._charge, self.dialect.referral_types)

    def _position(self, name: bytes) -> _Position:
        if not (hashing := self.chain.hashing):
            return tuple(sort_key(name))
        self._charge(hashing[1] + 1)
        return (nsec3_hash(name, *hashing),)

    def _charge(self, rounds: int) -> None:
        self.hashes += rounds
        if self.hashes > MAX_HASHES:
            raise _TooCostlyError


def _read_range(zone: bytes, kept: _Kept) -> tuple[_Hashing, _Range] | None:
    """None for a record that says nothing reliable about other questions."""
    owner, data = kept.rrset.name, kept.rrset.rdatas[0]
    signatures = map(rdata.read_signature, kept.rrset.signatures)
    if is_made_up(kept.rrset) or any(signed_owner(owner, each) != owner for each in signatures):
        return None
    if kept.rrset.rtype == types.NSEC:
        if not names.is_subdomain(following := rdata.read_nsec(data).next_name, zone):
            return None
        return None, _Range(tuple(sort_key(owner)), tuple(sort_key(following)), False, kept)
    nsec3 = rdata.read_nsec3(data)
    if nsec3.algorithm != rdata.NSEC3_SHA1 or names.parent(owner) != zone:
        return None
    found = _Range((rdata.hash_in(owner),), (nsec3.next_hash,), bool(nsec3.flags), kept)
    return (nsec3.salt, nsec3.iterations), found


def _weight(rrset: RRset) -> int:
    data = rrset.rdatas + rrset.signatures
    return 1 + sum(map(len, data)) // _OCTETS_PER_ENTRY + len(data) // 8
