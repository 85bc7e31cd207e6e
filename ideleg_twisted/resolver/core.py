"""The resolver as its users see it: a question in, a `Resolution` out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from random import Random
from typing import TypeVar

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ideleg_twisted.interfaces import IDelegationSource
from ideleg_twisted.records import names
from ideleg_twisted.resolver.cache import Question
from ideleg_twisted.resolver.delegation.chain import Chain
from ideleg_twisted.resolver.engine import LookupEngine, is_running_out
from ideleg_twisted.resolver.events import Observer
from ideleg_twisted.resolver.inbox import guarded
from ideleg_twisted.resolver.results import Resolution, ResolutionError, Security
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.state import State
from ideleg_twisted.resolver.steps import Step, to_resolution
from ideleg_twisted.resolver.work import Task, fault
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import Network

# RFC 8767 §5
STALE_TTL = 30
STALE_WAIT = 1.8
CLIENT_GRACE = 0.5  # seconds past the deadline, so that work which ends there can give its cause
CLIENTS_PER_QUESTION = 10  # on average: those who ask the same question share the work
MAX_PREFETCHES = 100  # none starts while this many questions are being worked on

Outcome = TypeVar("Outcome")


@dataclass(slots=True)
class _Job:
    """The work on one question, and the clients that wait for it, each with its timer."""

    question: Question
    task: Task
    clients: dict[Deferred[Resolution], IDelayedCall] = field(default_factory=dict)


class Resolver:
    def __init__(
        self,
        settings: ResolverSettings,
        network: Network,
        clock: IReactorTime,
        random: Random | None = None,
        sources: Sequence[IDelegationSource] | None = None,
    ) -> None:
        """`random` picks servers and branches. IDs and ports are for the network to choose."""
        self.settings = settings
        self._state = State(settings, network, clock, random or Random())
        self._engine = LookupEngine(self._state, Chain(settings, sources))
        self._jobs: dict[Question, _Job] = {}
        self._job_of: dict[Task, _Job] = {}
        self._clients = 0
        self.statistics = self._state.statistics
        self.now = self._state.now
        self.clock = clock

    def cached(self, name: bytes, rtype: int, checking_disabled: bool = False) -> Resolution | None:
        """The outcome of a question, if it is known already."""
        question, now = self._question(name, rtype, checking_disabled), self.now()
        if steps := self._engine.cached_chain(*question, now):
            if self.settings.prefetch and any(is_running_out(step, now) for step in steps):
                self._prefetch(question)
            resolution = to_resolution(steps, now)
        elif error := self._state.failures.get(question):
            resolution = self._conclude(question, error)
        else:
            return None
        self.statistics.cache_hits += 1
        return resolution

    def resolve(
        self,
        name: bytes,
        rtype: int,
        *,
        checking_disabled: bool = False,
        observer: Observer | None = None,
    ) -> Deferred[Resolution]:
        """Never fails unless cancelled: a failure is a resolution with SERVFAIL and its `error`."""
        if resolution := self.cached(name, rtype, checking_disabled):
            return succeed(resolution)
        self.statistics.cache_misses += 1
        question = self._question(name, rtype, checking_disabled)
        running = self._jobs.get(question)
        if running and running.task.is_over:  # setting the clock back has held up its timers
            running = None
        job = running or _Job(question, Task(self._state, self._engine, observer))
        client: Deferred[Resolution] = Deferred(lambda left: self._leave(job, left))
        self._clients += 1
        client.addBoth(self._release)
        patience = self.settings.limits.deadline + CLIENT_GRACE
        if self.settings.serve_stale:
            wait = max(job.task.started + STALE_WAIT - self.now(), 0)
            job.clients[client] = self.clock.callLater(
                wait, self._nudge, job, client, patience - wait
            )
        else:
            job.clients[client] = self.clock.callLater(patience, self._nudge, job, client, 0)
        if not running:
            self._start(job)
        return client

    def make_room(self, name: bytes, rtype: int, checking_disabled: bool, limit: int) -> bool:
        """Whether a question fits among `limit`, if need be at the cost of a crowded zone."""
        state = self._state
        if self._question(name, rtype, checking_disabled) in self._jobs:
            return self._clients < limit * CLIENTS_PER_QUESTION
        if len(self._jobs) < limit:
            return True
        if not (task := state.backlog.to_give_way(state.known_zone(name))):
            return False
        job, zone = self._job_of[task], state.backlog.zone_of(task)
        self._abandon(job)
        error = fault(zone, "too many queries wait for it", ErrorCode.NO_REACHABLE_AUTHORITY)
        self._answer(job, self._conclude(job.question, error))
        return True

    def stop(self) -> None:
        """End all work. Queries in progress get SERVFAIL."""
        self._state.stop()

    def sizes(self) -> dict[str, int]:
        return {
            "cache_entries": len(self._state.answers),
            "cache_bytes": self._state.answers.size,
            "delegations": len(self._state.cuts),
            "supporting_servers": self._state.support.count_live(),
            "in_flight": len(self._jobs),
        }

    def _question(self, name: bytes, rtype: int, checking_disabled: bool) -> Question:
        return name, rtype, self.settings.dnssec and not checking_disabled

    def _prefetch(self, question: Question) -> None:
        is_busy = question in self._jobs or len(self._jobs) >= MAX_PREFETCHES
        if not is_busy and not self._state.failures.get(question):
            task = Task(self._state, self._engine)
            task.is_refreshing = True
            self._start(_Job(question, task))

    def _start(self, job: _Job) -> None:
        self._jobs[job.question] = self._job_of[job.task] = job
        self._state.backlog.add(job.task, names.ROOT)
        Deferred.fromCoroutine(self._run(job))

    async def _run(self, job: _Job) -> None:
        question, task = job.question, job.task
        name, rtype, checked = question
        outcome = await guarded(self._engine.resolve(task.root_lookup(name, rtype), checked))
        self._forget(job)
        is_cut_short = task.is_abandoned or task.was_crowded_out or self.now() >= task.last_deadline
        if self._state.is_stopped:
            outcome = fault(name, "the resolver has stopped", ErrorCode.NOT_READY)
        elif isinstance(outcome, ResolutionError) and not is_cut_short:
            self._state.failures.put(question, outcome)
        resolution = self._conclude(question, outcome)
        self.statistics.validations[resolution.security.value] += 1
        self._answer(job, resolution)

    def _nudge(self, job: _Job, client: Deferred[Resolution], time_left: float) -> None:
        """Give a waiting client stale data, or at last an error. The work goes on for its retry."""
        zone = self._state.backlog.zone_of(job.task)
        error = fault(zone, "its servers are slow to answer", ErrorCode.NO_REACHABLE_AUTHORITY)
        resolution = self._conclude(job.question, error)
        if resolution.rcode == header.SERVFAIL and time_left:
            job.clients[client] = self.clock.callLater(time_left, self._nudge, job, client, 0)
        else:
            del job.clients[client]
            client.callback(resolution)

    def _conclude(self, question: Question, outcome: list[Step] | ResolutionError) -> Resolution:
        if not isinstance(outcome, ResolutionError):
            return to_resolution(outcome, self.now())
        if outcome.is_bogus:
            return Resolution(header.SERVFAIL, Security.BOGUS, error=outcome)
        stale = self._stale(question, outcome)
        return stale or Resolution(header.SERVFAIL, Security.UNCHECKED, error=outcome)

    def _stale(self, question: Question, cause: ResolutionError) -> Resolution | None:
        now, grace = self.now(), self.settings.serve_stale
        if not grace or not (steps := self._engine.cached_chain(*question, now, grace)):
            return None
        stale = to_resolution(steps, now, STALE_TTL)
        is_denial = stale.rcode == header.NXDOMAIN
        code = ErrorCode.STALE_NXDOMAIN_ANSWER if is_denial else ErrorCode.STALE_ANSWER
        # Its signatures may have expired since, so it is no longer vouched for.
        security = Security.UNCHECKED if stale.security is Security.SECURE else stale.security
        return replace(stale, security=security, error=ResolutionError(code, cause.text))

    @staticmethod
    def _answer(job: _Job, resolution: Resolution) -> None:
        clients, job.clients = job.clients, {}
        for timer in clients.values():
            timer.cancel()
        for client in clients:
            if not client.called:
                client.callback(resolution)

    def _release(self, outcome: Outcome) -> Outcome:
        self._clients -= 1
        return outcome

    def _leave(self, job: _Job, client: Deferred[Resolution]) -> None:
        if timer := job.clients.pop(client, None):
            timer.cancel()
            if not job.clients:
                self._abandon(job)

    def _abandon(self, job: _Job) -> None:
        job.task.is_abandoned = True
        self._forget(job)

    def _forget(self, job: _Job) -> None:
        self._state.backlog.remove(job.task)
        self._job_of.pop(job.task, None)
        if self._jobs.get(job.question) is job:
            del self._jobs[job.question]
