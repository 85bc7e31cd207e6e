"""`ideleg-resolver` as a process, with the example configuration."""

import errno
import os
import select
import signal
import socket
from types import SimpleNamespace

import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset
import pytest

from ideleg_twisted.testbed import TestbedProcess
from ideleg_twisted.testbed.builtin import DEMO
from tests.support.processes import HOST, PATIENCE, free_port, running, twistd, wait_until
from tests.support.services import EXAMPLES, ask, scrape, texts


@pytest.fixture(scope="module")
def resolver(tmp_path_factory):
    directory = tmp_path_factory.mktemp("resolver")
    (directory / "hosts").write_text("10.0.0.1 printer.lan\n")
    port, metrics = free_port(), free_port()
    with TestbedProcess(DEMO) as testbed:
        command = twistd("ideleg-resolver", port, "--config", EXAMPLES / "resolver.toml")
        command += [*testbed.arguments, "--metrics", f"{HOST}:{metrics}", "--workers", 2]
        command += ["--hosts-file", "hosts", "--allow", HOST]
        if os.geteuid() == 0:
            command.insert(1, "--uid=65534")
        with running(command, directory, port) as process:
            yield SimpleNamespace(port=port, metrics=metrics, process=process)


def test_metrics_show_validation_the_cache_and_the_adoption_of_ideleg(resolver):
    for _ in range(3):  # once more than there are caches
        reply = ask(resolver.port, "www.shop.new.example", want_dnssec=True)
        assert "203.0.113.1" in texts(reply) and reply.flags & dns.flags.AD
    shown = scrape(resolver.metrics)
    assert shown["queries_total/NOERROR/udp"] == 3
    for name in (
        *("cache_hits_total", "cache_misses_total", "cache_entries", "cache_bytes"),
        *("validations_total/secure", "delegations_followed_total/ideleg", "supporting_servers"),
        *("extra_queries_total/deleg-priming", "upstream_queries_total/udp"),
    ):
        assert shown[name] > 0, name
    assert not any("shop" in name for name in shown)


def test_encrypted_delegations_are_followed_even_after_shedding_privileges(resolver):
    assert texts(ask(resolver.port, "www.bank.new.example")) == ["203.0.113.4"]
    assert texts(ask(resolver.port, "www.club.new.example")) == ["203.0.113.5"]
    assert scrape(resolver.metrics)["upstream_queries_total/tls"] > 0
    assert "Traceback" not in resolver.process.log.read_text()


def test_the_hosts_file_is_served_to_allowed_clients_only(resolver):
    assert texts(ask(resolver.port, "printer.lan")) == ["10.0.0.1"]
    assert ask(resolver.port, "printer.lan", source="127.0.0.2").rcode() == dns.rcode.REFUSED


def answer_as_root(root, packet, sender):
    reply = dns.message.make_response(dns.message.from_wire(packet))
    reply.flags |= dns.flags.AA
    [question] = reply.question
    if question.rdtype == dns.rdatatype.A:
        reply.answer.append(dns.rrset.from_text(question.name, 60, "IN", "A", "127.0.0.9"))
    else:
        reply.answer.append(dns.rrset.from_text(".", 60, "IN", "NS", "root."))
        reply.additional.append(dns.rrset.from_text("root.", 60, "IN", "A", HOST))
    root.sendto(reply.to_wire(), sender)


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_a_query_in_flight_finish(tmp_path, workers):
    """The root keeps silent until the resolver has stopped accepting connections."""

    def is_refusing():
        with socket.socket() as probe:
            probe.settimeout(1)
            return probe.connect_ex((HOST, port)) == errno.ECONNREFUSED

    (tmp_path / "hints").write_text(f". NS root.\nroot. A {HOST}\n")
    port, root_port = free_port(), free_port()
    command = twistd("ideleg-resolver", port, "--root-hints", "hints", "--workers", workers)
    command += [
        "--upstream-allow",
        HOST,
        "--upstream-port",
        root_port,
        "--no-dnssec",
        "--no-ideleg",
    ]
    with (
        socket.socket(type=socket.SOCK_DGRAM) as root,
        socket.socket(type=socket.SOCK_DGRAM) as client,
        running(command, tmp_path, port) as process,
    ):
        root.bind((HOST, root_port))
        client.sendto(dns.message.make_query("slow", "A").to_wire(), (HOST, port))
        assert select.select([root], [], [], PATIENCE)[0]
        process.send_signal(signal.SIGTERM)
        wait_until(is_refusing)
        process.send_signal(signal.SIGTERM)  # an impatient operator's
        while select.select([root, client], [], [], PATIENCE)[0] == [root]:
            answer_as_root(root, *root.recvfrom(512))
        assert texts(dns.message.from_wire(client.recv(512, socket.MSG_DONTWAIT))) == ["127.0.0.9"]
        assert process.wait(PATIENCE) == -signal.SIGTERM
        assert "Traceback" not in process.log.read_text()
