"""`--legacy-zone`."""

import pytest

from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import MAX_ERROR_TEXT
from tests.support.records import N
from tests.support.simulation import DROP, direct, failing, family, stripping

LEGACY = frozenset({N("example.")})


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(
    "tamper", [failing(DROP, "IDELEG"), failing(header.REFUSED, "IDELEG"), stripping("NSEC")]
)
def test_the_error_names_the_option_that_mends_it(tamper, parallel):
    net = family("", "nsec", supporting=False, kid_signing="nsec")
    net["parent"].tamper = tamper
    error = net.resolver(parallel=parallel).ask("www.kid.example.").error
    assert error.text.endswith("; see --legacy-zone example.")
    outcome = net.resolver(parallel=parallel, legacy_zones=LEGACY).ask("www.kid.example.")
    assert (outcome.result, outcome.security) == ("old", "secure")
    assert not [question for question in outcome.heard_by("parent") if "_deleg" in question]


def test_only_that_parent_loses_its_ideleg():
    net = family(direct("kid"), "nsec")
    net.change("kid.example.", text=direct("sub", "alt"))
    net.zone("sub.kid.example.", "low", also_on="alt")
    client = net.resolver(legacy_zones=LEGACY)
    assert client.ask("www.kid.example.").result == "old"
    assert client.ask("www.sub.kid.example.").result == "alt"


def test_cd_gets_past_a_legacy_zone_whose_proofs_are_broken():
    net = family("", "nsec", kids="a.b")
    net["parent"].tamper = stripping("NSEC")
    for zones, result in (frozenset(), "SERVFAIL"), (LEGACY, "old"):
        client = net.resolver(legacy_zones=zones)
        assert client.ask("www.a.b.example.", checking_disabled=True).result == result


def test_long_names_do_not_crowd_the_option_out():
    net, parent = family(), ".".join(["x" * 55] * 4) + "."
    net.zone(parent, "long", signing="nsec")
    net.zone(f"kid.{parent}", "old")
    net["long"].supporting, net["long"].tamper = False, failing(header.REFUSED, "IDELEG")
    text = net.resolver().ask(f"kid.{parent}").error.text
    assert text.endswith("--legacy-zone") and len(text) <= MAX_ERROR_TEXT
