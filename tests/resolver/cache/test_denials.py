"""What a cached denial or DNAME says of other names and types, and what it does not."""

import pytest

from ideleg_twisted.wire import header
from tests.support.records import N
from tests.support.simulation import Internet, dead, failing, family


@pytest.mark.parametrize("minimise", [True, False])
@pytest.mark.parametrize(
    ("signing", "is_covered"), [("nsec", True), ("nsec3", True), ("opt-out", False), (None, False)]
)
def test_only_a_validated_nxdomain_covers_the_names_below_it(signing, is_covered, minimise):
    client = family(signing=signing).resolver(qname_minimisation=minimise)
    first = client.ask("gone.example", "AAAA")
    below = client.ask("a.b.gone.example", "MX")
    assert (below.result, below.security) == ("NXDOMAIN", first.security)
    assert (not below.sent) == is_covered


def test_an_nxdomain_met_while_minimising_covers_its_other_descendants():
    client = family().resolver()
    client.ask("one.lan")
    outcome = client.ask("two.lan")
    assert (outcome.result, outcome.security, outcome.sent) == ("NXDOMAIN", "secure", [])


def test_a_newer_nxdomain_above_outranks_cached_data():
    net = family("a.gone TXT x", "nsec")
    client = net.resolver(qname_minimisation=False)
    assert client.ask("a.gone.example").result == "x"
    net.change("example.", text="")
    client.ask("gone.example")
    assert client.ask("a.gone.example").result == "NXDOMAIN"


@pytest.mark.parametrize("asked", [("corp", "A"), ("int.corp", "DS")])
def test_the_public_tree_does_not_deny_a_stub_zone(asked):
    net = Internet()
    net.zone("int.corp.", "inside")
    net.build()
    private = net["inside"].responders
    del net.zones["int.corp."]
    net.change(".")
    net.build()
    net["inside"].responders = private
    stub = N("int.corp")
    client = net.resolver(stubs={stub: [net["inside"].address]}, insecure=frozenset([stub]))
    assert client.ask(*asked).result == "NXDOMAIN"
    assert [client.ask(name).result for name in ("int.corp", "www.int.corp")] == ["inside"] * 2


@pytest.mark.parametrize(("signing", "is_reused"), [("nsec", True), (None, False)])
def test_only_a_validated_dname_is_reused(signing, is_reused):
    net = family("old DNAME example.", signing)
    client = net.resolver()
    client.ask("www.old.example")
    client.ask("mail.example")
    net.advance(100)
    outcome = client.ask("mail.old.example")
    dname, cname, _ = outcome.resolution.answer
    assert (outcome.result, cname.target, not outcome.sent) == (
        "parent",
        N("mail.example"),
        is_reused,
    )
    assert dname.ttl == cname.ttl == (3500 if is_reused else 3600)
    assert client.ask("old.example").result == "NODATA"


def test_ds_is_the_parents_to_deny():
    net = family(signing="nsec", kids="kid")

    def denies_its_apex(query, response):
        if query.name == N("kid.example") and not response.answer:
            response.rcode = header.NXDOMAIN

    net["old"].tamper = denies_its_apex
    client = net.resolver()
    assert client.ask("kid.example", "A").result == "NXDOMAIN"
    outcome = client.ask("kid.example", "DS")
    assert (outcome.result, outcome.security) == ("NODATA", "secure")
    assert client.ask("kid.example").result == "old"


@pytest.mark.parametrize("minimum", [0, 5])
@pytest.mark.parametrize(
    ("later", "asked", "signing"),
    [
        ("", ("a.gone.example", "TXT"), None),
        ("", ("a.gone.example", "MX"), None),
        ("", ("a.gone.example", "AAAA"), None),
        ("", ("gone.example", "A"), "nsec"),
        ("a.gone A 192.0.2.1", ("a.gone.example", "TXT"), None),
        ("a.gone 0 CNAME www", ("a.gone.example", "MX"), None),
    ],
)
def test_a_newer_denial_ends_stale_data(later, asked, signing, minimum):
    net = family("a.gone 5 TXT removed", signing)
    client = net.resolver(serve_stale=3600)
    assert client.ask("a.gone.example").result == "removed"
    net.advance(6)
    net.change("example.", text=later, ttl=minimum)
    assert not client.ask(*asked).error
    net.advance(6)
    net["parent"].tamper = failing(header.REFUSED)
    assert client.ask("a.gone.example").result != "removed"


def test_an_unvalidated_nxdomain_above_ends_stale_data_too():
    net = family("a.gone 5 TXT removed")
    client = net.resolver(serve_stale=3600)
    client.ask("a.gone.example")
    net.advance(6)
    net.change("example.", text="")
    client.ask("gone.example")
    net["parent"].tamper = dead
    assert client.ask("a.gone.example").result == "SERVFAIL"


def test_a_name_answered_through_a_cached_dname_can_go_stale():
    net = family("old 5 DNAME example.", "nsec")
    client = net.resolver(serve_stale=3600)
    assert [client.ask(f"{host}.old.example").result for host in ("www", "mail")] == ["parent"] * 2
    net.advance(6)
    net["parent"].tamper = dead
    assert client.ask("mail.old.example").result == "parent"


def test_without_a_newer_denial_stale_data_is_served():
    net = family("a.gone 5 TXT kept", "nsec")
    client = net.resolver(serve_stale=3600)
    client.ask("a.gone.example")
    net.advance(6)
    client.ask("a.gone.example", "MX")
    net["parent"].tamper = dead
    assert client.ask("a.gone.example").result == "kept"


HOSTS = [
    (N("nas.lan"), "192.0.2.5"),
    (N("dangling.example"), "192.0.2.6"),
    (N("www.example"), "::7"),
]


@pytest.mark.parametrize(
    ("name", "rtype"),
    [
        ("nas.lan", "MX"),
        ("nas.lan", "DS"),
        ("lan", "A"),
        ("dangling.example", "TXT"),
        ("5.2.0.192.in-addr.arpa", "TXT"),
    ],
)
def test_a_name_in_or_above_the_hosts_file_is_never_nxdomain(name, rtype):
    client = family("dangling CNAME gone", "nsec").resolver(hosts=HOSTS)
    for _ in range(2):
        outcome = client.ask(name, rtype)
        assert (outcome.result, outcome.security) == ("NODATA", "insecure")
    assert client.ask("other.lan").result == "NXDOMAIN"


@pytest.mark.parametrize("rtype", ["HTTPS", "SVCB"])
def test_no_address_hint_gets_around_the_hosts_file(rtype):
    client = family(f"www {rtype} 1 . ipv4hint=192.0.2.9").resolver(hosts=HOSTS)
    outcome = client.ask("www.example", rtype)
    assert (outcome.result, outcome.sent) == ("NODATA", [])


def test_an_alias_leads_to_the_hosts_file_whatever_came_with_it():
    client = family("to CNAME www\nwww AAAA ::1").resolver(hosts=HOSTS)
    assert client.ask("to.example", "AAAA").resolution.answer[-1].rdatas[0][-1] == 7


def test_addresses_rotate():
    client = family("".join(f"pool A 192.0.2.{n}\n" for n in range(3))).resolver()
    answers = [client.ask("pool.example", "A").resolution.answer[0] for _ in range(3)]
    assert {answer.rdatas[0][-1] for answer in answers} == {0, 1, 2}
    assert all(len(set(answer.rdatas)) == 3 for answer in answers)
