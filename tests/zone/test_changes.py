"""A zone that is changed while it is served."""

import random

import pytest

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.records import types
from ideleg_twisted.wire.query import make_query
from ideleg_twisted.zone.changes import Change, difference_of_zones, records_of
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.index import Zone
from tests.support.authority import CLIENT, SIGNING, content, zone
from tests.support.random_zones import DELEG, as_text, meaning, names_in, random_nodes, random_query
from tests.support.records import N, rrset


def change(removed=(), added=()):
    return Change(*(tuple(records_of(rrset(*each) for each in side)) for side in (removed, added)))


def everything_in(held):
    return set(records_of(held.rrsets()))


def next_version(chance, nodes):
    kept = {owner: data for owner, data in nodes.items() if chance.random() < 0.85}
    for owner, data in kept.items():
        if chance.random() < 0.2 and "*" not in owner and not data[0].startswith("CNAME"):
            kept[owner] = [each for each in data if each != DELEG] + [DELEG] * (DELEG not in data)
    kept = {owner: data for owner, data in kept.items() if data}
    return kept | dict(list(random_nodes(chance).items())[: chance.randint(0, 2)])


@pytest.mark.parametrize("seed", range(24))
def test_any_sequence_of_changes_answers_as_a_fresh_load_does(seed):
    chance = random.Random(seed)
    signing, nodes = chance.choice(list(SIGNING)), random_nodes(chance)
    changing = zone(as_text(nodes), signing=signing)
    if seed % 3 == 0:
        changing.share()
    served = AuthorityResponder([changing])
    queries = [random_query(chance, names_in(changing)) for _ in range(25)]
    for _ in range(6):
        nodes = next_version(chance, nodes)
        signing = chance.choice(list(SIGNING)) if chance.random() < 0.1 else signing
        wanted = content(as_text(nodes), signing=signing)
        changing.apply(difference_of_zones(changing.content, wanted))
        fresh = AuthorityResponder([Zone(wanted)])
        assert everything_in(changing.content) == everything_in(wanted)
        queries += [random_query(chance, names_in(changing)) for _ in range(5)]
        for query in queries:
            replies = served.respond(query, CLIENT, "tcp"), fresh.general_path(query, CLIENT, "tcp")
            assert meaning(replies[0]) == meaning(replies[1])


@pytest.mark.parametrize("signing", SIGNING)
def test_only_the_affected_templates_go(signing):
    text = "*._deleg IDELEG 0 .\n" + "".join(f"c{n} NS ns.c{n}\n" for n in range(100))
    before, after = content(text, signing=signing), content(text + "new NS ns.new", signing=signing)
    for name, node in before.nodes.items():  # a second later, the signatures would all differ
        if [r[:4] for r in node] == [r[:4] for r in after.nodes[name]]:
            after.nodes[name] = node
    served = AuthorityResponder([changing := Zone(before)])
    for n in range(100):
        served.respond(make_query(N(f"c{n}.example"), types.A, dnssec_ok=True), CLIENT, "udp")
    size = served.template_bytes
    changing.apply(difference_of_zones(before, after))
    assert served.template_bytes >= size * 0.9


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (change([("www.example", "A", "192.0.2.9")]), "www.example. A is not there"),
        (change([], [("www.example", "CNAME", "x.")]), "CNAME beside other data"),
        (change([], [("www.test", "A", "192.0.2.9")]), "outside the zone"),
        (Change(tuple(records_of([content("").soa]))), "without an SOA"),
    ],
)
def test_a_change_is_made_whole_or_not_at_all(bad, cause):
    changing = zone("www A 192.0.2.1")
    before, good = everything_in(changing.content), change([], [("a.example", "A", "192.0.2.2")])
    with pytest.raises(ZoneError, match=cause):
        changing.apply(Change(bad.removed, good.added + bad.added))
    assert everything_in(changing.content) == before


def test_a_record_to_remove_is_found_whatever_its_ttl_and_the_case_of_its_names():
    changing = zone("a 5 NS NS.Example.")
    changing.apply(change([("a.example", "NS", "ns.example.")]))
    assert changing.node(N("a.example")) is None


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_snapshot_shows_no_later_change(is_shared):
    changing = zone("www A 192.0.2.1")
    if is_shared:
        changing.share()
    before, snapshot = everything_in(changing.content), changing.snapshot()
    changing.apply(change([("www.example", "A", "192.0.2.1")], [("a.example", "A", "192.0.2.2")]))
    assert everything_in(snapshot) == before != everything_in(changing.content)
    assert len(changing.content.nodes) == len(list(changing.content.nodes)) == 2
