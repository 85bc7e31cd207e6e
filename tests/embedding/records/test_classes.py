"""Record_IDELEG and Record_SVCB behave like the records of twisted.names."""

import contextlib
import copy
import ipaddress
import pickle
from io import BytesIO

import dns.message
import dns.rdata
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twisted.names import dns as txdns
from twisted.names.authority import BindAuthority, PySourceAuthority
from zope.interface.verify import verifyObject

from ideleg_twisted import Record_IDELEG, Record_SVCB
from tests.support.svcb_vectors import INVALID, VALID

both_types = pytest.mark.parametrize("Record", [Record_IDELEG, Record_SVCB])


def encoded(record, compression=None):
    buffer = BytesIO()
    record.encode(buffer, compression)
    return buffer.getvalue()


def decoded(wire, Record=Record_IDELEG):
    record = Record()
    record.decode(BytesIO(wire + b"the next record"), len(wire))
    return record


@both_types
@pytest.mark.parametrize(("text", "wire"), VALID)
def test_rfc_9460_vectors_go_between_text_wire_and_python_values(Record, text, wire):
    record = Record.fromString(text)
    assert encoded(record) == wire
    assert decoded(wire, Record) == record
    assert Record.fromString(record.toString()) == record
    assert Record(record.priority, record.target, record.params) == record
    assert Record(*text.split(None, 2)) == record


@both_types
@pytest.mark.parametrize("text", INVALID)
def test_rfc_9460_failure_cases_are_refused(Record, text):
    with pytest.raises(ValueError, match=Record.fancybasename):
        Record.fromString(text)
    with pytest.raises(ValueError, match=Record.fancybasename):
        Record(*text.split(None, 2))


@pytest.mark.parametrize(
    "params",
    [
        {"alpn": ["dot", "doq"], "port": 853, "ipv4hint": ["192.0.2.1"], "no-default-alpn": True},
        {"no_default_alpn": None, "ALPN": "dot,doq", "port": "853", "ipv4hint": "192.0.2.1"},
        {b"alpn": (b"dot", b"doq"), 2: "", 3: 853, 4: ipaddress.ip_address("192.0.2.1"), 8: False},
        {1: b"\x03dot\x03doq", 2: b"", "key3": b"\x03\x55", 4: bytes([192, 0, 2, 1])},
        ["alpn=dot,doq", b"no-default-alpn", "port=853", "ipv4hint=192.0.2.1"],
        [("alpn", "dot,doq"), (2, None), ("port", 853), ("ipv4hint", "192.0.2.1")],
        dns.rdata.from_text(
            "IN", "SVCB", "1 . alpn=dot,doq no-default-alpn port=853 ipv4hint=192.0.2.1"
        ).params,
        "alpn=dot,doq no-default-alpn\n port=853 ipv4hint=192.0.2.1",
        b'ipv4hint="192.0.2.1" port=853 alpn=dot,doq no-default-alpn',
    ],
)
def test_parameters_may_be_spelt_in_any_natural_way(params):
    assert Record_IDELEG(1, "ns.example", params).params == {
        "alpn": ["dot", "doq"],
        "no-default-alpn": True,
        "port": 853,
        "ipv4hint": ["192.0.2.1"],
    }


@pytest.mark.parametrize("params", [["port=1", "port=2"], [("port", 1), ("port", 2)]])
def test_a_list_may_not_repeat_a_parameter(params):
    with pytest.raises(ValueError, match=r"twice|duplicate"):
        Record_IDELEG(1, "ns.example", params)


