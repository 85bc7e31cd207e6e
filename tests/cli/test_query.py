"""`ideleg query`."""

import json
import subprocess

import dns.message
import dns.rrset
import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred
from twisted.internet.threads import blockingCallFromThread

from ideleg_twisted.cli import query as command
from ideleg_twisted.cli.main import main
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.exchange import TCP, TLS, UDP
from ideleg_twisted.wire.query import read_query
from ideleg_twisted.wire.render import Response, render
from tests.support.processes import BIN, HOST, free_port
from tests.support.records import N, rrset
from tests.support.transport import EVERY, SECURE, authority, certificate, in_thread, rig

__all__ = ["authority", "certificate", "rig"]


class Fixed:
    def __init__(self, **response):
        self.response = Response(**response)

    def respond(self, packet, client, transport):
        return render(read_query(packet, transport), self.response)


@pytest.fixture
def ask(rig, capsys, monkeypatch):
    """Runs the command on the reactor that is running, and gives status, output and errors."""

    def run_to_end(function):
        start = lambda: Deferred.fromCoroutine(function(rig.reactor))  # noqa: E731
        return blockingCallFromThread(rig.reactor, start)

    async def ask(*words):
        status = await in_thread(main, ["query", *map(str, words)])
        return status, *capsys.readouterr()

    monkeypatch.setattr(command, "run_to_end", run_to_end)
    return ask


@ensureDeferred
async def test_the_installed_command_explains_a_referral(rig):
    point = "child._deleg.example"
    records = (
        "1 ns.example. alpn=dot,doq port=8853",
        "2 . ipv4hint=198.51.100.1",
        "0 op.test.",
        "0 .",
    )
    broken = RRset(N("example"), types.IDELEG, 60, (b"\0\1\0\0",))
    server = Fixed(authority=[rrset(point, "IDELEG", *records), broken])
    words = [BIN / "ideleg", "query", "www.child.example", f"@{rig.listen(UDP, responder=server)}"]
    output = await in_thread(subprocess.check_output, words, text=True)
    assert [" ".join(line.split()) for line in output.splitlines()][:-1] == [
        ";; NOERROR for www.child.example. A, flags: qr rd",
        "",
        ";; AUTHORITY",
        f'{point}. 3600 IN IDELEG 1 ns.example. alpn="dot,doq" port="8853"',
        "; child.example. is served by ns.example. over DoT or DoQ on port 8853",
        f'{point}. 3600 IN IDELEG 2 . ipv4hint="198.51.100.1"',
        "; child.example. is served by the hinted addresses over plain DNS",
        f"{point}. 3600 IN IDELEG 0 op.test.",
        "; child.example. has the servers that _dns.op.test. lists",
        f"{point}. 3600 IN IDELEG 0 .",
        "; child.example. is delegated by its NS records",
        "example. 60 IN IDELEG \\# 4 00010000",
        "; malformed: the record ends inside a parameter",
        "",
    ]


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_it_asks_over_any_transport(rig, ask, transport):
    trust = ["--ca-file", rig.authority.ca_file] if transport in SECURE else []
    result = await ask(f"@{rig.listen(transport)}", "a.example", *trust, "txt", "--short")
    assert result == (0, f'"{HOST}"\n', "")


@ensureDeferred
async def test_options_set_the_querys_flags(rig, ask):
    port = rig.listen(UDP).port
    await ask("a", f"@{HOST}", "-p", port, "--dnssec", "--cd", "--no-recursion")
    await ask("a", "IDELEG", f"@{HOST}:{port}", "--no-edns")
    first, second = (read_query(packet, UDP) for packet in rig.responder.packets)
    assert (first.flags, first.dnssec_ok, first.rtype) == (header.AD | header.CD, True, types.A)
    assert (second.flags, second.has_edns) == (header.AD | header.RD, False)
    assert second.rtype == types.IDELEG


