"""A zone arranged for answering, which can be changed while it is served."""

from __future__ import annotations

import copy
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping

from ideleg_twisted.records import types
from ideleg_twisted.records.points import DELEG_LABEL, DNS_SERVICE_LABEL
from ideleg_twisted.records.rrset import RRset, negative_ttl, soa_serial
from ideleg_twisted.zone.chains import NO_CHAIN, Chain, choose_chain, needs_another_chain
from ideleg_twisted.zone.changes import Change
from ideleg_twisted.zone.content import Node, ZoneContent, ZoneError, rrset_in
from ideleg_twisted.zone.cuts import DELEGATING
from ideleg_twisted.zone.files.reader import read_zone
from ideleg_twisted.zone.shared import SharedTable, shared_nodes
from ideleg_twisted.zone.synthesis import add_legacy_delegations

# Is told of each change, and of the names whose records, existence or place in the denial chain it
# has touched: None if that may be any.
ChangeListener = Callable[[Change, set[bytes] | None], None]

_LINK_TYPES = frozenset({types.NSEC, types.NSEC3})
_HIDING = DELEGATING | {types.DNAME}
_FEW_CHILDREN = 8  # are kept in a tuple, which is a quarter the size of a set


class Zone:
    """It owns its content, which from then on changes only through `apply`.

    What a cut or a DNAME hides is not recorded, but found by descending from the apex. So a change
    never has to look at the rest of the zone.
    """

    def __init__(self, content: ZoneContent) -> None:
        self.content = content
        self.origin = content.origin
        self.listeners: list[ChangeListener] = []
        # Gives the records of a name, even if they are hidden.
        self.stored: Callable[[bytes], Node | None] = content.nodes.get
        self._snapshots: weakref.WeakValueDictionary[int, ZoneContent] | None = None
        # Of each name below the apex that has any. So this has every empty non-terminal.
        self._children: MutableMapping[bytes, tuple[bytes, ...] | set[bytes]] = {}
        self.service_names = 0  # those that begin with `_dns`; most zones need not look for them
        self._read_apex()
        self.chain = self._choose_chain(self._index_names())

    def node(self, name: bytes) -> Node | None:
        """The RRsets of a name that exists, even if it is hidden."""
        node = self.stored(name)
        if node and (node[0][1] != types.NSEC3 or len(node) > 1):  # RFC 5155 §7.2.8
            return node
        return () if name in self._children else None

    def descend(self, name: bytes) -> tuple[bytes, Node]:
        """The closest encloser of a name and its node; no name if that is outside the zone.

        It is also the cut or the DNAME that applies to the name, if one does.
        """
        path, encloser, size = [], name, len(self.origin)
        while len(encloser) > size:
            path.append(encloser)
            encloser = encloser[encloser[0] + 1 :]
        if encloser != self.origin:
            return b"", ()
        if not path or self.apex_has_dname:
            return encloser, self.stored(encloser) or ()
        node = self._apex
        while path and (below := self.node(path[-1])) is not None:
            encloser, node = path.pop(), below
            for rrset in node:
                if rrset[1] in _HIDING:
                    return encloser, node
        return encloser, node

    def closest_encloser(self, name: bytes) -> bytes:
        return self.descend(name)[0]

    def cut_in(self, name: bytes, node: Node) -> RRset | None:
        """The NS records of a node, if they delegate it; without those, its DELEG records."""
        if name != self.origin:
            for rrset in node:
                if rrset[1] in DELEGATING:
                    return rrset if rrset[1] == types.NS else rrset_in(node, types.NS) or rrset
        return None

    def delegates(self, name: bytes) -> bool:
        """Whether there is a cut at exactly this name, and nothing above it hides it."""
        encloser, node = self.descend(name)
        return encloser == name and bool(self.cut_in(name, node))

    def authoritative(self, name: bytes, rtype: int) -> RRset | None:
        """The RRset at exactly this name, unless that is at or below a cut."""
        encloser, node = self.descend(name)
        return rrset_in(node, rtype) if encloser == name and not self.cut_in(name, node) else None

    def glue(self, name: bytes, rtype: int) -> RRset | None:
        """The RRset at exactly this name, even at or below a cut, where it is never signed."""
        if (rrset := rrset_in(self.stored(name) or (), rtype)) is None:
            return None
        encloser, node = self.descend(name)
        if self.cut_in(encloser, node):
            return unsigned(rrset)
        return rrset if encloser == name else None

    def names_below(self, name: bytes) -> Iterator[bytes]:
        """All that exist, hidden or not, below a name that is not the apex."""
        for child in self._children.get(name, ()):
            yield child
            yield from self.names_below(child)

    def children_of(self, name: bytes) -> Iterable[bytes]:
        """The names that exist directly below one that is not the apex."""
        return self._children.get(name, ())

    def reading_into(self, read: set[bytes]) -> Zone:
        """A view, until the next change, that notes each name which is looked for in it."""

        def stored(name: bytes) -> Node | None:
            read.add(name)
            return self.stored(name)

        view = copy.copy(self)
        view.stored = stored
        if self.chain is not NO_CHAIN:
            view.chain = self.chain.reading(stored)
        return view

    def snapshot(self) -> ZoneContent:
        """The content as it is now, for a thread or a slow reader. Later changes do not show."""
        snapshot = ZoneContent(self.origin, self.content.nodes)
        self._snapshots = self._snapshots or weakref.WeakValueDictionary()
        self._snapshots[id(snapshot)] = snapshot
        return snapshot

    def share(self) -> None:
        """Repack, so that processes which are forked from now on need no copies of their own."""
        self._use(shared_nodes(self.content.nodes))
        self._children = SharedTable(self._children)
        if self.chain is not NO_CHAIN:
            self.chain = self.chain.reading(self.stored)

    def apply(self, change: Change) -> None:
        """Make a change whole, or else raise `ZoneError` and make none of it."""
        after = change.nodes_after(self.content)
        if self._snapshots:
            self._use(copy.copy(self.content.nodes))
            self._snapshots = None
        nodes, settings = self.content.nodes, self._zone_wide_settings()
        before = {name: nodes.get(name, ()) for name in after}
        touched = set(after)
        for name, node in after.items():
            self._replace(name, node, touched)
        self._read_apex()
        is_local = settings == self._zone_wide_settings() and self._mend_chain(before, touched)
        if not is_local:
            self.chain = self._choose_chain(self.content.nodes.values())
        for listener in self.listeners:
            listener(change, touched if is_local else None)

    def _use(self, nodes: MutableMapping[bytes, Node]) -> None:
        self.content.nodes, self.stored = nodes, nodes.get
        if self.chain is not NO_CHAIN:
            self.chain.stored = nodes.get

    def _read_apex(self) -> None:
        soa, self._apex = self.content.soa, self.content.nodes[self.origin]
        self.serial = soa_serial(soa)
        self.is_signed = self.content.is_signed
        self.negative_soa = soa._replace(ttl=negative_ttl(soa))
        self.apex_has_dname = bool(rrset_in(self._apex, types.DNAME))
        # Whether no cut or DNAME hides the delegation points.
        at_deleg = self.stored(DELEG_LABEL + self.origin) or ()
        self.has_plain_deleg = not (self.apex_has_dname or _hides(at_deleg))

    def _zone_wide_settings(self) -> object:
        announced = rrset_in(self._apex, types.NSEC3PARAM)
        hiding = self.apex_has_dname, self.has_plain_deleg
        return self.is_signed, hiding, bool(self.service_names), announced and announced.rdatas

    def _index_names(self) -> list[Node]:
        """Link each name to its parent. Returns the nodes that have NSEC or NSEC3 records."""
        with_links, size, children, stored = [], len(self.origin), self._children, self.stored
        for name, node in self.content.nodes.items():
            rtype = 0
            for _, rtype, _, _, _ in node:
                if rtype in _LINK_TYPES:
                    with_links.append(node)
                    break
            if not rtype or (rtype == types.NSEC3 and len(node) == 1):
                continue
            if name.startswith(DNS_SERVICE_LABEL):
                self.service_names += 1
            if len(parent := name[name[0] + 1 :]) > size:
                # Glue is most of a registry's names, so its case is spared a call.
                siblings = children.get(parent, ())
                is_at_a_cut = (above := stored(parent)) and above[0][1] == types.NS
                if is_at_a_cut and type(siblings) is tuple and len(siblings) < _FEW_CHILDREN:
                    children[parent] = (*siblings, name)
                else:
                    self._link(name)
        return with_links

    def _choose_chain(self, nodes: Iterable[Node]) -> Chain:
        nsec, nsec3 = [], []
        for node in nodes if self.is_signed else ():
            for rrset in node:
                if rrset[1] == types.NSEC3:
                    nsec3.append(rrset)
                elif rrset[1] == types.NSEC and self._is_visible(rrset.name):
                    nsec.append(rrset)
        return choose_chain(self.content, nsec, nsec3)

    def _is_visible(self, name: bytes) -> bool:
        return self.descend(name)[0] == name

    def _replace(self, name: bytes, node: Node, touched: set[bytes]) -> None:
        nodes = self.content.nodes
        had_data, was_stored = bool(self.node(name)), name in nodes
        if node:
            nodes[name] = node
        elif was_stored:
            del nodes[name]
        if name.startswith(DNS_SERVICE_LABEL):
            self.service_names += bool(node) - was_stored
        if bool(self.node(name)) != had_data and name not in self._children:
            touched.update(self._unlink(name) if had_data else self._link(name))

    def _link(self, name: bytes) -> list[bytes]:
        """A name has come to exist. Returns the empty non-terminals that have come with it."""
        children, size, created = self._children, len(self.origin), []
        while len(parent := name[name[0] + 1 :]) > size:
            siblings = children.get(parent)
            if siblings is not None:
                if isinstance(siblings, set):
                    siblings.add(name)
                else:
                    more = (*siblings, name)
                    children[parent] = more if len(more) <= _FEW_CHILDREN else set(more)
                break
            has_data = self.node(parent)
            children[parent] = (name,)
            if has_data:
                break
            created.append(name := parent)
        return created

    def _unlink(self, name: bytes) -> list[bytes]:
        """A name has gone. Returns the empty non-terminals that have gone with it."""
        children, gone = self._children, []
        while len(parent := name[name[0] + 1 :]) > len(self.origin):
            if isinstance(siblings := children[parent], set):
                siblings.remove(name)
            else:
                siblings = children[parent] = tuple(each for each in siblings if each != name)
            if siblings:
                break
            del children[parent]
            if self.node(parent):
                break
            gone.append(name := parent)
        return gone

    def _mend_chain(self, before: Mapping[bytes, Node], touched: set[bytes]) -> bool:
        """Put links in and take them out. False if another chain may now be the one to use."""
        if not self.is_signed:
            return True
        affected = set(before)
        for name, old in before.items():
            node = self.stored(name) or ()
            if needs_another_chain(self.chain, self.content, node):
                return False
            if name != self.origin and _hides(old) != _hides(node):
                affected.update(self.names_below(name))
        for name in affected:
            node = self.stored(name) or ()
            is_hidden = rrset_in(node, types.NSEC) and not self._is_visible(name)
            touched.update(self.chain.update(name, () if is_hidden else node))
        return not self.chain.is_exhausted


def _hides(node: Node) -> bool:
    return any(rrset.rtype in _HIDING for rrset in node)


def load_zone(
    path: str | os.PathLike[str],
    origin: bytes | None = None,
    warn: Callable[[ZoneError], None] | None = None,
    *,
    ideleg: bool = True,
) -> Zone:
    """Read and index a zone file. Raises `ZoneError`. It may be called in a thread.

    With `ideleg`, an unsigned zone gets the NS records and glue that its IDELEG records imply.
    """
    content = read_zone(path, origin, warn)
    if ideleg and not content.is_signed:
        add_legacy_delegations(content)
    return Zone(content)


def unsigned(rrset: RRset) -> RRset:
    return rrset._replace(signatures=()) if rrset.signatures else rrset
