import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ideleg_twisted.records import types
from ideleg_twisted.testbed import TestbedError
from ideleg_twisted.testbed.builtin import DEMO, REPORT
from ideleg_twisted.testbed.reader import MAX_SERVERS, parse_description, read_description
from tests.support.records import N, rrset


def test_one_line_describes_a_zone_its_server_and_a_root():
    description = parse_description('[zones."shop.example"]')
    assert list(description.zones) == [N("."), N("shop.example")]
    assert description.zones[N("shop.example")].hosts == {N("ns.shop.example"): "shop.example."}
    assert description.zones[N("shop.example")].sample == (N("www.shop.example"), types.A)
    assert len({server.address for server in description.servers.values()}) == 2


def test_a_host_name_comes_from_the_zone_else_the_server_else_both():
    zones = parse_description("""
        servers = { a = { host = "a.hoster" }, b = {} }
        zones.one = { servers = ["a", "b"] }
        zones.two = { servers = "a", hosts = "dns.two" }
    """).zones
    assert list(zones[N("one")].hosts) == [N("a.hoster"), N("b.one")]
    assert list(zones[N("two")].hosts) == [N("dns.two")]


def test_records_may_be_indented_and_leave_out_a_repeated_owner():
    zone = parse_description('''
        [zones.example]
        records = """
            mail 60 TXT "one"
                 60 TXT "two"
        """
    ''').zones[N("example")]
    assert zone.records == (rrset("mail.example", "TXT", "one", "two", ttl=60),)
    assert zone.sample == (N("example"), types.SOA)


def test_a_chosen_address_is_not_given_out_again_wherever_it_stands():
    servers = parse_description("""
        servers = { a = {}, b = { address = "127.53.0.1" } }
        zones.example.servers = ["a", "b"]
    """).servers
    assert servers["b"].address == "127.53.0.1"
    assert len({server.address for server in servers.values()}) == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no zone is described"),
        ("[zones", "bad TOML"),
        ("[zone.a]", "unknown key 'zone'; did you mean 'zones'?"),
        ("zones = 1", "zones must be a table"),
        ("zones.a = 1", "zone 'a': it must be a table"),
        ("[zones.shop.example]", "a name with dots needs quotes"),
        ('[zones."a b"]', "'a b' is not a name"),
        ('[zones."a\\u001b"]', "'a\\x1b' is not a name"),
        (f'[zones."{"abc." * 60}"]', "200 octets at most"),
        ('[zones.a]\n[zones."A."]', "zone 'A.': it is described twice"),
        ("zones.a.signing = 'nsec4'", "unknown signing 'nsec4'; did you mean 'nsec"),
        ("zones.a.signing = false", "signing must be a string"),
        ("zones.a.delegation = 'x'", "choose from ideleg, alias, cname, svcb-glue"),
        ("zones.a.delegation = 'alias'", "needs a target"),
        ("zones.a.target = 'b'", 'a target needs delegation = "alias" or "cname"'),
        ("zones.a = { delegation = 'cname', target = 'ns.a' }", "lies in the zone itself"),
        ("zones.a.delegation = 'name-menu'", "to have an encrypted transport"),
        ("zones.'.'.delegation = 'ns'", "the root has no parent"),
        ("zones.a.servers = ['x']", "unknown server 'x'; none is described"),
        ("zones.a.servers = []", "servers must be a list of one or more strings"),
        ("zones.a.hosts = ['x', 'y']", "hosts needs one name for each server"),
        ("zones.a.hosts = 'x'\nzones.b.hosts = 'x'", "x. already names server 'a.'"),
        ("zones.a = { signing = 'none', fault = 'expired' }", "needs a signed zone"),
        ("zones.a.records = '''\nx A 203.0.113.1\ny A z'''", "zone 'a': line 2 of records: "),
        ("zones.a.records = 'x.b. A 203.0.113.1'", "zone 'a': line 1 of records: "),
        ("zones.a.records = '@ NS x'", "come from servers and hosts"),
        ("[servers.s]\n[zones.a]", "server 's': no zone has it"),
        ("[servers.'s.t']\n[zones.a]", "one label"),
        ("servers.s.ideleg = 'no'\n[zones.a]", "ideleg must be true or false"),
        ("servers.s.transports = ['dot']\n[zones.a]", "choose from udp, tls, https, quic, h3"),
        ("servers.s.transports = ['h3', 'h3']\n[zones.a]", "the same entry twice"),
        ("servers.s.fault = 'wrong-certificate'\n[zones.a]", "needs an encrypted transport"),
        ("servers.s.address = '203.0.113.1'\n[zones.a]", "not a loopback address"),
        ("servers.s.address = '::1'\n[zones.a]", "not an IPv4 address"),
        (
            "servers.s.address = '127.1.1.1'\nservers.t.address = '127.1.1.1'\n[zones.a]",
            "server 's' already has the address",
        ),
        pytest.param(
            "".join(f"[zones.z{number}]\n" for number in range(MAX_SERVERS)),
            f"at most {MAX_SERVERS} servers",
            id="too many servers",
        ),
    ],
)
def test_a_bad_description_gets_one_line_with_the_cause(text, cause):
    with pytest.raises(TestbedError, match=re.escape(cause)) as caught:
        parse_description(text)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_file_loads_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "testbed.toml"
    path.write_bytes(f"# café{REPORT}".replace("\n", "\r\n").encode(encoding))
    assert read_description(path) == parse_description(REPORT)


def test_an_error_in_a_file_names_the_file(tmp_path):
    path = tmp_path / "testbed.toml"
    with pytest.raises(TestbedError, match=r"testbed\.toml: "):
        read_description(path)
    path.write_text("[zone.a]")
    with pytest.raises(TestbedError, match=r"testbed\.toml: unknown key"):
        read_description(path)


@settings(max_examples=100)
@given(st.integers(0, len(DEMO)), st.integers(0, 12), st.text('a.1"[]{}=, \n\\é', max_size=4))
def test_a_mutated_description_is_read_or_refused(start, length, inserted):
    with contextlib.suppress(TestbedError):
        assert parse_description(DEMO[:start] + inserted + DEMO[start + length :]).zones
