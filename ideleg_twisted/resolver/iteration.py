"""Walking down from the closest known zone to the servers that hold a name (RFC 1034 §5.3.3)."""

from __future__ import annotations

import math
from dataclasses import replace

from ideleg_twisted.interfaces import NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.asking import Asking
from ideleg_twisted.resolver.cuts import LAST_RANK, LEGACY, Cut
from ideleg_twisted.resolver.delegation.chain import Chain
from ideleg_twisted.resolver.delegation.deleg_query import EarlyQueries
from ideleg_twisted.resolver.minimisation import shorter_names
from ideleg_twisted.resolver.replies import Reply, find, negative_step, positive_step
from ideleg_twisted.resolver.results import BadReplyError, Security
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.validation import validate
from ideleg_twisted.resolver.work import Lookup

MINIMISED_TIME_LIMIT = 4.5  # seconds, which leaves as much for the whole question

Outcome = Cut | list[Step]


async def descend(lookup: Lookup, cut: Cut, chain: Chain) -> list[Step]:
    outcome: Outcome = cut
    while isinstance(outcome, Cut):
        outcome = await _Visit(lookup, outcome, chain).run()
    return outcome


class _Visit:
    """A lookup's dealings with one zone. They end in a referral or in the answer."""

    def __init__(self, lookup: Lookup, cut: Cut, chain: Chain) -> None:
        self._lookup = lookup
        self._state = lookup.state
        self._cut = cut
        self._chain = chain
        is_parallel = chain.has_ideleg and self._state.settings.parallel
        self._early = EarlyQueries(lookup, cut) if is_parallel else None

    async def run(self) -> Outcome:
        lookup = self._lookup
        for shorter in shorter_names(lookup, self._cut.zone):
            asking = self._asking(shorter, types.A, MINIMISED_TIME_LIMIT)
            outcome = await asking.until(self._digest_minimised)
            is_hopeless = (asking.bogus or not asking.has_sent) and not asking.is_late
            if outcome is None and (is_hopeless or lookup.task.is_over):
                raise asking.failure()
            if not isinstance(outcome, Step):
                if outcome:
                    return outcome
                break  # some servers fail on names that have no records
            if outcome.kind is Kind.NXDOMAIN:
                break  # and some deny that they exist (RFC 9156 §3)
        asking = self._asking(lookup.name, lookup.rtype)
        if found := await asking.until(self._digest):
            return found
        raise asking.failure()

    def _asking(self, name: bytes, rtype: int, time_limit: float = math.inf) -> Asking:
        beside = self._early.beside(name, rtype) if self._early else None
        lookup = self._lookup
        return Asking(lookup, self._cut, name, rtype, lookup.purpose, time_limit, beside)

    async def _digest_minimised(self, reply: Reply) -> Outcome | Step:
        if not (step := reply.step):
            return await self._chain.follow(self._lookup, self._cut, reply, self._early)
        if step.kind is Kind.NXDOMAIN:
            return await self._proven_absent(reply, step) or step
        apex = soa.name if (soa := step.soa) else b""
        self._state.non_cuts.put((self._cut.zone, step.name), apex, step.expires)
        return step

    async def _proven_absent(self, reply: Reply, ancestor: Step) -> list[Step] | None:
        """The proof that an ancestor does not exist serves for the whole name (RFC 8020)."""
        lookup, soa = self._lookup, ancestor.soa
        if not (lookup.checked and soa and soa.signatures):
            return None
        limits = self._state.limits
        step = negative_step(reply, lookup.name, lookup.rtype, Kind.NXDOMAIN, soa, limits)
        try:
            await self._finish(step, reply)
        except BadReplyError:
            return None
        if step.security is not Security.SECURE or step.kind is not Kind.NXDOMAIN:
            return None
        if step.denial and names.is_below(ancestor.name, step.denial.encloser or step.name):
            self._state.answers.put(replace(step, name=ancestor.name))
        return [step]

    async def _digest(self, reply: Reply) -> Outcome:
        if not reply.step:
            return await self._chain.follow(self._lookup, self._cut, reply, self._early)
        steps = [reply.step]
        await self._finish(reply.step, reply)
        self._note_own_servers(reply)
        while step := self._next_step(reply, steps):
            try:
                await self._finish(step, reply)
            except BadReplyError:
                break  # it will be asked for by itself
            steps.append(step)
        return steps

    def _note_own_servers(self, reply: Reply) -> None:
        """Servers that only the child names are a last resort, while the delegation lasts."""
        state, cut, message = self._state, self._cut, reply.message
        if cut.source != LEGACY or cut.has_heard_child:
            return
        if not (own := find(message.answer + message.authority, cut.zone, types.NS)):
            return
        cut.has_heard_child = True
        known = {server.name for _, server in cut.servers}
        for host, addresses in reply.glue_for(own.rdatas[: state.limits.servers]).items():
            if (name := names.to_text(host)) not in known:
                cut.add_server(NameServer(name, tuple(addresses)), LAST_RANK, state.settings)
        if state.cuts.get(cut.zone) is cut:
            state.keep(cut)  # it may now weigh more

    def _next_step(self, reply: Reply, steps: list[Step]) -> Step | None:
        """What the reply has for the target of an alias, if these servers speak for it."""
        state, rtype = self._state, self._lookup.rtype
        if steps[-1].kind is not Kind.ALIAS or len(steps) > state.limits.cname_chain:
            return None
        target = steps[-1].target
        if rtype == types.DS or any(step.name == target for step in steps):
            return None
        if names.is_below(state.known_zone(target), reply.zone) or not self._cut.expires:
            return None
        return positive_step(reply, reply.message.answer, target, rtype, state.limits)

    async def _finish(self, step: Step, reply: Reply) -> None:
        step.path = self._cut.path_through(reply.endpoint)
        if self._lookup.checked:
            await validate(self._lookup, step, self._cut.zone)
