"""SIGHUP at the times when no service is there to take it: by default it ends the process."""

from __future__ import annotations

import atexit
import signal
import threading
from types import FrameType

_has_come = False


def _note(number: int, frame: FrameType | None) -> None:
    global _has_come
    _has_come = True


def can_handle() -> bool:
    return hasattr(signal, "SIGHUP") and threading.current_thread() is threading.main_thread()


def remember() -> None:
    """For the rest of the process's life. A blocked signal would not outlast becoming a daemon."""
    if can_handle() and not callable(signal.getsignal(signal.SIGHUP)):
        signal.signal(signal.SIGHUP, _note)
        # Python puts the default in place of a handler long before it has exited.
        atexit.register(signal.signal, signal.SIGHUP, signal.SIG_IGN)


def has_come() -> bool:
    """Whether one has come since the last call."""
    global _has_come
    answer, _has_come = _has_come, False
    return answer
