"""How long a client waits for cold lookups, where servers are far away and know no IDELEG."""

import collections
import contextlib
import selectors
import socket
import threading
import time
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.query

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.dnssec.keys import SigningKey
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rdata_to_text
from ideleg_twisted.zone.files.reader import parse_zone
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.signing.signer import sign_zone
from tests.benchmarks.report import median_ratio
from tests.benchmarks.servers import BenchmarkError
from tests.benchmarks.workload import ORIGIN, PARENT_ADDRESS, Registry
from tests.support.processes import HOST

ROUND_TRIP = 0.1  # seconds
TRIES = 10  # a second apart, as a stub resolver makes them
MAX_ROUNDS = 3  # the waits hardly vary


class Site(NamedTuple):
    """A zone on a server of its own. Its names are relative to `ORIGIN`."""

    text: str = ""
    is_signed: bool = False
    host: str = ""  # its name server, if that is in another zone and so has no glue


SITES = {
    "": Site(is_signed=True),
    "biz": Site(is_signed=True),
    "infra": Site(is_signed=True),
    "edu": Site(is_signed=True),
    "dns.infra": Site(),
    "bakery.biz": Site("www A 192.0.2.1", host="one.dns.infra"),
    "bank.biz": Site("www A 192.0.2.2", is_signed=True),
    "news.biz": Site(f"www CNAME news.eu.pool.cache.infra.{ORIGIN}", host="two.dns.infra"),
    "cache.infra": Site(f"news.eu.pool CNAME n7.rack.metal.infra.{ORIGIN}"),
    "metal.infra": Site("n7.rack A 192.0.2.3", host="three.dns.infra"),
    "college.edu": Site(is_signed=True, host="four.dns.infra"),
    "physics.college.edu": Site(),
    "lab.physics.college.edu": Site("www A 192.0.2.4"),
}
# Each name, and whether its answer is secure.
LOOKUPS = {
    "www.bakery.biz": False,
    "www.bank.biz": True,
    "www.news.biz": False,
    "www.lab.physics.college.edu": False,
}


def waiting(bench):
    work = "The client's wait for cold lookups, with servers 100 ms away and no IDELEG"
    responders, anchor = _hierarchy()
    top = Registry(0, bench.directory)
    top.anchor_file.write_text(anchor)
    starters = bench.servers.resolver, bench.servers.unbound
    with _far_away(responders) as heard:
        rounds = [
            [_measure(start, top, heard) for start in starters]
            for _ in range(min(bench.rounds, MAX_ROUNDS))
        ]
    ours, theirs = (zip(*runs, strict=True) for runs in zip(*rounds, strict=True))
    wait, queries = map(median_ratio, ours, theirs)
    bench.report.ratio(work, wait, "Unbound's time")
    bench.report.ratio("Upstream queries for those lookups", queries, "Unbound's")


def _measure(start, top, heard):
    """The seconds and the queries of all lookups, each by a resolver that knows only the top."""
    seconds = queries = 0
    for name, is_secure in LOOKUPS.items():
        with start(top) as resolver:
            time.sleep(3 * ROUND_TRIP)  # for the queries of its start to end
            heard.clear()
            began = time.monotonic()
            reply = _ask(resolver, _absolute(name))
            seconds += time.monotonic() - began
            queries += len(heard)
        if not reply.answer or bool(reply.flags & dns.flags.AD) != is_secure:
            raise BenchmarkError(f"{resolver.name} did not resolve as it should:\n{reply}")
    return seconds, queries


def _ask(resolver, name):
    query = dns.message.make_query(name, "A", want_dnssec=True)
    for _ in range(TRIES):
        with contextlib.suppress(dns.exception.Timeout):
            return dns.query.udp(query, HOST, 1, resolver.port)
    raise BenchmarkError(f"{resolver.name} gave no reply for {name}")


def _absolute(name):
    return f"{name}.{ORIGIN}".lstrip(".")


def _hierarchy():
    """The responder at each address, and the trust anchor."""
    responders, lines = {}, collections.defaultdict(list)
    addresses = {name: f"127.0.4.{n}" if name else PARENT_ADDRESS for n, name in enumerate(SITES)}
    for name, site in SITES.items():
        if site.host:
            lines[site.host.partition(".")[2]].append(f"{_absolute(site.host)} A {addresses[name]}")
    for name, site in reversed(SITES.items()):  # children first, for their DS records
        apex = _absolute(name)
        delegation = [f"{apex} NS {_absolute(site.host) if site.host else 'ns.' + apex}"]
        if not site.host:
            delegation.append(f"ns.{apex} A {addresses[name]}")
        head = "$TTL 3600\n@ SOA ns hostmaster 1 7200 900 1209600 3600"
        text = "\n".join([head, *delegation, site.text, *lines[name]])
        content = parse_zone(text, names.from_text(apex))
        if site.is_signed:
            key = SigningKey.generate(names.from_text(apex))
            content = sign_zone(content, [key], opt_out="." not in name)
            delegation.append(f"{apex} IN DS {rdata_to_text(types.DS, key.ds())}")
        lines[name.partition(".")[2]] += delegation
        responders[addresses[name]] = AuthorityResponder([Zone(content)], ideleg=False)
    return responders, delegation[-1]


@contextlib.contextmanager
def _far_away(responders):
    """Serve over UDP, holding each reply back. Gives the list of queries heard."""
    heard, held, is_over = [], collections.deque(), threading.Event()

    def serve():
        while not is_over.is_set():
            for key, _ in selector.select(held[0][0] - time.monotonic() if held else ROUND_TRIP):
                packet, client = key.fileobj.recvfrom(4096)
                heard.append(packet)
                if reply := key.data.respond(packet, client[0], "udp"):
                    held.append((time.monotonic() + ROUND_TRIP, key.fileobj, reply, client))
            while held and held[0][0] <= time.monotonic():
                _, sender, reply, client = held.popleft()
                sender.sendto(reply, client)

    with contextlib.ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        for address, responder in responders.items():
            sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind((address, 53))
            selector.register(sock, selectors.EVENT_READ, responder)
        thread = threading.Thread(target=serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(is_over.set)
        yield heard
