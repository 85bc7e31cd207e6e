"""Asking a parent's servers for a delegation point, and for `_deleg` itself (draft §5)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from twisted.internet.defer import Deferred

from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import DELEG_LABEL, point_of
from ideleg_twisted.resolver.anchors import Trust
from ideleg_twisted.resolver.asking import Asking
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.delegation import registry
from ideleg_twisted.resolver.delegation.published import Published
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.replies import Reply
from ideleg_twisted.resolver.results import BadReplyError, OutOfBudgetError, ResolutionError
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.validation import keep_evidence, trust_by_ds, trust_in
from ideleg_twisted.resolver.work import Lookup, fault
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import Endpoint

# For unsigned zones whose servers cannot answer a type that they do not know.
UNSIGNED_TIME_LIMIT = 1.9
UNANSWERED_TTL = 30


class Finding(NamedTuple):
    """What is at a delegation point. With no `step`, the zone has no IDELEG to offer."""

    expires: float
    step: Step | None = None
    published: Published | None = None


class DelegQuery:
    """`trust` is that of the zone `apex`, if it is signed. The servers are those of `above`."""

    def __init__(
        self, lookup: Lookup, above: Cut, apex: bytes, trust: Trust | None, point: bytes
    ) -> None:
        self._lookup = lookup
        self._state = lookup.state
        self._above = above
        self._apex = apex
        self._trust = trust
        self._point = point
        self._deleg = DELEG_LABEL + apex

    async def run(self, purpose: Purpose) -> Finding:
        if self._trust is None:
            return await self._run_unsigned(purpose)
        asking = Asking(self._lookup, self._above, self._point, types.IDELEG, purpose)
        if finding := await asking.until(self._digest_signed):
            return finding
        error = asking.failure()
        if error.is_bogus:
            raise error
        raise ResolutionError(error.code, f"{error.text} (for {names.to_text(self._point)} IDELEG)")

    async def test_presence(self) -> None:
        """One query, which registers whether the zone has `_deleg`."""
        if self._trust:
            await self.run(Purpose.PRESENCE_TEST)
            return
        try:
            self._read_presence(await self._ask(self._deleg, types.NS, Purpose.PRESENCE_TEST))
        except _UnansweredError:
            self._unanswered()

    async def _digest_signed(self, reply: Reply) -> Finding:
        if not reply.step:
            keep_evidence(self._state, reply)
            if finding := await self._delegated_away(reply.child):
                return finding
            error = fault(self._apex, f"the referral for {names.to_text(reply.child)} is false")
            raise BadReplyError(ErrorCode.DNSSEC_BOGUS, error.text)
        published = Published(reply, reply.message.answer, self._trust)
        try:
            if not (step := await published.data(self._lookup, self._point, types.IDELEG)):
                await published.check_denial(self._lookup, step := reply.step)
        except BadReplyError:
            # The server may host `_deleg` as a zone of its own, and have answered from that.
            if finding := await self._delegated_away(self._deleg):
                return finding
            raise
        registry.learn_presence(self._state, self._apex, True, step)
        return Finding(step.expires, step, published)

    async def _delegated_away(self, cut: bytes) -> Finding | None:
        """Legacy applies if the point provably lies under a cut at or below `_deleg`."""
        if not names.is_subdomain(cut, self._deleg):
            return None
        try:
            trust = await trust_by_ds(self._lookup, cut)
        except OutOfBudgetError:
            raise
        except ResolutionError:
            return None
        if (trust.zone, trust.parent) != (cut, self._apex):
            return None
        if trust.is_unconfirmed and cut != self._deleg:
            # A signed wildcard may stand in that opt-out span, unless `_deleg` is in one too.
            return await self._delegated_away(self._deleg)
        if cut == self._deleg:
            ttl = int(trust.expires - self._state.now())
            registry.register_presence(self._state, self._apex, True, False, ttl)
        return Finding(trust.expires)

    async def _run_unsigned(self, purpose: Purpose) -> Finding:
        state = self._state
        test: Inbox[Reply] = Inbox(self._lookup.task)
        is_unknown = registry.presence_in(state, self._apex, False) is None
        if is_unknown and self._point != self._deleg:
            test.start(self._ask(self._deleg, types.NS, Purpose.PRESENCE_TEST))
        try:
            reply = await self._ask(self._point, types.IDELEG, purpose)
        except _UnansweredError:
            finding = self._unanswered()
        else:
            finding = self._read_unsigned(reply)
        if test.expected and finding.step and finding.step.records:
            Deferred.fromCoroutine(self._confirm_presence(test))
        elif test.expected:
            self._read_presence(await test.outcome())
        return finding

    async def _confirm_presence(self, test: Inbox[Reply]) -> None:
        """Records at the point outrank a denial of `_deleg`, so the test can only add its TTL."""
        outcome = await test.outcome()
        if isinstance(outcome, Reply) and outcome.step and outcome.step.kind is not Kind.NXDOMAIN:
            self._read_presence(outcome)

    async def _ask(self, name: bytes, rtype: int, purpose: Purpose) -> Reply:
        asking = Asking(self._lookup, self._above, name, rtype, purpose, UNSIGNED_TIME_LIMIT)
        if reply := await asking.until(_accept):
            return reply
        error = asking.failure()
        if self._lookup.task.is_over or asking.was_crowded_out:
            raise error  # the servers are not to blame
        raise _UnansweredError(error.code, error.text)

    def _unanswered(self) -> Finding:
        expires = self._state.now() + UNANSWERED_TTL
        self._state.deleg_unanswered.put(self._apex, True, expires)
        return Finding(expires)

    def _read_unsigned(self, reply: Reply) -> Finding:
        if self._deleg in (self._point, reply.child):
            self._read_presence(reply)
        if not (step := reply.step):
            return Finding(reply.received + _referral_ttl(reply))
        registry.learn_presence(self._state, self._apex, False, step)
        # A denial without an SOA gives no TTL.
        has_ttl = step.records or step.soa
        expires = step.expires if has_ttl else reply.received + UNANSWERED_TTL
        return Finding(expires, step, Published(reply, reply.message.answer, None))

    def _read_presence(self, outcome: Reply | ResolutionError) -> None:
        """Draft §5.2.1. If the test tells nothing, points are asked for and the test rests."""
        present, ttl = True, UNANSWERED_TTL
        if isinstance(outcome, Reply):
            if not (step := outcome.step):
                present, ttl = False, _referral_ttl(outcome)
            elif step.records:
                ttl = step.records[0].ttl
            else:
                present = step.kind is not Kind.NXDOMAIN
                ttl = registry.denial_ttl(self._state, self._apex, step) if step.soa else ttl
        registry.register_presence(self._state, self._apex, False, present, ttl)


@dataclass(frozen=True, slots=True)
class DelegAbsence:
    """The condition of a legacy delegation whose parent has no `_deleg`.

    When that denial runs out, one query renews it for all of the parent's children.
    """

    above: Cut
    apex: bytes
    is_signed: bool

    async def __call__(self, lookup: Lookup) -> bool:
        state, apex = lookup.state, self.apex
        if (presence := registry.presence_in(state, apex, self.is_signed)) is not None:
            return not presence
        question = DELEG_LABEL + apex, types.IDELEG
        if question in lookup.trail or (not self.is_signed and state.deleg_unanswered.get(apex)):
            return True
        lookup = replace(lookup, trail=(*lookup.trail, question))
        trust = await trust_in(lookup, apex) if self.is_signed else None
        signed = trust if trust and trust.is_secure else None
        await DelegQuery(lookup, self.above, apex, signed, question[0]).test_presence()
        return registry.was_absent(state, apex, bool(signed))


class _UnansweredError(ResolutionError):
    """Every server dropped or refused the query."""


async def _accept(reply: Reply) -> Reply:
    return reply


def _referral_ttl(reply: Reply) -> int:
    servers = reply.authority(reply.child, types.NS)
    return servers.ttl if servers else 0


class EarlyQueries:
    """Deleg queries sent beside legacy ones: in priming, and with `--parallel` (draft §5.3.1)."""

    def __init__(self, lookup: Lookup, cut: Cut) -> None:
        self._lookup = lookup
        self._cut = cut
        self._started: dict[bytes, Inbox[Finding]] = {}

    def beside_priming(self) -> Callable[[Endpoint], None]:
        return lambda _: self._start(self._cut.zone, Purpose.DELEG_PRIMING)

    def beside(self, name: bytes, rtype: int) -> Callable[[Endpoint], None] | None:
        """What to do as a query for a name goes to its first server."""
        zone, state = self._cut.zone, self._lookup.state
        if name == zone or (rtype == types.DS and names.parent(name) == zone):
            return None  # no referral can come
        is_minimised = state.settings.qname_minimisation
        candidate = name if is_minimised else names.step_towards(zone, name)

        def start(endpoint: Endpoint) -> None:
            is_absent = registry.presence_in(state, zone, False) is False
            is_futile = is_absent or state.deleg_unanswered.get(zone)
            if not is_futile and not state.support.get(endpoint.address):
                self._start(candidate, Purpose.DELEG_PARALLEL)

        return start

    async def finding(self, point: bytes) -> Finding | None:
        """The outcome of the query for a point; None if none was sent."""
        if not (inbox := self._started.pop(point, None)):
            return None
        outcome = await inbox.outcome()
        if isinstance(outcome, ResolutionError):
            raise outcome
        return outcome

    def _start(self, cut: bytes, purpose: Purpose) -> None:
        if (point := point_of(cut, self._cut.zone)) and point not in self._started:
            inbox = self._started[point] = Inbox(self._lookup.task)
            inbox.start(self._run(point, purpose))

    async def _run(self, point: bytes, purpose: Purpose) -> Finding:
        apex = self._cut.zone
        trust = await trust_in(self._lookup, apex)
        signed = trust if trust.is_secure else None
        return await DelegQuery(self._lookup, self._cut, apex, signed, point).run(purpose)
