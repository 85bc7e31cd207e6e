"""IDELEG has SVCB's formats (R1), and keeps the parameters of an alias (R2)."""

import subprocess
import sys

import dns.exception
import dns.message
import dns.name
import dns.rdata
import dns.rdatatype
import dns.rrset
import dns.zone
import pytest

from ideleg_twisted.records import types
from ideleg_twisted.records.binding import Binding, read_binding
from ideleg_twisted.records.embedded_names import canonical_rdata
from ideleg_twisted.records.ideleg import IDELEG
from ideleg_twisted.records.presentation import (
    generic_text,
    rdata_fault,
    rdata_from_text,
    rdata_to_text,
)
from tests.support.records import N
from tests.support.svcb_vectors import INVALID, VALID

either_type = pytest.mark.parametrize("rtype", [types.IDELEG, types.SVCB])
ALIAS_TEXT = "0 op.example. port=853"
ALIAS_WIRE = b"\0\0" + N("op.example.") + bytes.fromhex("0003 0002 0355")


@pytest.mark.parametrize(("text", "wire"), VALID)
def test_dnspython_reads_and_writes_the_valid_vectors(text, wire):
    record = dns.rdata.from_text("IN", "IDELEG", text)
    assert isinstance(record, IDELEG)
    assert record.to_wire() == wire
    decoded = dns.rdata.from_wire("IN", 65280, wire, 0, len(wire))
    assert dns.rdata.from_text("IN", "IDELEG", decoded.to_text()) == decoded == record


@either_type
@pytest.mark.parametrize(("text", "wire"), VALID)
def test_presentation_reads_and_writes_the_valid_vectors(rtype, text, wire):
    assert rdata_from_text(rtype, text) == wire
    assert rdata_from_text(rtype, generic_text(wire)) == wire
    assert not rdata_to_text(rtype, wire).startswith("\\#")
    assert rdata_from_text(rtype, rdata_to_text(rtype, wire)) == wire


@pytest.mark.parametrize("text", INVALID)
def test_the_invalid_vectors_are_refused(text):
    with pytest.raises(dns.exception.SyntaxError):
        dns.rdata.from_text("IN", "IDELEG", text)
    for rtype in types.IDELEG, types.SVCB:
        with pytest.raises(ValueError, match=f"bad {types.to_text(rtype)} data"):
            rdata_from_text(rtype, text)


@pytest.mark.parametrize(
    "wire",
    [
        "00",  # no target
        "0001 c00c",  # what looks like a compression pointer
        "0001 00 0003 0002 00",  # ends inside a value
        "0001 00 0004 0004 c0000201 0003 0002 0035",  # keys out of order
        "0001 00 0003 0002 0035 0003 0002 0035",  # a key twice
        "0001 00 0004 0003 c00002",  # three quarters of an address
    ],
)
def test_malformed_wire_format_is_found_out_and_stays_opaque(wire):
    rdata = bytes.fromhex(wire)
    assert rdata_fault(types.IDELEG, rdata)
    assert rdata_to_text(types.IDELEG, rdata) == generic_text(rdata)
    (record,) = dns.message.from_wire(reply_with(generic_text(rdata))).answer[0]
    assert (type(record), record.to_wire()) == (dns.rdata.GenericRdata, rdata)


def test_dnspython_loads_generic_data_whose_target_is_in_the_zone():
    text = f"@ 60 TYPE65280 {generic_text(ALIAS_WIRE)}"
    zone = dns.zone.from_text(text, "example.", check_origin=False)
    (record,) = zone.find_rdataset("@", "IDELEG")
    assert (type(record), record.to_wire(origin=zone.origin)) == (IDELEG, ALIAS_WIRE)


def test_an_applications_own_use_of_the_type_code_is_left_alone():
    program = """if True:
        import types, dns.rdata, dns.rdatatype, dns.rdtypes.txtbase
        from twisted.names.dns import Message, Record_TXT
        module = types.SimpleNamespace(OWN=dns.rdtypes.txtbase.TXTBase)
        dns.rdata.register_type(module, 65280, "OWN")
        Message._recordTypes[65280] = Record_TXT
        import ideleg_twisted
        print(dns.rdatatype.to_text(65280), dns.rdata.from_text("IN", 65280, "a"))
        print(Message().lookupRecordType(65280).__name__)
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["OWN", '"a"', "Record_TXT"], done.stderr


def test_the_mnemonic_the_number_and_generic_data_are_one_type():
    zone = dns.zone.from_text(
        "@ 60 IDELEG 1 . port=53\n@ 60 TYPE65280 1 . port=53\n"
        "@ 60 TYPE65280 \\# 9 000100000300020035\n@ 60 ideleg \\# 9 000100000300020035\n",
        "example.",
        check_origin=False,
    )
    assert [len(rdataset) for _, rdataset in zone.iterate_rdatasets()] == [1]
    assert dns.rdatatype.to_text(65280) == "IDELEG"


@pytest.mark.parametrize(
    ("rtype", "text"),
    [
        (types.RRSIG, "{} 13 3 60 20300101000000 20200101000000 1 example. AAAA"),
        (types.NSEC, "a.example. RRSIG NSEC {}"),
        (types.NSEC3, "1 0 0 - 00000000000000000000000000000000 RRSIG {}"),
    ],
)
def test_signatures_and_bitmaps_take_either_spelling(rtype, text):
    wire = rdata_from_text(rtype, text.format("TYPE65280"))
    assert rdata_from_text(rtype, text.format("IDELEG")) == wire
    assert rdata_to_text(rtype, wire) == text.format("IDELEG")


def test_dohpath_is_key_seven():
    wire = rdata_from_text(types.IDELEG, "1 . alpn=h2 dohpath=/q{?dns}")
    assert wire.endswith(b"\x00\x07\x00\x08/q{?dns}")


def test_the_target_keeps_its_case_in_canonical_form():
    record = dns.rdata.from_text("IN", "IDELEG", "1 NS.Example.")
    wire = b"\x00\x01\x02NS\x07Example\x00"
    assert record.to_digestable() == canonical_rdata(types.IDELEG, wire) == wire


def reply_with(text):
    reply = dns.message.make_response(dns.message.make_query("op.example.", "IDELEG"))
    reply.answer.append(dns.rrset.from_text("op.example.", 60, "IN", "IDELEG", text))
    return reply.to_wire()


def test_the_target_is_never_compressed():
    assert reply_with("1 op.example.").endswith(b"\x00\x01" + N("op.example."))


def test_an_alias_with_parameters_leaves_the_message_readable():
    (record,) = dns.message.from_wire(reply_with(ALIAS_TEXT)).answer[0]
    assert (record.priority, record.to_wire()) == (0, ALIAS_WIRE)


@either_type
def test_the_parameters_of_an_alias_are_kept_and_ignored(rtype):
    assert rdata_from_text(rtype, ALIAS_TEXT) == ALIAS_WIRE
    assert rdata_from_text(rtype, rdata_to_text(rtype, ALIAS_WIRE)) == ALIAS_WIRE
    assert read_binding(ALIAS_WIRE) == Binding(0, N("op.example."))
