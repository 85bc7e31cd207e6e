"""The `[zones."example.com"]` tables of the configuration file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from ideleg_twisted.options import values
from ideleg_twisted.options.config_file import Table, TableKind
from ideleg_twisted.options.option import Option, OptionError, by_name
from ideleg_twisted.records import names
from ideleg_twisted.service.auth.signing.options import SIGNING_OPTIONS, set_in, signing_by
from ideleg_twisted.service.auth.zone_files import ZoneFile
from ideleg_twisted.transfers.settings import ZoneSettings, parse_peer
from ideleg_twisted.wire.access import AddressSet

# Each is an option for all zones, and a key with which a table sets it for its own.
TRANSFER_OPTIONS = (
    Option("allow-transfer", "CIDR", "Give zone transfers to", values.network, repeatable=True),
    Option("notify", "IP[:PORT]", "Tell this secondary of changes", parse_peer, repeatable=True),
)
_OWN_KEYS = (
    Option("file", "FILE", "The zone file", values.path),
    Option("primaries", "IP[:PORT]", "Transfer the zone from these", parse_peer, repeatable=True),
    Option("tsig-key", "NAME", "The only key for its transfers and NOTIFY", names.from_text),
)

ZONE_TABLES = TableKind(
    "zones", "example.com", values.zone_name, by_name(_OWN_KEYS, TRANSFER_OPTIONS, SIGNING_OPTIONS)
)


class ZoneTable(NamedTuple):
    file: ZoneFile | None  # None for a secondary zone
    transfers: ZoneSettings


def read_zone_table(origin: bytes, table: Table, options: Mapping[str, Any]) -> ZoneTable:
    """Raises `OptionError`."""
    if table.given.get("sign-keys") is False:  # an exception to the option
        rest = {key: value for key, value in table.given.items() if key != "sign-keys"}
        table, options = dataclasses.replace(table, given=rest), {**options, "sign-keys": None}
    given = table.read()
    if ("file" in given) == bool(given.get("primaries")):
        raise OptionError(f"{table.place}: a zone needs either `file` or `primaries`")
    if given.get("nsec3") is False:
        options = {**options, "opt-out": False}
    signing = signing_by({**options, **given}) if "file" in given else None
    if signing is None and (idle := set_in(given)):
        cause = "needs `sign-keys`" if "file" in given else "is of no use: the primary signs"
        raise OptionError(f"{table.place}: `{idle[0]}` {cause}")
    allow = AddressSet(given["allow-transfer"]) if "allow-transfer" in given else None
    return ZoneTable(
        ZoneFile(given["file"], origin, signing=signing) if "file" in given else None,
        ZoneSettings(given.get("primaries", ()), allow, given.get("notify"), given.get("tsig-key")),
    )
