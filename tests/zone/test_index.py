"""Which names exist, and which chain proves the others absent."""

from ideleg_twisted.records import names, types
from ideleg_twisted.zone.files.writer import write_zone
from ideleg_twisted.zone.index import Zone, load_zone
from ideleg_twisted.zone.outline import Outline
from tests.support.authority import content, zone
from tests.support.records import N, rrset

POINT = "a._deleg IDELEG 1 ns.a ipv4hint=192.0.2.1"


def test_empty_non_terminals_exist_and_hidden_names_and_hashes_do_not():
    text = """
        a.b.c A 192.0.2.1
        ns.deep.cut A 192.0.2.2
        deep.cut NS ns.deep.cut
        cut NS ns.deep.cut
        moved DNAME other.test.
    """
    signed = content(text, signing="nsec3")
    signed.put(rrset("hidden.moved.example.", "A", "192.0.2.3"))
    signed.put(rrset("outside.test.", "A", "192.0.2.4"))
    assert sorted(map(names.to_text, Outline(signed).nodes)) == [
        "a.b.c.example.",
        "b.c.example.",
        "c.example.",
        "cut.example.",
        "example.",
        "moved.example.",
    ]


def test_glue_is_found_below_a_cut_but_not_below_a_dname():
    read = content("cut NS ns.cut\nns.cut A 192.0.2.1\nmoved DNAME other.test.")
    read.put(rrset("ns.moved.example.", "A", "192.0.2.2"))
    indexed = Zone(read)
    assert indexed.glue(N("ns.cut.example."), types.A)
    assert not indexed.authoritative(N("ns.cut.example."), types.A)
    assert not indexed.glue(N("ns.moved.example."), types.A)


def test_of_several_chains_the_one_that_nsec3param_names_is_used():
    both = content("a A 192.0.2.1", signing="salted")
    salted = {link for link in both.rrsets() if link.rtype == types.NSEC3}
    for other in ("nsec", "nsec3"):
        for link in content("a A 192.0.2.1", signing=other).rrsets():
            if link.rtype in (types.NSEC, types.NSEC3):
                both.put(link)
    chain = Zone(both).chain
    assert {chain.cover(N(f"n{index}.example.")) for index in range(200)} == salted


def test_an_nsec3_chain_serves_without_nsec3param():
    signed = content("", signing="salted")
    signed.remove(signed.origin, types.NSEC3PARAM)
    assert not Zone(signed).chain.skips(signed.origin)
    assert Zone(signed).chain.cover(signed.origin).rtype == types.NSEC3


def test_a_signed_zone_without_a_chain_gives_no_proofs():
    signed = content("", signing="nsec")
    signed.remove(signed.origin, types.NSEC)
    assert Zone(signed).chain.no_name(N("a.example."), signed.origin) == []


def test_the_soa_of_denials_has_the_negative_ttl():
    assert (zone("").negative_soa.ttl, zone("").serial) == (300, 1)


def test_loading_builds_ns_records_unless_the_zone_is_signed_or_ideleg_is_off(tmp_path):
    write_zone(content(POINT), tmp_path / "unsigned")
    assert load_zone(tmp_path / "unsigned").delegates(N("a.example."))
    assert not load_zone(tmp_path / "unsigned", ideleg=False).delegates(N("a.example."))
    signed = content(POINT, signing="nsec")
    del signed.nodes[N("a.example.")]
    write_zone(signed, tmp_path / "signed")
    assert not load_zone(tmp_path / "signed").delegates(N("a.example."))
