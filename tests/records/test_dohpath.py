import json

import pytest

from ideleg_twisted.records import types
from ideleg_twisted.records.binding import read_binding
from ideleg_twisted.records.dohpath import dohpath_fault
from ideleg_twisted.records.presentation import rdata_from_text
from ideleg_twisted.resolver.sources.ideleg.services import servers_in
from tests.support.zone_files import HEAD, ideleg


@pytest.mark.parametrize(
    "path", ["/dns-query{?dns}", "/q{?ct,dns}", "/q?a=%20{&dns}", "/{dns}", "/é{?dns*}"]
)
def test_a_dohpath_may_be_any_template_with_the_dns_variable(path):
    assert dohpath_fault(path.encode()) is None


@pytest.mark.parametrize(
    ("path", "fault"),
    [
        (b"https://a.test/{?dns}", "does not begin with /"),
        (b"/dns-query", "lacks the variable"),
        (b"/q{?dnsx}", "lacks the variable"),
        (b"/q{?dns", "not a URI template"),
        (b"/q{#dns}", "not a URI template"),
        (b"/a b{?dns}", "not a URI template"),
        (b"/\xff{?dns}", "not UTF-8"),
    ],
)
def test_an_unusable_dohpath_is_explained(path, fault):
    assert fault in dohpath_fault(path)


@pytest.mark.parametrize(
    ("path", "is_usable"),
    [
        ("/q{?dns:99}", True),
        ("/q{?a.b,dns}", True),
        ("/é{?dns}", True),
        ("/" + "q" * 248 + "{?dns}", True),
        ("/" + "q" * 249 + "{?dns}", False),
        ("/q{?dns}{", False),
    ],
    ids=["prefix", "dotted", "not-ascii", "255-octets", "256-octets", "unclosed"],
)
def test_the_resolver_and_check_agree_on_an_odd_template(path, is_usable, tmp_path):
    data = f'1 ns.test. alpn=dot,h2 ipv4hint=192.0.2.2 dohpath="{path}"'
    servers = servers_in(read_binding(rdata_from_text(types.IDELEG, data)), None, lambda _: [])
    assert ("https" in [server.transport for server in servers]) == is_usable

    zone = tmp_path / "zone"
    zone.write_text(f"{HEAD}c NS ns.test.\nc._deleg IDELEG {data}\n", encoding="utf-8")
    errors = json.loads(ideleg("check", zone, "--json")[1])["errors"]
    assert ["dohpath" in error["message"] for error in errors] == ([] if is_usable else [True])
