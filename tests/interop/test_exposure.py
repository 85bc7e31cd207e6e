"""Cookies and rate limiting in `twistd ideleg-auth`, as dig and a flood of queries see them."""

import re
import socket
import subprocess

import dns.edns
import dns.flags
import dns.message
import pytest

from tests.support.processes import HOST, PATIENCE, free_port, peer, running, twistd
from tests.support.transfers import zone_text

RATE = 2
BURST = 100  # the socket buffers hold this many


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    directory, port = tmp_path_factory.mktemp("exposed"), free_port()
    (directory / "example.zone").write_text(zone_text())
    command = twistd("ideleg-auth", port, "--bindzone", "example.zone", "--rate-limit", RATE)
    with running(command, directory, port):
        yield port


def dig(port, *words):
    command = [peer("dig"), f"@{HOST}", "-p", str(port), "+tcp", "ns.example.", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stdout


def good_cookie(output):
    return re.search(r"COOKIE: (\w{48}) \(good\)", output)[1]


def flood(port, source, **options):
    """The replies to a burst of made-up names. A query of another kind marks its end."""
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(PATIENCE)
        client.bind((source, 0))
        names = [f"name{number}.example." for number in range(BURST)] + ["example."]
        for packet in [dns.message.make_query(name, "SOA", **options).to_wire() for name in names]:
            client.sendto(packet, (HOST, port))
        replies = []
        while not (reply := dns.message.from_wire(client.recv(2000))).answer:
            replies.append(reply)
        return replies


def test_dig_gets_a_cookie_and_keeps_it(port):
    cookie = good_cookie(dig(port))
    assert good_cookie(dig(port, f"+cookie={cookie}")) == cookie
    assert good_cookie(dig(port, f"+cookie={cookie}", "-b", "127.0.0.2")) != cookie


def test_dig_gets_a_cookie_without_a_question(port):
    output = dig(port, "+header-only")
    assert "status: NOERROR" in output
    assert good_cookie(output)


def test_a_flood_gets_a_few_answers_and_half_as_many_truncated_replies(port):
    replies = flood(port, "127.0.1.1")
    slipped = sum(bool(reply.flags & dns.flags.TC) for reply in replies)
    assert RATE <= len(replies) - slipped < BURST // 4
    assert BURST // 4 < slipped < BURST // 2


def test_a_flood_with_a_valid_cookie_is_answered_whole(port):
    cookie = bytes.fromhex(good_cookie(dig(port, "-b", "127.0.2.1")))
    replies = flood(port, "127.0.2.1", options=[dns.edns.CookieOption(cookie[:8], cookie[8:])])
    assert [reply.rcode().name for reply in replies] == ["NXDOMAIN"] * BURST
