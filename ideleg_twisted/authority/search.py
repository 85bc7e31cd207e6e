"""Following a name through one zone's aliases and wildcards (RFC 1034 §4.3.2, RFC 6672 §3.2)."""

from __future__ import annotations

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import header
from ideleg_twisted.zone.chains import NO_CHAIN
from ideleg_twisted.zone.content import Node, rrset_in
from ideleg_twisted.zone.index import Zone

MAX_ALIASES = 16  # the client follows a longer chain from where we stop
_DNSSEC_ONLY = (types.RRSIG, types.NSEC, types.NSEC3)
_SHOWN_AT_A_CUT = frozenset({types.NS, *types.PARENT_SIDE_WITH_DE, *_DNSSEC_ONLY})


class Search:
    """What a zone has for one question. The work is done on construction."""

    __slots__ = (
        "_chain",
        "_deleg_ok",
        "_rtype",
        "_zone",
        "answer",
        "cut",
        "is_denial",
        "needs_de",
        "proofs",
        "rcode",
    )

    def __init__(
        self, zone: Zone, name: bytes, rtype: int, dnssec_ok: bool, deleg_ok: bool
    ) -> None:
        self._deleg_ok = deleg_ok
        self._zone = zone
        self._rtype = rtype
        self._chain = zone.chain if dnssec_ok else NO_CHAIN
        self.rcode = header.NOERROR
        self.answer: list[RRset] = []
        self.proofs: list[RRset] = []  # NSEC or NSEC3, perhaps with repeats
        self.cut: tuple[RRset, Node] | None = None  # where the search left the zone's authority
        self.is_denial = False
        self.needs_de = False  # it is a denial only because the client does not know DELEG
        visited = [name]
        while (target := self._visit(name)) and target not in visited:
            if len(visited) == MAX_ALIASES:
                break
            visited.append(name := target)

    def _visit(self, name: bytes) -> bytes | None:
        """Take what the zone has for one name, and return the next name, if there is one."""
        zone = self._zone
        encloser, node = zone.descend(name)
        if not encloser:
            return None
        if delegation := zone.cut_in(encloser, node):
            return self._visit_cut(name, delegation, node)
        if encloser == name:
            return self._visit_existing(name, node)
        if dname := rrset_in(node, types.DNAME):
            return self._substitute(name, dname)
        return self._visit_missing(name, encloser)

    def _visit_cut(self, name: bytes, delegation: RRset, node: Node) -> bytes | None:
        cut = delegation.name
        if name == cut and self._rtype in types.parent_side(self._deleg_ok):
            return self._visit_existing(name, without_hidden(node))
        if self._deleg_ok:
            self.cut = rrset_in(node, types.DELEG) or delegation, node
        elif delegation.rtype == types.NS:
            self.cut = delegation, node
        elif name == cut:  # to this client, a name with nothing below it (deleg §5.2.2.1)
            self._visit_existing(name, without_hidden(node))
            self.needs_de = self.is_denial
        else:
            self.rcode = header.NXDOMAIN
            self.is_denial = self.needs_de = True
            self.proofs += self._chain.no_name(name, cut)
        return None

    def _visit_existing(self, name: bytes, node: Node) -> bytes | None:
        if found := _select(node, self._rtype):
            return self._take(found)
        self.is_denial = True
        self.proofs += self._chain.no_data(name)
        return None

    def _visit_missing(self, name: bytes, encloser: bytes) -> bytes | None:
        wildcard = self._zone.node(names.WILDCARD + encloser)
        if wildcard is None:
            self.rcode = header.NXDOMAIN
        elif found := _select(wildcard, self._rtype):
            self.proofs += self._chain.covers(names.step_towards(encloser, name))
            return self._take([RRset(name, *rrset[1:]) for rrset in found])
        self.is_denial = True
        self.proofs += self._chain.no_name(name, encloser)
        return None

    def _substitute(self, name: bytes, dname: RRset) -> bytes | None:
        self._take([dname])
        if (moved := names.replace_suffix(name, dname.name, dname.rdatas[0])) is None:
            self.rcode = header.YXDOMAIN
            return None
        return self._take([RRset(name, types.CNAME, dname.ttl, (moved,))])

    def _take(self, found: list[RRset]) -> bytes | None:
        self.answer += [rrset for rrset in found if rrset not in self.answer]
        if found[0].rtype == types.CNAME and self._rtype not in (types.CNAME, types.ANY):
            return found[0].target
        return None


def without_hidden(node: Node) -> Node:
    """Less the records that DELEG hides at its own name (deleg §5.3)."""
    if not rrset_in(node, types.DELEG):
        return node
    return tuple(rrset for rrset in node if rrset.rtype in _SHOWN_AT_A_CUT)


def _select(node: Node, rtype: int) -> list[RRset]:
    """The RRsets of a node that answer a question, or else its CNAME."""
    if rtype == types.ANY:
        # One RRset is enough (RFC 8482 §4.1); the lowest type is data rather than DNSSEC's own.
        return sorted(node, key=lambda rrset: (rrset.rtype in _DNSSEC_ONLY, rrset.rtype))[:1]
    if rtype == types.RRSIG and (signatures := _signatures(node)):
        return signatures
    found = rrset_in(node, rtype) or rrset_in(node, types.CNAME)
    return [found] if found else []


def _signatures(node: Node) -> list[RRset]:
    return [
        RRset(rrset.name, types.RRSIG, rrset.ttl, rdatas)
        for rrset in node
        if (rdatas := rrset.rdatas if rrset.rtype == types.RRSIG else rrset.signatures)
    ]
