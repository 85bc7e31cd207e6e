"""Stock Unbound, which knows nothing of IDELEG, resolves and validates through `ideleg-auth`."""

import socket

import dns.flags
import dns.message
import dns.query
import dns.rcode
import pytest

from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rdata_to_text
from ideleg_twisted.zone.files.writer import write_zone
from tests.support.authority import content, key_for, listed
from tests.support.peers import unbound
from tests.support.processes import HOST, PATIENCE, free_port, running, twistd

SIGNINGS = ["nsec", "salted", "opt-out"]
# What each child has at its point. The parent has no NS records of its own for `built`.
POINTS = {
    "direct": "IDELEG 1 ns.direct alpn=dot ipv4hint={address}",
    "built": "IDELEG 1 ns.built ipv4hint={address}",
    "aliased": "CNAME direct._deleg",
    "outsourced": "CNAME _dns.operator",
    "alias-mode": "IDELEG 0 operator",
    "other-type": "TXT none",
    "legacy": None,
    "in.secure": None,
}
PARENT = """
    ns A 127.0.0.1
    _dns.operator SVCB 1 ns alpn=dot
    *.wild A 192.0.2.2
    *.cname CNAME host.deep
    host.deep A 192.0.2.3
    moved DNAME wild
"""


def ds(origin):
    return f"{origin} DS {rdata_to_text(types.DS, key_for(origin).ds())}"


def parent_zone(signing, address):
    origin = f"{signing}.test."
    lines = [PARENT] + ["*._deleg IDELEG 0 ."] * (signing == "opt-out")
    for child, point in POINTS.items():
        if point:
            lines.append(f"{child}._deleg {point.format(address=address)}")
        if child != "built":
            lines += [f"{child} NS ns.{child}", f"ns.{child} A {address}"]
        if child != "in.secure":
            lines.append(ds(f"{child}.{origin}"))
    return content("\n".join(lines), origin, signing)


def serving(directory, zones, host, port):
    options = ["--interface", host]
    for zone in zones:
        file = directory / f"{names.to_text(zone.origin)}zone"
        write_zone(zone, file)
        options.append(f"--bindzone={names.to_text(zone.origin)}={file}")
    return running(twistd("ideleg-auth", port, *options), directory, port, host)


@pytest.fixture(scope="module")
def address():
    """A loopback address of this test's own, for the children."""
    return "127.53.{}.{}".format(*divmod(free_port(), 256))


@pytest.fixture(scope="module")
def resolve(tmp_path_factory, address):
    directory, port = tmp_path_factory.mktemp("parents"), free_port()
    stubs = {f"{signing}.test.": f"{HOST}@{port}" for signing in SIGNINGS}
    with (
        unbound(directory, stubs, anchors=map(ds, stubs)) as resolver,
        serving(directory, [parent_zone(signing, address) for signing in SIGNINGS], HOST, port),
    ):
        yield lambda name, rtype: dns.query.udp(
            dns.message.make_query(name, rtype, want_dnssec=True), HOST, PATIENCE, resolver.port
        )


@pytest.fixture(scope="module")
def children(tmp_path_factory, address):
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind((address, 53))
    except OSError as error:
        pytest.skip(f"Unbound follows referrals to port 53 only: {error}")
    text = f"ns A {address}\nwww A 192.0.2.80"
    zones = [
        content(text, f"{child}.{signing}.test.", "unsigned" if child == "in.secure" else "nsec")
        for signing in SIGNINGS
        for child in POINTS
    ]
    with serving(tmp_path_factory.mktemp("children"), zones, address, 53):
        yield


@pytest.mark.parametrize("signing", SIGNINGS)
@pytest.mark.parametrize("child", POINTS)
def test_unbound_follows_and_validates_every_kind_of_referral(resolve, children, signing, child):
    reply = resolve(f"www.{child}.{signing}.test.", "A")
    assert str(reply.answer[0][0]) == "192.0.2.80"
    assert bool(reply.flags & dns.flags.AD) == (child != "in.secure")


@pytest.mark.parametrize("signing", SIGNINGS)
@pytest.mark.parametrize(
    ("name", "rtype", "rcode", "rrsets", "rests_on_a_cover"),
    [
        ("host.deep", "A", "NOERROR", 1, False),
        ("host.deep", "MX", "NOERROR", 0, False),
        ("deep", "A", "NOERROR", 0, False),
        ("direct", "DS", "NOERROR", 1, False),
        ("aliased._deleg", "IDELEG", "NOERROR", 2, False),
        ("in.secure", "DS", "NOERROR", 0, True),
        ("secure", "A", "NOERROR", 0, True),
        ("x.secure", "A", "NXDOMAIN", 0, True),
        ("missing", "A", "NXDOMAIN", 0, True),
        ("x.y.deep", "A", "NXDOMAIN", 0, True),
        ("x.y.wild", "A", "NOERROR", 1, True),
        ("z.wild", "MX", "NOERROR", 0, True),
        ("x.cname", "A", "NOERROR", 2, True),
        ("w.moved", "A", "NOERROR", 3, True),
    ],
)
def test_unbound_validates_answers_and_denials(
    resolve, signing, name, rtype, rcode, rrsets, rests_on_a_cover
):
    reply = resolve(f"{name}.{signing}.test.", rtype)
    assert (dns.rcode.to_text(reply.rcode()), len(listed(reply.answer))) == (rcode, rrsets)
    # What an opt-out span covers is insecure rather than secure (RFC 5155 §9.2).
    assert reply.flags & dns.flags.AD or (signing == "opt-out" and rests_on_a_cover)
