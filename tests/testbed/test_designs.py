import json
import re
from pathlib import Path
from random import Random

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from ideleg_twisted.cli.comparison_view import comparison_json
from ideleg_twisted.cli.designs_view import design_tables, designs_json
from ideleg_twisted.resolver.events import LEGACY_PURPOSES
from ideleg_twisted.testbed import comparison, evaluation
from ideleg_twisted.testbed.builtin import REPORT
from ideleg_twisted.testbed.chart import designs_chart
from ideleg_twisted.testbed.description import TestbedError
from ideleg_twisted.testbed.designs import DESIGNS, NS, under_design
from ideleg_twisted.testbed.evaluation import evaluate
from ideleg_twisted.testbed.hierarchy import Hierarchy
from ideleg_twisted.testbed.pictures import to_svg
from ideleg_twisted.testbed.reader import parse_description
from ideleg_twisted.testbed.round_trips import Link, TimedNetwork
from ideleg_twisted.wire.exchange import Endpoint

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def rows():
    return evaluate(parse_description(REPORT))


def test_the_manual_shows_what_a_run_gives(rows):
    printed = "\n".join(map(str, design_tables(rows, "", None)))
    assert max(map(len, printed.splitlines())) <= 80
    page = (ROOT / "docs/cost.md").read_text()
    tables = printed.split("\n\n")[1:-1]
    assert len(tables) == 4
    for table in tables:
        assert re.sub(r"^(Protection|Deployability)\n", "", table) in page
    subtitle = "Mean per lookup over 5 leaf zones, measured with the resolver on a virtual clock"
    assert to_svg(designs_chart(rows, subtitle)) == (ROOT / "docs/cost.svg").read_bytes()


def test_the_manual_shows_the_waits_that_a_run_gives():
    """One row stands for all, which take most of a minute."""
    link = Link(0.05, 0.05)
    [row] = evaluate(parse_description(REPORT), link, lambda *_: [(False, NS)])
    [waits] = [str(line) for line in design_tables([row], "", link) if " of 200" in str(line)]
    assert waits.split() in map(str.split, (ROOT / "docs/cost.md").read_text().splitlines())


def test_the_readme_shows_what_a_run_gives(rows):
    signed = {row.design.name: row.overall for row in rows if row.signed}
    lines = re.findall(r"^\| `([a-z-]+)` \| (.*) \|$", (ROOT / "README.md").read_text(), re.M)
    assert len(lines) == 4
    for design, cells in lines:
        found = signed[design]
        assert cells.split(" | ") == [
            f"{found.warm.queries:.1f}",
            f"{found.warm.octets:.0f}",
            "no" if "udp" in found.transports else "yes",
            found.protection["records stripped"],
        ]


def test_json_has_each_zone_and_no_rival_pays_for_ideleg(rows):
    for row in json.loads(json.dumps(designs_json(rows, None)))["rows"]:
        assert len(row["zones"]) == 5
        assert sum(zone["cold"]["queries"] for zone in row["zones"]) == 5 * row["cold"]["queries"]
        if "ideleg" not in row["chain"]:
            assert set(row["cold"]["purposes"]) <= {*LEGACY_PURPOSES, "alias", "service"}


@pytest.mark.parametrize(("transport", "trips"), [("udp", 1), ("tcp", 2), ("tls", 3), ("quic", 2)])
def test_only_the_first_query_of_a_connection_waits_for_a_handshake(transport, trips):
    network = TimedNetwork(lambda _, query: query, 0, Link(0.05), Random(0))
    for expected in trips, 1:
        reply = network.ask(Endpoint("127.0.0.1", transport=transport), b"a", 5)
        assert network.wait_for(reply) == (b"a", pytest.approx(0.05 * expected))


def test_waits_under_loss_repeat_exactly(monkeypatch):
    monkeypatch.setattr(evaluation, "DESIGNS", DESIGNS[1:2])
    monkeypatch.setattr(evaluation, "LOSSY_LOOKUPS", 10)
    description = parse_description("[zones.example]")
    links = Link(0.1), Link(0.1, 0.1), Link(0.1, 0.1)
    clean, lossy, again = (evaluate(description, link)[0].overall for link in links)
    assert lossy.waits == again.waits
    assert clean.waits[0][:2] == (100 * clean.cold.round_trips,) * 2
    assert lossy.waits[0].percentile_95 > clean.waits[0].percentile_95


@ensureDeferred
async def test_compare_does_not_charge_a_rival_for_ideleg():
    description = parse_description("[zones.a]\n[zones.b]\ndelegation = 'svcb-glue'")
    rows = await comparison.compare(reactor, description, lambda cases, _: cases[1:2])
    for row in comparison_json(rows)["rows"]:
        ours, rival = (set(zone["cold"]["purposes"]) - LEGACY_PURPOSES for zone in row["zones"])
        assert ours and not rival


@pytest.mark.parametrize(
    ("text", "cause"),
    [('[zones."."]', "no delegation to measure"), ("[zones.dns-operator]", "for the operator")],
)
def test_a_hierarchy_that_cannot_be_compared(text, cause):
    with pytest.raises(TestbedError, match=cause):
        under_design(parse_description(text), NS)


def test_zones_with_different_servers_cannot_share_an_include():
    zone = "[zones.{}]\ndelegation = 'deleg-include'\ntarget = 'x.op'\n"
    description = parse_description("[zones.op]\n" + zone.format("a") + zone.format("b"))
    with pytest.raises(TestbedError, match=r"other servers at x\.op"):
        Hierarchy(description, {})


@pytest.mark.parametrize("above", ["example", "."])
def test_a_leaf_that_shares_a_server_with_a_zone_above_is_still_reached_by_a_referral(above):
    description = parse_description(f"""
        servers.both = {{ host = "both.example", transports = ["quic"] }}
        zones."{above}".servers = ["both"]
        zones.example.signing = "nsec"
        zones."a.example".servers = ["both"]
    """)
    ns, ideleg = (row.overall for row in evaluate(description, None, lambda cases, _: cases[:2]))
    assert (ns.warm.queries, ideleg.warm.queries, ideleg.transports) == (3, 3, ("quic",))
    assert ns.protection["addresses changed"] == "diverted"
    assert set(ideleg.protection.values()) == {"failed safely"}


@pytest.mark.parametrize("signed", [True, False])
def test_an_impostor_does_not_give_away_the_true_address(signed):
    """A name flag has the resolver ask the child's servers for SVCB, whose hints have it."""
    cases = [(signed, design) for design in DESIGNS if design.name == "name-flag"]
    [row] = evaluate(parse_description("[zones.example]"), None, lambda *_: cases)
    assert row.overall.protection["addresses changed"] == "failed safely"
