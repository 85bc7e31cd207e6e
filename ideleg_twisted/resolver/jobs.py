"""Running the resolver's coroutines.

A cold lookup starts three and pauses five times. With `Deferred.fromCoroutine`, which provides
for a cancellation that never comes here, it takes 4% longer.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from contextvars import copy_context
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from ideleg_twisted.resolver.results import ResolutionError
from ideleg_twisted.wire.edns import ErrorCode

Item = TypeVar("Item")

_log = Logger()


class Pause(Deferred[None]):
    """One wait. It is a Deferred because a plugin may run our coroutines in Twisted's way."""

    job: Job[Any] | None = None

    def __await__(self) -> Generator[Deferred[None], None, None]:
        yield self

    def end(self) -> None:
        if self.job:
            self.job.resume(None)
        else:
            self.callback(None)


class Job(Generic[Item]):
    """Starts a coroutine at once. `finish` gets its result, or why there is none."""

    __slots__ = ("_context", "_coroutine", "_finish")

    def __init__(
        self, coroutine: Coroutine[Any, Any, Item], finish: Callable[[Item | ResolutionError], None]
    ) -> None:
        self._coroutine: Any = coroutine
        self._finish = finish
        self._context = copy_context()
        self.resume(None)

    def resume(self, value: object) -> None:
        outcome: Item | ResolutionError
        try:
            if isinstance(value, Failure):
                awaited = self._context.run(value.throwExceptionIntoGenerator, self._coroutine)
            else:
                awaited = self._context.run(self._coroutine.send, value)
        except StopIteration as end:
            outcome = end.value
        except ResolutionError as error:
            outcome = error.with_traceback(None)
        except BaseException as error:  # a bug, or asyncio cancelling, costs only the one query
            _log.failure("A lookup failed unexpectedly")
            outcome = ResolutionError(ErrorCode.OTHER, f"internal error: {type(error).__name__}")
        else:
            if type(awaited) is Pause:
                awaited.job = self
            elif isinstance(awaited, Deferred):
                awaited.addBoth(self.resume)
            else:
                self.resume(Failure(TypeError(f"cannot wait for a {type(awaited).__name__}")))
            return
        try:
            self._finish(outcome)
        except Exception:  # nor may it reach whoever ended the pause
            _log.failure("A lookup ended badly")


def outcome_of(coroutine: Coroutine[Any, Any, Item]) -> Deferred[Item | ResolutionError]:
    outcome: Deferred[Item | ResolutionError] = Deferred()
    Job(coroutine, outcome.callback)
    return outcome
