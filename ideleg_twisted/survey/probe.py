"""What each source of delegations says about one domain, whichever the chain would choose."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ideleg_twisted.interfaces import Delegation, IReferral, NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of, service_name
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.examination import Examination
from ideleg_twisted.resolver.resolver import Resolver
from ideleg_twisted.resolver.results import Bogus, ResolutionError, Security, fault, unreachable
from ideleg_twisted.resolver.servers.replies import find
from ideleg_twisted.resolver.sources.chain import MAX_RESERVES
from ideleg_twisted.resolver.sources.deleg import deleg_of, follow_deleg
from ideleg_twisted.resolver.sources.ideleg.deleg_query import Finding, ask_for_point
from ideleg_twisted.resolver.sources.ideleg.registry import registry_of
from ideleg_twisted.resolver.sources.ideleg.source import IdelegSource
from ideleg_twisted.resolver.sources.ideleg.wildcards import follow_unless_by_accident
from ideleg_twisted.resolver.sources.name_signal import FLAG, NameSignalSource, read_menu
from ideleg_twisted.resolver.sources.svcb_glue import SvcbGlueSource
from ideleg_twisted.survey.agreement import agrees_with_ns
from ideleg_twisted.survey.row import NO, NO_SIGNAL, UNKNOWN, YES, Row
from ideleg_twisted.wire.exchange import H3, HTTPS, QUIC, TLS, UDP

_TRANSPORTS = (UDP, TLS, HTTPS, QUIC, H3)
_NO_DELEGATION = bytes(2) + names.ROOT


async def probe(resolver: Resolver, name: bytes) -> Row:
    """The resolver's chain must have `deleg`, so that its queries have the DE flag."""
    row = Row(names.to_text(name))
    if error := await resolver.examine(name, lambda examination: _Probe(examination, row).run()):
        row.error = row.error or error.text
        row.dnssec = Security.BOGUS.value if error.is_bogus else row.dnssec
    return row


class _Probe:
    """Fills in a row. A source that fails costs only its own cells; the first cause is kept."""

    def __init__(self, examination: Examination, row: Row) -> None:
        self._examination = examination
        self._row = row
        self._delegations: list[list[NameServer]] = []  # the servers of IDELEG, and of DELEG
        self._servers: list[NameServer] = []  # of every source but plain NS

    async def run(self) -> None:
        if isinstance(referral := await self._examination.referral(), Answer):
            raise self._no_cut(referral)
        self._row.parent = referral.parent
        with self._noting_failure():
            await self._read_deleg(referral)
        if referral.reply.authority(referral.cut, types.DELEG):  # it has taken the place of NS
            referral = await self._examination.legacy_referral() or referral
        with self._noting_failure():
            await self._read_ideleg(referral)
        with self._noting_failure():
            await self._read_signals(referral)
        self._row.transports = self._transports()
        if YES in (self._row.ideleg, self._row.deleg):
            self._row.agrees_with_ns = UNKNOWN
            with self._noting_failure():
                await self._compare_with_ns(referral)
        # Plain DNS is the cheapest way to the child's keys, and the question tells nothing.
        servers = [replace(referral.ns_server(host), priority=0) for host in referral.ns_hosts]
        security = await self._examination.security(referral, servers + self._servers)
        self._row.dnssec = security.value

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except ResolutionError as error:
            self._row.error = self._row.error or error.text

    def _no_cut(self, answer: Answer) -> ResolutionError:
        zone = answer.soa.name if answer.soa else self._examination.last_zone
        self._row.parent = names.to_text(zone)
        cause = "it does not exist" if answer.kind is Kind.NXDOMAIN else "it is not a zone"
        return fault(names.from_text(self._row.name), cause)

    async def _read_deleg(self, referral: IReferral) -> None:
        if isinstance(found := await deleg_of(referral), Bogus):
            raise found.error()
        self._row.deleg = YES if found else NO
        if found:
            delegation = await follow_deleg(referral, found)
            self._delegations.append(await self._all_of(referral, delegation))

    async def _read_ideleg(self, referral: IReferral) -> None:
        finding = await self._at_point(referral)
        self._row.ideleg = YES  # only records can fail to be followed
        if delegation := await follow_unless_by_accident(referral, finding):
            self._delegations.append(await self._all_of(referral, delegation))
        elif _has_alias(finding):
            raise referral.dead_end("its IDELEG aliases lead to no server")
        else:
            self._row.ideleg = NO

    async def _at_point(self, referral: IReferral) -> Finding:
        """Unlike Table 1, a supporting server's silence is not taken for an answer."""
        zone, registry, row = referral.zone, registry_of(referral.zone), self._row
        if zone.apex in zone.resources.settings.legacy_zones:
            raise fault(zone.apex, "it is a --legacy-zone, so it is not asked for IDELEG")
        if not (point := point_of(referral.cut, zone.apex)):
            return Finding()
        is_referral = not referral.reply.answer
        finding = await IdelegSource().in_referral(referral, point) if is_referral else None
        if finding or registry.supports(referral.reply.endpoint.address):
            row.parent_supports = YES
        elif is_referral and zone.is_signed:  # it would have added records or a proof
            row.parent_supports = NO
        if finding or registry.presence(zone) is False:
            return finding or Finding()
        finding = await ask_for_point(zone, point, Purpose.SERVICE)
        if not finding.answer and registry.unanswered_until(zone):
            raise unreachable(zone.apex, f"no server answered for {names.to_text(point)} IDELEG")
        if is_referral and finding.has_records and row.parent_supports == UNKNOWN:
            row.parent_supports = NO
        return finding

    async def _read_signals(self, referral: IReferral) -> None:
        hosts, additional = referral.ns_hosts, referral.reply.message.additional
        labels = list(map(names.first_label, hosts))
        signals = {
            "svcb-glue": any(find(additional, service_name(h) or b"", types.SVCB) for h in hosts),
            "name-flag": FLAG in labels,
            "name-menu": any(map(read_menu, labels)),
        }
        self._row.signal = " ".join(filter(signals.get, signals)) or NO_SIGNAL
        for source in SvcbGlueSource(), NameSignalSource():
            if delegation := await source.find(referral):
                await self._all_of(referral, delegation)

    async def _all_of(self, referral: IReferral, delegation: Delegation) -> list[NameServer]:
        """The servers of every branch, even those that a resolver keeps in reserve."""
        servers, branches = list(delegation.servers), list(delegation.reserves)
        try:
            for _ in range(MAX_RESERVES):
                if branches and (found := await branches.pop()(referral)):
                    servers += found.servers
                    branches += found.reserves
        finally:
            self._servers += servers
        return servers

    def _transports(self) -> str:
        """NS records alone offer plain DNS."""
        offered = {each.transport for each in self._servers} or (() if self._row.error else {UDP})
        return " ".join(transport for transport in _TRANSPORTS if transport in offered)

    async def _compare_with_ns(self, referral: IReferral) -> None:
        verdicts = [await agrees_with_ns(referral, servers) for servers in self._delegations]
        if not all(verdicts):
            self._row.agrees_with_ns = NO
        elif len(verdicts) == [self._row.ideleg, self._row.deleg].count(YES):
            self._row.agrees_with_ns = YES


def _has_alias(finding: Finding) -> bool:
    """`IDELEG 0 .` is none: it says that the child has no IDELEG (§4.2)."""
    rrset = finding.answer.records[0] if finding.answer and finding.has_records else None
    rdatas = rrset.rdatas if rrset and rrset.rtype == types.IDELEG else ()
    return any(not rdata.startswith(_NO_DELEGATION) for rdata in rdatas)
