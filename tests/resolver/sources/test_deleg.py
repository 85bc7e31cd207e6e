"""Following the working group's DELEG."""

import pytest
from zope.interface.verify import verifyObject

from ideleg_twisted.interfaces import IReplacesNS
from ideleg_twisted.options.option import OptionError
from ideleg_twisted.options.resolver_builder import find_sources
from ideleg_twisted.records import types
from ideleg_twisted.resolver.responder import ResolverResponder
from ideleg_twisted.resolver.sources.built_in import BUILT_IN_SOURCES
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.query import make_query, read_query
from ideleg_twisted.wire.render import Response, render
from tests.support.records import N, rrset
from tests.support.simulation import SIGNINGS, direct, editing, failing, family

NEW = "kid DELEG server-ipv4={new}\n"


def deleg_family(text=NEW, signing=None, *, has_adt=True, **more):
    net = family(text, signing, kids="kid two", **more)
    net.change("example.", has_adt=has_adt)
    return net


def client_of(net, chain="deleg legacy", **settings):
    return net.resolver(chain=tuple(chain.split()), **settings)


def clear_de(server):
    """As if the flag were cleared on the way."""
    plain = server.reply

    def reply(packet, transport):
        query = read_query(packet, transport)
        return plain(make_query(query.name, query.rtype, dnssec_ok=True), transport)

    server.reply = reply


def reached(outcome):
    return {sent.server for sent in outcome.sent} & {"old", "new", "alt"}


@pytest.mark.parametrize("has_ns", [True, False])
@pytest.mark.parametrize("signing", [None, *SIGNINGS])
def test_it_is_followed_where_there_is_any(signing, has_ns):
    net = deleg_family(signing=signing)
    net.change("kid.example.", is_delegated=has_ns)
    client = client_of(net)
    outcome = client.ask("www.kid.example")
    assert (outcome.result, outcome.security, reached(outcome)) == ("new", "insecure", {"new"})
    assert outcome.resolution.path[-1][1:3] == ("deleg", bool(signing))
    assert client.ask("www.two.example").result == "old"
    assert client.ask("kid.example", "DELEG").heard_by("parent") == ["kid.example. DELEG"]


def test_the_default_chain_does_not_ask_for_it():
    assert deleg_family().resolver().ask("www.kid.example").result == "old"


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("kid DELEG server-name=gone.example.,host.example.\nhost A {new}", "new"),
        ("kid DELEG key65300=a server-ipv4={new}", "new"),
        (NEW + "kid DELEG mandatory=key65300 key65300=a server-ipv4={alt}", "new"),
        ("kid DELEG server-name=host.example. server-ipv4={alt}\nhost A {alt}", "SERVFAIL"),
        ("kid DELEG server-name=old.kid.example.", "SERVFAIL"),
        ("kid DELEG include-delegparam=p\np DELEGPARAM server-name=old.kid.example.", "SERVFAIL"),
        ("kid DELEG include-delegparam=p\np CNAME p.kid", "SERVFAIL"),
        ("kid DELEG include-delegparam=p\np DELEGPARAM include-delegparam=p", "SERVFAIL"),
        ("kid DELEG include-delegparam=gone", "SERVFAIL"),
        ("kid DELEG include-delegparam=gone,p\np DELEGPARAM server-ipv4={new}", "new"),
    ],
)
def test_which_records_are_used(text, result):
    outcome = client_of(deleg_family(text, "nsec")).ask("www.kid.example")
    assert (outcome.result, reached(outcome)) == (result, {"new"} & {result})


@pytest.mark.parametrize(("steps", "result"), [(8, "new"), (9, "SERVFAIL")])
def test_includes_and_aliases_share_a_limit(steps, result):
    links = ["DELEGPARAM include-delegparam=", "CNAME "]
    text = "".join(f"p{n} {links[n % 2]}p{n + 1}\n" for n in range(1, steps))
    text += f"kid DELEG include-delegparam=p1\np{steps} DELEGPARAM server-ipv4={{new}}"
    assert client_of(deleg_family(text)).ask("www.kid.example").result == result


def test_includes_wait_until_the_addresses_fail_and_ns_is_never_used():
    net = deleg_family(NEW + "kid DELEG include-delegparam=p\np DELEGPARAM server-ipv4={alt}")
    client = client_of(net)
    assert "p.example. DELEGPARAM" not in client.ask("kid.example", "NS").heard_by("parent")
    net["new"].tamper = failing(header.REFUSED)
    assert client.ask("www.kid.example").result == "alt"
    net["alt"].tamper = failing(header.REFUSED)
    outcome = client.ask("mail.kid.example")
    assert (outcome.result, outcome.heard_by("old")) == ("SERVFAIL", [])


def test_ns_beside_it_is_dropped():
    def add_ns(query, response):
        if query.name == N("kid.example"):
            response.authority.append(rrset("kid.example.", "NS", "ns.other.")._replace(ttl=1))

    net = deleg_family()
    net["parent"].tamper = add_ns
    client = client_of(net, "ideleg deleg legacy")
    assert client.ask("www.kid.example").result == "new"
    net.advance(5)
    assert not client.ask("mail.kid.example").heard_by("parent")


