"""The programs in examples/ do what they say."""

import json
import os
import shutil
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import dns.message
import dns.query
import pytest
from dns import rcode

from ideleg_twisted.testbed import TestbedProcess
from tests.support.embedding import ROOT, python, run
from tests.support.processes import (
    BIN,
    HOST,
    PATIENCE,
    free_port,
    running,
    twistd,
)

EXAMPLES = ROOT / "examples"
HIERARCHY = """
[servers]
real = { address = "127.53.1.1" }
registry = { address = "127.53.1.2" }

[zones."."]
records = "example._via TXT 127.53.1.2"

[zones."example"]
servers = ["registry"]
records = "moved._via TXT 127.53.1.1"

[zones."shop.example"]
records = "www A 127.0.0.1"

[zones."moved.example"]
servers = ["real"]
"""


@pytest.fixture(scope="module")
def hierarchy():
    with TestbedProcess(HIERARCHY) as testbed:
        yield testbed


class Hello(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"hello from {self.headers['Host']}".encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def ask(port, name):
    return dns.query.tcp(dns.message.make_query(name, "A"), HOST, PATIENCE, port)


def delegation(reply):
    return [rrset.to_text().split(None, 3)[3] for rrset in reply.authority]


def test_every_example_is_named_in_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("**/*.py"))
    files = [path for path in EXAMPLES.glob("**/*.*") if path.suffix not in (".pyc", ".cache")]
    assert [path.name for path in files if path.name not in tests] == []


def test_fetch_finds_its_host_through_the_resolver(hierarchy, tmp_path):
    with HTTPServer((HOST, 0), Hello) as web:
        Thread(target=web.handle_request, daemon=True).start()
        host = f"www.shop.example:{web.server_port}"
        command = python(EXAMPLES / "fetch.py", f"http://{host}/", json.dumps(hierarchy.options))
        assert run(command, tmp_path) == f"hello from {host}"
    assert "IDELEG" in {query.type for query in hierarchy.queries}


@pytest.mark.parametrize("example", ["server.tac", "example.pyzone"])
def test_the_tac_file_and_the_service_serve_the_pyzone(example, tmp_path, monkeypatch):
    port = free_port()
    monkeypatch.setenv("PORT", str(port))
    command = {
        "server.tac": [BIN / "twistd", "--pidfile=", "-ny", EXAMPLES / example],
        "example.pyzone": twistd("ideleg-auth", port, "--pyzone", EXAMPLES / example),
    }[example]
    with running(command, tmp_path, port):
        assert delegation(ask(port, "www.shop.example")) == [
            "NS ns.shop.example.",
            'IDELEG 1 ns.shop.example. alpn="dot" ipv4hint="192.0.2.53"',
        ]
        assert "_dns.operator.example. 86400 IN SVCB" in ask(port, "blog.example").to_text()


def test_a_dropped_in_plugin_joins_the_chain(hierarchy, tmp_path, monkeypatch):
    # A copy, because Twisted writes its cache of plugins beside them.
    (tmp_path / "twisted/plugins").mkdir(parents=True)
    plugin = "twisted/plugins/txt_delegation.py"
    shutil.copy(EXAMPLES / "custom_source" / plugin, tmp_path / plugin)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    port = free_port()
    # With no other source for it, the child can be found only by way of the plugin.
    options = [*hierarchy.arguments, "--chain", "txt"]
    with running(twistd("ideleg-resolver", port, *options), tmp_path, port):
        assert ask(port, "www.moved.example").answer[0][0].address == "203.0.113.80"
        assert ask(port, "www.shop.example").rcode() == rcode.SERVFAIL
