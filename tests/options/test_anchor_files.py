import pytest
from twisted.internet.testing import MemoryReactorClock

from ideleg_twisted.options.anchor_files import read_anchors
from ideleg_twisted.options.resolver import read_keywords
from ideleg_twisted.options.resolver_builder import build_resolver
from ideleg_twisted.zone.content import ZoneError
from tests.support.records import rrset

NOW = 1_800_000_000  # January 2027
DIGEST, KEY = "AB" * 32, "c2hvcnQga2V5IGZvciBhIHRlc3Q="
DS, DNSKEY = (
    rrset(".", "DS", f"7 8 2 {DIGEST}", ttl=0),
    rrset(".", "DNSKEY", f"257 3 8 {KEY}", ttl=0),
)


def xml(*periods):
    digests = "".join(
        f"<KeyDigest id='k' {period}><KeyTag>{tag}</KeyTag><Algorithm>8</Algorithm>"
        f"<DigestType>2</DigestType><Digest>\n{DIGEST}\n</Digest></KeyDigest>"
        for tag, period in enumerate(periods, 7)
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><TrustAnchor><Zone>.</Zone>{digests}</TrustAnchor>'
    )


CURRENT = "validFrom='2017-02-02T00:00:00+00:00'"
EXPIRED = "validFrom='2010-07-15T00:00:00+00:00' validUntil='2019-01-11T00:00:00-00:00'"
FUTURE = "validFrom='2030-01-01T00:00:00Z'"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_text(text, encoding)
    return read_anchors([str(tmp_path / "file")], NOW)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"; as for trust-anchors {{ }}\n. DS 7 8 2 {DIGEST}", [DS]),
        (f'# it\'s the root; yes\ntrust-anchors {{ . initial-ds 7 8 2 "{DIGEST}"; }};', [DS]),
        (f'options {{ a; }}; trust-anchors\n{{ "." static-ds 7 8 2 "{DIGEST}"; }};', [DS]),
        (f'managed-keys {{ . initial-key 257 3 8 "{KEY[:9]}\n  {KEY[9:]}"; /* x */ }};', [DNSKEY]),
        (f'trusted-keys {{ . 257 3 8 "{KEY}"; }};', [DNSKEY]),
        (f'/* c */ view "x" {{ trust-anchors // c\n{{ . static-ds 7 8 2 "{DIGEST}"; }}; }};', [DS]),
        (xml(CURRENT, EXPIRED, FUTURE), [DS]),
    ],
)
def test_each_format_gives_the_same_anchors(tmp_path, text, expected, encoding):
    assert read(tmp_path, text, encoding) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('trust-anchors {\n. static-dz 7 8 2 "ab"; };', "file:2: expected 'static-key' or"),
        ('trust-anchors {\n\n. static-ds 7 8 "ab"; };', "file:3: expected three numbers"),
        ('trust-anchors { . static-ds 7 8 2 "xy"; };', "file:1: bad DS data"),
        (f'trust-anchors {{ . static-ds 7 8 2 "{DIGEST}";', "not closed"),
        ('include "bind.keys";\ntrust-anchors { };', "file:1: include is not followed"),
        ("trust-anchors { };", "no DS or DNSKEY"),
        (xml(EXPIRED), "no KeyDigest is valid at this time"),
        (xml(CURRENT)[:-5], "bad trust anchor XML"),
        (xml(CURRENT).replace("KeyTag", "Tag"), "KeyDigest has no KeyTag"),
        ("<html></html>", "no TrustAnchor"),
        ("<!DOCTYPE a [<!ENTITY b 'c'>]><a/>", "declares an entity"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, text, message):
    with pytest.raises(ZoneError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (f". DS 7 8 2 {DIGEST}\n. DNSKEY 257 3 8 {KEY}", {}, None),
        (f". DS 7 8 3 {DIGEST}", {}, "for . cannot be used: digest type 3 is not supported"),
        (f". DS 7 8 2 {DIGEST}\n. DS 7 3 2 {DIGEST}", {}, "algorithm 3 is not supported"),
        (f". DNSKEY 385 3 8 {KEY}", {}, "it is revoked"),
        (f"corp. DS 7 8 2 {DIGEST}", {}, "no trust anchor for the root"),
        (f". DS 7 8 2 {DIGEST}", {"insecure": "."}, "because of --insecure"),
        (f". DS 7 8 2 {DIGEST}", {"dnssec": False}, "because of --no-dnssec"),
    ],
)
def test_an_anchor_that_validates_less_than_it_seems_to_is_reported(
    tmp_path, text, options, expected
):
    (tmp_path / "file").write_text(text)
    warnings = []
    keywords = read_keywords({"trust_anchor": tmp_path / "file", **options})
    build_resolver(MemoryReactorClock(), keywords, warnings.append)
    assert [expected in warning for warning in warnings] == ([True] if expected else [])
