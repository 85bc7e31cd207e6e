"""A signed zone's NSEC or NSEC3 chain, and the links that prove each kind of absence.

A chain holds the order of its links. The records themselves belong to the zone's content.
"""

from __future__ import annotations

import copy
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from hashlib import sha1

from ideleg_twisted.dnssec.canonical import nsec3_hash, sort_key
from ideleg_twisted.dnssec.rdata import NSEC3_SHA1, hash_in
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import Node, ZoneContent, rrset_in

_COVERS_REMEMBERED = 4096
_HASH_SIZE, _LABEL_SIZE = 20, 33
_ENTRY_SIZE = _HASH_SIZE + _LABEL_SIZE
_second_word = struct.Struct("!xI").unpack_from
_SPARE_BITS = 2  # Python compares integers of up to 30 bits fastest


class Chain:
    """The chain of an unsigned zone, which proves nothing. Proofs may repeat a link."""

    stored: Callable[[bytes], Node | None]  # gives the node of a link's owner
    is_exhausted = False  # changes have taken its last link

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
        return self.covers(names.WILDCARD + encloser, names.step_towards(encloser, name))

    def covers(self, *covered: bytes) -> list[RRset]:
        return [link for name in covered if (link := self.cover(name))]

    def reading(self, stored: Callable[[bytes], Node | None]) -> Chain:
        """The same chain, which from now on gets every link from `stored`."""
        other = copy.copy(self)
        other.stored = stored
        return other

    def update(self, owner: bytes, node: Node) -> list[bytes]:
        """Note what an owner has now. If a link comes or goes, gives the owner before it."""
        return []


class NsecChain(Chain):
    """RFC 4035 §3.1.3."""

    def __init__(self, content: ZoneContent, owners: Iterable[bytes]) -> None:
        self.stored = content.nodes.get
        self._origin_length = len(content.origin)
        by_key = {self._key(owner): owner for owner in owners}
        self._keys = sorted(by_key)
        self._owners = [by_key[key] for key in self._keys]

    def _key(self, name: bytes) -> tuple[bytes, ...]:
        return tuple(sort_key(name[: -self._origin_length] + names.ROOT))

    def cover(self, name: bytes) -> RRset | None:
        owner = self._owners[bisect_right(self._keys, self._key(name)) - 1]
        return rrset_in(self.stored(owner) or (), types.NSEC)

    def owner_before(self, name: bytes) -> bytes:
        """Of the last link that sorts before a name, wrapping around."""
        return self._owners[bisect_left(self._keys, self._key(name)) - 1]

    def update(self, owner: bytes, node: Node) -> list[bytes]:
        at = bisect_left(self._keys, key := self._key(owner))
        is_listed = self._keys[at : at + 1] == [key]
        if is_listed == bool(rrset_in(node, types.NSEC)):
            return []
        self._keys[at : at + is_listed] = [] if is_listed else [key]
        self._owners[at : at + is_listed] = [] if is_listed else [owner]
        self.is_exhausted = not self._owners
        return self._owners[at - 1 : at] or self._owners[-1:]


