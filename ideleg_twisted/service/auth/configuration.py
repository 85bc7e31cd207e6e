"""Which zones there are and how they are transferred, at the start and after each reload."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Collection

from ideleg_twisted.options.config_file import Table, read_config
from ideleg_twisted.options.option import OptionError
from ideleg_twisted.records import names
from ideleg_twisted.service.auth.signing.options import set_in, signing_by
from ideleg_twisted.service.auth.zone_files import ZoneFile, log
from ideleg_twisted.service.auth.zone_tables import ZONE_TABLES, ZoneTable, read_zone_table
from ideleg_twisted.service.options import ServiceOptions
from ideleg_twisted.service.reloads.reload import Reload
from ideleg_twisted.transfers.keyring import Keyring
from ideleg_twisted.transfers.settings import TransferSettings
from ideleg_twisted.wire.access import AddressSet

Tables = dict[bytes, ZoneTable]


class Configuration:
    """Its tables can change. What the options say cannot."""

    def __init__(self, options: ServiceOptions) -> None:
        """Raises `OptionError`."""
        directory = options["secondary-directory"]
        if directory and os.path.exists(directory) and not os.path.isdir(directory):
            raise OptionError(f"--secondary-directory: {directory} is not a directory")
        if not options["sign-keys"] and not options["config"] and (idle := set_in(options)):
            raise OptionError(f"--{idle[0]} needs --sign-keys")
        self._options = options
        self.defaults = TransferSettings(
            secondaries=options["secondary"],
            allow=AddressSet(options["allow-transfer"]),
            notify=options["notify"],
            key_file=options["tsig-keys"],
            directory=directory or ".",
            interfaces=options["interface"],
        )
        self._files: dict[bytes, ZoneFile] = {}
        self._secondaries = {origin for origin, _ in options["secondary"]}
        given = options.get(ZONE_TABLES.key, {})
        self.tables = {origin: self._read(origin, table) for origin, table in given.items()}
        # A pipe has been used up.
        self._path = path if (path := options["config"]) and os.path.isfile(path) else None

    def load_files(self, load: Callable[[ZoneFile], bytes]) -> None:
        """`load` says which zone a file holds. Raises `OptionError`."""
        for given in dict.fromkeys([*self._options["pyzone"], *self._options["bindzone"]]):
            file = given._replace(signing=signing_by(self._options))
            self._files[origin := load(file)] = file
            if origin in self._secondaries or origin in self.tables:
                other = "a table" if origin in self.tables else "a --secondary"
                raise OptionError(f"{file.path}: the zone {names.to_text(origin)} is also {other}")
        for table in self.tables.values():
            if table.file:
                load(table.file)
        if not any(file.signing for file in self.files_with(self.tables).values()):
            for name in set_in(self._options)[:1]:
                log.warn("--{name} has no effect: only zone files with keys are signed", name=name)

    def files_with(self, tables: Tables) -> dict[bytes, ZoneFile]:
        return self._files | {origin: table.file for origin, table in tables.items() if table.file}

    @property
    def transfers(self) -> TransferSettings:
        zones = {origin: table.transfers for origin, table in self.tables.items()}
        return dataclasses.replace(self.defaults, zones=zones)

    def reread(self, reload: Reload) -> Tables:
        """The tables that the file now has, with the old in place of any bad. For a thread."""
        if self._path is None:
            return dict(self.tables)
        if self._options.is_confined and not self.tables and not os.access(self._path, os.R_OK):
            return {}  # a file that only root can read will do, if it has no tables
        try:
            found = read_config(self._path, self._options.declared, ZONE_TABLES)
            if not found and self._options.configured:  # as a failed write leaves it
                raise OptionError(f"{self._path} is empty")
        except OptionError as error:
            reload.keep_old("--config", error)
            return dict(self.tables)
        tables: Tables = {}
        for origin, table in found.get(ZONE_TABLES.key, {}).items():
            try:
                tables[origin] = self._read(origin, table)
            except OptionError as error:
                self._fall_back(tables, origin, error, reload)
        return tables

    def choose_keys(self, tables: Tables, new: Keyring, old: Keyring, reload: Reload) -> Keyring:
        """No zone may be left without its key: a table, or else the keys, stay as they were."""
        staying = {
            origin: self.tables[origin]
            for origin in _without_key(tables, new.keys)
            if origin in self.tables
        }
        if orphans := _without_key(staying, new.keys):
            zone = names.to_text(orphans[0])
            reload.keep_old("TSIG keys", f"the new ones lack the tsig-key of the zone {zone}")
            new = old
        for origin in _without_key(tables, new.keys):
            self._fall_back(tables, origin, "its tsig-key is not among the --tsig-keys", reload)
        return new

    def _fall_back(self, tables: Tables, origin: bytes, cause: object, reload: Reload) -> None:
        if origin in self.tables:
            tables[origin] = self.tables[origin]
            reload.keep_old(f"table of the zone {names.to_text(origin)}", cause)
        else:
            tables.pop(origin, None)
            reload.fail(f"Ignoring the table of the zone {names.to_text(origin)}: {cause}")

    def _read(self, origin: bytes, table: Table) -> ZoneTable:
        if origin in self._files or origin in self._secondaries:
            other = f"in {self._files[origin].path}" if origin in self._files else "a --secondary"
            raise OptionError(f"{table.place}: the zone {names.to_text(origin)} is also {other}")
        return read_zone_table(origin, table, self._options)


def _without_key(tables: Tables, keys: Collection[bytes]) -> list[bytes]:
    named = ((origin, table.transfers.key) for origin, table in tables.items())
    return [origin for origin, key in named if key is not None and key not in keys]
