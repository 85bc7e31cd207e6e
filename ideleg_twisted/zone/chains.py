"""A signed zone's NSEC or NSEC3 chain, and the links that prove each kind of absence."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence

from ideleg_twisted.dnssec.canonical import nsec3_hash, sort_key
from ideleg_twisted.dnssec.rdata import NSEC3_SHA1, hash_in
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import ZoneContent


class Chain:
    """The chain of an unsigned zone, which proves nothing. Proofs may repeat a link."""

    def cover(self, name: bytes) -> RRset | None:
        """The link at a name, or else the one that spans the place where it would be."""
        return None

    def skips(self, name: bytes) -> bool:
        """Whether opt-out has left an existing name out of the chain."""
        return False

    def encloser_proof(self, encloser: bytes) -> list[RRset]:
        """What shows that a name exists, beyond the cover of a name just below it."""
        return []

    def no_data(self, name: bytes) -> list[RRset]:
        """Shows which types an existing name has."""
        return self.covers(name)

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        """Shows that a name is missing, and what the wildcard at its closest encloser has."""
        next_closer = names.step_towards(encloser, name)
        return self.encloser_proof(encloser) + self.covers(names.WILDCARD + encloser, next_closer)

    def covers(self, *covered: bytes) -> list[RRset]:
        return [link for name in covered if (link := self.cover(name))]


class NsecChain(Chain):
    """RFC 4035 §3.1.3."""

    def __init__(self, origin: bytes, links: Sequence[RRset]) -> None:
        self._origin_length = len(origin)
        by_key = {self._key(link.name): link for link in links}
        self._keys = sorted(by_key)
        self._links = [by_key[key] for key in self._keys]

    def _key(self, name: bytes) -> tuple[bytes, ...]:
        return tuple(sort_key(name[: -self._origin_length] + names.ROOT))

    def cover(self, name: bytes) -> RRset:
        return self._links[bisect_right(self._keys, self._key(name)) - 1]


class Nsec3Chain(Chain):
    """RFC 5155 §7.2."""

    def __init__(self, origin: bytes, parameters: bytes, links: dict[bytes, RRset]) -> None:
        self._origin = origin
        self._iterations = int.from_bytes(parameters[2:4])
        self._salt = parameters[5:]
        self._hashes = sorted(links)
        self._links = [links[digest] for digest in self._hashes]

    def cover(self, name: bytes) -> RRset:
        # Before the first hash the index is -1: the last link wraps around.
        digest = nsec3_hash(name, self._salt, self._iterations)
        return self._links[bisect_right(self._hashes, digest) - 1]

    def skips(self, name: bytes) -> bool:
        digest = nsec3_hash(name, self._salt, self._iterations)
        return self._hashes[bisect_right(self._hashes, digest) - 1] != digest

    def encloser_proof(self, encloser: bytes) -> list[RRset]:
        return [self.cover(encloser)]

    def no_data(self, name: bytes) -> list[RRset]:
        provable = self._closest_provable(name)
        if provable == name:
            return [self.cover(name)]
        return self.covers(provable, names.step_towards(provable, name))

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        return super().no_name(name, self._closest_provable(encloser))

    def _closest_provable(self, name: bytes) -> bytes:
        while name != self._origin and self.skips(name):
            name = names.parent(name)
        return name


NO_CHAIN = Chain()


def choose_chain(content: ZoneContent, nsec: Sequence[RRset], nsec3: Sequence[RRset]) -> Chain:
    """The chain to answer from. A zone that is changing its parameters holds more than one."""
    if not content.is_signed:
        return NO_CHAIN
    announced = content.get(content.origin, types.NSEC3PARAM)
    # An NSEC3PARAM record with flags is to be ignored (RFC 5155 §4.1.2).
    candidates = [rdata for rdata in announced.rdatas if rdata[1:2] == b"\x00"] if announced else []
    if nsec3 and not nsec:
        candidates.append(nsec3[0].rdatas[0])
    for rdata in candidates:
        if len(rdata) > 4 and rdata[0] == NSEC3_SHA1:
            parameters = rdata[: 5 + rdata[4]]
            if links := _links_by_hash(content.origin, parameters, nsec3):
                return Nsec3Chain(content.origin, parameters, links)
    return NsecChain(content.origin, nsec) if nsec else NO_CHAIN


def _links_by_hash(origin: bytes, parameters: bytes, nsec3: Sequence[RRset]) -> dict[bytes, RRset]:
    iterations_and_salt = parameters[2:]
    links = {}
    for link in nsec3:
        if link.rdatas[0].startswith(iterations_and_salt, 2) and names.parent(link.name) == origin:
            try:
                links[hash_in(link.name)] = link
            except ValueError:
                continue
    return links
