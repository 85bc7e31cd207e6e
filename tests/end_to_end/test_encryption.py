"""Signals of encrypted transport, from the parent's zone to the child's socket.

Every server of a testbed listens in clear too, so a query that leaked would be on its record.
"""

import pytest
from pytest_twisted import ensureDeferred

from ideleg_twisted.resolver.results import Security
from ideleg_twisted.testbed import ReceivedQuery
from ideleg_twisted.wire.header import SERVFAIL
from tests.support.records import N
from tests.support.testbeds import (
    WWW,
    addresses,
    cleartext_at,
    look_up,
    patient_resolver,
    started,
    transports_at,
)

TRANSPORTS = ["tls", "https", "quic", "h3"]
SOURCES = {
    "ideleg": "ideleg",
    "alias": "ideleg",
    "cname": "ideleg",
    "svcb-glue": "svcb-glue",
    "name-flag": "name-signal",
    "name-menu": "name-signal",
}
SIGNALS = ["ideleg", "svcb-glue", "name-flag", "name-menu"]
CERTIFICATE_FAULTS = ["wrong-certificate", "untrusted-certificate"]


def hierarchy(signal, *servers):
    """shop.example on servers first, second..., each given as its transports and its fault."""
    listed = ["first", "second"][: len(servers)]
    lines = [
        "[zones.example]\n[zones.operator]",
        f'[zones."shop.example"]\nservers = {listed}\ndelegation = "{signal}"',
        'target = "dns.operator"' if signal in ("alias", "cname") else "",
    ]
    for name, (transports, fault) in zip(listed, servers, strict=True):
        lines.append(f"[servers.{name}]\ntransports = {transports.split()}")
        lines.append(f'fault = "{fault}"' if fault else "")
        # In another zone, so that the SVCB records are fetched from there and are not glue.
        lines.append(f'host = "{name}.operator"' if signal == "name-flag" else "")
    return "\n".join(lines)


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("signal", SOURCES)
@ensureDeferred
async def test_a_signalled_server_gets_no_query_in_clear(signal, transport):
    async with started(hierarchy(signal, (transport, None))) as testbed:
        resolution = await look_up(patient_resolver(testbed), "www.shop.example")
    assert addresses(resolution) == WWW
    assert resolution.security is Security.SECURE
    hop = resolution.path[-1]
    assert (hop.source, hop.endpoint.transport) == (SOURCES[signal], transport)
    assert hop.secure == (hop.source == "ideleg")
    assert transports_at(testbed, "first") == {transport}


@ensureDeferred
async def test_a_flagged_server_inside_its_zone_is_asked_in_clear_only_about_itself():
    description = """
        servers.ns.transports = ["tls"]
        zones.example = { servers = ["ns"], delegation = "name-flag" }
    """
    async with started(description) as testbed:
        assert addresses(await look_up(patient_resolver(testbed), "www.example")) == WWW
    assert ReceivedQuery("ns", "tls", "www.example.", "A") in testbed.queries
    leaked = cleartext_at(testbed, "ns")
    assert ReceivedQuery("ns", "udp", "_dns.svcb.ns.example.", "SVCB") in leaked
    assert all("_dns.svcb.ns.example.".endswith(query.name) for query in leaked)


@ensureDeferred
async def test_the_menu_in_the_drafts_example_means_quic_before_tls():
    description = """
        servers.ns3 = { host = "ns3.example", transports = ["quic", "tls"] }
        zones.example = { servers = ["ns3"], delegation = "name-menu" }
    """
    events = []
    async with started(description) as testbed:
        resolution = await patient_resolver(testbed).resolve(
            N("www.example"), 1, observer=events.append
        )
    assert addresses(resolution) == WWW
    servers = [event.servers for event in events if hasattr(event, "servers")][-1]
    assert [(server.name, server.priority, server.transport) for server in servers] == [
        ("svcb--qt.ns3.example.", 1, "quic"),
        ("svcb--qt.ns3.example.", 2, "tls"),
    ]
    assert transports_at(testbed, "ns3") == {"quic"}


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("fault", [*CERTIFICATE_FAULTS, "encryption-down"])
@ensureDeferred
async def test_a_failed_endpoint_leads_to_the_next(fault, transport):
    async with started(hierarchy("ideleg", (transport, fault), (transport, None))) as testbed:
        assert addresses(await look_up(patient_resolver(testbed), "www.shop.example")) == WWW
    assert transports_at(testbed, "first") == set()
    assert transports_at(testbed, "second") == {transport}


@pytest.mark.parametrize(
    ("signal", "transport"),
    [("ideleg", transport) for transport in TRANSPORTS]
    + list(zip(SIGNALS[1:], TRANSPORTS[:3], strict=True)),
)
@pytest.mark.parametrize(
    ("fault", "cause"), [("wrong-certificate", "certificate"), ("encryption-down", "refused")]
)
@ensureDeferred
async def test_when_all_endpoints_fail_the_cause_is_given_and_nothing_goes_in_clear(
    fault, cause, signal, transport
):
    async with started(hierarchy(signal, (transport, fault), (transport, fault))) as testbed:
        resolution = await look_up(patient_resolver(testbed), "www.shop.example")
    assert resolution.rcode == SERVFAIL
    assert "shop.example." in resolution.error.text
    assert cause in resolution.error.text
    assert transports_at(testbed, "first") == transports_at(testbed, "second") == set()


@ensureDeferred
async def test_cleartext_is_used_after_a_failure_if_a_record_offers_it():
    async with started(hierarchy("ideleg", ("tls udp", "wrong-certificate"))) as testbed:
        assert addresses(await look_up(patient_resolver(testbed), "www.shop.example")) == WWW
    assert transports_at(testbed, "first") == {"udp"}


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("fault", [*CERTIFICATE_FAULTS, "encryption-down"])
@ensureDeferred
async def test_opportunistic_encryption_takes_any_certificate_else_cleartext(fault, transport):
    async with started(hierarchy("ideleg", (transport, fault))) as testbed:
        resolver = patient_resolver(testbed, encryption="opportunistic")
        assert addresses(await look_up(resolver, "www.shop.example")) == WWW
    assert transports_at(testbed, "first") == {transport if "certificate" in fault else "udp"}


@pytest.mark.parametrize("signal", SIGNALS)
@ensureDeferred
async def test_with_encryption_off_every_signal_leads_to_plain_dns(signal):
    async with started(hierarchy(signal, ("tls", None))) as testbed:
        resolver = patient_resolver(testbed, encryption="off")
        assert addresses(await look_up(resolver, "www.shop.example")) == WWW
    assert transports_at(testbed, "first") == {"udp"}


@ensureDeferred
async def test_a_source_left_out_of_the_chain_gives_no_signal():
    async with started(hierarchy("svcb-glue", ("tls", None))) as testbed:
        resolver = patient_resolver(testbed, chain=["ideleg", "legacy"])
        resolution = await look_up(resolver, "www.shop.example")
    assert resolution.path[-1].source == "legacy"
    assert transports_at(testbed, "first") == {"udp"}
