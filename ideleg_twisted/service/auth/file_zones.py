"""The zones that the main process reads from files, and how a reload changes them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.options.option import OptionError
from ideleg_twisted.records import names
from ideleg_twisted.records.serials import is_newer
from ideleg_twisted.service.auth.updates import Update, ZoneUpdates
from ideleg_twisted.service.auth.zone_files import ZoneFile, log, log_warnings
from ideleg_twisted.service.reloads.reload import Reload
from ideleg_twisted.zone.background import in_background
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.index import Zone


class FileZones:
    def __init__(
        self, reactor: Any, authority: AuthorityResponder, updates: ZoneUpdates, ideleg: bool
    ) -> None:
        self.files: dict[bytes, ZoneFile] = {}  # that of the version which is served
        self._reactor = reactor
        self._authority = authority
        self._updates = updates
        self._ideleg = ideleg
        self._reading = DeferredLock()  # one file at a time, but no file waits for the workers

    def load(self, file: ZoneFile) -> bytes:
        """At start-up. Returns the zone's name, or raises `OptionError`."""
        try:
            content, warnings = file.read(self._ideleg)
            if other := self.files.get(content.origin):
                raise ZoneError(f"the zone {names.to_text(content.origin)} is also in {other.path}")
            log_warnings(warnings)
            self._authority.put_zone(Zone(content))
        except ZoneError as error:
            raise OptionError(file.describe(error)) from None
        self.files[content.origin] = file
        return content.origin

    def remove(self, origin: bytes) -> Deferred[bool]:
        del self.files[origin]
        return self._updates.remove(origin)

    async def reload(
        self, origin: bytes, file: ZoneFile, reload: Reload, make_way: Callable[[], None]
    ) -> None:
        """Add a zone or bring it up to date. `make_way` is called if the file can be used."""
        name = names.to_text(origin)
        old = self._authority.zones[origin] if origin in self.files else None
        try:
            async with self._reading:
                update = await in_background(
                    self._reactor, self._read_again, origin, file, old and old.snapshot()
                )
            serial = old.serial if old else None
            make_way()
            is_everywhere = self._updates.put(origin, update) if update else None
        except ZoneError as error:
            if old or origin in self._authority.zones:
                reload.keep_old(f"zone {name}", file.describe(error), log)
            else:
                reload.fail(f"Not adding the zone {name}: {file.describe(error)}", log)
            return
        self.files[origin] = file
        if is_everywhere is not None:
            new_serial = self._authority.zones[origin].serial
            await reload.wait_for_workers(is_everywhere)
            _report(name, serial, new_serial, reload)

    def _read_again(self, origin: bytes, file: ZoneFile, old: ZoneContent | None) -> Update:
        content, warnings = file.read(self._ideleg)
        if content.origin != origin:
            raise ZoneError(f"the file now holds the zone {names.to_text(content.origin)}")
        log_warnings(warnings)
        return self._updates.prepare(old, content)


def _report(name: str, old: int | None, new: int, reload: Reload) -> None:
    reload.note(f"{'Added' if old is None else 'Reloaded'} the zone {name} with serial {new}", log)
    if old is not None and not is_newer(new, old):
        how = "did not" if new == old else f"went back from {old} to {new}"
        text = f"The zone {name} changed but its serial {how}: secondaries will keep the old one"
        reload.warn(text, log)
