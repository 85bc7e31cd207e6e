"""Following a delegation point's aliases as a resolver would, as far as this zone can tell."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.binding import Binding, read_binding
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import header
from ideleg_twisted.zone.findings.collector import Ask, Findings, title
from ideleg_twisted.zone.outline import Outline

MAX_STEPS = 8  # what a resolver follows in one branch


class Service(NamedTuple):
    """An IDELEG or SVCB record, with its RRset as the file has it."""

    rrset: RRset
    rdata: bytes
    binding: Binding


def records_of(rrset: RRset) -> list[Service]:
    """Less those that a resolver cannot read, which are a finding of their own."""
    found = []
    for rdata in rrset.rdatas:
        with contextlib.suppress(ValueError):
            found.append(Service(rrset, rdata, read_binding(rdata)))
    return found


@dataclass(slots=True)
class Ends:
    """Where the branches from one delegation point end."""

    start: RRset | None = None  # the first RRset met; None if the point has nothing
    services: list[Service] = field(default_factory=list)
    elsewhere: list[tuple[RRset, bytes]] = field(default_factory=list)  # aliases out of the zone


class AliasWalker:
    def __init__(self, zone: Outline, ask: Ask, findings: Findings) -> None:
        self.reached: set[bytes] = set()  # the owners of all the RRsets that aliases led to
        self._zone = zone
        self._ask = ask
        self._findings = findings
        self._ends = Ends()
        self._visited: set[bytes] = set()

    def follow(self, point: bytes) -> Ends:
        self._ends, self._visited = Ends(), set()
        self._visit(point, (types.IDELEG, types.SVCB), None, ())
        return self._ends

    def _visit(
        self, name: bytes, rtypes: tuple[int, int], alias: RRset | None, path: tuple[bytes, ...]
    ) -> None:
        """`alias` led here, and `path` has the name at which each earlier step began."""
        response = self._ask(name, rtypes[0], False)
        soa = self._zone.negative_soa  # marks a denial
        if soa in response.authority and (alias or response.answer):
            response = self._ask(name, rtypes[1], False)
        final = None
        for rrset in response.answer:
            source = self._as_written(rrset)
            self._ends.start = self._ends.start or source
            if rrset.rtype == types.CNAME:
                alias, name, path = source, rrset.target, (*path, rrset.name)
                if not self._may_go_on(alias, name, path):
                    return
            elif rrset.rtype == types.DNAME:
                alias = source
            else:
                final = source
        if final:
            self._branch(final, name, alias, path)
        elif alias and (soa in response.authority or response.rcode == header.YXDOMAIN):
            self._dangles(alias, name, "has neither IDELEG nor SVCB records")
        elif alias:
            self._ends.elsewhere.append((alias, name))

    def _branch(
        self, rrset: RRset, name: bytes, alias: RRset | None, path: tuple[bytes, ...]
    ) -> None:
        self.reached.add(rrset.name)
        if name in self._visited:  # branches have met
            return
        self._visited.add(name)
        records = records_of(rrset)
        aliases = [record.binding.target for record in records if record.binding.is_alias]
        if rrset.rtype == types.IDELEG or not aliases:  # RFC 9460 §2.4.1
            self._ends.services += [record for record in records if not record.binding.is_alias]
        if alias and aliases == [names.ROOT] and len(records) == 1:
            self._dangles(alias, name, f"has only {types.to_text(rrset.rtype)} 0 .")
        for target in aliases:
            if target == names.ROOT:
                continue
            service = points.service_name(target) if rrset.rtype == types.IDELEG else target
            if service is None:
                self._dangles(rrset, target, "is too long to take the prefix _dns")
            elif self._may_go_on(rrset, service, (*path, name)):
                self._visit(service, (types.SVCB, types.IDELEG), rrset, (*path, name))

    def _may_go_on(self, alias: RRset, target: bytes, path: tuple[bytes, ...]) -> bool:
        if target in path:
            message = f"{title(alias)} leads back to {names.to_text(target)}: the aliases loop"
            self._findings.error("alias-loop", alias, message)
        elif len(path) > MAX_STEPS:
            message = f"{names.to_text(path[0])} is more than {MAX_STEPS} aliases from its servers"
            self._findings.error("alias-depth", self._ends.start or alias, message)
        else:
            return True
        return False

    def _dangles(self, alias: RRset, name: bytes, why: str) -> None:
        # A DNAME stands for every point, and those with nothing at its end are plainly legacy.
        if alias.rtype != types.DNAME:
            message = f"{title(alias)} leads to {names.to_text(name)}, which {why}"
            self._findings.error("dangling-alias", alias, message)

    def _as_written(self, rrset: RRset) -> RRset:
        """The RRset in the file that an answer came from: itself, a wildcard or a DNAME."""
        zone = self._zone
        if rrset.name in zone.nodes:
            return rrset
        encloser = zone.closest_encloser(rrset.name)
        return zone.dnames.get(encloser) or rrset._replace(name=names.WILDCARD + encloser)
