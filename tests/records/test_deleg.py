"""DELEG and DELEGPARAM as text, as octets, and as the objects of dnspython and Twisted."""

import pickle
import random
import subprocess
import sys
from io import BytesIO

import dns.exception
import dns.name
import dns.rdata
import dns.zone
import pytest
from twisted.names import dns as twisted_dns

from ideleg_twisted import Record_DELEG, Record_DELEGPARAM
from ideleg_twisted.records import names, types
from ideleg_twisted.records.deleg_info import read_deleg_info
from ideleg_twisted.records.presentation import rdata_fault, rdata_from_text, rdata_to_text
from ideleg_twisted.records.service_text import pack_parameters

TWO_IPV4 = "0000 0002 0001 0001 0008 c0000201 c0000202"
TWO_NAMES = "0003 0022 034e5332074558414d504c45034e455400 036e7333076578616d706c65036f726700"
APPENDIX_B = [
    ("mandatory=server-ipv4 server-ipv4=192.0.2.1,192.0.2.2", TWO_IPV4),
    (r"key0=\000\001 key1=\192\000\002\001\192\000\002\002", TWO_IPV4),
    (
        'server-ipv6="2001:db8::1,2001:db8::53:1"',
        "0002 0020 20010db8000000000000000000000001 20010db8000000000000000000530001",
    ),
    ("server-name=NS2.EXAMPLE.NET.,ns3.example.org.", TWO_NAMES),
    ('server-name="NS2.EXAMPLE.NET.,ns3.example.org."', TWO_NAMES),
    ("include-delegparam=param.example.net.", "0004 0013 05706172616d076578616d706c65036e657400"),
]
MALFORMED = ["00", "00000000", "00010003c00002", "00030002c00c", "000300020161", "000000020000"]


@pytest.mark.parametrize("record_class", [Record_DELEG, Record_DELEGPARAM])
@pytest.mark.parametrize(("text", "octets"), APPENDIX_B)
def test_the_drafts_vectors(record_class, text, octets):
    rtype, wire = record_class.TYPE, bytes.fromhex(octets)
    assert rdata_from_text(rtype, text) == wire
    assert rdata_from_text(rtype, f"\\# {len(wire)} {octets}") == wire
    written = rdata_to_text(rtype, wire)
    assert written == (APPENDIX_B[0][0] if text.startswith("key") else text.replace('"', ""))
    theirs = dns.rdata.from_text("IN", record_class.fancybasename, text)
    assert (theirs.to_digestable(), theirs.to_text()) == (wire, written)
    assert dns.rdata.from_wire("IN", rtype, wire, 0, len(wire)) == theirs
    assert pickle.loads(pickle.dumps(theirs)) == theirs
    record = record_class(text)
    assert (record.data, record.toString()) == (wire, written)
    assert record_class(record.params) == record == record_class(*text.encode().split())


def test_a_name_is_escaped_once_and_completed_by_the_origin():
    text = r'server-name="simple.example,abc\027def\,ghi.example,a\.b"'
    wire = rdata_from_text(types.DELEG, text, b"\1x\0")
    assert wire[4:] == b"\6simple\7example\1x\0\13abc\33def,ghi\7example\1x\0\3a.b\1x\0"
    zone = dns.zone.from_text(f"c 60 DELEG {text}\n", "x.", check_origin=False)
    again = dns.zone.from_text(zone.to_text(), "x.", check_origin=False)
    assert again.find_rdataset("c", "DELEG")[0].to_wire() == wire
    assert Record_DELEG(Record_DELEG.fromString(text, origin="x").params).data == wire


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("include-delegparam=1p.invalid.,sub.params.1p.invalid.", "inside the delegated zone"),
        ("server-name=ns1.test.,ns2.sub.1P.invalid.", "inside the delegated zone"),
        (r"\# 0", "names no server"),
        ("", "names no server"),
        (r"key65280=\032\037\041\045", "names no server"),
        ('key65281="char-string with whitespace"', "names no server"),
        ("server-name=ns1.test. include-delegparam=i2.test.", "more than one"),
        ("server-ipv4=192.0.2.1 server-name=ns1.test.", "more than one"),
        ("server-ipv6=3fff::2 include-delegparam=i2.test.", "more than one"),
        ("mandatory=key65534", "lacks its mandatory key key65534"),
        ("mandatory=key9 key9 server-ipv4=192.0.2.1", "unknown mandatory key key9"),
    ],
)
def test_the_drafts_failure_cases_are_read_but_not_for_use(text, fault):
    wire = rdata_from_text(types.DELEG, text)
    assert fault in read_deleg_info(wire).fault(names.from_text("1p.invalid"))
    assert rdata_from_text(types.DELEG, rdata_to_text(types.DELEG, wire)) == wire
    assert dns.rdata.from_text("IN", "DELEG", text).to_wire() == Record_DELEG(text).data == wire


