"""Following the zones that are served, to tell secondaries of their changes."""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IReactorTime

from ideleg_twisted.transport.reactor import Timer
from ideleg_twisted.zone.changes import Change
from ideleg_twisted.zone.index import Zone

NOTIFY_INTERVAL = 0.2  # seconds; changes that come faster share a NOTIFY


class FollowedZone:
    def __init__(self, zone: Zone, clock: IReactorTime) -> None:
        self.zone = zone
        # None in a process that does not notify, so that a fork inherits no timer.
        self.announce: Callable[[Zone], None] | None = None
        self._clock = clock
        self._timer = Timer(clock, self._announce)
        self._quiet_until = 0.0
        zone.listeners.append(self._changed)

    def stop(self) -> None:
        self._timer.cancel()
        self.zone.listeners.remove(self._changed)

    def announce_soon(self) -> None:
        if self.announce is not None:
            wait = self._quiet_until - self._clock.seconds()
            self._timer.within(max(0, min(wait, NOTIFY_INTERVAL)))

    def _changed(self, change: Change, _: set[bytes] | None) -> None:
        self.announce_soon()

    def _announce(self) -> None:
        self._quiet_until = self._clock.seconds() + NOTIFY_INTERVAL
        if self.announce is not None:
            self.announce(self.zone)
