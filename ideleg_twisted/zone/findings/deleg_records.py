"""Whether each DELEG delegation leads to servers, as far as this zone can tell (deleg §5.1.2)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from ideleg_twisted.records import names, types
from ideleg_twisted.records.deleg_info import DelegInfo, read_deleg_info
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.findings.aliases import MAX_STEPS
from ideleg_twisted.zone.findings.collector import ERROR, WARNING, Ask, Findings, listing, title
from ideleg_twisted.zone.findings.hosts import host_fault
from ideleg_twisted.zone.outline import Outline


@dataclass(slots=True)
class DelegServers:
    """What the usable records of one cut give, with those that they include from this zone."""

    addresses: set[str] = field(default_factory=set)
    hosts: set[bytes] = field(default_factory=set)
    elsewhere: set[bytes] = field(default_factory=set)  # includes from other zones


def check_deleg_records(zone: Outline, ask: Ask, findings: Findings) -> dict[bytes, DelegServers]:
    """Returns the servers of each cut that has DELEG."""
    found = {
        cut: _Walk(zone, ask, findings, deleg).servers
        for cut, deleg in zone.deleg.items()
        if cut in zone.nodes
    }
    for rrset in zone.content.rrsets():
        if rrset.rtype == types.DELEGPARAM and zone.authoritative(rrset.name, rrset.rtype):
            list(_usable_records(rrset, None, findings))
    _check_cycles(zone, found, findings)
    return found


def _usable_records(
    rrset: RRset, cut: bytes | None, findings: Findings
) -> Iterator[tuple[bytes, DelegInfo]]:
    """The others are reported. One that needs a later extension is no error beside a good one."""
    infos = {}
    for rdata in rrset.rdatas:
        try:
            infos[rdata] = read_deleg_info(rdata)
        except ValueError as error:
            message = f"{title(rrset)} has data that resolvers cannot read: {error}"
            findings.error("unusable-deleg", rrset, message, rdata)
    has_sound_record = any(not info.fault(None) for info in infos.values())
    for rdata, info in infos.items():
        if fault := info.fault(cut):
            severity = WARNING if has_sound_record and info.needs_extension else ERROR
            message = f"{title(rrset)} {fault}, so resolvers skip the record"
            findings.add(severity, "unusable-deleg", rrset, message, rdata)
        else:
            yield rdata, info


class _Walk:
    """From one cut's DELEG records through all that they include."""

    def __init__(self, zone: Outline, ask: Ask, findings: Findings, deleg: RRset) -> None:
        self.servers = DelegServers()
        self._zone, self._ask, self._findings, self._deleg = zone, ask, findings, deleg
        self._visited: set[bytes] = set()
        self._take(deleg, ())

    def _take(self, rrset: RRset, path: tuple[bytes, ...]) -> None:
        """`path` has the name that each step so far led to."""
        for rdata, info in _usable_records(rrset, self._deleg.name, self._findings):
            self.servers.addresses.update(info.addresses)
            self.servers.hosts.update(info.server_names)
            for host in info.server_names:
                if fault := host_fault(self._zone, self._ask, host):
                    message = f"{title(rrset)} names {names.to_text(host)}, which {fault[1]}"
                    self._findings.error(fault[0], rrset, message, rdata)
            for name in info.includes:
                self._include(name, rrset, rdata, path)

    def _include(self, name: bytes, by: RRset, rdata: bytes, path: tuple[bytes, ...]) -> None:
        zone, cut = self._zone, self._deleg.name
        answer = self._ask(name, types.DELEGPARAM, False).answer
        steps = [name, *(rrset.target for rrset in answer if rrset.rtype == types.CNAME)]
        name, path = steps[-1], (*path, *steps)
        home = zone.closest_encloser(name)
        if len(set(path)) < len(path):
            code, fault = "alias-loop", "again: the includes loop"
        elif len(path) > MAX_STEPS:
            code, fault = "alias-depth", f"in over {MAX_STEPS} steps from {names.to_text(cut)}"
        elif home == cut:
            code, fault = "alias-loop", "in the very zone that it delegates"
        elif not home or home in zone.cuts:
            self.servers.elsewhere.add(name)
            return
        elif not answer or answer[-1].rtype != types.DELEGPARAM:
            code, fault = "dangling-alias", "but finds no DELEGPARAM records"
        else:
            if name not in self._visited:
                self._visited.add(name)
                self._take(answer[-1], path)
            return
        self._findings.error(code, by, f"{title(by)} leads to {names.to_text(name)} {fault}", rdata)


def _check_cycles(zone: Outline, found: dict[bytes, DelegServers], findings: Findings) -> None:
    """There is no glue to break one (Appendix A.7)."""
    waiting: dict[bytes, set[bytes]] = {}  # for any one of these cuts
    dependants: dict[bytes, list[bytes]] = {}
    for cut, servers in found.items():
        homes = set(map(zone.closest_encloser, servers.hosts | servers.elsewhere))
        if homes and not servers.addresses and homes <= found.keys():
            waiting[cut] = homes
            for home in homes:
                dependants.setdefault(home, []).append(cut)
    reached = [home for home in dependants if home not in waiting]
    while reached:
        reached += [cut for cut in dependants.get(reached.pop(), ()) if waiting.pop(cut, None)]
    for cut, homes in waiting.items():
        deleg, others = zone.deleg[cut], listing(list(map(names.to_text, homes)))
        message = f"{title(deleg)} depends on {others}, and the delegations form a cycle"
        findings.error("deleg-cycle", deleg, message)