def test_the_remaining_parameters_have_plain_values():
    given = {"mandatory": [7, "ipv6hint"], "ipv6hint": "2001:DB8:0::1", "dohpath": "/q{?dns}"}
    record = Record_SVCB(1, ".", given | {"ech": "AAQBAgME", 667: "hello"})
    assert record.params == {
        "mandatory": ["ipv6hint", "dohpath"],
        "ech": b"\x00\x04\x01\x02\x03\x04",
        "ipv6hint": ["2001:db8::1"],
        "dohpath": "/q{?dns}",
        "key667": b"hello",
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((65536, "ns"), "priority"),
        ((-1, "ns"), "priority"),
        ((1, b"a..b"), "label"),
        ((1, "a" * 64), "bad name"),
        ((1, b"a." * 128), "longer than 255"),
        ((1, "ns", {"alpm": "dot"}), "unknown parameter 'alpm'"),
        ((1, "ns", {65536: b""}), "unknown parameter"),
        ((1, "ns", {"port": 65536}), "not a port"),
        ((1, "ns", {"port": 1, 3: 2}), "port is given twice"),
        ((1, "ns", {"ipv4hint": "2001:db8::1"}), "ipv4hint: an address is of the other"),
        ((1, "ns", {"ipv6hint": ["nonsense"]}), "ipv6hint: 'nonsense' is not an IP address"),
        ((1, "ns", {"alpn": []}), "cannot be empty"),
        ((1, "ns", {"alpn": ["x" * 256]}), "alpn"),
        ((1, "ns", {"mandatory": "port"}), "mandatory"),
        ((1, "ns", {667: bytes(70_000)}), "key667"),
        ((1, "ns", {667: 5}), "neither text nor bytes"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Record_IDELEG(*arguments)


@both_types
def test_records_provide_twisteds_interface(Record):
    assert verifyObject(txdns.IEncodableRecord, Record())


def test_equality_counts_every_field_but_not_the_spelling_of_the_target():
    record = Record_IDELEG(1, "ns.example", {"port": 53}, ttl="1H")
    same = Record_IDELEG(1, b"NS.Example.", "port=53", 3600)
    assert (record, hash(record), record.ttl) == (same, hash(same), 3600)
    others = [
        Record_IDELEG(2, "ns.example", {"port": 53}, 3600),
        Record_IDELEG(1, "ns2.example", {"port": 53}, 3600),
        Record_IDELEG(1, "ns.example", {"port": 54}, 3600),
        Record_IDELEG(1, "ns.example", {"port": 53}),
        Record_SVCB(1, "ns.example", {"port": 53}, 3600),
        txdns.Record_NS("ns.example", 3600),
    ]
    assert all(record != other for other in others)
    assert len({record, same, *others}) == 1 + len(others)


def test_repr_has_twisteds_form():
    record = Record_IDELEG(1, "ns.example", "alpn=dot", 60)
    assert repr(record) == "<IDELEG priority=1 target=ns.example params={'alpn': ['dot']} ttl=60>"
    assert (
        repr(Record_SVCB(0, b"\xff\n")) == r"<SVCB priority=0 target=\255\010 params={} ttl=None>"
    )


def test_a_changed_attribute_shows_on_the_wire_and_copies_are_equal():
    record = Record_IDELEG(1, "ns.example")
    record.params["port"] = 853
    record.target = txdns.Name("other.example")
    assert record.toString() == '1 other.example. port="853"'
    assert record == copy.deepcopy(record) == pickle.loads(pickle.dumps(record))


def test_from_string_takes_bytes_a_ttl_an_origin_and_generic_notation():
    record = Record_IDELEG(1, "ns.example", ttl=60)
    assert Record_IDELEG.fromString(b"1 ns", "1M", origin="example") == record
    assert Record_IDELEG.fromString(r"\# 14 0001 026e73 076578616d706c65 00", 60) == record


def test_the_target_is_never_compressed_and_keeps_its_case_and_labels():
    compression = {b"NS.example": 12, b"example": 15}
    assert encoded(Record_IDELEG(1, b"NS.example"), compression) == b"\0\1\2NS\7example\0"
    assert encoded(decoded(b"\0\1\3a.b\0")) == b"\0\1\3a.b\0"


@both_types
@pytest.mark.parametrize("tail", [b"\0\3\0\2\0\x35", b"\0\3\0\1\0", b"junk!"])
def test_an_alias_keeps_its_parameters_whatever_they_are(Record, tail):
    wire = b"\0\0\2ns\0" + tail
    assert encoded(decoded(wire, Record)) == wire


@pytest.mark.parametrize(
    "wire",
    [b"", b"\0\1", b"\0\1\xc0\x0c", b"\0\1\0\0\3\0\2\0", b"\0\1\0\0\4\0\4abcd\0\3\0\2ab"],
)
@both_types
def test_other_data_passes_through_a_message_as_an_unknown_record(Record, wire):
    message = txdns.Message(answer=1)
    for rtype, payload in (Record.TYPE, txdns.UnknownRecord(wire)), (1, txdns.Record_A()):
        message.answers.append(txdns.RRHeader("a.example", rtype, ttl=60))
        message.answers[-1].payload = payload
    back = txdns.Message()
    back.fromStr(message.toStr())
    assert back.answers[0].payload == txdns.UnknownRecord(wire, 60)
    assert back.toStr() == message.toStr()


def test_an_ech_value_may_be_any_octets():
    assert Record_SVCB(1, ".", {"ech": b"a"}).data == b"\0\1\0\0\5\0\1a"


@given(st.sampled_from(VALID), st.integers(0, 60), st.binary(max_size=4), st.integers(0, 4))
def test_mutated_data_is_written_back_exactly(vector, at, inserted, removed):
    wire = vector[1][:at] + inserted + vector[1][at + removed :]
    record = decoded(wire)
    assert encoded(record) == record.data == wire
    assert repr(record).isprintable() or isinstance(record, txdns.UnknownRecord)


@given(st.sampled_from(VALID), st.integers(0, 60), st.text(max_size=4), st.integers(0, 4))
def test_mutated_text_is_refused_or_makes_a_record(vector, at, inserted, removed):
    with contextlib.suppress(ValueError):
        record = Record_IDELEG.fromString(vector[0][:at] + inserted + vector[0][at + removed :])
        assert decoded(encoded(record)) == record


@both_types
def test_a_message_carries_the_record_between_twisted_and_dnspython(Record):
    record = Record(1, "ns.example", "alpn=dot", 60)
    message = txdns.Message(answer=1)
    message.answers = [txdns.RRHeader("a.example", Record.TYPE, ttl=60, payload=record)]
    theirs = dns.message.from_wire(message.toStr())
    assert (
        str(theirs.answer[0]) == f'a.example. 60 IN {Record.fancybasename} 1 ns.example. alpn="dot"'
    )
    back = txdns.Message()
    back.fromStr(theirs.to_wire())
    assert back.answers == message.answers
    assert f"type={Record.fancybasename} " in repr(back.answers[0])


def test_twisteds_own_zone_loaders_know_the_record(tmp_path):
    (tmp_path / "zone.py").write_text(
        "zone = [IDELEG('a._deleg.example', 1, 'ns.example', 'alpn=dot port=1 key9=x', ttl=60)]"
    )
    (tmp_path / "example").write_text("a._deleg 60 IN IDELEG 1 ns.example. alpn=dot port=1 key9=x")
    expected = {b"a._deleg.example": [Record_IDELEG(1, "ns.example", {1: "dot", 3: 1, 9: "x"}, 60)]}
    assert PySourceAuthority(str(tmp_path / "zone.py")).records == expected
    (tmp_path / "example").write_text("$ORIGIN example.\n" + (tmp_path / "example").read_text())
    assert BindAuthority(bytes(tmp_path / "example")).records == expected
