"""The example that puts dnsdist before two resolvers, on other ports and a loopback hierarchy."""

import contextlib
from pathlib import Path
from types import SimpleNamespace

import dns.exception
import dns.message
import dns.query
import pytest

from ideleg_twisted.testbed import TestbedProcess
from tests.support.processes import HOST, PATIENCE, free_port, peer, running, twistd, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"
HIERARCHY = '[zones."shop.example"]\nrecords = "* 3600 A 127.0.0.80"'
NAMES = [f"name{number}.shop.example." for number in range(24)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    dnsdist, directory = peer("dnsdist"), tmp_path_factory.mktemp("dnsdist")
    front, *backs = ports = [free_port() for _ in range(3)]
    config = (EXAMPLES / "dnsdist.conf").read_text()
    for theirs, ours in enumerate(ports, 5300):
        config = config.replace(f":{theirs}", f":{ours}")
    (directory / "dnsdist.conf").write_text(config)
    with contextlib.ExitStack() as stack:
        testbed = stack.enter_context(TestbedProcess(HIERARCHY))
        options = "--verbose", "--config", EXAMPLES / "dnsdist-resolver.toml", *testbed.arguments
        resolvers = [
            stack.enter_context(running(twistd("ideleg-resolver", port, *options), directory, port))
            for port in backs
        ]
        command = [dnsdist, "--supervised", "--disable-syslog", "--config", "dnsdist.conf"]
        proxy = stack.enter_context(running(command, directory, front))
        wait_until(lambda: proxy.log.read_text().count("as 'up'") == 2, "the health checks")
        yield SimpleNamespace(port=front, resolvers=resolvers)


def ask(site, name, source="127.0.1.1", send=dns.query.udp, timeout=PATIENCE):
    return send(dns.message.make_query(name, "A"), HOST, timeout, site.port, source)


def is_answered(site, name):
    try:
        return bool(ask(site, name, timeout=0.5).answer)
    except dns.exception.Timeout:
        return False


def names_asked_of(resolver):
    log = resolver.log.read_text()
    return {name for name in NAMES if name in log}


@pytest.mark.parametrize("send", [dns.query.udp, dns.query.tcp])
def test_allow_applies_to_the_client_and_not_to_the_proxy(site, send):
    assert ask(site, "www.shop.example.", "127.0.1.1", send).answer[0][0].address == "127.0.0.80"
    assert ask(site, "www.shop.example.", "127.0.2.1", send).rcode().name == "REFUSED"


def test_each_name_is_in_one_cache_and_all_are_answered_when_a_resolver_is_killed(site):
    for client, send in enumerate([dns.query.udp, dns.query.tcp, dns.query.udp], 1):
        assert all(ask(site, name, f"127.0.1.{client}", send).answer for name in NAMES)
    wait_until(lambda: set().union(*map(names_asked_of, site.resolvers)) == set(NAMES), "the logs")
    first, second = map(names_asked_of, site.resolvers)
    assert first and second and first.isdisjoint(second)

    site.resolvers[0].kill()
    for name in NAMES:
        wait_until(lambda: is_answered(site, name), name)  # noqa: B023
    wait_until(lambda: names_asked_of(site.resolvers[1]) == set(NAMES), "the survivor's log")
