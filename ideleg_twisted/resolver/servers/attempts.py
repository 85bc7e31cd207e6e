"""What to try next for one question, given what came of the attempts before it."""

from __future__ import annotations

import math
from typing import NamedTuple

from ideleg_twisted.resolver.servers.candidates import Candidate, Candidates, ServerSearch
from ideleg_twisted.resolver.servers.health import MIN_PATIENCE
from ideleg_twisted.resolver.servers.queries import MalformedReplyError, QueryForm
from ideleg_twisted.resolver.servers.replies import Reply, Unusable
from ideleg_twisted.resolver.servers.upstream import Upstream
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import TCP, UDP, ExchangeError, TimedOutError
from ideleg_twisted.wire.message import Message

PRIORITY_PATIENCE = 1.0  # a server is not passed over for its backup just for being far away
_TRY_WITHOUT_EDNS = 3  # to a server that has never replied: some drop queries that have OPT
_EDNS_RETRIES = 2  # after that try has worked, since the others may have failed by chance


class Attempt(NamedTuple):
    candidate: Candidate
    form: QueryForm
    is_follow_up: bool = False  # the server's own reply has called for it
    is_edns_probe: bool = False  # it lacks EDNS on a mere suspicion: silence, garbage or SERVFAIL


class Attempts:
    def __init__(
        self, candidates: Candidates, upstream: Upstream, name: bytes, rtype: int, edns_flags: int
    ) -> None:
        self.question = candidates.cut.zone, name, rtype
        self._edns_flags = edns_flags
        self.was_crowded_out = False
        self._candidates = candidates
        self._upstream = upstream
        self._health = upstream.health
        self._follow_ups: list[Attempt] = []
        self._last_resorts: list[Attempt] = []
        self._followed_up: set[QueryForm] = set()

    def next(self) -> Attempt | ServerSearch | None:
        """The first thing to try whose server has room for it."""
        while isinstance(step := self._next_in_order(), Attempt):
            if self._upstream.has_room_at(self.question[0], step.form.endpoint):
                break
            step.candidate.is_spent = self.was_crowded_out = True
        return step

    def patience(self, attempt: Attempt, time_left: float) -> float:
        """How long to wait for an attempt before making the next as well."""
        patience, candidate = self._health.patience(attempt.form.endpoint), attempt.candidate
        if attempt.is_follow_up:
            return patience
        patience *= 2.0 ** (candidate.tries - 1)
        if untried := self._candidates.untried:  # leave each of them a turn
            if self._candidates.is_last_of_its_priority(candidate):
                patience = max(patience, PRIORITY_PATIENCE)
            patience = min(patience, max(time_left / (untried + 2), MIN_PATIENCE))
        return patience

    def ask_otherwise(self, attempt: Attempt, message: Message) -> str:
        """Plan to ask the same server in another way, if its reply calls for that; and say why."""
        attempt.candidate.is_spent = True
        form = attempt.form
        if message.flags & header.TC and form.endpoint.transport == UDP:
            self._follow_up(attempt, form._replace(endpoint=form.endpoint._replace(transport=TCP)))
            return "truncated"
        if form.use_edns and _refuses_edns(message):
            self._drop_edns(attempt, is_probe=message.rcode == header.SERVFAIL)
            return "no EDNS"
        return ""

    def doubt(self, reply: Reply, attempt: Attempt) -> float:
        """For how many seconds to hold a usable reply back, in the hope of a better one."""
        endpoint = attempt.form.endpoint
        if attempt.is_edns_probe:
            again = Attempt(attempt.candidate, attempt.form._replace(use_edns=True), True)
            self._follow_ups += [again] * _EDNS_RETRIES
            return _EDNS_RETRIES * self._health.patience(endpoint)
        if not attempt.form.use_edns:
            self._health.note_no_edns(endpoint)
        if reply.is_doubtful:
            self._note_lame(attempt)
        return math.inf if reply.is_doubtful else 0.0

    def after_doubt(self, attempt: Attempt) -> None:
        """Nothing better has come than the reply to this attempt."""
        if attempt.is_edns_probe:
            self._health.note_no_edns(attempt.form.endpoint)

    def after_error(self, attempt: Attempt, error: ExchangeError | None) -> None:
        attempt.candidate.is_spent |= not isinstance(error, TimedOutError)
        if isinstance(error, MalformedReplyError) and attempt.form.use_edns:
            self._drop_edns(attempt, is_probe=True)

    def after_unusable(self, attempt: Attempt, reply: Unusable) -> None:
        if reply.is_from_a_cache:
            # Some zones are delegated to resolvers, which answer if asked to recurse.
            self._follow_up(attempt, attempt.form._replace(recursive=True), last_resort=True)
        if reply.is_lame:
            self._note_lame(attempt)

    def after_bogus(self, attempt: Attempt) -> None:
        if attempt.form.use_edns:
            self._note_lame(attempt)
        else:  # that has cost us the signatures, and the server may yet take EDNS
            self._health.note_edns(attempt.form.endpoint, None)
            self._follow_up(attempt, attempt.form._replace(use_edns=True))

    def _next_in_order(self) -> Attempt | ServerSearch | None:
        if self._follow_ups:
            return self._follow_ups.pop(0)
        if isinstance(choice := self._candidates.next(), Candidate):
            return self._try(self._already_asked(choice))
        return choice or (self._last_resorts.pop(0) if self._last_resorts else None)

    def _try(self, candidate: Candidate) -> Attempt:
        candidate.tries += 1
        speaks_edns = self._health.speaks_edns(candidate.endpoint)
        is_probe = speaks_edns is None and candidate.tries == _TRY_WITHOUT_EDNS
        use_edns = speaks_edns is not False and not is_probe
        flags = self._candidates.cut.forward_flags, self._edns_flags
        form = QueryForm(candidate.endpoint, use_edns, False, *flags)
        return Attempt(candidate, form, is_edns_probe=is_probe)

    def _already_asked(self, choice: Candidate) -> Candidate:
        """An equally good server to which another lookup has put this very question."""
        for query in self._upstream.open_queries(*self.question[1:]):
            other = self._candidates.get(query.endpoint)
            if other and not other.tries and other.rank == choice.rank:
                return other
        return choice

    def _drop_edns(self, cause: Attempt, is_probe: bool) -> None:
        self._follow_up(cause._replace(is_edns_probe=is_probe), cause.form._replace(use_edns=False))

    def _follow_up(self, cause: Attempt, form: QueryForm, last_resort: bool = False) -> None:
        if form not in self._followed_up:
            self._followed_up.add(form)
            is_probe = cause.is_edns_probe and not form.use_edns
            attempt = Attempt(cause.candidate, form, is_follow_up=True, is_edns_probe=is_probe)
            (self._last_resorts if last_resort else self._follow_ups).append(attempt)

    def _note_lame(self, attempt: Attempt) -> None:
        zone, _, rtype = self.question
        self._health.note_lame(attempt.candidate.endpoint, zone, rtype)


def _refuses_edns(message: Message) -> bool:
    """RFC 6891 §7. OPT in an error shows support, but a FORMERR may just echo our query."""
    if message.rcode in (header.NOTIMP, header.SERVFAIL):
        return message.options is None
    return message.rcode in (header.FORMERR, header.BADVERS)
