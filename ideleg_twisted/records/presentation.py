"""Record data between wire and presentation format, by way of dnspython."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import dns.exception
import dns.rdata
import dns.rdataclass
import dns.rdatatype
import dns.tokenizer
import dns.wire

from ideleg_twisted.records import names, types
from ideleg_twisted.records.ideleg import LenientSVCB
from ideleg_twisted.records.rrset import RRset

_IN = dns.rdataclass.IN
_SVCB_FORMAT = (types.SVCB, types.HTTPS, types.IDELEG)
_BAD_DATA = (
    dns.exception.DNSException,
    SyntaxError,
    ValueError,
    OverflowError,
    struct.error,
    IndexError,
)


def rdata_from_text(rtype: int, text: str, origin: bytes = names.ROOT) -> bytes:
    """Read record data, in its own or in RFC 3597 notation. Raises `ValueError` with the cause."""
    rdtype, base = dns.rdatatype.RdataType.make(rtype), names.to_dnspython(origin)
    try:
        tokens = dns.tokenizer.Tokenizer(text)
        if text.split(None, 1)[:1] == ["\\#"]:
            wire = dns.rdata.GenericRdata.from_text(_IN, rdtype, tokens).data
            parse_rdata(rtype, wire)
        elif rtype in _SVCB_FORMAT:
            wire = LenientSVCB.from_text(_IN, rdtype, tokens, base, False).to_wire() or b""
        else:
            wire = dns.rdata.from_text(_IN, rdtype, tokens, base, False).to_wire() or b""
    except _BAD_DATA as error:
        raise ValueError(f"bad {types.to_text(rtype)} data: {error}") from None
    if len(wire) > 0xFFFF:
        raise ValueError(f"{types.to_text(rtype)} data is longer than 65535 octets")
    return bytes(wire)


def rdata_to_text(rtype: int, rdata: bytes) -> str:
    """Presentation format; RFC 3597 notation for data that does not fit its type."""
    try:
        return parse_rdata(rtype, rdata).to_text(chunksize=0)
    except _BAD_DATA:
        return generic_text(rdata)


def generic_text(rdata: bytes) -> str:
    return f"\\# {len(rdata)} {rdata.hex()}".rstrip()


def rrset_lines(rrset: RRset) -> Iterator[str]:
    """A zone file line for each record and signature."""
    head = f"{names.to_text(rrset.name)} {rrset.ttl} IN"
    for rdata in rrset.rdatas:
        yield f"{head} {types.to_text(rrset.rtype)} {rdata_to_text(rrset.rtype, rdata)}"
    for signature in rrset.signatures:
        yield f"{head} RRSIG {rdata_to_text(types.RRSIG, signature)}"


def parse_rdata(rtype: int, rdata: bytes) -> dns.rdata.Rdata:
    rdtype = dns.rdatatype.RdataType.make(rtype)
    if rtype in _SVCB_FORMAT:
        return LenientSVCB.from_wire_parser(_IN, rdtype, dns.wire.Parser(rdata))
    return dns.rdata.from_wire(_IN, rdtype, rdata, 0, len(rdata))