@ensureDeferred
async def test_a_truncated_reply_leads_to_tcp(rig, ask):
    port = free_port()
    rig.listen(UDP, port=port)
    status, _, errors = await ask("big.example", f"@{HOST}:{port}")
    assert status == 1 and "truncated, and over TCP: connection refused" in errors
    rig.listen(TCP, port=port)
    result = json.loads((await ask("big.example", f"@{HOST}:{port}", "--json"))[1])
    assert (result["server"], result["answer"][0]["type"]) == (f"tcp://{HOST}:{port}", "TXT")


@ensureDeferred
async def test_an_error_is_status_1_and_its_text_is_escaped(rig, ask):
    error = edns.error_option(edns.ErrorCode.DNSSEC_BOGUS, "\x1b[2J[red]")
    server = rig.listen(UDP, responder=Fixed(rcode=header.SERVFAIL, options=error))
    status, output, _ = await ask("a", f"@{server}")
    assert status == 1 and "extended error 6 (dnssec bogus): \\x1b[2J[red]" in output


@ensureDeferred
async def test_silence_is_met_with_three_tries(rig, ask):
    server = rig.listen(UDP)
    result = await ask("silent", f"@{server}", "--timeout", 0.03)
    assert result == (1, "", f"ideleg query: {server}: timed out\n")
    await rig.until(lambda: len(rig.responder.packets) == 3)


@ensureDeferred
async def test_the_certificate_is_checked_unless_told_otherwise(rig, ask):
    words = "a", f"@{rig.listen(TLS)}"
    assert "not trusted" in (await ask(*words))[2]
    wrong = await ask(*words, "--ca-file", rig.authority.ca_file, "--tls-name", "b.example")
    assert wrong[0] == 1 and "not for 'b.example'" in wrong[2]
    assert (await ask(*words, "--no-verify"))[0] == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a", "give a name and one server"),
        ("a @::1 @::1", "give a name and one server"),
        ("a..b @::1", "bad name"),
        ("a NOPE @::1", "unknown record type"),
        ("a AXFR @::1", "cannot ask for AXFR"),
        ("a @", "is not like"),
        ("a @[::x]", "not an IP address"),
        ("a @dot://[::1]", "not one of"),
        ("a @tls://[::1]/q", "takes no path"),
        ("a @[::1]:65536", "not a port"),
        ("a @::1 --timeout nan", "--timeout"),
        ("a @::1 --dnssec --no-edns", "needs EDNS"),
        ("a @::1 --tls-name a", "no certificate to check"),
        ("a @tls://[::1] --ca-file absent", "absent: No such file"),
    ],
)
@ensureDeferred
async def test_bad_usage_is_one_line_and_status_2(ask, words, cause):
    status, output, errors = await ask(*words.split())
    assert (status, output, errors.count("\n")) == (2, "", 1) and cause in errors


@ensureDeferred
async def test_de_is_set_and_shown_and_deleg_is_explained(rig, ask):
    class Referring:
        def respond(self, packet, client, transport):
            query = dns.message.from_wire(packet)
            reply = dns.message.make_response(query)
            reply.ednsflags = query.ednsflags
            records = "server-ipv4=192.0.2.1", "server-name=ns.c.example."
            reply.authority = [dns.rrset.from_text("c.example.", 60, "IN", "DELEG", *records)]
            return reply.to_wire()

    server = f"@{rig.listen(UDP, responder=Referring())}"
    _, output, _ = await ask("c.example", server, "--de")
    assert "flags: qr rd de\n" in output
    assert "; c.example. is served by 192.0.2.1 over plain DNS" in output
    assert "; resolvers skip this record: it names ns.c.example." in output
    assert json.loads((await ask("c.example", server, "--json"))[1])["flags"] == ["qr", "rd"]
    status, _, errors = await ask("c.example", server, "--de", "--no-edns")
    assert status == 2 and "--de needs EDNS" in errors
