"""NS records and glue built from IDELEG, for legacy resolvers (draft §3.1.4)."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.binding import read_binding
from ideleg_twisted.records.rrset import RRset, address_from_text
from ideleg_twisted.zone.content import Node, ZoneContent, rrset_in
from ideleg_twisted.zone.cuts import Stored, hides_names_below, is_cut, is_hidden, path_to

_BARRING_NS = frozenset({types.NS, types.CNAME, types.DNAME})


def add_legacy_delegations(content: ZoneContent) -> dict[bytes, Node]:
    """Delegate each cut that has ServiceMode records at its point, and no NS records.

    No existing RRset is changed. Returns what each name that gains records had before.
    """
    apex, nodes = content.origin, content.nodes
    deleg = points.DELEG_LABEL + apex
    cuts = (points.cut_of(name, apex) for name in nodes if name.endswith(deleg))
    built = [rrset for cut in cuts if cut for rrset in _legacy_records(nodes.get, cut, apex)]
    before = {rrset.name: nodes.get(rrset.name, ()) for rrset in built}
    for rrset in built:
        content.put(rrset)
    return before


def with_legacy_delegations(
    edits: Mapping[bytes, Node],
    old: Stored,
    apex: bytes,
    names_below: Callable[[bytes], Iterable[bytes]],
) -> dict[bytes, Node]:
    """The nodes to serve at the edited names, and wherever else built records may come or go.

    `edits` has new nodes, and `old` gives those before them, both without built records.
    """

    def new(name: bytes) -> Node:
        return edits[name] if name in edits else old(name) or ()

    def records_for(cut: bytes) -> tuple[list[RRset], list[RRset]]:
        return _legacy_records(old, cut, apex), _legacy_records(new, cut, apex)

    cuts = {cut for name in edits for cut in path_to(points.cut_of(name, apex) or name, apex)}
    built = {cut: records_for(cut) for cut in cuts}
    for cut, (before, after) in list(built.items()):
        if (point := points.point_of(cut, apex)) and (
            bool(before) != bool(after)
            or any(
                hides_names_below(name, old(name), apex) != hides_names_below(name, new(name), apex)
                for name in edits.keys() & (cut, point)
            )
        ):
            lower = filter(None, (points.cut_of(name, apex) for name in names_below(point)))
            built.update({each: records_for(each) for each in lower if each not in built})
    owners = [rrset.name for before, after in built.values() for rrset in before + after]
    nodes = {name: new(name) for name in (*edits, *owners)}
    for _, after in built.values():
        for rrset in after:
            nodes[rrset.name] += (rrset,)
    return nodes


def _legacy_records(stored: Stored, cut: bytes, apex: bytes) -> list[RRset]:
    if not (records := _unless_hidden(stored, cut, apex)):
        return []
    is_below_built_cut = any(_unless_hidden(stored, up, apex) for up in path_to(cut, apex)[1:-1])
    return [] if is_below_built_cut or is_hidden(stored, cut, apex) else records


def _unless_hidden(stored: Stored, cut: bytes, apex: bytes) -> list[RRset]:
    """The NS records and glue for a cut, if nothing above it hides it."""
    if cut == apex or any(rrset.rtype in _BARRING_NS for rrset in stored(cut) or ()):
        return []
    point = points.point_of(cut, apex)
    if (
        not point
        or not (ideleg := rrset_in(stored(point) or (), types.IDELEG))
        or cut.startswith(names.WILDCARD)  # NS at a wildcard has no meaning (RFC 4592 §4.2)
        or names.is_subdomain(cut, points.DELEG_LABEL + apex)
        or is_cut(point, stored(point), apex)
        or is_hidden(stored, point, apex)
        or not (servers := servers_in(ideleg))
    ):
        return []
    records = [RRset(cut, types.NS, ideleg.ttl, tuple(servers))]
    for host, hints in servers.items():
        if names.is_subdomain(host, cut) or host == point:
            records += _addresses(host, stored(host) or (), ideleg.ttl, hints)
    return records


def servers_in(ideleg: RRset) -> dict[bytes, list[str]]:
    """Each ServiceMode target and its hints."""
    servers: dict[bytes, list[str]] = {}
    for rdata in ideleg.rdatas:
        with contextlib.suppress(ValueError):
            binding = read_binding(rdata)
            if binding.is_alias:
                continue
            if binding.target != names.ROOT:
                servers.setdefault(binding.target, []).extend(binding.hints)
            elif binding.hints:  # the target "." stands for the owner (RFC 9460 §2.5.2)
                servers.setdefault(ideleg.name, []).extend(binding.hints)
    return servers


def _addresses(host: bytes, node: Node, ttl: int, hints: list[str]) -> Iterator[RRset]:
    addresses = [address_from_text(hint) for hint in dict.fromkeys(hints)]
    for rtype in (types.A, types.AAAA):
        rdatas = tuple(rdata for kind, rdata in addresses if kind == rtype)
        if rdatas and not rrset_in(node, rtype) and not rrset_in(node, types.CNAME):
            yield RRset(host, rtype, ttl, rdatas)
