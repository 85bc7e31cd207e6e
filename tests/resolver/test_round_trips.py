"""What need not be done in turn is done at once."""

from itertools import product

import pytest

from ideleg_twisted.resolver.settings import Limits
from tests.support.simulation import SIGNINGS, dead, direct, family

TRIP = 0.01  # to every simulated server


def trips(outcome):
    """The questions that were sent in each round trip."""
    found = {}
    for sent in outcome.sent:
        found.setdefault(round((sent.time - outcome.sent[0].time) / TRIP), set()).add(sent.question)
    assert outcome.elapsed == pytest.approx(len(found) * TRIP, abs=TRIP / 10)
    return list(found.values())


def glueless(text="", signing="nsec", hosts=("ns.hoster.",), **settings):
    """A client that knows `example.` and `hoster.`, whose servers do not support IDELEG."""
    net = family(text, signing, supporting=False)
    net.change("kid.example.", ns_names=list(hosts))
    net.zone("hoster.", "hoster", "ns A {old}")
    net.zone("far.", "far")
    net.zone("away.far.", "away", "ns A {old}")
    client = net.resolver(**settings)
    client.ask("www.example")
    client.ask("www.hoster")
    return client


@pytest.mark.parametrize("signing", SIGNINGS)
def test_keys_are_fetched_beside_each_zones_first_query(signing):
    outcome = family(direct("kid"), signing, kid_signing=signing).resolver().ask("www.kid.example")
    assert (outcome.result, outcome.security, len(outcome.sent)) == ("new", "secure", 8)
    assert trips(outcome) == [
        {". NS", ". DNSKEY", "_deleg. IDELEG"},
        {"example. A"},
        {"kid.example. A", "example. DNSKEY"},
        {"www.kid.example. TXT", "kid.example. DNSKEY"},
    ]


def test_keys_that_nothing_needs_are_not_fetched():
    client = family("", "nsec", kids="kid", kid_signing="nsec").resolver()
    assert client.ask("www.kid.example", checking_disabled=True).heard_by("old") == [
        "www.kid.example. TXT"
    ]
    unsigned = family("", "nsec").resolver().ask("www.kid.example")
    assert unsigned.heard_by("old") == ["www.kid.example. TXT"]


@pytest.mark.parametrize("signing", [None, *SIGNINGS])
def test_a_servers_address_is_looked_up_beside_the_deleg_query(signing):
    presence_test = set() if signing else {"_deleg.example. NS"}
    assert trips(glueless(signing=signing).ask("www.kid.example")) == [
        {"kid.example. A"},
        {"kid._deleg.example. IDELEG", "ns.hoster. A", *presence_test},
        {"www.kid.example. TXT"},
    ]


def test_the_name_server_in_the_best_known_zone_is_looked_up_first():
    outcome = glueless(hosts=["ns.away.far.", "ns.hoster."]).ask("www.kid.example")
    assert (len(trips(outcome)), len(outcome.sent)) == (3, 4)


def test_an_address_found_early_is_not_used_if_ideleg_names_other_servers():
    client = glueless(direct("kid"))
    client.internet["parent"].delay = 10 * TRIP
    outcome = client.ask("www.kid.example")
    assert (outcome.result, outcome.heard_by("old")) == ("new", [])
    assert outcome.heard_by("hoster") == ["ns.hoster. A"]


def test_nor_is_it_waited_for():
    client = glueless(direct("kid"))
    client.internet["hoster"].tamper = dead
    outcome = client.ask("www.kid.example")
    assert (outcome.result, len(trips(outcome))) == ("new", 3)


def test_nor_does_it_use_up_the_queries_that_the_answer_needs():
    net = family(direct("kid"), supporting=False)
    net.change("kid.example.", ns_names=["ns.n.maze."])
    cuts = ["n" + "".join(path) for depth in range(4) for path in product("0123", repeat=depth)]
    net.zone("maze.", "maze", "\n".join(f"{c} NS ns.{c}{n}" for c in cuts for n in range(4)))
    client = net.resolver(limits=Limits(queries=40))
    client.ask("www.example")
    net["parent"].delay, net["maze"].delay = 30 * TRIP, TRIP / 10
    outcome = client.ask("www.kid.example")
    assert outcome.result == "new"
    assert 10 < len(outcome.heard_by("maze")) <= 20


def test_an_address_that_proves_to_be_needed_has_the_whole_budget():
    client = glueless(hosts=["ns.a.b.c.away.far."], limits=Limits(queries=12))
    client.internet.change("away.far.", text="ns.a.b.c A {old}")
    outcome = client.ask("www.kid.example")
    assert outcome.result == "old"
    assert len({sent.question for sent in outcome.sent}) == len(outcome.sent) > 6


def test_minimised_names_grow_faster_deep_inside_one_zone():
    name = ".".join("abcdefghijklmnopqrst")
    net = family()
    net.change("kid.example.", text=f"{name} TXT deep")
    outcome = net.resolver().ask(f"{name}.kid.example")
    below_apex = [question.count(".") - 2 for question in outcome.heard_by("old")]
    assert (outcome.result, below_apex) == ("deep", [1, 2, 4, 8, 16, 20])
