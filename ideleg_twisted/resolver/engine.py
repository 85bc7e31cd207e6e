"""One lookup from start to end: the cache, or else a descent whose result is cached."""

from __future__ import annotations

from itertools import takewhile

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.delegation.chain import Chain
from ideleg_twisted.resolver.events import LookupEnded, LookupStarted, Purpose
from ideleg_twisted.resolver.iteration import descend
from ideleg_twisted.resolver.local import LocalNames
from ideleg_twisted.resolver.priming import Priming
from ideleg_twisted.resolver.results import ResolutionError, Security
from ideleg_twisted.resolver.state import State
from ideleg_twisted.resolver.steps import Kind, Step, weakest
from ideleg_twisted.resolver.work import Lookup

PREFETCH_SHARE = 0.1  # of its TTL is left when an answer in use is fetched again
MIN_PREFETCH_TTL = 10


def is_running_out(step: Step, now: float) -> bool:
    ttl = step.expires - step.received
    return ttl >= MIN_PREFETCH_TTL and step.expires - now <= ttl * PREFETCH_SHARE


class LookupEngine:
    def __init__(self, state: State, chain: Chain) -> None:
        self._state = state
        self._chain = chain
        self._priming = Priming(state, chain)
        self._local = LocalNames(state.settings)

    def cached_chain(
        self, name: bytes, rtype: int, checked: bool, now: float, grace: float = 0
    ) -> list[Step] | None:
        """A whole answer, if it needs no query. It may have expired `grace` seconds ago."""
        steps: list[Step] = []
        while len(steps) <= self._state.limits.cname_chain:
            if not (step := self._cached(name, rtype, checked, now, grace)):
                break
            steps.append(step)
            if step.kind is not Kind.ALIAS:
                return self._local.amend(steps, now)
            name = step.target
        return None

    async def resolve(self, lookup: Lookup, checked: bool) -> list[Step]:
        """The whole answer to a client's question."""
        steps = await lookup.resolve(lookup.name, lookup.rtype, Purpose.QUESTION, checked)
        return self._local.amend(steps, self._state.now())

    async def fetch(
        self, parent: Lookup, name: bytes, rtype: int, purpose: Purpose, checked: bool
    ) -> list[Step]:
        state, task, now = self._state, parent.task, self._state.now()
        step = self._cached(name, rtype, checked, now)
        if step and not (task.is_refreshing and not parent.trail and is_running_out(step, now)):
            return [step]
        question = name, rtype, checked
        if step := task.steps.get(question):
            return [step]
        if error := state.failures.get(question):
            raise error
        lookup = parent.child(name, rtype, purpose, checked)
        if task.observer:
            task.observer(LookupStarted(lookup.id, parent.id or None, name, rtype, purpose))
        try:
            steps = await descend(lookup, await self._closest_cut(lookup), self._chain)
        except ResolutionError as error:
            if not task.is_hampered and not task.is_over:
                state.failures.put(question, error)
            if task.observer:
                security = Security.BOGUS if error.is_bogus else Security.UNCHECKED
                task.observer(LookupEnded(lookup.id, security, error))
            raise
        state.failures.discard(question)
        # An alias may lead to a name of the hosts file.
        steps[1:] = takewhile(lambda step: not self._local.get(step.name, rtype, now), steps[1:])
        task.steps[question] = steps[0]
        self._keep(steps, checked)
        if task.observer:
            task.observer(LookupEnded(lookup.id, weakest(steps), None))
        return steps

    def _cached(
        self, name: bytes, rtype: int, checked: bool, now: float, grace: float = 0
    ) -> Step | None:
        local = self._local.get(name, rtype, now)
        return local or self._state.answers.get(name, rtype, checked, now, grace)

    def _keep(self, steps: list[Step], checked: bool) -> None:
        answers = self._state.answers
        for step in steps:
            # What merely came along with an answer does not replace what was asked for, nor does
            # what is unchecked replace what is validated.
            rival = answers.get(step.name, step.rtype, checked, step.received)
            wins = (
                not rival or (step is steps[0] and checked) or is_running_out(rival, step.received)
            )
            if wins:
                answers.put(step)

    async def _closest_cut(self, lookup: Lookup) -> Cut:
        name = names.parent(lookup.name) if lookup.rtype == types.DS else lookup.name
        unsettled = dict(lookup.unsettled)
        for zone in names.ancestors(name):
            if meanwhile := unsettled.get(zone):
                return meanwhile
            if cut := lookup.task.cuts.get(zone):
                return cut
            if (cut := self._state.cuts.get(zone)) and await self._still_holds(lookup, cut):
                return cut
            if self._priming.has_hints(zone):
                break
            if zone in unsettled:
                cause = (
                    f"its delegation depends on {names.to_text(lookup.name)}, which is inside it"
                )
                raise lookup.impasse(zone, cause)
        return await self._priming.cut_of(lookup, zone)

    async def _still_holds(self, lookup: Lookup, cut: Cut) -> bool:
        for condition in cut.conditions:
            if not await condition(lookup):
                self._state.cuts.discard(cut.zone)
                return False
        lookup.task.cuts[cut.zone] = cut
        return True
