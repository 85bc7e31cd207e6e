"""Showing a running testbed: its zones, its servers and how to use it."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

from rich.text import Text

from ideleg_twisted.cli.wording import branches, columns, transport_text
from ideleg_twisted.records import names, types
from ideleg_twisted.testbed.core import Testbed
from ideleg_twisted.testbed.description import Description, Signal, Signing, ZoneDescription

_SIGNALS = {
    Signal.IDELEG: "IDELEG",
    Signal.ALIAS: "alias",
    Signal.CNAME: "CNAME",
    Signal.SVCB_GLUE: "SVCB glue",
    Signal.NAME_FLAG: "name flag",
    Signal.NAME_MENU: "name menu",
    Signal.NS: "NS only",
}


def zone_table(description: Description, plain: bool) -> list[Text]:
    rows: list[list[str | Text]] = [["Zone", "Delegation", "Signing", "Servers"]]
    for prefix, zone in _descend(description, description.zones[names.ROOT], "", "", plain):
        signing = "unsigned" if zone.signing is Signing.NONE else zone.signing.upper()
        rows.append(
            [
                Text.assemble((prefix, "dim"), names.to_text(zone.origin)),
                _SIGNALS[zone.delegation] if prefix else "",
                Text(zone.fault, "red") if zone.fault else signing,
                ", ".join(zone.hosts.values()),
            ]
        )
    return columns(rows)


def _descend(
    description: Description, zone: ZoneDescription, first: str, rest: str, plain: bool
) -> Iterator[tuple[str, ZoneDescription]]:
    yield first, zone
    below = list(description.zones.values())[1:]
    children = [child for child in below if description.parent_of(child) is zone]
    for child in children:
        branch, indent = branches(child is children[-1], plain)
        yield from _descend(description, child, rest + branch, rest + indent, plain)


def server_table(testbed: Testbed) -> list[Text]:
    rows: list[list[str | Text]] = [["Server", "Address", "Kind", "Offers", ""]]
    for server in testbed.description.servers.values():
        rows.append(
            [
                server.name,
                f"{server.address}:{testbed.port}",
                "supporting" if server.ideleg else "legacy",
                Text(", ").join(map(transport_text, server.transports)),
                Text(server.fault or "", "red"),
            ]
        )
    return columns(rows)


def question_words(zone: ZoneDescription) -> list[str]:
    name, rtype = zone.sample
    return [names.to_text(name).rstrip(".") or ".", *[types.to_text(rtype)] * (rtype != types.A)]


def command(*words: object) -> Text:
    return Text.assemble("  ", (shlex.join(map(str, words)), "bold"))


def dig(host: str, port: int, zone: ZoneDescription, *options: str) -> Text:
    return command("dig", f"@{host}", "-p", port, *question_words(zone), *options)
