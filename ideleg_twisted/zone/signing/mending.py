"""What new content at some names means for the rest of a signed zone, and for its chain."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping

from ideleg_twisted.dnssec.rdata import hash_in
from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone import cuts
from ideleg_twisted.zone.chains import Nsec3Chain, NsecChain
from ideleg_twisted.zone.content import Node, rrset_in
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.signing.denial_records import Denial, is_authoritative, listed_types


def count_children(linked: Iterable[bytes], denial: Denial) -> Counter[bytes]:
    """How many names with an NSEC3 record are directly below each name."""
    if not denial.is_hashed:
        return Counter()
    return Counter(names.parent(name) for name in linked if name != denial.apex)


class Draft:
    """A signed zone as it will be with some new nodes. The zone itself is only read.

    `nodes` has all that may need other signatures, with their links. `gained_children` is what to
    add to the `children` that were given, which are as from `count_children`.
    """

    def __init__(
        self, zone: Zone, denial: Denial, nodes: Mapping[bytes, Node], children: Counter[bytes]
    ) -> None:
        self._zone, self._denial, self._apex = zone, denial, zone.origin
        self.nodes: dict[bytes, Node] = {}
        self.gained_children: Counter[bytes] = Counter()
        for name, node in nodes.items():
            self._put(name, node, self._old_link(name))
            hid = cuts.hides_names_below(name, zone.stored(name), self._apex)
            if hid != cuts.hides_names_below(name, node, self._apex):
                for below in zone.names_below(name):
                    self.nodes.setdefault(below, zone.stored(below) or ())
        self._relink(self._changed_bitmaps(children))

    def signed_types(self, name: bytes) -> set[int]:
        node = self._stored(name)
        is_visible = not cuts.is_hidden(self._stored, name, self._apex)
        is_cut = cuts.is_cut(name, node, self._apex)
        return {each.rtype for each in node if is_authoritative(each.rtype, is_visible, is_cut)}

    def _stored(self, name: bytes) -> Node:
        return self.nodes[name] if name in self.nodes else self._zone.stored(name) or ()

    def _old_link(self, owner: bytes) -> RRset | None:
        return rrset_in(self._zone.stored(owner) or (), self._denial.rtype)

    def _put(self, name: bytes, node: Node, link: RRset | None) -> None:
        data = tuple([rrset for rrset in node if rrset.rtype != self._denial.rtype])
        self.nodes[name] = (*data, link) if link else data

    def _changed_bitmaps(self, children: Counter[bytes]) -> dict[bytes, bytes | None]:
        """By the owner of the link. None if that goes."""
        denial, apex = self._denial, self._apex
        affected = set(self.nodes)
        if denial.is_hashed:  # empty non-terminals have links too (RFC 5155 §7.1)
            affected.update(above for name in self.nodes for above in cuts.path_to(name, apex))
        changed = {}
        for name in sorted(affected, key=len, reverse=True):  # children before their parents
            node = () if cuts.is_hidden(self._stored, name, apex) else self._stored(name)
            rtypes = listed_types(node, cuts.is_cut(name, node, apex))
            is_linked = denial.needs_link(rtypes) or children[name] + self.gained_children[name] > 0
            bitmap = denial.bitmap(rtypes) if is_linked else None
            old = self._old_link(owner := denial.owner_for(name))
            if bitmap != (denial.read(old)[1] if old else None):
                changed[owner] = bitmap
                if denial.is_hashed:
                    self.gained_children[names.parent(name)] += is_linked - bool(old)
        return changed

    def _relink(self, changed: Mapping[bytes, bytes | None]) -> None:
        """Each new neighbour is a changed link, the one before that, or what either pointed to."""
        gone = {owner for owner, bitmap in changed.items() if bitmap is None}
        come = [owner for owner in changed if not self._old_link(owner)]
        bitmaps, following = {}, set()
        for owner in (*changed, *map(self._owner_before, (*gone, *come))):
            if old := self._old_link(owner):
                next_owner, bitmaps[owner] = self._denial.read(old)
                following.add(next_owner)
        kept = {
            owner: each for owner, each in (bitmaps | dict(changed)).items() if each is not None
        }
        for link in self._denial.links(kept, self._zone.negative_soa.ttl, following - gone):
            self._put(link.name, self._stored(link.name), link)
        for owner in gone:
            self._put(owner, self._stored(owner), None)

    def _owner_before(self, owner: bytes) -> bytes:
        chain = self._zone.chain
        assert isinstance(chain, NsecChain | Nsec3Chain)  # the signer has made it
        return chain.owner_before(hash_in(owner) if self._denial.is_hashed else owner)
