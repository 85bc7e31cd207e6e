"""Waiting for whichever of several things happens first.

Every wait in the resolver goes through here, and so ends at its budget's deadline or when the
resolver stops. Work that nobody waits for any more runs out in the same way.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from ideleg_twisted.resolver.budget import Budget
from ideleg_twisted.resolver.jobs import Job, Pause
from ideleg_twisted.resolver.results import ResolutionError

Item = TypeVar("Item")


class Arrivals(Generic[Item]):
    """Results in the order in which they come."""

    __slots__ = ("_budget", "_pause", "expected", "items")

    def __init__(self, budget: Budget) -> None:
        self.expected = 0  # items announced and not yet taken
        self.items: deque[Item | ResolutionError] = deque()
        self._budget = budget
        self._pause: Pause | None = None

    def deliver(self, item: Item | ResolutionError) -> None:
        self.items.append(item)
        self._wake()

    def start(self, job: Coroutine[Any, Any, Item]) -> None:
        """Run a job beside the caller. Its result or its error is delivered here."""
        self.expected += 1
        Job(job, self._deliver_outcome)

    def take(self) -> Item | ResolutionError:
        self.expected -= 1
        return self.items.popleft()

    async def wait(self, until: float = math.inf, overtime: float = 0) -> bool:
        """Whether an item is there before that time, or before the deadline and `overtime`."""
        budget, clock = self._budget, self._budget.clock
        end = -math.inf
        # The deadline may move on meanwhile.
        while not self.items and end < (later := min(until, budget.deadline + overtime)):
            if budget.is_abandoned or clock.is_stopped or clock.now() >= budget.deadline + overtime:
                break
            end = later
            alarm = clock.set_alarm(end, self._wake)
            pause = self._pause = Pause()
            await pause
            clock.cancel_alarm(alarm)
        return bool(self.items)

    async def wait_for_job(self) -> None:
        """Wait with no timer: a job of ours keeps to the deadline by itself."""
        if not self.items:
            pause = self._pause = Pause()
            await pause

    def _deliver_outcome(self, outcome: Item | ResolutionError) -> None:
        """As `deliver`, but the caller waits its turn. A reply has waited already, upstream."""
        self.items.append(outcome)
        if pause := self._pause:
            self._pause = None
            self._budget.clock.soon(pause.end)

    def _wake(self) -> None:
        if pause := self._pause:
            self._pause = None
            pause.end()


class Running(Generic[Item]):
    """One job that runs beside its caller."""

    __slots__ = ("_arrivals", "_now")

    def __init__(self, budget: Budget, job: Coroutine[Any, Any, Item]) -> None:
        self._now = budget.clock.now
        self._arrivals: Arrivals[Item] = Arrivals(budget)
        self._arrivals.start(job)

    @property
    def is_done(self) -> bool:
        return bool(self._arrivals.items)

    @property
    def error(self) -> ResolutionError | None:
        outcome = self._arrivals.items[0] if self.is_done else None
        return outcome if isinstance(outcome, ResolutionError) else None

    async def wait(self, seconds: float = math.inf, overtime: float = 0) -> bool:
        """Whether it is done within that time."""
        return await self._arrivals.wait(self._now() + seconds, overtime)

    async def result(self) -> Item:
        """Raises its error, if it has one."""
        await self._arrivals.wait_for_job()
        if isinstance(outcome := self._arrivals.items[0], ResolutionError):
            raise outcome
        return outcome
