"""Finding the servers of the root and of stub zones, from hints (RFC 8109, draft §6)."""

from __future__ import annotations

from collections.abc import Sequence

from twisted.internet.defer import Deferred

from ideleg_twisted.interfaces import NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, address_to_text
from ideleg_twisted.resolver.asking import Asking
from ideleg_twisted.resolver.cuts import HINTS, LEGACY, STUB, Cut
from ideleg_twisted.resolver.delegation.chain import Chain
from ideleg_twisted.resolver.delegation.deleg_query import EarlyQueries
from ideleg_twisted.resolver.events import LookupEnded, LookupStarted, Purpose
from ideleg_twisted.resolver.inbox import Inbox, guarded
from ideleg_twisted.resolver.replies import Reply
from ideleg_twisted.resolver.results import BadReplyError, ResolutionError, Security
from ideleg_twisted.resolver.root import ROOT_SERVERS
from ideleg_twisted.resolver.state import State
from ideleg_twisted.resolver.steps import Kind
from ideleg_twisted.resolver.work import Lookup, Task, fault

PRIMING_TIME = 3.0  # seconds that queries wait for it
RETRY_INTERVAL = 30.0


class Priming:
    def __init__(self, state: State, chain: Chain) -> None:
        self._state = state
        self._chain = chain
        self._waiting: dict[bytes, list[Inbox[Cut]]] = {}
        settings = state.settings
        root = ROOT_SERVERS if settings.root_hints is None else _servers_in(settings.root_hints)
        self._hints: dict[bytes, tuple[str, Sequence[NameServer]]] = {names.ROOT: (HINTS, root)}
        for zone, addresses in settings.stubs.items():
            self._hints[zone] = STUB, [NameServer(names.to_text(zone), (a,)) for a in addresses]

    def has_hints(self, zone: bytes) -> bool:
        return zone in self._hints

    async def cut_of(self, lookup: Lookup, zone: bytes) -> Cut:
        """Prime a zone, or wait for the priming that is under way."""
        if lookup.task.is_priming:  # two primings must not wait on each other
            return self._from_hints(zone)
        inbox: Inbox[Cut] = Inbox(lookup.task)
        self._waiting.setdefault(zone, []).append(inbox)
        if len(self._waiting[zone]) == 1:
            Deferred.fromCoroutine(self._run(lookup, zone))
        primed = await inbox.next()
        return primed if isinstance(primed, Cut) else self._from_hints(zone)

    def _from_hints(self, zone: bytes) -> Cut:
        source, servers = self._hints[zone]
        cut = Cut(zone, source, self._state.now() + RETRY_INTERVAL)
        cut.add_branch(servers, self._state.settings)
        return cut

    async def _run(self, cause: Lookup, zone: bytes) -> None:
        # Many queries may wait for it, so it has a budget of its own.
        task = Task(self._state, cause.task.engine, cause.task.observer)
        task.is_priming = True
        task.deadline = task.last_deadline = self._state.now() + PRIMING_TIME
        checked = self._state.settings.dnssec
        lookup = task.root_lookup(zone, types.NS).child(zone, types.NS, Purpose.PRIMING, checked)
        if task.observer:
            task.observer(LookupStarted(lookup.id, cause.id, zone, types.NS, Purpose.PRIMING))
        outcome = await guarded(self._prime(lookup, self._from_hints(zone)))
        if task.observer:
            error = outcome if isinstance(outcome, ResolutionError) else None
            task.observer(LookupEnded(lookup.id, Security.UNCHECKED, error))
        cut = outcome if isinstance(outcome, Cut) else self._from_hints(zone)
        self._state.keep(cut)
        for inbox in self._waiting.pop(zone):
            inbox.deliver(cut)

    async def _prime(self, lookup: Lookup, hints: Cut) -> Cut:
        early = EarlyQueries(lookup, hints) if self._chain.has_ideleg else None
        beside = early.beside_priming() if early else None
        asking = Asking(lookup, hints, hints.zone, types.NS, Purpose.PRIMING, on_first_query=beside)
        if not (reply := await asking.until(_require_name_servers)):
            raise asking.failure()
        cut = await self._chain.follow_priming(lookup, hints, reply, early)
        if cut.source != LEGACY:
            return cut
        # The hints come before any name that has yet to be resolved: that may need this very zone.
        primed = Cut(cut.zone, hints.source, cut.expires)
        for branch in (
            [server for _, server in cut.servers if server.addresses],
            [server for _, server in hints.servers],
            [server for _, server in cut.servers if not server.addresses],
        ):
            primed.add_branch(branch, self._state.settings)
        return primed


async def _require_name_servers(reply: Reply) -> Reply:
    if not reply.step or reply.step.kind is not Kind.DATA:
        error = fault(reply.zone, f"{reply.endpoint} gave no NS records")
        raise BadReplyError(error.code, error.text)
    return reply


def _servers_in(hints: Sequence[RRset]) -> list[NameServer]:
    addresses: dict[bytes, list[str]] = {}
    for rrset in hints:
        if rrset.rtype in (types.A, types.AAAA):
            addresses.setdefault(rrset.name, []).extend(map(address_to_text, rrset.rdatas))
    hosts = [host.lower() for rrset in hints if rrset.rtype == types.NS for host in rrset.rdatas]
    return [NameServer(names.to_text(host), addresses[host]) for host in hosts if host in addresses]
