"""A zone arranged for answering."""

from __future__ import annotations

import os
from collections.abc import Callable

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, negative_ttl, soa_serial
from ideleg_twisted.zone.chains import choose_chain
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.files.reader import read_zone
from ideleg_twisted.zone.synthesis import add_legacy_delegations

Node = tuple[RRset, ...]


class Zone:
    """An index over content that must not change afterwards.

    `nodes` holds the names that exist, with an empty node for each empty non-terminal. It leaves
    out the owners of NSEC3 records and whatever a cut or a DNAME hides. So the closest encloser of
    a name is also the cut or the DNAME that applies to it, if one does.
    """

    def __init__(self, content: ZoneContent) -> None:
        self.content = content
        self.origin = content.origin
        self.serial = soa_serial(content.soa)
        self.is_signed = content.is_signed
        self.negative_soa = content.soa._replace(ttl=negative_ttl(content.soa))
        found = _rrsets_of_types(content, types.NS, types.DNAME, types.NSEC, types.NSEC3)
        self.cuts = {ns.name: ns for ns in found[types.NS] if ns.name != self.origin}
        self.dnames = {dname.name: dname for dname in found[types.DNAME]}
        self.nodes = _visible_nodes(content, self.cuts | self.dnames)
        nsec = [link for link in found[types.NSEC] if link.name in self.nodes]
        self.chain = choose_chain(content, nsec, found[types.NSEC3])

    def closest_encloser(self, name: bytes) -> bytes:
        """The longest existing name at or above `name`; empty if that is outside the zone."""
        nodes = self.nodes
        while name and name not in nodes:
            name = name[name[0] + 1 :]
        return name

    def delegates(self, name: bytes) -> bool:
        """Whether there is a cut at exactly this name, and nothing above it hides it."""
        return name in self.cuts and name in self.nodes

    def authoritative(self, name: bytes, rtype: int) -> RRset | None:
        """The RRset at exactly this name, unless that is at or below a cut."""
        return None if name in self.cuts else rrset_in(self.nodes.get(name, ()), rtype)

    def glue(self, name: bytes, rtype: int) -> RRset | None:
        """The RRset at exactly this name, even at or below a cut, where it is never signed."""
        if (rrset := self.content.get(name, rtype)) is None:
            return None
        if (encloser := self.closest_encloser(name)) in self.cuts:
            return unsigned(rrset)
        return rrset if encloser == name else None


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


def rrset_in(node: Node, rtype: int) -> RRset | None:
    for rrset in node:
        if rrset.rtype == rtype:
            return rrset
    return None


def unsigned(rrset: RRset) -> RRset:
    return rrset._replace(signatures=()) if rrset.signatures else rrset


def _rrsets_of_types(content: ZoneContent, *rtypes: int) -> dict[int, list[RRset]]:
    found: dict[int, list[RRset]] = {rtype: [] for rtype in rtypes}
    for node in content.nodes.values():
        for rrset in node:
            if rrset.rtype in found:
                found[rrset.rtype].append(rrset)
    return found


def _visible_nodes(content: ZoneContent, hiding: dict[bytes, RRset]) -> dict[bytes, Node]:
    visible = {content.origin: content.nodes[content.origin]}
    for name, node in content.nodes.items():
        parent = name[name[0] + 1 :]
        if parent in hiding or not node:
            continue
        # Hashes are not names in the zone (RFC 5155 §7.2.8).
        if node[0].rtype == types.NSEC3 and len(node) == 1:
            continue
        if parent in visible or _add_ancestors(visible, parent, hiding):
            visible[name] = node
    return visible


def _add_ancestors(visible: dict[bytes, Node], parent: bytes, hiding: dict[bytes, RRset]) -> bool:
    """Make `parent` and the names above it exist, unless they are hidden or outside the zone."""
    missing: list[bytes] = []
    for name in names.ancestors(parent):
        if name in hiding:
            break
        if name in visible:
            visible.update(dict.fromkeys(missing, ()))
            return True
        missing.append(name)
    return False
