"""The work done for one client query: its budget, and the tree of lookups that draw on it."""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import dataclass, replace
from typing import Protocol

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.cache import Question
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.events import Observer, Purpose
from ideleg_twisted.resolver.results import OutOfBudgetError, ResolutionError
from ideleg_twisted.resolver.state import State
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.wire.edns import ErrorCode

STEP_TIME = 5.0  # seconds


class Engine(Protocol):
    def fetch(
        self, parent: Lookup, name: bytes, rtype: int, purpose: Purpose, checked: bool
    ) -> Awaitable[list[Step]]:
        """The step for a name and type, and any further ones that came with it."""


def fault(zone: bytes, cause: str, code: ErrorCode = ErrorCode.OTHER) -> ResolutionError:
    return ResolutionError(code, f"{names.to_text(zone)}: {cause}")


class Task:
    """One client query, or one priming."""

    def __init__(self, state: State, engine: Engine, observer: Observer | None = None) -> None:
        limits = state.limits
        self.state = state
        self.engine = engine
        self.observer = observer
        self.started = state.now()
        self.deadline = self.started + limits.deadline
        self.last_deadline = self.started + limits.last_deadline
        self.queries = self.lookups = limits.queries
        self.signature_checks = limits.signature_checks
        self.hashes = limits.hashes
        # What it has found holds until it ends, even with a TTL of zero (RFC 1035 §3.2.1).
        self.cuts: dict[bytes, Cut] = {}
        self.steps: dict[Question, Step] = {}
        self.is_priming = False
        self.is_refreshing = False
        self.is_abandoned = False
        # It met a limit or a cycle, so that a failure in it may be no fault of the name's.
        self.is_hampered = False
        self.was_crowded_out = False  # a zone that it needed had used up its share

    def root_lookup(self, name: bytes, rtype: int) -> Lookup:
        return Lookup(self, self.state, name, rtype, Purpose.QUESTION, self.state.settings.dnssec)

    @property
    def is_over(self) -> bool:
        return self.is_abandoned or self.state.is_stopped or self.state.now() >= self.deadline

    def note_progress(self) -> None:
        """A server has replied, so the next one deserves its time too."""
        self.deadline = min(max(self.deadline, self.state.now() + STEP_TIME), self.last_deadline)

    def charge_query(self, zone: bytes) -> None:
        self.queries -= 1
        self._require(self.queries, zone, f"{self.state.limits.queries} queries")

    def charge_lookup(self, name: bytes) -> None:
        self.lookups -= 1
        self._require(self.lookups, name, f"{self.state.limits.queries} lookups")

    def charge_signature(self, zone: bytes) -> None:
        self.signature_checks -= 1
        limit = self.state.limits.signature_checks
        self._require(self.signature_checks, zone, f"{limit} signature checks")

    def charge_hashes(self, zone: bytes, rounds: int) -> None:
        self.hashes -= rounds
        self._require(self.hashes, zone, f"{self.state.limits.hashes} hashes")

    def _require(self, left: int, zone: bytes, limit: str) -> None:
        if left < 0:
            self.is_hampered = True
            text = f"{names.to_text(zone)}: gave up at the limit of {limit} for one query"
            raise OutOfBudgetError(ErrorCode.OTHER, text)


@dataclass(slots=True)
class Lookup:
    """The work on one name and type, and what it stands within."""

    task: Task
    state: State
    name: bytes
    rtype: int
    purpose: Purpose
    checked: bool  # whether the answer is to be validated
    id: int = 0
    trail: tuple[tuple[bytes, int], ...] = ()  # this question and those that wait on it
    # Zones whose delegation waits on this lookup, each with the servers to use meanwhile, if any.
    unsettled: tuple[tuple[bytes, Cut | None], ...] = ()

    def child(self, name: bytes, rtype: int, purpose: Purpose, checked: bool) -> Lookup:
        if (name, rtype) in self.trail:
            raise self.impasse(name, f"finding its {types.to_text(rtype)} records depends on them")
        if len(self.trail) >= (depth := self.state.limits.depth):
            raise self.impasse(name, f"more than {depth} lookups wait on one another")
        self.task.charge_lookup(name)
        ident, trail = next(self.state.lookup_ids), (*self.trail, (name, rtype))
        return Lookup(
            self.task, self.state, name, rtype, purpose, checked, ident, trail, self.unsettled
        )

    def settling(self, zone: bytes, meanwhile: Cut | None = None) -> Lookup:
        """This lookup, while it finds the delegation of a zone."""
        return replace(self, unsettled=(*self.unsettled, (zone, meanwhile)))

    def impasse(self, zone: bytes, cause: str) -> ResolutionError:
        self.task.is_hampered = True
        return fault(zone, cause, ErrorCode.NO_REACHABLE_AUTHORITY)

    async def step(self, name: bytes, rtype: int, purpose: Purpose, checked: bool = True) -> Step:
        """Look up a name without following an alias."""
        checked = checked and self.state.settings.dnssec
        return (await self.task.engine.fetch(self, name, rtype, purpose, checked))[0]

    async def resolve(
        self, name: bytes, rtype: int, purpose: Purpose, checked: bool = True
    ) -> list[Step]:
        """Look up a name, and follow CNAME and DNAME records to the end."""
        checked, limit = checked and self.state.settings.dnssec, self.state.limits.cname_chain
        chain = list(await self.task.engine.fetch(self, name, rtype, purpose, checked))
        while chain[-1].kind is Kind.ALIAS and len(chain) <= limit:
            target = chain[-1].target
            if any(step.name == target for step in chain):
                raise fault(name, f"its aliases loop at {names.to_text(target)}")
            chain += await self.task.engine.fetch(self, target, rtype, purpose, checked)
        if sum(step.kind is Kind.ALIAS for step in chain) > limit:
            raise fault(name, f"it leads through more than {limit} aliases")
        return chain
