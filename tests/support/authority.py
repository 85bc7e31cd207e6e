"""Asking an authoritative responder, and reading its replies with dnspython."""

import functools

import dns.message
import dns.rdatatype

import ideleg_twisted.records.ideleg  # noqa: F401 (teaches dnspython the type)
from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.dnssec.keys import SigningKey
from ideleg_twisted.zone.files.reader import parse_zone
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.signing.signer import sign_zone
from tests.support.records import N

CLIENT = "127.0.0.1"
DS = "DS 1 13 2 " + "ab" * 32
SIGNING = {
    "unsigned": None,
    "nsec": {},
    "nsec3": {"nsec3": True},
    "salted": {"nsec3": True, "salt": b"%b", "iterations": 2},
    "opt-out": {"nsec3": True, "opt_out": True},
}


@functools.cache
def key_for(origin):
    return SigningKey.generate(N(origin), 15)


def content(text, origin="example.", signing="unsigned"):
    """A zone with an SOA and an NS record, and `text`, which may be indented."""
    lines = ["$TTL 3600", "@ SOA ns hostmaster 1 7200 900 604800 300", "@ NS ns"]
    lines += [line.strip() for line in text.splitlines()]
    read = parse_zone("\n".join(lines), N(origin))
    if SIGNING[signing] is None:
        return read
    return sign_zone(read, [key_for(origin)], **SIGNING[signing])


def zone(text, origin="example.", signing="unsigned"):
    return Zone(content(text, origin, signing))


def server(text, signing="unsigned", **options):
    return AuthorityResponder([zone(text, signing=signing)], **options)


def ask(responder, name, rtype="A", *, do=False, transport="udp", **options):
    options.setdefault("use_edns", 0)
    query = dns.message.make_query(name, rtype, want_dnssec=do, **options)
    wire = responder.respond(query.to_wire(), CLIENT, transport)
    reply = dns.message.from_wire(wire)
    assert query.is_response(reply)
    counts = [int.from_bytes(wire[at : at + 2]) for at in (6, 8, 10)]
    distinct = sum(len(rrset) for section in reply.sections[1:] for rrset in section)
    assert sum(counts) == distinct + (reply.edns == 0), "a record is repeated"
    return reply


def listed(section):
    """`owner TYPE` for each RRset, with a `+` if it is signed."""
    signed = {(rrset.name, rrset.covers) for rrset in section}
    return [
        f"{str(rrset.name).lower()} {dns.rdatatype.to_text(rrset.rdtype)}"
        + "+" * ((rrset.name, rrset.rdtype) in signed)
        for rrset in section
        if rrset.rdtype != dns.rdatatype.RRSIG
    ]


def lines(section):
    return [line for rrset in section for line in rrset.to_text().splitlines()]
