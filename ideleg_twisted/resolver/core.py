"""The resolver as its users see it: a question in, a `Resolution` out."""

from __future__ import annotations

from collections.abc import Coroutine, Sequence
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IReactorTime

from ideleg_twisted.interfaces import IDelegationSource
from ideleg_twisted.resolver.cache import Question
from ideleg_twisted.resolver.delegation.chain import Chain
from ideleg_twisted.resolver.engine import LookupEngine, is_running_out
from ideleg_twisted.resolver.events import Observer, Purpose
from ideleg_twisted.resolver.inbox import Inbox, guarded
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
MAX_PREFETCHES = 100  # none starts while this many questions are being worked on


@dataclass(slots=True)
class _Job:
    """The work on one question, and the clients that wait for it."""

    task: Task
    clients: list[Deferred[Resolution]] = field(default_factory=list)
    is_late: bool = False  # so that stale data may be given out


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
        job = running or _Job(Task(self._state, self._engine, observer))
        client: Deferred[Resolution] = Deferred(lambda left: self._leave(question, job, left))
        job.clients.append(client)
        if not running:
            self._start(question, job)
        elif job.is_late:
            self._answer_stale(question, job)
        return client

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
            self._start(question, _Job(task))

    def _start(self, question: Question, job: _Job) -> None:
        self._jobs[question] = job
        Deferred.fromCoroutine(self._run(question, job))

    async def _run(self, question: Question, job: _Job) -> None:
        name, rtype, checked = question
        work = job.task.root_lookup(name, rtype).resolve(name, rtype, Purpose.QUESTION, checked)
        if self.settings.serve_stale:
            outcome = await self._with_stale_meanwhile(question, job, work)
        else:
            outcome = await guarded(work)
        if self._jobs.get(question) is job:
            del self._jobs[question]
        if self._state.is_stopped:
            outcome = fault(name, "the resolver has stopped", ErrorCode.NOT_READY)
        elif isinstance(outcome, ResolutionError) and not job.task.is_abandoned:
            self._state.failures.put(question, outcome)
        resolution = self._conclude(question, outcome)
        self.statistics.validations[resolution.security.value] += 1
        self._answer(job, resolution)

    async def _with_stale_meanwhile(
        self, question: Question, job: _Job, work: Coroutine[Any, Any, list[Step]]
    ) -> list[Step] | ResolutionError:
        """Do the work, but answer from stale data if it takes long."""
        inbox: Inbox[list[Step]] = Inbox(job.task)
        inbox.start(work)
        if (outcome := await inbox.next(self.now() + STALE_WAIT)) is None:
            job.is_late = True
            self._answer_stale(question, job)
            outcome = await inbox.outcome()
        return outcome

    def _answer_stale(self, question: Question, job: _Job) -> None:
        if stale := self._stale(question, fault(question[0], "its servers are slow to answer")):
            self._answer(job, stale)

    def _conclude(self, question: Question, outcome: list[Step] | ResolutionError) -> Resolution:
        if not isinstance(outcome, ResolutionError):
            return to_resolution(outcome, self.now())
        if outcome.is_bogus:
            return Resolution(header.SERVFAIL, Security.BOGUS, error=outcome)
        stale = self._stale(question, outcome)
        return stale or Resolution(header.SERVFAIL, Security.UNCHECKED, error=outcome)

    def _stale(self, question: Question, cause: ResolutionError) -> Resolution | None:
        now, grace = self.now(), self.settings.serve_stale
        if not grace or not (steps := self._engine.cached_chain(*question, now - grace)):
            return None
        stale = to_resolution(steps, now, STALE_TTL)
        is_denial = stale.rcode == header.NXDOMAIN
        code = ErrorCode.STALE_NXDOMAIN_ANSWER if is_denial else ErrorCode.STALE_ANSWER
        # Its signatures may have expired since, so it is no longer vouched for.
        security = Security.UNCHECKED if stale.security is Security.SECURE else stale.security
        return replace(stale, security=security, error=ResolutionError(code, cause.text))

    @staticmethod
    def _answer(job: _Job, resolution: Resolution) -> None:
        clients, job.clients = job.clients, []
        for client in clients:
            if not client.called:
                client.callback(resolution)

    def _leave(self, question: Question, job: _Job, client: Deferred[Resolution]) -> None:
        if client in job.clients:
            job.clients.remove(client)
        if not job.clients and self._jobs.get(question) is job:
            del self._jobs[question]
            job.task.is_abandoned = True
