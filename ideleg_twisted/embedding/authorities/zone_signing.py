"""Keeping an application's zone signed, on the reactor."""

from __future__ import annotations

import contextlib
import os
import threading
import weakref
from collections.abc import Mapping
from typing import Any

from twisted.logger import Logger

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import soa_serial
from ideleg_twisted.zone.changes import Change, records_of
from ideleg_twisted.zone.content import Node, ZoneContent, ZoneError
from ideleg_twisted.zone.files.builder import Builder
from ideleg_twisted.zone.files.report import MAX_WARNINGS, Limited, Report
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.signing.key_directory import require_keys, serial_path
from ideleg_twisted.zone.signing.live import LiveSigner, Settings
from ideleg_twisted.zone.signing.serial_file import SerialFile

KEY_CHECK_INTERVAL = 60  # seconds between looks at the key files

log = Logger()


def log_warning(warning: ZoneError | str) -> None:
    log.warn("{warning}", warning=str(warning))


def log_error(error: ZoneError | str) -> None:
    log.error("{cause}", cause=str(error))


class ZoneSigning:
    """Raises `ZoneError` for want of keys. Renewals end when nothing refers to it any more."""

    _zone: Zone

    def __init__(
        self, origin: bytes, directory: str, nsec3: bool, opt_out: bool, reactor: Any
    ) -> None:
        if reactor is None:
            from twisted.internet import reactor as installed

            reactor = installed
        self._reactor, self._origin = reactor, origin
        self._keys = require_keys(directory, origin)
        self._directory = os.path.abspath(directory)  # a daemon changes its directory
        self._key_times: list[int] = []
        self._keys_checked_at = reactor.seconds()
        self._signer = LiveSigner(self._keys, Settings(nsec3, opt_out), log_warning)
        self._serials = SerialFile(serial_path(self._directory, origin))
        self._lock = threading.Lock()  # `sign` may run in a thread
        self._timer: Any = None

    def sign(self, source: ZoneContent, served: Zone) -> Zone:
        """A zone to serve in place of another. After the first call, a thread may call it."""
        with self._lock:
            is_first = self._timer is None
            previous = served.content if is_first else self._zone.content
            source = ZoneContent(source.origin, _signable(source.nodes, source.origin))
            floor = self._serials.highest if is_first else None
            content = self._signer.sign(source, self._now(), previous, floor)
            if is_first:
                self._serials.reserve(soa_serial(content.soa))
                self._schedule()
            self._zone = Zone(content)
            self._save_serial()
            return self._zone

    def source(self) -> ZoneContent:
        return self._signer.source_of(self._zone)

    def change(self, edits: Mapping[bytes, Node]) -> None:
        """Serve new content at some names. One that cannot be signed is logged, and stays old."""
        edits = _signable(edits, self._origin)
        try:
            self._apply(self._signer.change(self._zone, edits, self._now()))
        except ZoneError as error:
            for name, node in edits.items():
                if len(edits) > 1:
                    self.change({name: node})
                else:
                    log_error(f"The change at {names.to_text(name)} is not served: {error}")

    def stop(self) -> None:
        if self._timer.active():
            self._timer.cancel()

    def _now(self) -> int:
        return int(self._reactor.seconds())

    def _apply(self, change: Change) -> None:
        if change:
            self._zone.apply(change)
            self._save_serial()

    def _save_serial(self) -> None:
        """A full disk must not let the signatures expire."""
        try:
            self._serials.reserve(self._zone.serial)
        except ZoneError as error:
            log_error(error)

    def _schedule(self, least: int = 0) -> None:
        delay = max(least, min(self._signer.next_due - self._now(), KEY_CHECK_INTERVAL))
        self._timer = self._reactor.callLater(delay, _call, weakref.WeakMethod(self._renew))

    def _renew(self) -> None:
        """One batch, so that queries are answered before the next."""
        if not self._lock.acquire(blocking=False):
            self._schedule(least=1)
            return
        pause = KEY_CHECK_INTERVAL  # after a failure
        try:
            self._follow_key_files()
            if self._signer.next_due <= self._now():
                self._apply(self._signer.renew(self._zone, self._now()))
            pause = 0
        finally:
            self._schedule(pause)
            self._lock.release()

    def _follow_key_files(self) -> None:
        if 0 <= self._reactor.seconds() - self._keys_checked_at < KEY_CHECK_INTERVAL:
            return
        self._keys_checked_at, times = self._reactor.seconds(), []
        own = (os.path.join(self._directory, os.path.basename(key.path)) for key in self._keys)
        for path in self._directory, *own:
            with contextlib.suppress(OSError):
                times.append(os.stat(path).st_ctime_ns)
        if times != self._key_times:
            self._key_times = times
            try:
                self._keys = require_keys(self._directory, self._origin)
            except ZoneError as error:
                log_error(f"{error}; the keys stay as they were")
            else:
                self._signer.use_keys(self._keys)


def _call(reference: weakref.WeakMethod[Any]) -> None:
    if method := reference():
        method()


def _signable(nodes: Mapping[bytes, Node], apex: bytes) -> dict[bytes, Node]:
    """Without what twisted.names allows and DNSSEC does not, such as a CNAME beside other data."""
    inside = {name: node for name, node in nodes.items() if names.is_subdomain(name, apex)}
    errors = Limited(
        lambda error: log_error(f"A record is left out: {error}"), MAX_WARNINGS, "errors"
    )
    builder = Builder(apex, Report(on_error=errors))
    for node in inside.values():
        builder.add_all(records_of(sorted(node, key=lambda rrset: rrset.rtype != types.SOA)))
    errors.finish("")
    return dict.fromkeys(inside, ()) | builder.finish()
