"""The tables and the JSON of `ideleg testbed --compare`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set

from rich.text import Text

from ideleg_twisted.cli.wording import columns
from ideleg_twisted.records import names
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.sources.ideleg.purposes import DelegPurpose
from ideleg_twisted.testbed.comparison import Cost, Deployment, Row

_KINDS: dict[str, Set[str]] = {
    "priming": {DelegPurpose.PRIMING},
    "IDELEG": {
        DelegPurpose.ROW_3,
        DelegPurpose.ROW_4,
        DelegPurpose.OMITTED,
        DelegPurpose.PARALLEL,
        Purpose.APEX,
    },
    "zone test": {DelegPurpose.PRESENCE_TEST},
    "alias": {Purpose.ALIAS},
}
_ABOUT_COSTS = """
A leaf zone delegates no other. In legacy DNS, nothing knows of IDELEG.
Support: servers put IDELEG in their referrals. Mixed: every second one does.
No records: full support, but the zones have only NS records.
Sequential: the resolver asks for IDELEG after a referral that lacks it.
Parallel: it asks at once, beside the ordinary query.
Cold: an empty cache. Warm: the parent and the other zones are cached.
Trips: round trips that the client waits for. Bytes: DNS messages, both ways."""
_ABOUT_KINDS = """
Priming: asks the root for its own IDELEG records, once after starting.
IDELEG: asks a parent for a child's IDELEG records, which no referral gave.
Zone test: asks whether an unsigned parent has any IDELEG records at all.
Alias: follows a delegation that names an operator in place of servers."""


def comparison_tables(rows: Sequence[Row], scope: str) -> Iterator[str | Text]:
    yield Text(scope, "bold")
    yield Text(_ABOUT_COSTS, "dim")
    for signed in (True, False):
        yield ""
        yield from _costs([row for row in rows if row.signed == signed], signing_word(signed))
    yield Text("\nQueries that only IDELEG calls for, sequential, cold / warm", "bold")
    yield from _extra_queries(rows)
    yield Text(_ABOUT_KINDS, "dim")


def _costs(rows: Sequence[Row], title: str) -> list[Text]:
    table = [
        [title.capitalize(), "", "Cold", "", "", "Warm", "", ""],
        ["", "", *["  queries", "trips", "bytes"] * 2],
    ]
    for row in rows:
        mode = "parallel" if row.parallel else "sequential"
        label = "" if row.parallel else row.deployment.value
        mode = "" if row.deployment is Deployment.LEGACY else mode
        table.append([label, mode, *cost_figures(row.cold), *cost_figures(row.warm)])
    return columns(table, right_from=2, headings=2)


def cost_figures(cost: Cost) -> list[str]:
    return [f"{cost.queries:.1f}", f"{cost.round_trips:.1f}", f"{cost.octets:.0f}"]


def _extra_queries(rows: Sequence[Row]) -> list[Text]:
    table = [["", "", *_KINDS]]
    for row in rows:
        if row.deployment in (Deployment.FULL_SUPPORT, Deployment.NO_RECORDS) and not row.parallel:
            counts = [
                f"{_count(row.cold, kind):.1f} / {_count(row.warm, kind):.1f}"
                for kind in _KINDS.values()
            ]
            table.append([row.deployment.value, signing_word(row.signed), *counts])
    return columns(table, right_from=2)


def _count(cost: Cost, purposes: Set[str]) -> float:
    return sum(cost.purposes[purpose] for purpose in purposes)


def signing_word(signed: bool) -> str:
    return "signed" if signed else "unsigned"


def comparison_json(rows: Sequence[Row]) -> dict[str, object]:
    return {
        "rows": [
            {
                "deployment": row.deployment,
                "signed": row.signed,
                "parallel": row.parallel,
                "cold": cost_json(row.cold),
                "warm": cost_json(row.warm),
                "zones": [
                    {"zone": names.to_text(zone), "cold": cost_json(cold), "warm": cost_json(warm)}
                    for zone, (cold, warm) in row.zones.items()
                ],
            }
            for row in rows
        ]
    }


def cost_json(cost: Cost) -> dict[str, object]:
    return {
        "queries": round(cost.queries, 3),
        "round_trips": round(cost.round_trips, 3),
        "bytes": round(cost.octets, 3),
        "purposes": {why: round(count, 3) for why, count in cost.purposes.items() if count},
    }