class Nsec3Chain(Chain):
    """RFC 5155 §7.2.

    Links are sharded by the first octet of their hash, so that adding one moves few others. A shard
    is two buffers, which workers can share: more bits of each hash, to search in, and each whole
    hash with its owner's label.
    """

    def __init__(self, content: ZoneContent, parameters: bytes, links: Iterable[RRset]) -> None:
        self.parameters = parameters
        self.stored = content.nodes.get
        self._origin = content.origin
        self._iterations = int.from_bytes(parameters[2:4])
        self._salt = parameters[5:]
        self._keys = [array("I") for _ in range(256)]
        # The links themselves too, unless they are packed: finding one by name takes longer.
        self._links: list[list[RRset]] = [[] for _ in range(256)]
        self._known: dict[bytes, tuple[bytes, bool]] = {}  # of enclosers and their wildcards
        by_entry = {entry: link for link in links if (entry := self._entry_for(link))}
        shards: list[list[bytes]] = [[] for _ in range(256)]
        for entry in sorted(by_entry):
            self._keys[entry[0]].append(_second_word(entry)[0] >> _SPARE_BITS)
            self._links[entry[0]].append(by_entry[entry])
            shards[entry[0]].append(entry)
        self._entries = list(map(b"".join, shards))
        self._size = len(by_entry)
        self.is_exhausted = not by_entry

    def reading(self, stored: Callable[[bytes], Node | None]) -> Chain:
        other = copy.copy(self)
        other.stored, other._links = stored, []
        return other

    def cover(self, name: bytes) -> RRset:
        return self._place_of(name)[0]

    def skips(self, name: bytes) -> bool:
        return not self._known_place_of(name)[1]

    def encloser_proof(self, encloser: bytes) -> list[RRset]:
        return [self._known_place_of(encloser)[0]]

    def no_data(self, name: bytes) -> list[RRset]:
        link, is_match = self._place_of(name)
        if is_match or name == self._origin:
            return [link]
        provable = self._closest_provable(names.parent(name))
        if (next_closer := names.step_towards(provable, name)) != name:
            link = self.cover(next_closer)
        return [*self.encloser_proof(provable), link]

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        encloser = self._closest_provable(encloser)
        wildcard = self._known_place_of(names.WILDCARD + encloser)[0]
        return [
            *self.encloser_proof(encloser),
            wildcard,
            self.cover(names.step_towards(encloser, name)),
        ]

    def owner_before(self, digest: bytes) -> bytes:
        """Of the last link whose hash is lower, wrapping around."""
        at, is_listed = self._search(digest)
        return self._owner_at(digest[0], at - is_listed)

    def update(self, owner: bytes, node: Node) -> list[bytes]:
        try:
            digest = hash_in(owner)
        except ValueError:
            return []
        link = rrset_in(node, types.NSEC3)
        entry = self._entry_for(link) if link else b""
        at, is_listed = self._search(digest)
        if names.parent(owner) != self._origin:
            return []
        first, end = at + 1 - is_listed, at + 1
        if self._links:
            self._links[digest[0]][first:end] = [link] if link and entry else []
        if is_listed == bool(entry):
            return []
        self._keys[digest[0]][first:end] = array("I", [_key_of(digest)] if entry else [])
        old = self._entries[digest[0]]
        self._entries[digest[0]] = old[: first * _ENTRY_SIZE] + entry + old[end * _ENTRY_SIZE :]
        self._known.clear()
        self._size += 1 if entry else -1
        self.is_exhausted = not self._size
        return [self.owner_before(digest)] if self._size else []

    def _entry_for(self, link: RRset) -> bytes:
        """Empty if the record is not of this chain."""
        name, _, _, rdatas, _ = link
        if rdatas[0].startswith(self.parameters[2:], 2) and name[_LABEL_SIZE:] == self._origin:
            try:
                return hash_in(name) + name[:_LABEL_SIZE]
            except ValueError:
                pass
        return b""

    def _closest_provable(self, name: bytes) -> bytes:
        while name != self._origin and self.skips(name):
            name = names.parent(name)
        return name

    def _known_place_of(self, name: bytes) -> tuple[RRset, bool]:
        if (place := self._known.get(name)) is None:
            if len(self._known) >= _COVERS_REMEMBERED:
                del self._known[next(iter(self._known))]
            link, is_match = self._place_of(name)
            place = self._known[name] = link.name, is_match
        return _nsec3_in(self.stored(place[0])), place[1]

    def _place_of(self, name: bytes) -> tuple[RRset, bool]:
        """The link at or before a name's hash, and whether it is at it."""
        if self._iterations:
            digest = nsec3_hash(name, self._salt, self._iterations)
        else:
            digest = sha1(name + self._salt).digest()
        shard, key = digest[0], _second_word(digest)[0] >> _SPARE_BITS
        keys = self._keys[shard]
        if (at := bisect_right(keys, key) - 1) >= 0 and self._links:
            if keys[at] != key:
                return self._links[shard][at], False
            if self._entries[shard].startswith(digest, at * _ENTRY_SIZE):
                return self._links[shard][at], True
        at, is_match = self._search(digest)
        return _nsec3_in(self.stored(self._owner_at(shard, at))), is_match

    def _search(self, digest: bytes) -> tuple[int, bool]:
        """The last place in its shard that is not beyond a hash, and whether the hash is there."""
        keys, entries, key = (
            self._keys[digest[0]],
            self._entries[digest[0]],
            _key_of(digest),
        )
        at = bisect_right(keys, key) - 1
        while at >= 0 and keys[at] == key:
            if (other := entries[at * _ENTRY_SIZE : at * _ENTRY_SIZE + _HASH_SIZE]) <= digest:
                return at, other == digest
            at -= 1
        return at, False

    def _owner_at(self, shard: int, at: int) -> bytes:
        while at < 0:  # before the first hash, the last link wraps around
            shard = shard - 1 & 0xFF
            at = len(self._keys[shard]) - 1
        end = (at + 1) * _ENTRY_SIZE
        return self._entries[shard][end - _LABEL_SIZE : end] + self._origin


def _key_of(digest: bytes) -> int:
    return int(_second_word(digest)[0]) >> _SPARE_BITS


def _nsec3_in(node: Node | None) -> RRset:
    link = rrset_in(node or (), types.NSEC3)
    assert link  # the chain follows every change of the content
    return link


NO_CHAIN = Chain()


def choose_chain(content: ZoneContent, nsec: Sequence[RRset], nsec3: Sequence[RRset]) -> Chain:
    """The chain to answer from. A zone that is changing its parameters holds more than one."""
    if not content.is_signed:
        return NO_CHAIN
    candidates = _announced(content)
    if nsec3 and not nsec:
        candidates += _parameters_in(min(nsec3).rdatas[:1])
    for parameters in candidates:
        if not (chain := Nsec3Chain(content, parameters, nsec3)).is_exhausted:
            return chain
    return NsecChain(content, [link.name for link in nsec]) if nsec else NO_CHAIN


def needs_another_chain(chain: Chain, content: ZoneContent, node: Node) -> bool:
    """Whether a node that has changed holds a link of a chain that may outrank the one in use."""
    if not (link := rrset_in(node, types.NSEC3) or rrset_in(node, types.NSEC)):
        return False
    announced = _announced(content)
    if isinstance(chain, Nsec3Chain) and chain.parameters in announced:
        announced = announced[: announced.index(chain.parameters)]
    elif not isinstance(chain, NsecChain):
        return not (isinstance(chain, Nsec3Chain) and _is_of(link, chain.parameters))
    return any(_is_of(link, parameters) for parameters in announced)


def _is_of(link: RRset, parameters: bytes) -> bool:
    return link.rtype == types.NSEC3 and link.rdatas[0].startswith(parameters[2:], 2)


def _announced(content: ZoneContent) -> list[bytes]:
    # An NSEC3PARAM record with flags is to be ignored (RFC 5155 §4.1.2).
    rrset = content.get(content.origin, types.NSEC3PARAM)
    return _parameters_in([r for r in rrset.rdatas if r[1:2] == b"\x00"] if rrset else [])


def _parameters_in(rdatas: Iterable[bytes]) -> list[bytes]:
    return [rdata[: 5 + rdata[4]] for rdata in rdatas if len(rdata) > 4 and rdata[0] == NSEC3_SHA1]
