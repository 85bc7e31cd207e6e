"""A referral altered on the path diverts stock Unbound, and not our resolver."""

import contextlib
import os
import socket
import threading
import time

import dns.message
import dns.query
import pytest

from ideleg_twisted.records import types
from ideleg_twisted.records.presentation import rrset_lines
from ideleg_twisted.wire import header
from tests.support import peers
from tests.support.processes import HOST, free_port, running, twistd
from tests.support.records import rrset
from tests.support.simulation import START, direct, family

# Glue has no port, and Unbound no way to change it: so port 53, on addresses of this run's own.
NETWORK = f"127.53.{os.getpid() % 256}"


@contextlib.contextmanager
def on_loopback(server):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        try:
            sock.bind((server.address, 53))
        except OSError as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"cannot bind port 53: {error}")
        sock.settimeout(0.05)
        stopping = threading.Event()

        def serve():
            while not stopping.is_set():
                with contextlib.suppress(TimeoutError):
                    packet, client = sock.recvfrom(4096)
                    sock.sendto(server.reply(packet, "udp"), client)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()


def served_by(port):
    reply = dns.query.udp(dns.message.make_query("www.kid.example", "TXT"), HOST, 20, port)
    assert reply.answer, reply.to_text()
    return reply.answer[0][0].strings[0].decode()


@pytest.mark.parametrize("removes_ideleg", [False, True])
def test_altered_ns_and_glue_divert_unbound_only(tmp_path, removes_ideleg):
    net = family(direct("kid"), "nsec3")
    for number, server in enumerate(net.servers.values(), start=1):
        server.address = f"{NETWORK}.{number}"
    net.build()

    def tamper(query, response):
        if not response.flags & header.AA:
            unwanted = (types.NS, types.IDELEG) if removes_ideleg else (types.NS,)
            kept = [found for found in response.authority if found.rtype not in unwanted]
            response.authority = [rrset("kid.example", "NS", "evil.kid.example."), *kept]
            response.additional = [rrset("evil.kid.example", "A", net["alt"].address)]

    net["parent"].tamper = tamper
    (anchor,) = rrset_lines(net.ds("example."))
    (tmp_path / "anchor").write_text(anchor)
    (tmp_path / "hints").write_text(f". NS a.\na. A {net['root'].address}\n")
    port, date = free_port(), time.strftime("%Y%m%d%H%M%S", time.gmtime(START))
    options = ["--root-hints", "hints", "--trust-anchor", "anchor", "--validation-time", date]
    with contextlib.ExitStack() as stack:
        for server in net.servers.values():
            stack.enter_context(on_loopback(server))
        command = twistd("ideleg-resolver", port, "--upstream-allow", "127.0.0.0/8", *options)
        stack.enter_context(running(command, tmp_path, port))
        stubs, setting = (
            {"example.": f"{net['parent'].address}@53"},
            f' val-override-date: "{date}"',
        )
        unbound = stack.enter_context(
            peers.unbound(tmp_path, stubs, anchors=[anchor], server=setting)
        )
        assert (served_by(unbound.port), served_by(port)) == ("alt", "new")
