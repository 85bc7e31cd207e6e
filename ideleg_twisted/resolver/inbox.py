"""Waiting for whichever of several things happens first.

Every wait in the resolver goes through here, and so ends at its task's deadline or when the
resolver stops. Work that nobody waits for any more runs out in the same way.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.resolver.results import ResolutionError
from ideleg_twisted.resolver.work import Task
from ideleg_twisted.wire.edns import ErrorCode

Item = TypeVar("Item")

_log = Logger()


class Inbox(Generic[Item]):
    __slots__ = ("_items", "_task", "_waiter", "expected")

    def __init__(self, task: Task) -> None:
        self.expected = 0  # items announced and not yet taken
        self._task = task
        self._items: deque[Item | ResolutionError] = deque()
        self._waiter: Deferred[None] | None = None

    @property
    def has_items(self) -> bool:
        return bool(self._items)

    def deliver(self, item: Item | ResolutionError) -> None:
        self._items.append(item)
        self._wake()

    def start(self, job: Coroutine[Any, Any, Item]) -> None:
        """Run a job beside the caller. Its result or its error is delivered here."""
        self.expected += 1
        Deferred.fromCoroutine(guarded(job)).addCallback(self.deliver)

    async def next(self, until: float = float("inf")) -> Item | ResolutionError | None:
        """The next item, or None if the time comes first."""
        task, state = self._task, self._task.state
        end = -1.0
        # The task's deadline may move on meanwhile.
        while not self._items and not task.is_over and end < min(until, task.deadline):
            end = min(until, task.deadline)
            timer = state.clock.callLater(max(end - state.now(), 0), self._wake)
            state.sleepers.add(self._wake)
            waiter = self._waiter = Deferred()
            await waiter
            state.sleepers.discard(self._wake)
            if timer.active():
                timer.cancel()
        if not self._items:
            return None
        self.expected -= 1
        return self._items.popleft()

    async def outcome(self) -> Item | ResolutionError:
        """The next item from a job of ours, which keeps to the deadline by itself."""
        if not self._items:
            waiter = self._waiter = Deferred()
            await waiter
        self.expected -= 1
        return self._items.popleft()

    def _wake(self) -> None:
        if waiter := self._waiter:
            self._waiter = None
            waiter.callback(None)


async def guarded(job: Coroutine[Any, Any, Item]) -> Item | ResolutionError:
    """The result of a job, or why there is none. A bug costs only the one query."""
    try:
        return await job
    except ResolutionError as error:
        return error.with_traceback(None)
    except Exception as error:
        _log.failure("A lookup failed unexpectedly")
        return ResolutionError(ErrorCode.OTHER, f"internal error: {type(error).__name__}")
