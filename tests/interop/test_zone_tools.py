"""`ideleg sign` and `ideleg convert` beside the tools and servers of ldns, BIND, NSD and Knot."""

import subprocess

import dns.message
import dns.query
import pytest

from ideleg_twisted.records import names, types
from ideleg_twisted.zone.reader import read_zone
from tests.support import peers
from tests.support.processes import peer
from tests.support.zone_files import SAMPLE, ideleg, lines_of

# Types, mnemonics and punctuation that some stock parser refuses in their own notation.
RARE = r"""
rare RESINFO qnamemin
rare DSYNC CDS NOTIFY 5359 ns
rare CERT 1 12 7 AAAA
rare WKS 192.0.2.1 6 25
rare MB ns
rare CSYNC 1 0 A WALLET
rare HTTPS 1 . alpn="a\\,b"
a+b RP john+dns a=b
a+b NAPTR 1 1 "u" "E2U+sip" "" a+b
a+b SVCB 1 a+b mandatory=alpn alpn=h2
"""


@pytest.fixture(autouse=True)
def in_a_directory_with_a_zone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "zone").write_text(SAMPLE)
    (tmp_path / "generic").write_text(ideleg("convert", "zone", "--to=with-ns", "--to=generic").out)


def tool(program, *words):
    done = subprocess.run([peer(program), *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def sign(*options, source="zone"):
    status, ds, err = ideleg("sign", source, "--output", "signed", "--keys", ".", *options)
    assert status == 0, err
    return ds


def assert_no_findings(path):
    assert ideleg("check", path, "--strict").out == "example.: 0 errors, 0 warnings\n"


@pytest.mark.parametrize("options", [[], ["--nsec3"], ["--opt-out"]])
def test_ldns_and_bind_accept_a_zone_that_was_signed_twice(tmp_path, options):
    (tmp_path / "zone").write_text(f"{SAMPLE}{RARE}@ ZONEMD 0 1 1 {'00' * 48}")
    sign(*options)
    (tmp_path / "ds").write_text(sign("--generic", *options, source="signed"))
    assert "verified" in tool("ldns-verify-zone", "-Z", "-k", "ds", "signed")
    tool("dnssec-verify", "-o", "example", "signed")


@pytest.mark.parametrize("algorithm", ["RSASHA256", "ECDSAP384SHA384", "ED25519", "ED448"])
def test_we_sign_with_the_keys_of_dnssec_keygen(algorithm):
    ksk = tool("dnssec-keygen", "-a", algorithm, "-f", "KSK", "Example")
    tool("dnssec-keygen", "-a", algorithm, "example")
    assert sign("--generic").lower().split() == tool("dnssec-dsfromkey", ksk).lower().split()
    tool("dnssec-verify", "-o", "example", "signed")


@pytest.mark.parametrize("algorithm", ["RSASHA1", "RSASHA512", "ECDSAP256SHA256"])
def test_we_sign_with_a_single_key_of_ldns_keygen(algorithm):
    key = tool("ldns-keygen", "-a", algorithm, "-b", "1024", "-k", "example")
    assert sign("--generic").split()[3] == key[-5:].lstrip("0")
    assert "verified" in tool("ldns-verify-zone", "-k", f"{key}.ds", "signed")


@pytest.mark.parametrize(
    ("algorithm", "options"), [("8", []), ("13", ["-3", "ab"]), ("15", ["-3", "-", "-A"])]
)
def test_dnssec_signzone_signs_with_our_keys_and_we_read_its_output(algorithm, options):
    sign("--algorithm", algorithm)
    tool("dnssec-signzone", "-S", "-n", "1", *options, "-o", "example", "-f", "theirs", "generic")
    assert_no_findings("theirs")


@pytest.mark.parametrize("options", [[], ["-n", "-t", "0"], ["-n", "-t", "0", "-p"]])
def test_ldns_signzone_signs_with_our_keys_and_we_read_its_output(tmp_path, options):
    sign()
    keys = [path.stem for path in tmp_path.glob("K*.key")]
    tool("ldns-signzone", *options, "-z", "1:1", "-f", "theirs", "generic", *keys)
    assert_no_findings("theirs")


def test_generate_means_what_it_does_to_bind(tmp_path):
    with open("generic", "a") as file:
        file.write(
            "$GENERATE 8-40/16 ${-3,4,x}.${0,3,X}.${1,0,o} 60 A 192.0.2.$\n"
            "$GENERATE 14-17 ${0,4,n}r.${250,5,N}.${0,1,n} 60 IN CNAME h\\$$\n"
            '$GENERATE 1-2 m 60 MX "$ h$"\n'
        )
    tool("named-compilezone", "-i", "none", "-k", "ignore", "-o", "theirs", "example", "generic")
    assert lines_of(read_zone("generic")) == lines_of(read_zone("theirs"))


@pytest.mark.parametrize("server", [peers.nsd, peers.knot, peers.bind])
def test_stock_servers_serve_a_converted_zone_with_its_signatures(tmp_path, server):
    (tmp_path / "zone").write_text(SAMPLE + RARE)
    sign("--nsec3")
    (converted := tmp_path / "converted").write_text(
        ideleg("convert", "signed", "--to=generic").out
    )
    wanted = [
        rrset
        for rrset in read_zone("signed").rrsets()
        if rrset.rtype in (types.IDELEG, types.SVCB, types.DS, types.DNSKEY, types.TXT)
    ]
    with server(tmp_path, {"example.": converted}) as process:
        for rrset in wanted:
            query = dns.message.make_query(names.to_text(rrset.name), rrset.rtype, want_dnssec=True)
            reply = dns.query.tcp(query, process.host, 30, process.port)
            served = {rdata.to_wire() for each in reply.answer for rdata in each}
            assert served == {*rrset.rdatas, *rrset.signatures}
