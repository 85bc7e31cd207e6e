"""Forwarding to stock Unbound and BIND, which resolve from a signed root that NSD serves."""

import json

import dns.flags
import dns.rcode
import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from ideleg_twisted import IdelegResolver
from ideleg_twisted.records import types
from ideleg_twisted.records.presentation import rdata_to_text
from ideleg_twisted.testbed import TestbedProcess
from ideleg_twisted.testbed.certificates import CertificateAuthority
from tests.support.authority import content, key_for
from tests.support.embedding import ROOT, python, run
from tests.support.peers import bind, nsd, unbound
from tests.support.processes import BIN, HOST, free_port, running, twistd
from tests.support.services import ask

SHOP = f"""
    www A 192.0.2.1
    *.wild A 192.0.2.2
    away CNAME www.plain.test.
    dangling CNAME gone.test.
    moved DNAME wild
    big TXT {" ".join(["x" * 250] * 8)}
"""
EXPECTED = [
    ("www.shop.test", "A", "NOERROR secure 1"),
    ("www.shop.test", "MX", "NOERROR secure 0"),
    ("a.wild.shop.test", "A", "NOERROR secure 1"),
    ("a.moved.shop.test", "A", "NOERROR secure 3"),
    ("big.shop.test", "TXT", "NOERROR secure 1"),
    ("gone.shop.test", "A", "NXDOMAIN secure 0"),
    ("dangling.shop.test", "A", "NXDOMAIN secure 1"),
    ("away.shop.test", "A", "NOERROR insecure 2"),
    ("gone.plain.test", "A", "NXDOMAIN insecure 0"),
    ("www.broken.test", "A", "SERVFAIL bogus 0"),
]


def ds(origin, key_of=None):
    return f"{origin} DS {rdata_to_text(types.DS, key_for(key_of or origin).ds())}"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    directory = tmp_path_factory.mktemp("forwarders")
    (directory / "anchor").write_text(ds("."))
    return directory


@pytest.fixture(scope="module")
def origin(home):
    children = [f"{child} NS ns" for child in ("shop", "plain", "broken")]
    children += [ds("shop.test."), ds("broken.test.", "shop.test."), f"ns A {HOST}"]
    zones = {
        ".": content(f"ns A {HOST}\ntest NS ns.test.\n{ds('test.')}", ".", "nsec"),
        "test.": content("\n".join(children), "test.", "salted"),
        "shop.test.": content(SHOP, "shop.test.", "nsec"),
        "plain.test.": content("www A 192.0.2.3", "plain.test."),
        "broken.test.": content("www A 192.0.2.4", "broken.test.", "nsec"),
    }
    with nsd(home, zones) as server:
        server.zones = list(zones)
        yield server


@pytest.fixture(scope="module")
def forwarders(home, origin):
    authority, tls_port = CertificateAuthority(home), free_port()
    chain, key = authority.issue("dns.test")
    tls = f"interface: {HOST}@{tls_port}\ntls-port: {tls_port}\n"
    tls += f'tls-service-pem: "{chain}"\ntls-service-key: "{key}"'
    stubs = dict.fromkeys(origin.zones, f"{HOST}@{origin.port}")
    # Its root hints would replace a stub for the root.
    root = f'forward-zone:\n name: "."\n forward-addr: {stubs.pop(".")}'
    (home / "hints").write_text(f". 3600 NS ns.\nns. 3600 A {HOST}\n")
    config = f'zone "." {{ type hint; file "{home}/hints"; }};'
    options = f"forward only; forwarders {{ {HOST} port {origin.port}; }};"
    with (
        unbound(home, stubs, anchors=[ds(".")], server=tls, config=root) as first,
        bind(home, {}, config=config, options=options, recursion=True) as second,
    ):
        yield {
            "unbound": f"{HOST}:{first.port}",
            "bind": f"{HOST}:{second.port}",
            "tls": f"tls://{HOST}:{tls_port}#dns.test",
            "ca": authority.ca_file,
        }


async def outcomes(home, forwarders, servers, questions):
    options = {"trust_anchor": home / "anchor", "ca_file": forwarders["ca"]}
    resolver = IdelegResolver(reactor, forward={".": servers}, **options)
    try:
        return [await resolver.resolve(name, rtype) for name, rtype, _ in questions]
    finally:
        await resolver.stop()


@pytest.mark.parametrize("peer", ["unbound", "bind", "tls"])
@ensureDeferred
async def test_answers_through_a_forwarder_are_validated(home, forwarders, peer):
    nobody = f"{HOST}:{free_port()}"
    results = await outcomes(home, forwarders, [nobody, forwarders[peer]], EXPECTED)
    assert [
        f"{dns.rcode.to_text(each.rcode)} {each.security.value} {len(each.answers)}"
        for each in results
    ] == [expected for *_, expected in EXPECTED]


@ensureDeferred
async def test_a_certificate_for_another_name_is_refused(home, forwarders):
    server = forwarders["tls"].replace("dns.test", "other.test")
    [result] = await outcomes(home, forwarders, [server], EXPECTED[:1])
    assert result.rcode == dns.rcode.SERVFAIL and "certificate" in result.error


def test_the_service_and_the_trace_forward(home, forwarders):
    options = ["--forward", f".={forwarders['bind']}", "--trust-anchor", home / "anchor"]
    port = free_port()
    with running(twistd("ideleg-resolver", port, *options), home, port):
        assert ask(port, "www.shop.test", want_dnssec=True).flags & dns.flags.AD
    drawn = run([BIN / "ideleg", "trace", "www.shop.test", *options], home)
    assert "forwarder for ." in drawn and "IDELEG plays no part" in drawn
    assert "NOERROR, secure" in drawn


def test_the_example_finds_a_clusters_hosts_and_public_ones(tmp_path, monkeypatch):
    for variable in "LOCALDOMAIN", "RES_OPTIONS":
        monkeypatch.delenv(variable, raising=False)
    records = {"db.prod.svc.cluster.local": 1, "api.test.svc.cluster.local": 2, "web": 3}
    records["listed.prod.svc.cluster.local"] = 4
    cluster = 'local-zone: "." static\n'
    cluster += "".join(f'local-data: "{name} A 10.0.0.{n}"\n' for name, n in records.items())
    (tmp_path / "hosts").write_text("10.0.0.5 listed\n")
    (tmp_path / "resolv.conf").write_text(
        f"nameserver {HOST}\nsearch prod.svc.cluster.local svc.cluster.local\noptions ndots:5\n"
    )
    with TestbedProcess('[zones."example"]') as public:
        options = {**public.options, "resolv_conf": "resolv.conf", "hosts_file": "hosts"}
        hosts = ["db", "api.test", "web", "listed", "www.example", "db.prod.", "gone"]
        command = python(ROOT / "examples/container.py", *hosts, "--options", json.dumps(options))
        with unbound(tmp_path, server=cluster, port=options["upstream_port"]):
            assert run(command, tmp_path).splitlines() == [
                "db 10.0.0.1",
                "api.test 10.0.0.2",
                "web 10.0.0.3",
                "listed 10.0.0.5",
                "www.example 203.0.113.80",
                "db.prod. has no address",
                "gone has no address",
            ]
        asked = " ".join(query.name for query in public.queries)
    assert "_deleg" in asked and "local" not in asked and "web" not in asked
