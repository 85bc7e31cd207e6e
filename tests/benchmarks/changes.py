"""What it costs to change a zone through the mixin, and what queries notice of it."""

import contextlib
import itertools
import select
import socket
import sys
import tempfile
import time
from statistics import mean

import dns.message
import dns.query
from twisted.internet import reactor, task
from twisted.names import dns as txdns

from ideleg_twisted import IdelegServerFactory, Record_IDELEG
from ideleg_twisted.dnssec.keys import DEFAULT_ALGORITHM, KSK_FLAGS
from ideleg_twisted.records import names, types
from ideleg_twisted.wire.query import make_query
from ideleg_twisted.zone.signing.key_directory import generate_keys, write_keys
from tests.benchmarks import workload
from tests.benchmarks.load import TIMEOUT, Run, _p99
from tests.benchmarks.report import Series, median_ratio
from tests.benchmarks.servers import BenchmarkError
from tests.support.embedding import Table, example_records, outcome
from tests.support.processes import HOST

SMALL, LARGE = 5000, 50_000
CHANGES_IN_A_ROUND = 400
CHANGES_PER_SECOND = 100
QUERIES_PER_SECOND = 1000


def _delegation(index):
    child = workload.child(index).rstrip(".")
    record = Record_IDELEG(1, f"ns.{child}", {"ipv4hint": "192.0.2.53"})
    return child.replace(".", "._deleg.", 1).encode(), [record]


def _registry(delegations, directory, is_signed, clock):
    authority = Table(example_records() | dict(map(_delegation, range(delegations))))
    if is_signed:
        origin, keys = names.from_text(workload.ORIGIN), tempfile.mkdtemp(dir=directory)
        write_keys(keys, generate_keys(origin, [(DEFAULT_ALGORITHM, KSK_FLAGS)], 0, ()))
        authority.signWith(keys, nsec3=True, reactor=clock)
    return authority


def _changes(authority, delegations):
    """Each step adds a delegation or removes it again, and has the next answer show that."""
    for index in itertools.count(delegations):
        point, records = _delegation(index)
        authority.records[point] = records
        for is_added in True, False:
            authority.recordsChanged(point)
            answer = authority.lookupAddress(workload.child(index)).addErrback(lambda _: None)
            if bool(outcome(answer)) != is_added:
                raise BenchmarkError(f"the change at {point} did not show")
            yield
            authority.records.pop(point, None)


def change(bench):
    for kind in "unsigned", "signed":
        steps = {
            size: _changes(_registry(size, bench.directory, kind == "signed", task.Clock()), size)
            for size in (LARGE, SMALL)
        }
        costs = {size: [] for size in steps}
        for _, size in itertools.product(range(bench.rounds), steps):
            began = time.process_time()
            for _ in range(CHANGES_IN_A_ROUND):
                next(steps[size])
            costs[size].append((time.process_time() - began) / CHANGES_IN_A_ROUND)
        large, small = (f"{mean(costs[size]) * 1e3:.2f} ms at {size:,}" for size in steps)
        work = f"One {kind} change through the mixin, and its answer ({large} delegations)"
        bench.report.ratio(work, median_ratio(*costs.values()), f"the {small}")


def changing(bench):
    results = {}
    for rate in 0, CHANGES_PER_SECOND:
        home, port = bench.servers._place()
        program = f"from {__name__} import serve; serve({port}, {rate}, {str(home)!r})"
        command = ["env", f"PYTHONPATH={sys.path[0]}", sys.executable, "-c", program]
        with bench.servers._start("the mixin", command, home, port) as server:
            first, began = _serial(port), time.monotonic()
            run = _paced_queries(server, bench.rounds * bench.seconds)
            applied = (_serial(port) - first) / (time.monotonic() - began)
        if applied < 0.9 * rate:
            raise BenchmarkError(f"only {applied:.0f} changes a second were applied")
        results[f"the mixin, {rate} signed changes a second"] = Series([run], run.p99)
    bench.report.rates(f"Referrals at a steady rate, {LARGE:,} delegations", results)


def _serial(port):
    query = dns.message.make_query(workload.ORIGIN, "SOA")
    return dns.query.udp(query, HOST, TIMEOUT, port).answer[0][0].serial


def _paced_queries(server, seconds):
    """Queries do not wait for replies, so a pause in the server delays all that it would."""
    asked = workload.below_cuts(LARGE, min(QUERIES_PER_SECOND * seconds, 1 << 16))
    queries = [make_query(names.from_text(name), types.A, dnssec_ok=True) for name in asked]
    sent, delays, sizes, cpu = [], [], [], server.cpu_time()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((HOST, server.port))
        began = time.monotonic()
        for number in range(len(queries) + QUERIES_PER_SECOND):  # a last second for late replies
            due = began + number / QUERIES_PER_SECOND
            while select.select([sock], [], [], max(0, due - time.monotonic()))[0]:
                reply = sock.recv(4096)
                if reply[3] & 0x0F:
                    raise BenchmarkError(f"{server.name} gave the rcode {reply[3] & 0x0F}")
                delays.append(time.monotonic() - sent[int.from_bytes(reply[:2])])
                sizes.append(len(reply))
            with contextlib.suppress(IndexError):
                sock.send(number.to_bytes(4)[2:] + queries[number][2:])
                sent.append(time.monotonic())
    count, cpu = len(delays), server.cpu_time() - cpu
    rate = QUERIES_PER_SECOND * count / len(sent)
    return Run(count, len(sent) - count, rate, cpu / count, sum(sizes) // count, _p99(delays))


def serve(port, rate, directory):
    authority = _registry(LARGE, directory, True, reactor)
    protocol = txdns.DNSDatagramProtocol(IdelegServerFactory([authority]))
    reactor.listenUDP(port, protocol, interface=HOST)
    steps = _changes(authority, LARGE)
    if rate:
        task.LoopingCall.withCount(lambda due: list(itertools.islice(steps, due))).start(1 / rate)
    reactor.run()
