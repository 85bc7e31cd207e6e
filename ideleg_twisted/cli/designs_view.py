"""The tables and the JSON of `ideleg testbed --designs`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rich.text import Text

from ideleg_twisted.cli.comparison_view import cost_figures, cost_json, signing_word
from ideleg_twisted.cli.wording import columns, transport_text
from ideleg_twisted.records import names
from ideleg_twisted.testbed.evaluation import DesignRow, Findings, Rollout
from ideleg_twisted.testbed.memory_servers import Tampering
from ideleg_twisted.testbed.round_trips import Link

_ABOUT = """
* It cannot name a transport, so it never encrypts and pays for no handshake.
Cold: an empty cache. Warm: the parent and the other zones are cached.
Trips: round trips that the client waits for, with handshakes.
Bytes: DNS messages, both ways. Referral, parent: the largest, in bytes.
Outcomes are the worst of any zone. Unharmed: answered, and encrypted.
Diverted: the question reached an impostor. Mixed: every second server is old."""


def design_tables(rows: Sequence[DesignRow], scope: str, link: Link | None) -> Iterator[str | Text]:
    yield Text(scope, "bold")
    for signed in (True, False):
        table = [
            [signing_word(signed).capitalize(), "Cold", "", "", "Warm", "", "", "", ""],
            ["", *["queries", "trips", "bytes"] * 2, "referral", "parent"],
        ]
        for row in rows:
            if row.signed == signed:
                found = row.overall
                costs = [*cost_figures(found.cold), *cost_figures(found.warm)]
                table.append([_label(row), *costs, f"{found.largest_referral}"])
                table[-1].append(f"{found.parent_size}")
        yield ""
        yield from columns(table, right_from=1, headings=2)
    if link:
        conditions = f"{link.round_trip * 1000:g} ms a round trip and {link.loss * 100:g}% loss"
        yield Text(f"\nWait in ms, with {conditions}", "bold")
        headings = ["cold median", "95th", "warm median", "95th", "failed"]
        yield from _by_signing(rows, headings, [_waits(row.overall) for row in rows], 1)
    yield Text("\nProtection", "bold")
    cells = [[_transports(row.overall), *row.overall.protection.values()] for row in rows]
    yield from _by_signing(rows, ["over", *Tampering], cells)
    yield Text("\nDeployability", "bold")
    yield from _by_signing(rows, [*Rollout], [[*r.overall.deployability.values()] for r in rows])
    yield Text(_ABOUT, "dim")


def _by_signing(
    rows: Sequence[DesignRow],
    headings: Sequence[str],
    cells: Sequence[Sequence[str]],
    right_from: int | None = None,
) -> list[Text]:
    table: list[list[str | Text]] = []
    for signed in (True, False):
        table.append([Text(word, "dim") for word in (signing_word(signed).title(), *headings)])
        pairs = zip(rows, cells, strict=True)
        table += [[_label(row), *line] for row, line in pairs if row.signed == signed]
    return columns(table, right_from)


def _label(row: DesignRow) -> str:
    return row.design.name + ("" if row.design.has_transports else "*")


def _transports(found: Findings) -> str:
    return transport_text(found.transports[0]).plain if len(found.transports) == 1 else "mixed"


def _waits(found: Findings) -> list[str]:
    waits = found.waits
    failed = f"{sum(wait.failures for wait in waits)} of {sum(wait.lookups for wait in waits)}"
    return [*(f"{ms:.0f}" for wait in waits for ms in (wait.median, wait.percentile_95)), failed]


def designs_json(rows: Sequence[DesignRow], link: Link | None) -> dict[str, object]:
    return {
        "rtt_ms": round(link.round_trip * 1000, 6) if link else None,
        "loss_percent": round(link.loss * 100, 6) if link else None,
        "rows": [
            {
                "design": row.design.name,
                "signed": row.signed,
                "chain": row.design.chain,
                "has_transports": row.design.has_transports,
                **_findings_json(row.overall),
                "zones": [
                    {"zone": names.to_text(origin), **_findings_json(found)}
                    for origin, found in row.zones.items()
                ],
            }
            for row in rows
        ],
    }


def _findings_json(found: Findings) -> dict[str, object]:
    costs = {"cold": cost_json(found.cold), "warm": cost_json(found.warm)}
    for cost, wait in zip(costs.values(), found.waits, strict=False):
        cost["wait_ms"] = wait._asdict()
    return {
        **costs,
        "largest_referral": found.largest_referral,
        "parent_zone_bytes": found.parent_size,
        "transports": found.transports,
        "protection": {how.replace(" ", "_"): end for how, end in found.protection.items()},
        "deployability": {how.replace(" ", "_"): end for how, end in found.deployability.items()},
    }
