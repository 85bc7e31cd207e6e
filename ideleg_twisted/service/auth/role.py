"""The authoritative server's part in a service."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from twisted.internet.defer import DeferredLock
from twisted.logger import Logger

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.options.option import OptionError
from ideleg_twisted.records import names
from ideleg_twisted.records.serials import is_newer
from ideleg_twisted.service.auth.zone_files import ZoneFile
from ideleg_twisted.service.monitoring.samples import Samples, labelled
from ideleg_twisted.service.role import Broadcast, Role, Workers, all_succeed
from ideleg_twisted.transfers.service import TransferService
from ideleg_twisted.transfers.settings import TransferSettings
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.rate_limit import RateLimiter
from ideleg_twisted.zone.background import in_background, starting_up
from ideleg_twisted.zone.content import ZoneError, printable
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.packing import has_same_records, pack_zone, unpack_zone

MAX_WARNINGS = 20  # logged for one load of one zone
_EXPIRATION = slice(8, 12)  # in RRSIG data

_log = Logger("ideleg.zones")


class AuthRole(Role):
    def __init__(self, reactor: Any, options: Mapping[str, Any], cookies: CookieJar) -> None:
        self._reactor = reactor
        self._ideleg = not options["no-ideleg"]
        self._transfers = _make_transfers(reactor, options)
        self._authority = AuthorityResponder(
            ideleg=self._ideleg, cookies=cookies, transfers=self._transfers.handler
        )
        self._files: dict[bytes, ZoneFile] = {}
        self._expiries: WeakKeyDictionary[Zone, int | None] = WeakKeyDictionary()
        self._pieces: list[bytes] = []
        for file in dict.fromkeys([*options["pyzone"], *options["bindzone"]]):
            self._add(file)
        if not self._files and not self._transfers.origins:
            _log.warn("No zones are configured: every query will be refused")

        self.responder = self._authority
        if rate := options["rate-limit"]:
            self.responder = RateLimiter(
                self._authority, rate, reactor.seconds, cookies=cookies, holds=self._holds
            )
        self.commands = {
            "take_piece": self._pieces.append,
            "install_zone": self._install_zone,
            "take_keys": self._transfers.keyring.replace_with,
            "finish_reload": self._transfers.check_zones,
            "transfer_message": self._transfers.receive,
        }

    def _add(self, file: ZoneFile) -> None:
        try:
            zone, warnings = file.load(self._ideleg)
        except ZoneError as error:
            raise OptionError(_with_file(error, file)) from None
        name = names.to_text(zone.origin)
        if other := self._files.get(zone.origin):
            raise OptionError(f"{file.path}: the zone {name} is also in {other.path}")
        if zone.origin in self._transfers.origins:
            raise OptionError(f"{file.path}: the zone {name} is also a --secondary")
        _log_warnings(warnings)
        self._files[zone.origin] = file
        self._authority.put_zone(zone)

    def _holds(self, name: bytes) -> bool:
        zones = self._authority.zones
        return any(
            apex in zones and zones[apex].closest_encloser(name) == name
            for apex in names.ancestors(name)
        )

    def prepare_for_workers(self) -> None:
        with starting_up():
            self._transfers.prepare_for_workers(self._authority)
            for zone in self._authority.zones.values():
                zone.share()

    def start(self, is_leader: bool, broadcast: Broadcast | None) -> None:
        self._transfers.leader = is_leader
        self._transfers.broadcast = partial(broadcast, "transfer_message") if broadcast else None
        self._transfers.attach(self._authority)
        self._transfers.startService()

    async def stop(self) -> None:
        if self._transfers.running:
            await self._transfers.stopService()

    async def reload(self, workers: Workers | None) -> bool:
        reading = DeferredLock()  # one file at a time, but no file waits for the workers
        zones = [self._reload_zone(origin, reading, workers) for origin in self._files]
        is_complete = await all_succeed([self._reload_keys(workers), *zones])
        # Only now, so that a secondary that gets NOTIFY finds the new zone at any worker.
        self._transfers.check_zones()
        is_finished = workers is None or await workers.ask("finish_reload")
        return is_complete and is_finished

    async def _reload_keys(self, workers: Workers | None) -> bool:
        try:
            keys = self._transfers.read_keys()
        except ValueError as error:
            _log.error("Keeping the old TSIG keys: {cause}", cause=printable(str(error)))
            return False
        self._transfers.keyring.replace_with(keys)
        return workers is None or await workers.ask("take_keys", keys)

    async def _reload_zone(
        self, origin: bytes, reading: DeferredLock, workers: Workers | None
    ) -> bool:
        old, file, name = self._authority.zones[origin], self._files[origin], names.to_text(origin)
        try:
            zone, warnings = await reading.run(
                in_background, self._reactor, self._load_again, file, old
            )
        except ZoneError as error:
            cause = printable(_with_file(error, file))
            _log.error("Keeping the old zone {zone}: {cause}", zone=name, cause=cause)
            return False
        _log_warnings(warnings)
        if zone is old:
            return True
        pieces = await in_background(self._reactor, pack_zone, zone.content) if workers else []
        # No pause from here to the command: a worker either gets it all or inherits the zone.
        self._authority.put_zone(zone)
        is_everywhere = True
        if workers:
            for piece in pieces:
                workers.tell("take_piece", piece)
            is_everywhere = await workers.ask("install_zone", origin)
        _log.info("Reloaded the zone {zone} with serial {serial}", zone=name, serial=zone.serial)
        _warn_of_serial(name, old.serial, zone.serial)
        return is_everywhere

    def _load_again(self, file: ZoneFile, old: Zone) -> tuple[Zone, list[ZoneError]]:
        zone, warnings = file.load(self._ideleg)
        if zone.origin != old.origin:
            raise ZoneError(f"the file now holds the zone {names.to_text(zone.origin)}", file.path)
        return old if has_same_records(zone.content, old.content) else zone, warnings

    async def _install_zone(self, origin: bytes) -> None:
        pieces = self._pieces.copy()
        self._pieces.clear()
        self._authority.put_zone(await in_background(self._reactor, unpack_zone, origin, pieces))

    async def samples(self) -> Samples:
        found: Samples = {}
        for origin in (*self._files, *self._transfers.origins):
            name, zone = names.to_text(origin), self._authority.zones.get(origin)
            found["zone_available", name] = zone is not None
            if zone is not None:
                found["zone_serial", name] = zone.serial
                if zone.is_signed and (expiry := await self._expiry(zone)) is not None:
                    found["zone_signature_expiry_timestamp_seconds", name] = expiry
        found |= labelled("transfer_events", self._transfers.statistics)
        if isinstance(limiter := self.responder, RateLimiter):
            counts = {"dropped": limiter.dropped, "slipped": limiter.slipped}
            found |= labelled("rate_limited_responses", counts)
        return found

    async def _expiry(self, zone: Zone) -> int | None:
        if zone not in self._expiries:
            self._expiries[zone] = await in_background(self._reactor, _first_expiry, zone)
        return self._expiries[zone]


def _make_transfers(reactor: Any, options: Mapping[str, Any]) -> TransferService:
    directory = options["secondary-directory"]
    if directory and os.path.exists(directory) and not os.path.isdir(directory):
        raise OptionError(f"--secondary-directory: {directory} is not a directory")
    settings = TransferSettings(
        secondaries=options["secondary"],
        allow=AddressSet(options["allow-transfer"]),
        notify=options["notify"],
        key_file=options["tsig-keys"],
        directory=directory or ".",
        interfaces=options["interface"],
    )
    try:
        return TransferService(reactor, settings)
    except ValueError as error:
        raise OptionError(error) from None


def _warn_of_serial(name: str, old: int, new: int) -> None:
    if not is_newer(new, old):
        how = "did not" if new == old else f"went back from {old} to {new}"
        _log.warn(
            "The zone {zone} changed but its serial {how}: secondaries will keep the old one",
            zone=name,
            how=how,
        )


def _with_file(error: ZoneError, file: ZoneFile) -> str:
    return str(error) if error.file else f"{file.path}: {error}"


def _log_warnings(warnings: Sequence[ZoneError]) -> None:
    for warning in warnings[:MAX_WARNINGS]:
        _log.warn("{warning}", warning=printable(str(warning)))
    if (more := len(warnings) - MAX_WARNINGS) > 0:
        _log.warn("{more} more warnings; `ideleg check` lists more", more=more)


def _first_expiry(zone: Zone) -> int | None:
    rrsets = zone.content.rrsets()
    times = (signature[_EXPIRATION] for rrset in rrsets for signature in rrset.signatures)
    return int.from_bytes(first) if (first := min(times, default=None)) else None
