"""A third party's protocol: a flag in queries, and a type that delegates in place of NS."""

import socket

import pytest
from zope.interface import implementer
from zope.interface.verify import verifyObject

from ideleg_twisted.interfaces import Bogus, Delegation, IDelegationProtocol, NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.sources.built_in import BUILT_IN_SOURCES
from ideleg_twisted.wire.message import read_message
from ideleg_twisted.wire.query import make_query, read_query
from ideleg_twisted.wire.render import Response, render
from tests.support.records import N
from tests.support.simulation import family, key_of

AT, FLAG = 65300, 0x0100  # an AT record holds the IPv4 address of a server
KID = N("kid.example")


@implementer(IDelegationProtocol)
class At:
    name = "at"
    edns_flags = FLAG
    delegation_types = frozenset({AT})

    def beside(self, zone, name, address):
        return None

    async def find(self, referral):
        reply = referral.reply
        if not (claim := reply.data(reply.message.authority, referral.cut, AT)):
            return None
        if isinstance(answer := await referral.zone.validate(claim), Bogus):
            return answer
        referral.limit_life(answer.expires)
        addresses = [socket.inet_ntoa(rdata) for rdata in answer.records[0].rdatas]
        return Delegation([NameServer(referral.child, addresses)], secure=referral.zone.is_signed)


def family_with_at(signing, kid_signing, change=lambda records: records):
    """`kid.example.` has no NS records in its parent, which refers only those who set the flag."""
    net = family("", signing, kids="kid two", kid_signing=kid_signing)
    text = f"kid 60 TYPE{AT} \\# 4 {socket.inet_aton(net['new'].address).hex()}\n"
    if signing and kid_signing:
        ds = key_of("kid.example.", 13).ds()
        text += f"kid DS \\# {len(ds)} {ds.hex()}"
    net.change("example.", text=text)
    net.change("kid.example.", is_delegated=False)
    plain_reply = net["parent"].reply

    def own(rtype):
        return read_message(plain_reply(make_query(KID, rtype, dnssec_ok=True), "tcp"))

    def reply(packet, transport):
        query = read_query(packet, transport)
        has_flag = int.from_bytes(packet[-4:-2]) & FLAG
        is_for_parent = query.name == KID and query.rtype in (AT, types.DS)
        if is_for_parent or not has_flag or not names.is_subdomain(query.name, KID):
            return plain_reply(packet, transport)
        ds = own(types.DS)
        proofs = [rrset for rrset in ds.authority if rrset.rtype != types.SOA]
        return render(query, Response(0, 0, [], change(own(AT).answer + ds.answer + proofs)))

    net["parent"].reply = reply
    return net


def client_of(net, chain="at legacy"):
    sources = {**BUILT_IN_SOURCES, "at": At()}
    return net.resolver(sources=[sources[name] for name in chain.split()])


@pytest.mark.parametrize("chain", ["at legacy", "ideleg at legacy"])
@pytest.mark.parametrize(
    ("signing", "kid_signing", "security"),
    [
        (None, None, "insecure"),
        ("nsec", "nsec", "secure"),
        ("nsec3", "nsec", "secure"),
        ("nsec", None, "insecure"),
        ("nsec3", None, "insecure"),
    ],
)
def test_its_referrals_need_no_ns(chain, signing, kid_signing, security):
    verifyObject(IDelegationProtocol, At())
    net = family_with_at(signing, kid_signing)
    client = client_of(net, chain)
    outcome = client.ask("www.kid.example")
    assert (outcome.result, outcome.security) == ("new", security)
    assert outcome.resolution.path[-1][1:3] == ("at", bool(signing))
    assert client.ask("www.two.example").result == "old"
    assert not client.ask("mail.kid.example").heard_by("parent")
    net.advance(61)
    assert client.ask("gone.kid.example").heard_by("parent"), "it ends with its records"


def test_without_it_the_flag_is_not_set():
    outcome = client_of(family_with_at(None, None), "legacy").ask("www.kid.example")
    assert outcome.result == "NXDOMAIN"


@pytest.mark.parametrize("signing", [None, "nsec"])
def test_its_type_is_asked_of_the_parent(signing):
    client = client_of(family_with_at(signing, signing))
    client.ask("www.kid.example")
    outcome = client.ask("kid.example", f"TYPE{AT}")
    assert (outcome.result, outcome.heard_by("new")) == (f"TYPE{AT}", [])


def test_it_can_refuse_a_forged_referral():
    def forge(records):
        return [records[0]._replace(rdatas=(socket.inet_aton(net["alt"].address),)), *records[1:]]

    net = family_with_at("nsec", "nsec", forge)
    outcome = client_of(net).ask("www.kid.example")
    assert (outcome.security, outcome.heard_by("alt")) == ("bogus", [])


@pytest.mark.parametrize("signing", ["nsec", "nsec3"])
def test_the_parent_cannot_deny_names_below_its_cut(signing):
    net = family_with_at(signing, "nsec")
    del net["parent"].reply  # as if the flag had been cleared on the way
    assert client_of(net).ask("www.kid.example").security == "bogus"


@pytest.mark.parametrize("signing", ["nsec", "nsec3"])
def test_the_parent_can_deny_its_type_at_a_legacy_cut(signing):
    outcome = client_of(family_with_at(signing, None)).ask("two.example", f"TYPE{AT}")
    assert (outcome.result, outcome.security) == ("NODATA", "secure")
