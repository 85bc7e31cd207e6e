"""Twisted authorities to test with, and ways to ask a server factory."""

import contextlib
import subprocess
import sys
from pathlib import Path

import dns.message
from twisted.internet import reactor, task
from twisted.logger import LogLevel, formatEvent
from twisted.names import dns as txdns
from twisted.names.authority import FileAuthority
from twisted.python.failure import Failure

from ideleg_twisted import IdelegAuthorityMixin, Record_IDELEG
from tests.support.processes import HOST, PATIENCE, free_port

ROOT = Path(__file__).parents[2]

ZONE_FILE = """\
$TTL 3600
@             SOA    ns hostmaster 1 7200 900 604800 300
@             NS     ns
ns            A      192.0.2.1
www           A      192.0.2.2
www           AAAA   2001:db8::2
alias         CNAME  www
dangling      CNAME  nowhere
*.wild        TXT    "any name"
deep.empty    A      192.0.2.3
old           NS     ns.old
ns.old        A      192.0.2.4
child._deleg  IDELEG 1 ns.child alpn=dot ipv4hint=192.0.2.5 ipv6hint=2001:db8::5
*._deleg      IDELEG 0 .
"""


def soa(serial=1):
    return txdns.Record_SOA("ns.example", "hostmaster.example", serial, 7200, 900, 3600, 300)


def example_records(origin=b"example"):
    return {
        origin: [soa(), txdns.Record_NS(b"ns." + origin)],
        b"ns." + origin: [txdns.Record_A("192.0.2.1")],
        b"www." + origin: [txdns.Record_A("192.0.2.2")],
        b"child._deleg." + origin: [Record_IDELEG(1, b"ns.child." + origin, "ipv4hint=192.0.2.5")],
    }


class StockTable(FileAuthority):
    """Takes its records in the place of a file's name. The first must be the SOA."""

    def loadFile(self, records):
        apex, listed = next(iter(records.items()))
        self.soa, self.records = (apex, listed[0]), records


class Table(IdelegAuthorityMixin, StockTable):
    pass


def outcome(deferred):
    """The result of a Deferred that has fired; its exception is raised."""
    results = []
    deferred.addBoth(results.append)
    (result,) = results
    if isinstance(result, Failure):
        result.raiseException()
    return result


def described(headers):
    return [
        f"{header.name} {txdns.QUERY_TYPES.get(header.type, header.type)}" for header in headers
    ]


def complaints(events):
    return [formatEvent(event) for event in events if event["log_level"] >= LogLevel.warn]


class Datagrams:
    """Twisted's own UDP protocol over a factory, with a list in the place of the socket."""

    def __init__(self, factory):
        self.sent = []
        self.protocol = txdns.DNSDatagramProtocol(factory, task.Clock())
        self.protocol.makeConnection(self)

    def write(self, data, address):
        self.sent.append(data)

    def exchange(self, packet, client=HOST):
        self.protocol.datagramReceived(packet, (client, 5300))
        return self.sent.pop() if self.sent else None


def ask(factory, name, rtype="A", client=HOST, **options):
    query = dns.message.make_query(name, rtype, **options)
    reply = dns.message.from_wire(Datagrams(factory).exchange(query.to_wire(), client))
    assert query.is_response(reply)
    return reply


@contextlib.asynccontextmanager
async def listening(factory):
    """Serve on a port of the loopback interface, as an application would."""
    port = free_port()
    udp = reactor.listenUDP(port, txdns.DNSDatagramProtocol(factory), interface=HOST)
    tcp = reactor.listenTCP(port, factory, interface=HOST)
    try:
        yield port
    finally:
        for connection in list(factory.connections):
            connection.transport.abortConnection()
        await udp.stopListening()
        await tcp.stopListening()


def python(*arguments):
    """The command that runs a program with no way off loopback."""
    return [sys.executable, str(ROOT / "tests/support/loopback_only.py"), *map(str, arguments)]


def run(command, directory, **options):
    """The output of a program that must succeed, and must complain of nothing."""
    done = subprocess.run(
        command, cwd=directory, capture_output=True, text=True, timeout=4 * PATIENCE, **options
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout
