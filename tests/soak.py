"""Both services on loopback under mixed load, with changes, re-signing and a killed worker.

Fails if a query is lost or answered wrongly, except for those that a killed worker had read.
The root signs itself, and the resolver validates it. Needs Linux.
"""

import argparse
import contextlib
import itertools
import os
import signal
import ssl
import sys
import tempfile
import threading
import time
from datetime import datetime
from pathlib import Path

import dns.exception
import dns.message
import dns.query

from ideleg_twisted.records import types
from ideleg_twisted.testbed.certificates import CertificateAuthority
from ideleg_twisted.wire import header
from ideleg_twisted.wire.query import make_query
from tests.support.processes import HOST, free_port, running, twistd, wait_until
from tests.support.records import N
from tests.support.services import (
    Load,
    children_of,
    delegations,
    hang_up,
    make_keys,
    serials,
    versions,
    write_zone,
    zones_at,
)

DELEGATIONS = 25_000
PATIENCE = 10  # seconds until a query counts as lost
ROUNDS = 20  # of reloading and measuring
CHILD = "127.0.53.2"
LIFETIME = 120  # seconds, of a signature; each is renewed about once a minute


class Streams:
    """Queries on short-lived TCP and TLS connections, in turn. It counts as `Load` does."""

    def __init__(self, port, tls_port, ca_file):
        self.sent = self.lost = 0
        self.rcodes = [0] * 16
        self._port, self._tls_port = port, tls_port
        self._context = ssl.create_default_context(cafile=ca_file)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()

    def _run(self):
        while not self._stopping.wait(0.02):
            self.sent += 1
            try:
                self.rcodes[self._exchange().rcode()] += 1
            except (OSError, EOFError, dns.exception.DNSException):
                self.lost += 1

    def _exchange(self):
        query = dns.message.from_wire(authority_question(self.sent // 2))
        if self.sent % 2:
            return dns.query.tcp(query, HOST, PATIENCE, self._port)
        trust = {"ssl_context": self._context, "server_hostname": "ns"}
        return dns.query.tls(query, HOST, PATIENCE, self._tls_port, **trust)


def authority_question(count):
    """A referral, an answer or a name that does not exist."""
    name = (f"www.d{count % DELEGATIONS}", "ns", f"none{count}")[count % 3]
    return make_query(N(name), types.A, dnssec_ok=bool(count % 2))


def resolver_question(count):
    """Mostly from the cache; otherwise a new name, behind an IDELEG delegation or nowhere."""
    name = {0: f"new{count}.child", 1: f"none{count}"}.get(count % 10, f"n{count % 500}.child")
    return make_query(N(name), types.A, flags=header.RD)


def write_root(directory, serial):
    """Each version has some delegations that the one before lacked, and lacks some that it had."""
    more = f"child._deleg IDELEG 1 ns.child ipv4hint={CHILD}\n{delegations(DELEGATIONS)}"
    more += "".join(f"d{i} DS 1 13 2 {i:064}\n" for i in range(0, DELEGATIONS, 10))
    more += "".join(f"e{serial}-{i}._deleg IDELEG 1 ns.hoster.\n" for i in range(20))
    return write_zone(directory / "root", serial, more, origin=".")


def faults_in_root(directory):
    """By what the worker that lags behind says."""
    root = zones_at(directory / "control")["."]
    if root["signatures_expire"] is None:
        return ["the root is not signed"]
    left = datetime.fromisoformat(root["signatures_expire"]).timestamp() - time.time()
    return [f"a signature had only {left:.0f} s left"] if left < LIFETIME / 10 else []


def mebibytes(process):
    """Proportional set size, with the workers': shared pages count once."""
    total = 0
    for pid in process.pid, *children_of(process.pid):
        with contextlib.suppress(OSError, IndexError):
            total += int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return total // 1024


def kill_a_worker(process):
    victim = min(children_of(process.pid))
    os.kill(victim, signal.SIGKILL)
    wait_until(lambda: len(children_of(process.pid) - {victim}) == 2, "a new worker")


def start_services(stack, directory, port, resolver_port, tls_port, authority):
    cert, key = authority.issue("ns")
    (directory / "hints").write_text(f". NS ns.\nns. A {HOST}\n")
    child_zone = write_zone(directory / "child", more="* A 127.0.0.9", origin="child.")
    child = twistd("ideleg-auth", port, "--interface", CHILD, "--bindzone", child_zone)
    root = twistd("ideleg-auth", port, "--bindzone", write_root(directory, 0))
    root += ["--listen", f"tls://{HOST}:{tls_port}", "--cert", cert, "--key", key]
    root += ["--sign-keys", "keys", "--opt-out", "--signature-lifetime", LIFETIME]
    root += ["--control", "control"]
    (directory / "anchor").write_text(make_keys(directory / "keys", "."))
    resolver = twistd("ideleg-resolver", resolver_port, "--root-hints", "hints")
    resolver += ["--trust-anchor", "anchor"]
    resolver += ["--upstream-allow", "127.0.0.0/8", "--upstream-port", port, "--cache-size", "4M"]
    stack.enter_context(running(child, directory, port, CHILD))
    return [
        stack.enter_context(
            running([*command, "--workers", 2, "--metrics", f"{HOST}:{free_port()}"], directory, at)
        )
        for command, at in [(root, port), (resolver, resolver_port)]
    ]


def soak(directory, seconds, rate):
    """The faults that were seen."""
    port, resolver_port, tls_port = free_port(), free_port(), free_port()
    authority = CertificateAuthority(directory)
    loads = {
        "auth, UDP": Load(port, authority_question, rate, patience=PATIENCE),
        "auth, TCP and TLS": Streams(port, tls_port, authority.ca_file),
        "resolver, UDP": Load(resolver_port, resolver_question, rate / 2, patience=PATIENCE),
    }
    at_kill = dict.fromkeys(loads, 0)
    faults = []
    with contextlib.ExitStack() as services:
        both = start_services(services, directory, port, resolver_port, tls_port, authority)
        with contextlib.ExitStack() as traffic:
            for load in loads.values():
                traffic.enter_context(load)
            first_serial = min(serials(port, "."))
            started, has_killed = time.monotonic(), False
            print("seconds version  auth MiB  resolver MiB  signed versions")
            for serial in itertools.count(1):
                if not has_killed and time.monotonic() - started > seconds / 2:
                    at_kill, has_killed = lost_by_killing(both, loads), True
                write_root(directory, serial)
                for process in both:
                    if "with errors" in (log := hang_up(process.pid, process.log)):
                        faults.append(log)
                if versions(port, "") != {str(serial)}:
                    faults.append(f"version {serial} did not reach every worker")
                time.sleep(seconds / ROUNDS)
                faults += faults_in_root(directory)
                elapsed = time.monotonic() - started
                sizes = f"{mebibytes(both[0]):9} {mebibytes(both[1]):13}"
                signed = max(serials(port, ".")) - first_serial
                print(f"{elapsed:7.0f} {serial:7} {sizes} {signed:16}", flush=True)
                if elapsed > seconds and has_killed:
                    break
        faults += [log for each in both if "Traceback" in (log := each.log.read_text())]
    return faults + report(loads, at_kill)


def lost_by_killing(processes, loads):
    before = {name: load.lost for name, load in loads.items()}
    for process in processes:
        kill_a_worker(process)
    time.sleep(PATIENCE + 1)
    return {name: load.lost - before[name] for name, load in loads.items()}


def report(loads, at_kill):
    faults = []
    print(f"\n{'load':20}     sent  lost at the kill  lost otherwise  errors")
    for name, load in loads.items():
        lost = load.lost - at_kill[name]
        errors = sum(load.rcodes) - load.rcodes[header.NOERROR] - load.rcodes[header.NXDOMAIN]
        print(f"{name:20} {load.sent:8} {at_kill[name]:17} {lost:15} {errors:7}")
        if lost or errors:
            faults.append(f"{name}: {lost} lost and {errors} answered with an error")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="about how long (default: 600)")
    parser.add_argument("--rate", type=int, default=2000, help="queries a second to ideleg-auth")
    arguments = parser.parse_args()
    if arguments.seconds <= 0 or arguments.rate <= 0:
        parser.error("--seconds and --rate must be above 0")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    with tempfile.TemporaryDirectory() as directory:
        return "\n".join(soak(Path(directory), arguments.seconds, arguments.rate)) or 0


if __name__ == "__main__":
    sys.exit(main())
