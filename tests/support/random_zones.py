"""Small random zones and queries, and what a reply means."""

import dataclasses

import dns.edns
import dns.flags
import dns.message

from ideleg_twisted.records import names
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.message import read_message
from tests.support.authority import DS, zone

JAR = CookieJar(bytes(16), lambda: 1_700_000_000)
COOKIE = dns.edns.GenericOption(edns.COOKIE, b"12345678")
OPTIONS = [
    COOKIE,
    dns.edns.GenericOption(edns.COOKIE, b"short"),
    dns.edns.GenericOption(edns.PADDING, bytes(7)),
    dns.edns.GenericOption(65001, b"%b"),
]
LABELS = [b"a", b"b", b"A", b"ns", b"*", b"_deleg", b"%", b"a\x00", b"x" * 63]
TYPES = ["A", "A", "NS", "DS", "TXT", "MX", "CNAME", "IDELEG", "ANY", "NSEC", "RRSIG", "AXFR"]
TYPES += ["DELEG", "DELEG"]
DELEG = "DELEG server-ipv4=192.0.2.37"


def random_nodes(chance):
    """Few labels, so that cuts, wildcards and aliases meet often."""

    def name():
        return ".".join(chance.choices(["a", "b", "ns", "_deleg"], k=chance.choice([1, 1, 2, 3])))

    nodes = {}
    for _ in range(chance.randint(2, 12)):
        owner = chance.choice(
            [
                name(),
                name(),
                name(),
                "*",
                f"*.{name()}",
                f"{name()}._deleg",
                "*._deleg",
                f"_dns.{name()}",
            ]
        )
        with_deleg = [
            [DELEG],
            [DELEG, "DELEG server-name=ns.elsewhere.", DS],
            ["A 192.0.2.37", DELEG],
            [f"NS ns.{owner}", DELEG],
            [DELEG, f"NS {name()}", DS],
        ]
        nodes[owner] = chance.choice(
            [
                [f"NS ns.{owner}", f"NS {name()}"],
                [f"NS {name()}", DS],
                ["A 192.0.2.37", "TXT %b%%"],
                [f"TXT {index:0200}" for index in range(chance.choice([2, 6, 25]))],
                [f"MX 1 {name()}"],
                [f"NS NS.{owner}", "NS ns.elsewhere."],
                [f"SVCB 1 {name()}"],
                [f"CNAME {name()}"],
                [f"DNAME {name()}"],
                [f"IDELEG {chance.randint(0, 1)} {name()}"],
                *([] if owner.startswith("*") else with_deleg),
            ]
        )
    dnames = tuple(f".{owner}" for owner, data in nodes.items() if data[0].startswith("DNAME"))
    owners = [owner for owner in nodes if not owner.endswith(dnames)]
    return {owner: nodes[owner] for owner in owners}


def random_zone(chance, origin, signing):
    return zone(as_text(random_nodes(chance)), origin, signing)


def as_text(nodes):
    return "\n".join(f"{owner} {data}" for owner, listed in nodes.items() for data in listed)


def names_in(*zones):
    return sorted(
        {up for each in zones for name in each.content.nodes for up in names.ancestors(name)}
    )


def random_query(chance, known):
    labels = chance.choices(LABELS, k=chance.choice([0, 0, 1, 1, 2]))
    name = b"".join(bytes([len(label)]) + label for label in labels) + chance.choice(known)
    name = name.upper() if chance.random() < 0.3 else name
    flags = chance.choice([0, dns.flags.RD, dns.flags.CD | dns.flags.AD])
    query = dns.message.make_query(
        names.to_dnspython(name), chance.choice(TYPES), flags=flags, id=7
    )
    if chance.random() < 0.85:
        options = chance.sample(OPTIONS, chance.choice([0, 0, 0, 1, 2]))
        do = dns.flags.DO * (chance.random() < 0.7)
        de = edns.DE * (chance.random() < 0.4)
        query.use_edns(0, do | de, chance.choice([0, 700, 1232, 4096]), options=options)
    return query.to_wire()


def meaning(wire):
    """The message, without what depends on compression: padding, and the case of names in data."""
    message = read_message(wire)
    sections = [
        sorted(rrset._replace(rdatas=tuple(map(bytes.lower, rrset.rdatas))) for rrset in section)
        for section in (message.answer, message.authority, message.additional)
    ]
    edns_flags = _edns_flags(wire, message)
    if message.options and edns.PADDING in message.options:
        assert len(wire) % edns.RESPONSE_BLOCK == 0
        message.options[edns.PADDING] = b""
    question_end = names.end_of(wire, header.HEADER.size) + 4
    rest = dataclasses.replace(message, answer=[], authority=[], additional=[])
    return wire[:question_end], sections, rest, edns_flags


def _edns_flags(wire, message):
    if message.options is None:
        return None
    end = len(wire) - sum(4 + len(value) for value in message.options.values()) - 2
    return wire[end - 2 : end]
