"""Putting one question to a zone's servers until one gives a usable reply.

A server that is late is not given up on: the next is asked as well, and the first reply counts.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ideleg_twisted.resolver.candidates import Candidate, Candidates, Errand
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.events import Exchanged, Purpose
from ideleg_twisted.resolver.health import MIN_PATIENCE
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.replies import Reply, UnusableReplyError, read_reply
from ideleg_twisted.resolver.results import BadReplyError, OutOfBudgetError, ResolutionError
from ideleg_twisted.resolver.steps import Step
from ideleg_twisted.resolver.upstream import Flight, MalformedReplyError, Manner
from ideleg_twisted.resolver.work import Lookup, fault
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import (
    TCP,
    UDP,
    Endpoint,
    ForbiddenError,
    TimedOutError,
    UnreachableError,
)
from ideleg_twisted.wire.message import Message

ERRAND_PATIENCE = 1.0
PRIORITY_PATIENCE = 1.0  # a server is not passed over for its backup just for being far away
_TRY_WITHOUT_EDNS = 3  # to a server that has never replied: some drop queries that have OPT
_EDNS_RETRIES = 2  # after that try has worked, since the others may merely have been lost
_CAUSES_NAMED = 2
_ERRAND_DONE = "done"

Result = TypeVar("Result")


class Asking:
    def __init__(
        self,
        lookup: Lookup,
        cut: Cut,
        name: bytes,
        rtype: int,
        purpose: Purpose,
        time_limit: float = math.inf,
        on_first_query: Callable[[Endpoint], None] | None = None,
    ) -> None:
        self._lookup = lookup
        self._state = lookup.state
        self._cut = cut
        self._name = name
        self._rtype = rtype
        self._purpose = purpose
        self._time_is_up = self._state.now() + time_limit
        self._on_first_query = on_first_query
        self._candidates = Candidates(lookup, cut)
        self._inbox: Inbox[Flight | str] = Inbox(lookup.task)
        # For each query awaited: the candidate behind it, and whether we sent it ourselves.
        self._flights: dict[Flight, tuple[Candidate, bool]] = {}
        self._follow_ups: list[tuple[Candidate, Manner]] = []
        self._last_resorts: list[tuple[Candidate, Manner]] = []
        self._followed_up: set[Manner] = set()
        self._doubtful: tuple[Reply, Candidate, Flight] | None = None
        self._doubt_ends = math.inf  # when a doubtful reply is taken, though queries are out
        self._causes: list[str] = []
        self.bogus: ResolutionError | None = None
        self.has_sent = False
        self.was_crowded_out = False

    @property
    def _deadline(self) -> float:
        return min(self._time_is_up, self._lookup.task.deadline)

    @property
    def is_late(self) -> bool:
        return self._state.now() >= self._deadline or self._lookup.task.is_over

    async def until(self, digest: Callable[[Reply], Awaitable[Result]]) -> Result | None:
        """What `digest` makes of the first reply that it accepts; None if there is none.

        `digest` refuses a reply by raising `BadReplyError`.
        """
        try:
            while found := await self._next_reply():
                reply, candidate, flight = found
                try:
                    return await digest(reply)
                except BadReplyError as error:
                    self._distrust(candidate, flight, error)
            return None
        finally:
            for flight in self._flights:
                self._report(flight, "no reply")

    def failure(self) -> ResolutionError:
        """Why `until` came to nothing."""
        if self.bogus:
            return ResolutionError(self.bogus.code, self.bogus.text)
        silent = [f"{flight.endpoint} timed out" for flight in self._flights]
        causes = sorted(dict.fromkeys(self._causes + silent), key=lambda c: c.endswith("timed out"))
        if not causes:
            is_late = self._inbox.expected or self._lookup.task.is_over
            causes = ["time ran out" if is_late else "none has an address that can be found"]
        text = "; ".join(causes[:_CAUSES_NAMED])
        if len(causes) > _CAUSES_NAMED:
            text += f"; and {len(causes) - _CAUSES_NAMED} more"
        return fault(
            self._cut.zone, f"no server answered: {text}", ErrorCode.NO_REACHABLE_AUTHORITY
        )

    async def _next_reply(self) -> tuple[Reply, Candidate, Flight] | None:
        inbox, now = self._inbox, self._state.now
        while inbox.has_items or not (self.is_late or now() >= self._doubt_ends):
            patience = 0.0 if inbox.has_items else self._move()
            if not inbox.expected:
                break
            event = await inbox.next(min(now() + patience, self._time_is_up, self._doubt_ends))
            if isinstance(event, Flight):
                candidate = self._flights[event][0]
                reply = self._read(candidate, event)
                if reply and not self._doubts(reply, candidate, event):
                    return reply, candidate, event
                if reply:
                    self._doubtful = reply, candidate, event
            elif isinstance(event, OutOfBudgetError):
                raise event
            elif isinstance(event, ResolutionError):
                self._note_errand_failure(event)
            elif event is None:
                for flight in self._flights:
                    self._state.health.note_overdue(flight.endpoint, self._rtype)
        doubtful, self._doubtful, self._doubt_ends = self._doubtful, None, math.inf
        if doubtful and self._was_probe(flight := doubtful[2]):
            health = self._state.health
            health.note_edns(flight.endpoint, health.speaks_edns(flight.endpoint) or False)
        return doubtful

    def _doubts(self, reply: Reply, candidate: Candidate, flight: Flight) -> bool:
        """Whether to hold a reply back, in the hope of a better one."""
        health = self._state.health
        if self._was_probe(flight):
            self._follow_ups += [(candidate, flight.manner._replace(use_edns=True))] * _EDNS_RETRIES
            self._doubt_ends = self._state.now() + _EDNS_RETRIES * health.patience(flight.endpoint)
            return True
        if reply.is_doubtful:
            health.note_lame(candidate.endpoint, self._cut.zone, self._rtype)
        return reply.is_doubtful

    def _was_probe(self, flight: Flight) -> bool:
        """Whether a query went without EDNS only because those with it got no reply."""
        is_known = self._state.health.speaks_edns(flight.endpoint) is False
        return not (flight.manner.use_edns or is_known or flight.manner in self._followed_up)

    def _move(self) -> float:
        """Try the next thing, if there is one. Returns how long to give it."""
        health = self._state.health
        while self._follow_ups:
            candidate, manner = self._follow_ups.pop(0)
            if self._has_room(candidate, manner.endpoint):
                return self._send(candidate, manner)
        while isinstance(move := self._candidates.next(), Candidate):
            move = self._already_asked(move)
            if self._has_room(move, move.endpoint):
                break
        if isinstance(move, Errand):
            self._inbox.start(self._run(move))
            return ERRAND_PATIENCE
        if move is None:
            self._follow_ups, self._last_resorts = self._last_resorts, []
            return self._move() if self._follow_ups else math.inf
        move.tries += 1
        speaks_edns = health.speaks_edns(move.endpoint)
        use_edns = move.tries != _TRY_WITHOUT_EDNS if speaks_edns is None else speaks_edns
        patience = self._send(move, Manner(move.endpoint, use_edns)) * 2.0 ** (move.tries - 1)
        if untried := self._candidates.untried:  # leave each of them a turn
            if patience and self._candidates.is_last_of_its_priority(move):
                patience = max(patience, PRIORITY_PATIENCE)
            share = (self._deadline - self._state.now()) / (untried + 2)
            patience = min(patience, max(share, MIN_PATIENCE))
        return patience

    def _has_room(self, candidate: Candidate, endpoint: Endpoint) -> bool:
        if self._state.upstream.has_room(self._cut.zone, endpoint):
            return True
        task = self._lookup.task
        candidate.is_spent = self.was_crowded_out = task.was_crowded_out = task.is_hampered = True
        self._causes.append("too many queries are in flight")
        return False

    @staticmethod
    async def _run(errand: Errand) -> str:
        await errand.run()
        return _ERRAND_DONE

    def _already_asked(self, choice: Candidate) -> Candidate:
        """An equally good server to which another lookup has put this very question."""
        for flight in self._state.upstream.flights_for(self._name, self._rtype):
            other = self._candidates.get(flight.endpoint)
            if other and not other.tries and not other.is_spent and other.rank == choice.rank:
                return other
        return choice

    def _send(self, candidate: Candidate, manner: Manner) -> float:
        state, endpoint = self._state, manner.endpoint
        self._lookup.task.charge_query(self._cut.zone)
        state.backlog.move(self._lookup.task, self._cut.zone)
        self._inbox.expected += 1
        for other in state.upstream.flights_for(self._name, self._rtype):
            if other.manner == manner and other not in self._flights:
                self._flights[other] = candidate, False
                other.listeners.append(self._inbox.deliver)
                break
        else:
            flight = Flight(self._cut.zone, self._name, self._rtype, manner, state.now())
            self._flights[flight] = candidate, True
            flight.listeners.append(self._inbox.deliver)
            state.upstream.launch(flight)
            if isinstance(flight.error, UnreachableError):
                self._lookup.task.queries += 1  # nothing was sent
                return 0.0
            state.statistics.queries[self._purpose.value] += 1
            state.statistics.transports[endpoint.transport] += 1
        if self._on_first_query and not self.has_sent:
            self._on_first_query(endpoint)
        self.has_sent = True
        return state.health.patience(endpoint)

    def _read(self, candidate: Candidate, flight: Flight) -> Reply | None:
        """The reply that a query brought, if it is of use."""
        message = flight.message
        reply = None
        if message is None:
            is_silence = isinstance(flight.error, TimedOutError)
            candidate.is_spent |= not is_silence
            outcome = "timed out" if is_silence else str(flight.error)
            hint = " (see --upstream-allow)" if isinstance(flight.error, ForbiddenError) else ""
            self._causes.append(f"{flight.endpoint} {outcome}{hint}")
            if isinstance(flight.error, MalformedReplyError) and flight.manner.use_edns:
                self._follow_up(candidate, flight.manner._replace(use_edns=False))
        elif not (outcome := self._plan_follow_up(candidate, flight, message)):
            reply, outcome = self._interpret(candidate, flight, message)
        self._report(flight, outcome)
        del self._flights[flight]
        return reply

    def _plan_follow_up(self, candidate: Candidate, flight: Flight, message: Message) -> str:
        """Ask the same server in another way, if its reply calls for that; and say why."""
        candidate.is_spent = True
        manner = flight.manner
        if message.flags & header.TC and manner.endpoint.transport == UDP:
            over_tcp = manner.endpoint._replace(transport=TCP)
            self._follow_up(candidate, manner._replace(endpoint=over_tcp))
            self._lookup.task.note_progress()
            return "truncated"
        if manner.use_edns and _refuses_edns(message):
            self._follow_up(candidate, manner._replace(use_edns=False))
            return "no EDNS"
        return ""

    def _follow_up(self, candidate: Candidate, manner: Manner, last_resort: bool = False) -> None:
        if manner not in self._followed_up:
            self._followed_up.add(manner)
            (self._last_resorts if last_resort else self._follow_ups).append((candidate, manner))

    def _interpret(
        self, candidate: Candidate, flight: Flight, message: Message
    ) -> tuple[Reply | None, str]:
        state, endpoint = self._state, flight.endpoint
        reply = Reply(message, endpoint, self._cut.zone, state.now(), flight.reply_size)
        try:
            read_reply(reply, self._name, self._rtype, state.limits)
            if reply.step and _is_from_a_cache(message) and not flight.manner.recursive:
                raise UnusableReplyError("lame: the answer is from a cache")
        except UnusableReplyError as error:
            if _is_from_a_cache(message) and message.rcode in (header.NOERROR, header.NXDOMAIN):
                # Some zones are delegated to resolvers, which answer if asked to recurse.
                self._follow_up(candidate, flight.manner._replace(recursive=True), last_resort=True)
            if error.is_lame:
                state.health.note_lame(candidate.endpoint, self._cut.zone, self._rtype)
            self._causes.append(f"{endpoint} {error}")
            return None, str(error)
        is_fallback = not flight.manner.use_edns and flight.manner in self._followed_up
        if is_fallback and not state.health.speaks_edns(endpoint):
            state.health.note_edns(endpoint, False)
        self._lookup.task.note_progress()
        return reply, reply.outcome

    def _distrust(self, candidate: Candidate, flight: Flight, error: BadReplyError) -> None:
        self.bogus = self.bogus or error
        if flight.manner.use_edns:
            self._state.health.note_lame(candidate.endpoint, self._cut.zone, self._rtype)
        else:  # lost packets may have passed for a dislike of EDNS, and cost us the signatures
            self._state.health.note_edns(candidate.endpoint, None)
            self._follow_up(candidate, flight.manner._replace(use_edns=True))

    def _note_errand_failure(self, error: ResolutionError) -> None:
        if error.is_bogus and not self.has_sent:
            self.bogus = self.bogus or error
        self._causes.append(error.text)

    def _report(self, flight: Flight, outcome: str) -> None:
        observer = self._lookup.task.observer
        if observer and self._flights[flight][1]:
            elapsed = self._state.now() - flight.started
            query_size = 0 if isinstance(flight.error, UnreachableError) else flight.query_size
            observer(
                Exchanged(
                    self._lookup.id,
                    self._cut.zone,
                    flight.endpoint,
                    self._name,
                    self._rtype,
                    self._purpose,
                    flight.started,
                    elapsed,
                    query_size,
                    flight.reply_size,
                    outcome,
                )
            )


async def step_of(reply: Reply) -> Step | None:
    """A digest that takes any answer or denial as it is."""
    return reply.step


def _refuses_edns(message: Message) -> bool:
    """RFC 6891 §7. OPT in an error shows support, but a FORMERR may just echo our query."""
    if message.rcode in (header.NOTIMP, header.SERVFAIL):
        return message.options is None
    return message.rcode in (header.FORMERR, header.BADVERS)


def _is_from_a_cache(message: Message) -> bool:
    return message.flags & (header.AA | header.RA) == header.RA
