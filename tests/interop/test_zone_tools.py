"""`ideleg sign` and `ideleg convert` beside the tools and servers of ldns, BIND, NSD and Knot."""

import subprocess

import dns.message
import dns.query
import pytest

from ideleg_twisted.dnssec.rdata import read_signature
from ideleg_twisted.records import names, types
from ideleg_twisted.records.types import CDNSKEY, CDS
from ideleg_twisted.zone.files.reader import read_zone
from ideleg_twisted.zone.signing.key_records import at_apex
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


def key_records(path):
    """The keys, the signals to the parent, and who signs the SOA."""
    zone = read_zone(path)
    found = [set(at_apex(zone, rtype)) for rtype in (types.DNSKEY, CDS, CDNSKEY)]
    return found, {read_signature(each).key_tag for each in zone.soa.signatures}


def test_each_keys_times_mean_what_they_do_to_dnssec_signzone(tmp_path):
    """One zone has a key for each schedule, and one that `dnssec-revoke` has revoked."""
    common = ["", "-G", "-P -1d -A +1d", "-P +1d -A +2d", "-P none -A -1d", "-P +1d -A -1d"]
    common += ["-A -2d -I -1d", "-A -2d -I +1d", "-A -3d -I -2d -D -1d", "-A -2d -D +1d"]
    only_ksk = ["-A -2d -R -1d", "-R +1d", "-A -3d -R -2d -I -1d", "-A -3d -R -2d -D -1d"]
    only_ksk += ["-P sync -1d", "-P sync +1d", "-P sync -2d -D sync -1d", "-P sync -1d -D sync +1d"]
    only_ksk += ["-P +1d -A +2d -P sync -1d", "-A -2d -I -1d -P sync -2d"]
    for times in common + [f"-f KSK {times}" for times in common + only_ksk]:
        tool("dnssec-keygen", "-a", "13", *times.split(), "example")
    tool("dnssec-signzone", "-S", "-n", "1", "-o", "example", "-f", "theirs", "generic")
    sign("--generic")
    assert key_records("signed") == key_records("theirs")
    tool("dnssec-verify", "-o", "example", "signed")


@pytest.mark.parametrize("is_deleted", [False, True])
def test_the_files_that_dnssec_revoke_leaves_do_not_bring_a_key_back(is_deleted):
    ds = sign()
    old = tool("dnssec-keygen", "-a", "13", "-f", "KSK", "example")
    revoked = tool("dnssec-revoke", old)
    if is_deleted:
        tool("dnssec-settime", "-D", "-1d", revoked)
    assert sign() == ds
    flags = sorted(int.from_bytes(key[:2]) for key in at_apex(read_zone("signed"), types.DNSKEY))
    assert flags == ([256, 257] if is_deleted else [256, 257, 385])
    assert_no_findings("signed")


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
