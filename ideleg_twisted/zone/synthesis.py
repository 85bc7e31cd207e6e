"""NS records and glue built from IDELEG, for legacy resolvers (draft §3.1.4)."""

from __future__ import annotations

import contextlib

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.binding import read_binding
from ideleg_twisted.records.rrset import RRset, address_from_text
from ideleg_twisted.zone.content import ZoneContent


def add_legacy_delegations(content: ZoneContent) -> None:
    """Delegate each cut that has ServiceMode records at its point, and no NS records.

    No existing RRset is changed.
    """
    # Higher cuts come first, since they hide the ones below them.
    for cut, ideleg in sorted(_cuts_without_ns(content), key=lambda found: len(found[0])):
        if _can_delegate(content, cut, ideleg.name) and (servers := _servers(ideleg)):
            content.put(RRset(cut, types.NS, ideleg.ttl, tuple(servers)))
            for host, hints in servers.items():
                if names.is_subdomain(host, cut) or host == ideleg.name:
                    _add_addresses(content, host, ideleg.ttl, hints)


def _cuts_without_ns(content: ZoneContent) -> list[tuple[bytes, RRset]]:
    deleg = points.DELEG_LABEL + content.origin
    return [
        (cut, ideleg)
        for name in content.nodes
        if name.endswith(deleg)
        and (ideleg := content.get(name, types.IDELEG))
        and (cut := points.cut_of(name, content.origin))
        and not content.get(cut, types.NS)
    ]


def _can_delegate(content: ZoneContent, cut: bytes, point: bytes) -> bool:
    return not (
        cut.startswith(names.WILDCARD)  # NS at a wildcard has no meaning (RFC 4592 §4.2)
        or names.is_subdomain(cut, points.DELEG_LABEL + content.origin)
        or content.get(cut, types.CNAME)
        or content.get(cut, types.DNAME)
        or _is_hidden(content, cut)
        or _is_hidden(content, point)
    )


def _is_hidden(content: ZoneContent, name: bytes) -> bool:
    """Whether a name is at or below a cut, or below a DNAME."""
    while name != content.origin:
        if content.get(name, types.NS) or content.get(names.parent(name), types.DNAME):
            return True
        name = names.parent(name)
    return False


def _servers(ideleg: RRset) -> dict[bytes, list[str]]:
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


def _add_addresses(content: ZoneContent, host: bytes, ttl: int, hints: list[str]) -> None:
    addresses = [address_from_text(hint) for hint in dict.fromkeys(hints)]
    for rtype in (types.A, types.AAAA):
        rdatas = tuple(rdata for kind, rdata in addresses if kind == rtype)
        if rdatas and not content.get(host, rtype) and not content.get(host, types.CNAME):
            content.put(RRset(host, rtype, ttl, rdatas))
