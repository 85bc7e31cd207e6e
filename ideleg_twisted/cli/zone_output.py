"""What sign and convert share in handing a zone over."""

from __future__ import annotations

import sys

from ideleg_twisted.cli.console import track, warn
from ideleg_twisted.records import names, types
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.progress import untracked
from ideleg_twisted.zone.writer import zone_lines


def print_zone(content: ZoneContent, generic: bool) -> None:
    # A bar would be drawn into the zone itself if both went to the terminal.
    lines = zone_lines(content, generic, untracked if sys.stdout.isatty() else track)
    sys.stdout.writelines(line + "\n" for line in lines)


def warn_of_fragile_signatures(content: ZoneContent) -> None:
    """For a zone that is meant for stock servers. These targets are signed in their own case."""
    fragile = [
        rrset
        for rrset in content.rrsets()
        if rrset.rtype in (types.SVCB, types.HTTPS) and rrset.signatures
        if any(_has_capitals(rdata[2 : names.end_of(rdata, 2)]) for rdata in rrset.rdatas)
    ]
    if fragile:
        first = f"{names.to_text(fragile[0].name)} {types.to_text(fragile[0].rtype)}"
        more = f" and {len(fragile) - 1} more" if len(fragile) > 1 else ""
        warn(
            f"NSD serves the target of {first}{more} in lower case, which breaks the signature: "
            "write it in lower case before signing"
        )


def _has_capitals(name: bytes) -> bool:
    return name != name.lower()