def strip_proofs(net):
    clear_de(net["parent"])
    net["parent"].tamper = editing(lambda r: None if r.rtype in (types.NSEC, types.NSEC3) else r)


def alter(net):
    other = rrset("kid.example.", "DELEG", f"server-ipv4={net['alt'].address}").rdatas
    net["parent"].tamper = editing(
        lambda r: r._replace(rdatas=other) if r.rtype == types.DELEG else r
    )


def refuse_edns(net):
    plain = net["parent"].reply

    def reply(packet, transport):
        query = read_query(packet, transport)
        if query.has_edns and query.rtype != types.DNSKEY:
            return render(query, Response(header.FORMERR, 0))
        return plain(packet, transport)

    net["parent"].reply = reply


def refer_further_down(net):
    def tamper(query, response):
        if query.rtype == types.TXT:
            glue = rrset("ns.www.kid.example.", "A", net["alt"].address)
            response.authority = [rrset("www.kid.example.", "NS", "ns.www.kid.example.")]
            response.additional = [glue]

    net["parent"].tamper = tamper


@pytest.mark.parametrize("checking_disabled", [False, True])
@pytest.mark.parametrize("kid_signing", [None, "nsec"])
@pytest.mark.parametrize("signing", SIGNINGS)
@pytest.mark.parametrize(
    "fault",
    [lambda net: clear_de(net["parent"]), strip_proofs, alter, refuse_edns, refer_further_down],
)
def test_under_adt_no_query_is_diverted(fault, signing, kid_signing, checking_disabled):
    net = deleg_family(signing=signing, kid_signing=kid_signing)
    fault(net)
    client = client_of(net, qname_minimisation=False)
    outcome = client.ask("www.kid.example", checking_disabled=checking_disabled)
    assert reached(outcome) <= {"new"}
    assert outcome.result in ("SERVFAIL", "new") if fault is refer_further_down else outcome.error


@pytest.mark.parametrize(("kid_signing", "result"), [("nsec", "old"), (None, "SERVFAIL")])
def test_without_adt_only_a_proof_that_lists_it_rules_ns_out(kid_signing, result):
    net = deleg_family(signing="nsec", has_adt=False, kid_signing=kid_signing)
    clear_de(net["parent"])
    assert client_of(net).ask("www.kid.example").result == result


def test_ns_stays_ruled_out_while_unusable_records_last():
    net = deleg_family("kid 600 DELEG key65300=a")
    client = client_of(net)
    assert "names no server" in client.ask("www.kid.example").error.text
    clear_de(net["parent"])
    assert client.ask("mail.kid.example").result == "SERVFAIL"
    net.advance(601)
    assert client.ask("www.kid.example").result == "old"


def test_ns_ends_once_a_client_has_brought_it_to_light():
    net = deleg_family("")
    client = client_of(net)
    assert client.ask("www.kid.example").result == "old"
    net.change("example.", text=NEW)
    assert client.ask("kid.example", "DELEG").result == "DELEG"
    assert client.ask("mail.kid.example").result == "new"


@pytest.mark.parametrize("signing", ["nsec", "nsec3"])
def test_nothing_is_inferred_below_a_cut_without_ns(signing):
    net = deleg_family(signing=signing)
    net.change("kid.example.", is_delegated=False)
    client = client_of(net, aggressive_nsec=True)
    for label in "a", "kie", "z", "b", "c", "d":
        assert client.ask(f"{label}.example").result == "NXDOMAIN"
    assert client.ask("kid.example", "DS").result == "NODATA"
    assert client.ask("www.kid.example").result == "new"


@pytest.mark.parametrize(("chain", "result"), [("ideleg deleg", "alt"), ("deleg ideleg", "new")])
def test_the_order_of_the_chain_decides(chain, result):
    net = deleg_family(NEW + direct("kid", "alt"), "nsec")
    assert client_of(net, f"{chain} legacy").ask("www.kid.example").result == result


@pytest.mark.parametrize("earlier", ["legacy", "svcb-glue", "name-signal"])
def test_it_cannot_follow_a_source_that_uses_ns(earlier):
    verifyObject(IReplacesNS, BUILT_IN_SOURCES["deleg"])
    assert len(find_sources(["ideleg", "deleg", earlier])) == 3
    with pytest.raises(OptionError, match=f"'deleg' must come before '{earlier}'"):
        find_sources([earlier, "ideleg", "deleg"])


@pytest.mark.parametrize("chain", ["deleg legacy", "ideleg legacy"])
def test_replies_copy_de_only_if_it_is_in_the_chain(chain):
    client = client_of(deleg_family(), chain)
    client.ask("www.kid.example")
    responder = ResolverResponder(client.resolver)
    for flags in [edns.DE] * 4 + [0] * 3:  # from the cache, then by each fast path
        query = make_query(N("www.kid.example"), types.TXT, flags=header.RD, edns_flags=flags)
        reply = responder.respond(query, "127.0.0.1", "udp")
        assert int.from_bytes(reply[-4:-2]) == (flags if chain == "deleg legacy" else 0)
