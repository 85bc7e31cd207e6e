"""Running the reactor for as long as one coroutine needs it."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ReactorNotRunning
from twisted.python.failure import Failure

T = TypeVar("T")


def run_to_end(main: Callable[[Any], Coroutine[Any, Any, T]]) -> T:
    """Return or raise what `main(reactor)` does.

    A signal to stop cancels it, so that its `finally` clauses run and it leaves no files behind.
    Unless it catches that, the caller gets `KeyboardInterrupt`.
    """
    from twisted.internet import reactor as installed

    reactor: Any = installed
    outcomes: list[T | Failure] = []

    def stop() -> None:
        with contextlib.suppress(ReactorNotRunning):
            reactor.stop()

    def interrupt(work: Deferred[Any]) -> Deferred[Any]:
        work.cancel()
        return work

    def begin() -> None:
        # A closed terminal, unless under nohup.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            signal.signal(signal.SIGHUP, lambda *_: reactor.callFromThread(stop))
        work = Deferred.fromCoroutine(main(reactor))
        work.addBoth(outcomes.append).addCallback(lambda _: stop())
        reactor.addSystemEventTrigger("before", "shutdown", interrupt, work)

    reactor.callWhenRunning(begin)
    reactor.run()
    if isinstance(outcome := outcomes[0], Failure):
        if outcome.check(CancelledError):
            raise KeyboardInterrupt
        outcome.raiseException()
    return outcome


async def until_interrupted() -> None:
    with contextlib.suppress(CancelledError):
        await Deferred()
