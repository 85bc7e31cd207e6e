"""Replies that break the format, but that other resolvers get an answer out of."""

import pytest

from ideleg_twisted.wire.render import render
from tests.support.simulation import family


def counted(wire, at, more):
    return wire[:at] + (int.from_bytes(wire[at : at + 2]) + more).to_bytes(2) + wire[at + 2 :]


def in_place_of_opt(filler):
    """A server that writes its answer behind the whole query, not behind its question."""

    def spoil(query, wire):
        end = 12 + len(query.question)
        return wire[:end] + filler + wire[end:] if query.has_edns else wire

    return spoil


SPOILERS = {
    "trailing bytes": lambda query, wire: wire + b"junk" * 9,
    "an additional record too many": lambda query, wire: counted(wire, 10, 1),
    "OPT counted and missing": lambda query, wire: wire[:-11],
    "OPT cut short": lambda query, wire: wire[:-4],
    "OPT not counted": lambda query, wire: counted(wire, 10, -1),
    "OPT twice": lambda query, wire: counted(wire, 10, 1) + wire[-11:],
    "authority counted and missing": lambda query, wire: counted(wire, 8, 2)[:-11],
    "zeros in place of OPT": in_place_of_opt(bytes(11)),
    "OPT before the answer": in_place_of_opt(b"\0\0\x29\x04\xd0" + bytes(6)),
    "rubbish in place of OPT": in_place_of_opt(b"\xff" * 11),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_the_answer_is_found(spoil):
    net = family()
    net["parent"].tamper = lambda query, response: spoil(query, render(query, response))
    assert net.resolver().ask("www.example").result == "parent"


def test_an_answer_that_is_counted_and_missing_is_not_nodata():
    net = family()

    def tamper(query, response):
        return render(query, response)[: 12 + len(query.question)]

    net["parent"].tamper = tamper
    assert "malformed" in net.resolver().ask("www.example").error.text


def test_a_bare_header_with_tc_leads_to_tcp():
    net = family()
    replies = [b"\0\0\x86\0" + bytes(8)]
    net["parent"].tamper = lambda query, response: replies.pop() if replies else None
    outcome = net.resolver().ask("www.example")
    assert (outcome.result, outcome.sent[-1].endpoint.transport) == ("parent", "tcp")