def test_both_families_and_an_unknown_key_are_of_use():
    text = "server-ipv6=3fff::1 key9=x server-ipv4=192.0.2.1"
    info = read_deleg_info(rdata_from_text(types.DELEG, text))
    assert (info.addresses, info.fault(names.ROOT)) == (("192.0.2.1", "3fff::1"), None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mandatory", "cannot be empty"),
        ("invalid", "unknown parameter"),
        ("alpn=dot", "unknown parameter"),
        ('server-name=""', "cannot be empty"),
        ("server-name=a.,,b.", "is empty"),
        ("server-name=a.,", "is empty"),
        ("server-ipv4=3fff::1", "other IP version"),
        ("server-ipv4=192.0.2.1 key1=abcd", "given twice"),
        ("key1=abc", "bad length"),
        ("mandatory=mandatory", "lists itself"),
    ],
)
def test_bad_text_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        Record_DELEG(text)
    with pytest.raises(dns.exception.SyntaxError, match=cause):
        dns.rdata.from_text("IN", "DELEG", text)


@pytest.mark.parametrize("wire", [*map(bytes.fromhex, MALFORMED)])
def test_malformed_data_stays_opaque(wire):
    assert rdata_fault(types.DELEG, wire)
    assert rdata_to_text(types.DELEG, wire).startswith("\\#")
    assert dns.rdata.from_wire("IN", "DELEG", wire, 0, len(wire)).to_wire() == wire
    record = Record_DELEG()
    record.decode(BytesIO(wire), len(wire))
    assert (type(record), record.data) == (twisted_dns.UnknownRecord, wire)


def test_any_octets_survive_as_text():
    rng = random.Random(1)
    for _ in range(300):
        label = bytes(rng.choices(b'a,.\\"; ()=@$\0\xff1', k=rng.randint(1, 5)))
        wire = pack_parameters({3: bytes([len(label)]) + label + b"\0\0", 9: label})
        text = rdata_to_text(types.DELEG, wire)
        assert text.startswith("server-name=")
        assert rdata_from_text(types.DELEG, text) == wire
        assert dns.rdata.from_text("IN", "DELEG", text).to_wire() == wire


def test_twisteds_decoder_gives_the_record():
    record = Record_DELEG({"server_name": "ns.example.net"}, ttl=60)
    message, read = twisted_dns.Message(), twisted_dns.Message()
    message.answers = [twisted_dns.RRHeader(b"example", record.TYPE, ttl=60, payload=record)]
    read.fromStr(message.toStr())
    assert read.answers[0].payload == record
    assert record.params == {"server-name": [b"ns.example.net"]}


def test_a_class_of_dnspythons_own_is_kept():
    """As in a release that has the type, and loads its module on first use."""
    script = """if True:
        import enum, sys, types, dns.rdata, dns.rdatatype
        member = int.__new__(dns.rdatatype.RdataType, 61440)
        member._name_, member._value_ = "DELEG", 61440
        dns.rdatatype.RdataType._member_map_["DELEG"] = member
        dns.rdatatype.RdataType._value2member_map_[61440] = member
        module = sys.modules["dns.rdtypes.ANY.DELEG"] = types.ModuleType("DELEG")
        module.DELEG = type("DELEG", (dns.rdata.Rdata,), {})
        from ideleg_twisted import Record_DELEG
        assert dns.rdata.get_rdata_class(1, member) is module.DELEG
        assert Record_DELEG("server-name=a.").toString() == "server-name=a."
    """
    subprocess.run([sys.executable, "-c", script], check=True)
