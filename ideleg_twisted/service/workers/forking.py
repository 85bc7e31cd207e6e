"""Forking a process whose reactor runs.

A worker is forked, not started anew, so that it shares the memory of the zones and needs no access
to files: it inherits the sockets, keys and modules that the main process got with its privileges.
"""

from __future__ import annotations

import os
import signal
import socket
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from twisted.logger import Logger

_log = Logger("ideleg.workers")


def fork(reactor: Any, prepare: Callable[[], None]) -> int:
    """Start a child that calls `prepare` and runs `reactor`, emptied. Returns its process ID."""
    # Until the child's reactor is its own, the handlers would act on the parent's.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        if not (pid := os.fork()):
            _run_child(reactor, prepare, mask)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return pid


def _run_child(reactor: Any, prepare: Callable[[], None], mask: set[Any]) -> NoReturn:
    status = 1
    try:
        # A terminal sends the first two to the whole group. The main process acts on all three.
        for number in (signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
            signal.signal(number, signal.SIG_IGN)
        signal.set_wakeup_fd(-1)
        _inherited = _renew(reactor)  # held, so that no finaliser touches what the parent uses
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        prepare()
        reactor.run()
        status = 0
    except BaseException:
        _log.failure("A worker failed")
    finally:
        os._exit(status)  # never back into the parent's stack, nor its exit handlers


def _renew(reactor: Any) -> dict[str, Any]:
    """Give the reactor its own poller, and no connections, timers or threads. Returns the old ones.

    The object stays the same, since much refers to it, in Twisted too.
    """
    # Overwritten rather than closed, so that the numbers are not used again.
    with socket.socket(socket.AF_UNIX) as nothing:
        for selectable in {*reactor.getReaders(), *reactor.getWriters()}:
            if (descriptor := selectable.fileno()) >= 0:
                os.dup2(nothing.fileno(), descriptor)
    if "twisted.internet.asyncioreactor" in sys.modules:
        import asyncio

        asyncio.set_event_loop(asyncio.new_event_loop())
    state = dict(vars(reactor))
    vars(reactor).clear()
    type(reactor).__init__(reactor)
    return state
