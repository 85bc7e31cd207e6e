"""A zone with tables of all its names, for the tools that go through the whole of it."""

from __future__ import annotations

from ideleg_twisted.records import types
from ideleg_twisted.zone.content import Node, ZoneContent
from ideleg_twisted.zone.cuts import DELEGATING, is_cut
from ideleg_twisted.zone.index import Zone


class Outline(Zone):
    """It must not be changed.

    `nodes` holds the names that exist, with an empty node for each empty non-terminal. It leaves
    out the owners of NSEC3 records and whatever a cut or a DNAME hides. `ns` and `deleg` hold
    the records that make the `cuts`.
    """

    def __init__(self, content: ZoneContent) -> None:
        super().__init__(content)
        found = [r for r in content.rrsets() if r.rtype in DELEGATING or r.rtype == types.DNAME]
        delegating = [r for r in found if is_cut(r.name, (r,), self.origin)]
        self.cuts = {r.name: r for r in delegating}
        self.ns = {r.name: r for r in delegating if r.rtype == types.NS}
        self.deleg = {r.name: r for r in delegating if r.rtype == types.DELEG}
        self.dnames = {r.name: r for r in found if r.rtype == types.DNAME}
        self.nodes: dict[bytes, Node] = {self.origin: content.nodes[self.origin]}
        for name in content.nodes:
            self._add(name)

    def closest_encloser(self, name: bytes) -> bytes:
        """As `descend` gives it, but from the table."""
        while name and name not in self.nodes:
            name = name[name[0] + 1 :]
        return name

    def _add(self, name: bytes) -> bool:
        """Whether the name is visible."""
        if name in self.nodes:
            return True
        parent = name[name[0] + 1 :]
        if not parent or parent in self.cuts or parent in self.dnames:
            return False
        if (node := self.node(name)) is None or not self._add(parent):
            return False
        self.nodes[name] = node
        return True
