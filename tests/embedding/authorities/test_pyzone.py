"""Zones in Python load as in `twistd dns`, and their faults name file, line and cause."""

import pytest

from ideleg_twisted.embedding.authorities.pyzone import read_pyzone
from ideleg_twisted.records import types
from ideleg_twisted.zone.content import ZoneError
from tests.support.records import N, rrset

SOA = "SOA('Example', 'ns.example', 'me.example', 1, '2H', '15M', '1H', '5M')"


@pytest.fixture
def load(tmp_path):
    def load(source, encoding="utf-8", warn=None):
        (tmp_path / "zone.py").write_bytes(source.encode(encoding))
        return read_pyzone(tmp_path / "zone.py", warn)

    return load


def test_records_without_a_ttl_get_twisteds_default(load):
    content = load(
        f"zone = [{SOA}, A('WWW.example.', '192.0.2.1'), A('ns.example', '192.0.2.2', ttl='1M'),"
        "IDELEG('a._deleg.example', 1, 'ns.example', {'alpn': 'dot'})]"
    )
    assert content.origin == N("example")
    assert list(content.rrsets()) == [
        rrset("example", "SOA", "ns.example. me.example. 1 7200 900 3600 300"),
        rrset("www.example", "A", "192.0.2.1"),
        rrset("ns.example", "A", "192.0.2.2", ttl=60),
        rrset("a._deleg.example", "IDELEG", "1 ns.example. alpn=dot"),
    ]


def test_functions_and_comprehensions_see_the_files_variables(load):
    content = load(f"net = '192.0.2.'\nzone = [{SOA}] + [A('example', net + n) for n in '12']")
    assert len(content.get(N("example"), types.A).rdatas) == 2


@pytest.mark.parametrize(
    ("first_line", "encoding"),
    [
        ("", "utf-8-sig"),
        ("", "utf-16"),
        ("", "utf-16-le"),
        ("", "latin-1"),
        ("# coding: cp437", "cp437"),
    ],
)
def test_a_file_loads_however_it_was_saved(load, first_line, encoding):
    content = load(f"{first_line}\r\nzone = [{SOA},\r\nTXT('example', 'é')] # é", encoding)
    assert content.get(N("example"), types.TXT).rdatas == (b"\x02\xc3\xa9",)


@pytest.mark.parametrize(
    ("third_line", "cause"),
    [
        ("A('a.example' '192.0.2.1' 1)", "SyntaxError"),
        ("AAA('a.example', '::1')", "NameError: name 'AAA' is not defined"),
        ("A('a.example', 'nonsense')", "illegal IP address"),
        ("A(b'a..example', '192.0.2.1')", "bad name b'a..example'"),
        ("IDELEG('a._deleg.example', 1, 'ns', {'prot': 1})", "unknown parameter 'prot'"),
        ("TXT('a.example', b'x' * 256)", "bad TXT data"),
        ("CNAME('example', 'other.example')", "CNAME beside other data"),
        ("SOA('other', 'ns', 'me', 1, 1, 1, 1, 1)", "not the apex"),
        ("exit('one\\ntwo')", "SystemExit: one two"),
    ],
)
def test_a_fault_names_file_line_and_cause(load, tmp_path, third_line, cause):
    with pytest.raises(ZoneError) as caught:
        load(f"zone = [\n{SOA},\n{third_line},\nA('b.example', '192.0.2.1')]")
    assert str(caught.value).startswith(f"{tmp_path / 'zone.py'}:3: ")
    assert cause in caught.value.cause


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("", "does not set `zone`"),
        ("zone = 5", "does not set `zone`"),
        ("zone = []", "no SOA"),
        (f"zone = [{SOA}, 'www']", "item 2 of `zone`"),
        (f"zone = [{SOA}, ('www.example', '192.0.2.1')]", "a str has no TYPE"),
        ("zone = [SOA('example', minimum=None)]", "whole numbers"),
        ("zone = [] \0", "null bytes"),
    ],
)
def test_a_file_that_makes_no_zone_is_refused(load, source, cause):
    with pytest.raises(ZoneError, match=cause):
        load(source)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ZoneError, match="No such file"):
        read_pyzone(tmp_path / "absent.py")


def test_a_record_outside_the_zone_and_a_missing_ns_are_warned_of(load):
    warnings = []
    content = load(f"zone = [{SOA},\nA('elsewhere', '192.0.2.1')]", warn=warnings.append)
    assert list(content.nodes) == [N("example")]
    outside, no_ns = warnings
    assert (outside.line, "outside" in outside.cause) == (2, True)
    assert "no NS records" in no_ns.cause
