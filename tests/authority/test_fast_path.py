"""The fast path says what the general path says, and its memory is bounded."""

import dataclasses
import functools
import random
import tracemalloc

import dns.edns
import dns.flags
import dns.message
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ideleg_twisted.authority import fast_path, responder
from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.records import names, types
from ideleg_twisted.wire import edns, header, prepared
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.message import read_message
from ideleg_twisted.wire.query import make_query
from tests.support.authority import CLIENT, DS, SIGNING, server, zone
from tests.support.records import N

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
REGISTRY = f"""
    *._deleg IDELEG 0 .
    *.wild A 192.0.2.2
    a._deleg IDELEG 1 ns.a ipv4hint=192.0.2.1
    a NS ns.a
    a {DS}
    b NS ns.a
    ns.a A 192.0.2.1
    www CNAME host
    host A 192.0.2.3
"""


def random_zone(chance, origin, signing):
    """Few labels, so that cuts, wildcards and aliases meet often."""

    def name():
        return ".".join(chance.choices(["a", "b", "ns", "_deleg"], k=chance.choice([1, 1, 2, 3])))

    nodes = {}
    for _ in range(chance.randint(2, 12)):
        owner = chance.choice([name(), name(), name(), "*", f"*.{name()}", f"{name()}._deleg"])
        nodes[owner] = chance.choice(
            [
                [f"NS ns.{owner}", f"NS {name()}"],
                [f"NS {name()}", DS],
                ["A 192.0.2.37", "TXT %b%%"],
                [f"TXT {index:0200}" for index in range(chance.choice([2, 6, 25]))],
                [f"MX 1 {name()}"],
                [f"CNAME {name()}"],
                [f"DNAME {name()}"],
                [f"IDELEG {chance.randint(0, 1)} {name()}"],
            ]
        )
    dnames = tuple(f".{owner}" for owner, data in nodes.items() if data[0].startswith("DNAME"))
    owners = [owner for owner in nodes if not owner.endswith(dnames)]
    return zone("\n".join(f"{o} {data}" for o in owners for data in nodes[o]), origin, signing)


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
        query.use_edns(0, do, chance.choice([0, 700, 1232, 4096]), options=options)
    return query.to_wire()


def meaning(wire):
    """The message, without what depends on compression: padding, and the case of names in data."""
    message = read_message(wire)
    sections = [
        sorted(rrset._replace(rdatas=tuple(map(bytes.lower, rrset.rdatas))) for rrset in section)
        for section in (message.answer, message.authority, message.additional)
    ]
    if message.options and edns.PADDING in message.options:
        assert len(wire) % edns.RESPONSE_BLOCK == 0
        message.options[edns.PADDING] = b""
    question_end = names.end_of(wire, header.HEADER.size) + 4
    rest = dataclasses.replace(message, answer=[], authority=[], additional=[])
    return wire[:question_end], sections, rest


@settings(max_examples=100)
@given(st.integers(), st.sampled_from(list(SIGNING)), st.sampled_from(["example.", "."]))
def test_both_paths_give_the_same_message(seed, signing, origin):
    chance = random.Random(seed)
    zones = [random_zone(chance, origin, signing)]
    if chance.random() < 0.3:
        zones.append(random_zone(chance, f"a.b.{origin}".replace("..", "."), signing))
    both = AuthorityResponder(zones, ideleg=chance.random() < 0.8, cookies=JAR)
    known = sorted({name for each in zones for name in (*each.nodes, *each.content.nodes)})
    for _ in range(60):
        packet, transport = random_query(chance, known), chance.choice(["udp", "udp", "tcp", "tls"])
        if fast := both.fast_path.reply(packet, CLIENT, transport):
            assert meaning(fast) == meaning(both.general_path(packet, CLIENT, transport))


@functools.cache
def registry(signing):
    return server(REGISTRY, signing, cookies=JAR)


