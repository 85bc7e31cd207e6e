"""Time for TTLs and deadlines, which setting the system's clock back must not prolong."""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IReactorTime


class ResolverClock:
    """Follows a wall clock forwards only. A step forwards may be a suspension, and so counts."""

    def __init__(self, reactor: IReactorTime) -> None:
        self.call_later = reactor.callLater
        self.is_stopped = False
        self.sleepers: set[Callable[[], None]] = set()  # each ends one wait early
        self._wall_clock = reactor.seconds
        self._latest = reactor.seconds()
        self._lead = 0.0

    def now(self) -> float:
        now = self._wall_clock() + self._lead
        if now < self._latest:
            self._lead += self._latest - now
            return self._latest
        self._latest = now
        return now

    def to_wall_time(self, moment: float) -> float:
        return moment - self._lead

    def wake_all(self) -> None:
        while self.sleepers:
            self.sleepers.pop()()
