import socket
import tempfile

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from ideleg_twisted.dnssec.rdata import has_adt
from ideleg_twisted.records import types
from ideleg_twisted.resolver.results import Security
from ideleg_twisted.testbed import ReceivedQuery, Testbed, TestbedError, ports, servers
from ideleg_twisted.wire.header import SERVFAIL
from tests.support.records import N
from tests.support.testbeds import WWW, addresses, look_up, started


@ensureDeferred
async def test_the_default_is_the_reports_five_customers_and_they_validate():
    async with started() as testbed:
        resolver = testbed.resolver()
        found = [await look_up(resolver, f"www.customer{n}.ideleg.example") for n in range(1, 6)]
    assert all(addresses(each) == WWW and each.security is Security.SECURE for each in found)
    assert [each.path[-1].source for each in found] == ["ideleg"] * 4 + ["legacy"]
    assert ReceivedQuery("legacy", "udp", "www.customer5.ideleg.example.", "A") in testbed.queries


@pytest.mark.parametrize("signing", ["nsec", "nsec3", "opt-out", "none"])
@pytest.mark.parametrize("supporting", ["true", "false"])
@ensureDeferred
async def test_only_a_legacy_parent_is_asked_for_the_delegation(signing, supporting):
    description = f"""
        servers.parent.ideleg = {supporting}
        zones.example = {{ servers = ["parent"], signing = "{signing}" }}
        zones."shop.example" = {{}}
    """
    async with started(description) as testbed:
        resolution = await look_up(testbed.resolver(), "www.shop.example")
    assert resolution.path[-1].source == "ideleg"
    assert resolution.security is (Security.INSECURE if signing == "none" else Security.SECURE)
    asked = ReceivedQuery("parent", "udp", "shop._deleg.example.", "IDELEG") in testbed.queries
    assert asked == (supporting == "false")


@ensureDeferred
async def test_a_zone_delegated_by_deleg_gives_its_parent_adt_and_resolvers_the_chain():
    async with started('zones.example.delegation = "deleg"') as testbed:
        resolution = await look_up(testbed.resolver(), "www.example")
        assert testbed.options["chain"] == "ideleg,deleg,svcb-glue,name-signal,legacy"
        assert any(map(has_adt, testbed.hierarchy.zones[N(".")].get(N("."), types.DNSKEY).rdatas))
    assert (resolution.path[-1][1:3], resolution.security) == (("deleg", True), Security.SECURE)


@pytest.mark.parametrize("fault", ["expired", "wrong-ds"])
@ensureDeferred
async def test_a_zone_with_a_fault_is_bogus(fault):
    async with started(f"zones.example.fault = '{fault}'") as testbed:
        resolution = await look_up(testbed.resolver(), "www.example")
    assert resolution.rcode == SERVFAIL
    assert resolution.error.is_bogus


@ensureDeferred
async def test_with_an_unsigned_root_resolvers_are_told_not_to_validate():
    async with started('[zones.example]\n[zones."."]\nsigning = "none"') as testbed:
        assert "--no-dnssec" in testbed.arguments
        assert addresses(await look_up(testbed.resolver(), "www.example")) == WWW


@ensureDeferred
async def test_two_testbeds_run_side_by_side():
    other = "zones.example.records = 'www A 203.0.113.2'"
    async with started("[zones.example]") as first, started(other) as second:
        assert addresses(await look_up(first.resolver(), "www.example")) == WWW
        assert addresses(await look_up(second.resolver(), "www.example")) == ["203.0.113.2"]


@ensureDeferred
async def test_stopping_leaves_no_file_socket_or_timer():
    before = {*reactor.getReaders(), *reactor.getDelayedCalls()}
    description = "servers.ns.transports = ['quic', 'tls']\nzones.example.servers = 'ns'"
    async with started(description) as testbed:
        resolver = testbed.resolver()
        testbed.serve(resolver)
        assert addresses(await look_up(resolver, "www.example")) == WWW
    assert not testbed.directory.exists()
    assert {*reactor.getReaders(), *reactor.getDelayedCalls()} <= before


@ensureDeferred
async def test_a_port_that_is_taken_on_a_later_address_is_given_up(monkeypatch):
    choose = servers.unused_ports
    offers = [choose("127.53.0.2", 3)]
    taken = offers[0][0]
    monkeypatch.setattr(servers, "unused_ports", lambda *a: offers.pop() if offers else choose(*a))
    with socket.create_server(("127.53.0.1", taken)):
        async with started("[zones.example]") as testbed:
            assert testbed.port != taken
            assert addresses(await look_up(testbed.resolver(), "www.example")) == WWW


def test_a_host_without_the_addresses_is_told_how_to_add_them(monkeypatch):
    monkeypatch.setattr(ports, "_is_configured", lambda address: address != "127.53.0.2")
    with pytest.raises(TestbedError, match=r"for a in 127.53.0.2; do sudo ifconfig lo0 alias"):
        Testbed(reactor, "[zones.example]").start()


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ("zones.a.records = 'b NS ns'\nzones.'c.b.a' = {}", "b.a. NS in its parent's records"),
        (f"zones.a.records = '@ ZONEMD 1 9 9 {'00' * 48}'", "zone a.: the ZONEMD record"),
        ("servers.s.address = '127.255.255.255'\nzones.a.servers = 's'", "not a loopback"),
        ("zones.a.records = 'ns CNAME www'", "ns.a. would have a CNAME beside other records"),
        (
            "zones.a = {}\nzones.'b.a' = { delegation = 'svcb-glue', hosts = 'ns.c' }",
            "its parent cannot hold SVCB glue",
        ),
        (
            "zones.a = { delegation = 'alias', target = 'x' }\n"
            "zones.b = { delegation = 'cname', target = 'x' }",
            "another zone has other servers at _dns.x.",
        ),
    ],
)
def test_a_description_at_odds_with_itself_starts_nothing(
    description, cause, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(TestbedError, match=cause):
        Testbed(reactor, description).start()
    assert not list(tmp_path.iterdir())


@ensureDeferred
async def test_extra_records_are_merged_with_those_that_are_made():
    async with started("zones.example.records = 'ns A 203.0.113.9'") as testbed:
        rrset = testbed.hierarchy.zones[N("example")].get(N("ns.example"), types.A)
    assert set(rrset.rdatas) == {socket.inet_aton("203.0.113.9"), socket.inet_aton("127.53.0.1")}