@settings(max_examples=400)
@given(
    st.sampled_from(["www.a.example.", "missing.example.", "host.example."]),
    st.sampled_from([None, [], [COOKIE]]),
    st.lists(st.tuples(st.integers(0, 60), st.integers(0, 2), st.binary(max_size=2)), max_size=3),
)
def test_a_damaged_packet_fares_the_same_on_both_paths(name, options, edits):
    both = registry("nsec3")
    query = dns.message.make_query(name, "A", id=7, options=options, want_dnssec=bool(options))
    packet = query.to_wire()
    assert both.fast_path.reply(packet, CLIENT, "udp")
    for at, removed, inserted in edits:
        packet = packet[:at] + inserted + packet[at + removed :]
    reply, general = both.respond(packet, CLIENT, "udp"), both.general_path(packet, CLIENT, "udp")
    assert reply == general or meaning(reply) == meaning(general)


@pytest.mark.parametrize("tail", [b"x", bytes(40), edns.option(edns.COOKIE, bytes(8))])
@pytest.mark.parametrize("use_edns", [False, True])
def test_octets_after_the_last_record_change_nothing(tail, use_edns):
    both = server(REGISTRY, cookies=JAR)
    packet = make_query(N("host.example."), types.A, use_edns=use_edns)
    replies = [both.respond(each, CLIENT, "udp") for each in (packet + tail, packet) * 2]
    assert all(meaning(reply) == meaning(replies[1]) for reply in replies)
    assert both.fast_path.reply(packet, CLIENT, "udp") == replies[1]


@pytest.mark.parametrize(
    "question",
    [
        b"\x40" + b"x" * 64 + N("a.example."),
        (b"\x3f" + b"x" * 63) * 4 + N("a.example."),
        b"\xc0\x0c" + N("a.example."),
    ],
)
def test_a_bad_name_in_front_of_a_known_suffix_is_a_format_error(question):
    both = registry("nsec3")
    both.respond(make_query(N("a.example."), types.A), CLIENT, "udp")
    assert both.respond(make_query(question, types.A), CLIENT, "udp")[3] == header.FORMERR


@pytest.mark.parametrize("signing", ["unsigned", "nsec", "nsec3", "opt-out"])
@pytest.mark.parametrize(("transport", "options"), [("udp", []), ("udp", [COOKIE]), ("tcp", [])])
def test_common_queries_need_no_parsing_once_their_kind_was_seen(
    monkeypatch, signing, transport, options
):
    def replies(label):
        asked = [f"{label}.a", f"{label}.B", label, f"{label}.wild", "WWW", "host", "wild"]
        queries = [
            dns.message.make_query(f"{name}.example.", "A", want_dnssec=True, options=options)
            for name in asked
        ]
        return [registry(signing).respond(query.to_wire(), CLIENT, transport) for query in queries]

    replies("first")
    monkeypatch.delattr(responder, "read_query")
    monkeypatch.delattr(prepared, "read_query")
    monkeypatch.delattr(prepared, "_PointerFinder")
    assert [read_message(reply).rcode for reply in replies("Never.seen")] == [0, 0, 3, 0, 0, 0, 0]


def test_a_flood_of_random_names_takes_no_memory():
    hosts = "".join(f"h{index} A 192.0.2.1\n" for index in range(100))
    flooded = server(REGISTRY + hosts, "nsec3")

    def flood(numbers):
        for number in numbers:
            label = "x" * (number % 50) + str(number)
            for suffix in ("example.", "a.example.", "wild.example.", "other.test."):
                query = make_query(N(f"{label}.{suffix}"), types.A, dnssec_ok=True)
                assert flooded.respond(query, CLIENT, "udp")

    flood(range(5))
    tracemalloc.start()
    try:
        flood(range(5, 500))
        assert tracemalloc.get_traced_memory()[0] < 5000
    finally:
        tracemalloc.stop()


def test_templates_and_shapes_stay_within_their_limits(monkeypatch):
    monkeypatch.setattr(fast_path, "MAX_SHAPES", 10)
    small = server(REGISTRY, max_template_bytes=3000)
    for rtype in range(1000, 1050):
        for name, rcode in ("host.example.", 0), ("x.example.", 3), ("x.a.example.", 0):
            assert small.fast_path.reply(make_query(N(name), rtype), CLIENT, "udp")[3] == rcode
            assert 0 < small.template_bytes <= 3000
    assert len(small.fast_path._shapes) <= 10
    small.remove_zone(N("example."))
    assert small.template_bytes == 0
