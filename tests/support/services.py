"""Talking to a running service, and looking at its processes."""

import contextlib
import http.client
import io
import json
import os
import select
import signal
import socket
import ssl
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import dns.message
import dns.query
from prometheus_client.parser import text_string_to_metric_families

from ideleg_twisted.cli.main import main
from tests.support.processes import HOST, PATIENCE, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"


def write_zone(path, serial=1, more="", origin="example."):
    """A zone in which `version` has the serial as its text. The file is replaced atomically."""
    draft = Path(f"{path}.new")
    draft.write_text(
        f"$ORIGIN {origin}\n$TTL 60\n@ SOA ns admin {serial} 3600 600 86400 60\n@ NS ns\n"
        f"ns A 127.0.0.1\nversion TXT {serial}\n{more}\n"
    )
    return draft.replace(path)


def delegations(count):
    """Four records each."""
    return "".join(
        f"d{i} NS a.d{i}\nd{i} NS b.d{i}\na.d{i} A 127.1.0.1\nb.d{i} A 127.1.0.2\n"
        for i in range(count)
    )


def ask(port, name, rtype="A", host=HOST, source=None, **options):
    query = dns.message.make_query(name, rtype, **options)
    return dns.query.udp(query, host, PATIENCE, port, source)


def texts(reply):
    return [rdata.to_text().strip('"') for rrset in reply.answer for rdata in rrset]


def versions(port, origin="example.", host=HOST):
    """The versions of a zone that 32 source ports see. They all but surely meet every worker."""
    return {"".join(texts(ask(port, f"version.{origin}", "TXT", host))) for _ in range(32)}


def certificate_at(port, host=HOST):
    return ssl.get_server_certificate((host, port), timeout=PATIENCE)


def fetch(port, path="/metrics", method="GET", body=None):
    with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=PATIENCE)) as connection:
        connection.request(method, path, body)
        response = connection.getresponse()
        return response.status, response.read().decode()


def parse_metrics(text):
    """Values by `name` or `name/label/label`: no prefix, and the labels in order of their names."""
    return {
        "/".join([name.removeprefix("ideleg_"), *(labels[key] for key in sorted(labels))]): value
        for family in text_string_to_metric_families(text)
        for name, labels, value, *_ in family.samples
    }


def scrape(port):
    status, text = fetch(port)
    assert status == 200, text
    return parse_metrics(text)


def hang_up(pid, log):
    """Send SIGHUP, and return what is logged up to the end of the reload."""
    start = len(log.read_text())
    os.kill(pid, signal.SIGHUP)
    wait_until(lambda: "Reload finished" in log.read_text()[start:], "the reload")
    return log.read_text()[start:]


def control(path, *words):
    """The `status`, `out` and `err` of `ideleg control`."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(["control", "--socket", str(path), "--timeout", str(PATIENCE), *words])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def zones_at(path):
    """What `status` says of each zone."""
    zones = json.loads(control(path, "status", "--json").out)["zones"]
    return {zone["name"]: zone for zone in zones}


def make_keys(directory, origin="example."):
    """Returns the DS record."""
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(["keygen", origin, "--keys", str(directory)]) == 0
    return " ".join(out.getvalue().split())


def serials(port, origin="example."):
    """As `versions`."""
    return {ask(port, origin, "SOA").answer[0][0].serial for _ in range(32)}


def transferred(port, origin="example.", since=None, **options):
    """The RRsets of an AXFR, or of an IXFR from a serial, in order."""
    kind = {"rdtype": "AXFR"} if since is None else {"rdtype": "IXFR", "serial": since}
    messages = dns.query.xfr(
        HOST, origin, port=port, lifetime=PATIENCE, relativize=False, **kind, **options
    )
    return [rrset for message in messages for rrset in message.answer]


def status_of(pid):
    """The fields of /proc/PID/status; none for a process that has ended."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return {}
    fields = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    return {} if fields["State"][0] == "Z" else fields


def children_of(pid):
    others = (int(entry) for entry in os.listdir("/proc") if entry.isdigit())
    return {other for other in others if status_of(other).get("PPid") == [str(pid)]}


class Load:
    """UDP queries from a thread, at a steady rate that does not wait for the replies.

    `question(n)` gives the packet of query `n`. After the `with` block, `lost` is final.
    """

    MAX_OUTSTANDING = 150  # fits the smallest usual socket buffer, however busy the machine is

    def __init__(self, port, question, rate, sockets=8, patience=PATIENCE):
        self.sent = self.lost = 0
        self.rcodes = [0] * 16
        self._question, self._rate, self._patience = question, rate, patience
        self._sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(sockets)]
        for each in self._sockets:
            each.connect((HOST, port))
        self._outstanding = {}
        self._stopping = False
        self._thread = threading.Thread(target=self._run)

    @property
    def answered(self):
        return sum(self.rcodes)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
        for each in self._sockets:
            each.close()

    def _run(self):
        due = time.monotonic()
        while not self._stopping or self._outstanding:
            now = time.monotonic()
            due = max(due, now - 0.1)
            while due < now and len(self._outstanding) < self.MAX_OUTSTANDING:
                if self._stopping:
                    break
                self._send(now)
                due += 1 / self._rate
            self._receive()
            for ident, sent_at in list(self._outstanding.items()):
                if now - sent_at > self._patience:
                    del self._outstanding[ident]
                    self.lost += 1

    def _send(self, now):
        self.sent += 1
        ident = (self.sent & 0xFFFF).to_bytes(2)
        self.lost += self._outstanding.pop(ident, None) is not None
        self._outstanding[ident] = now
        with contextlib.suppress(ConnectionRefusedError):
            self._sockets[self.sent % len(self._sockets)].send(
                ident + self._question(self.sent)[2:]
            )

    def _receive(self):
        for each in select.select(self._sockets, [], [], 0.005)[0]:
            with contextlib.suppress(BlockingIOError, ConnectionRefusedError):
                while reply := each.recv(4096, socket.MSG_DONTWAIT):
                    if self._outstanding.pop(reply[:2], None) is not None:
                        self.rcodes[reply[3] & 15] += 1
