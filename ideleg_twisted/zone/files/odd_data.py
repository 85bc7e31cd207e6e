"""Record data that does not fit its type. Unless we must interpret it, it is kept as it is."""

from __future__ import annotations

from ideleg_twisted.dnssec.rdata import read_nsec, read_nsec3
from ideleg_twisted.records import types
from ideleg_twisted.records.binding import DOHPATH, ECH
from ideleg_twisted.records.dohpath import dohpath_fault
from ideleg_twisted.records.embedded_names import canonical_rdata
from ideleg_twisted.records.presentation import rdata_fault
from ideleg_twisted.records.rrset import describe
from ideleg_twisted.records.service_text import parameters_of
from ideleg_twisted.wire.message import read_rdata
from ideleg_twisted.zone.files.report import Report

MAX_PORTABLE_RDATA = 64_500  # leaves room in a message for long names, EDNS and TSIG

# A message's reader checks all there is to check in the data of these.
_PLAIN = frozenset(
    {types.A, types.AAAA, types.NS, types.CNAME, types.DNAME, types.PTR, types.MX, types.RRSIG}
)
_FIXED_FIELDS = {  # in octets
    **dict.fromkeys((types.DS, types.DNSKEY, types.CDS, types.CDNSKEY), 4),
    types.NSEC3PARAM: 5,
    types.ZONEMD: 6,
}


def check_usable(rtype: int, rdata: bytes) -> None:
    """Raises `ValueError` for a bad address or a bad name, which no message could carry."""
    try:
        canonical_rdata(rtype, rdata)  # refuses a compression pointer, which the next would follow
        read_rdata(rdata, rtype, 0, len(rdata))
    except (ValueError, IndexError) as error:
        cause = error if isinstance(error, ValueError) else "it ends too soon"
        raise ValueError(f"bad {types.to_text(rtype)} data: {cause}") from None


def check_dnssec_fields(rtype: int, rdata: bytes) -> None:
    """Raises `ValueError` if a field is missing that signing or checking a zone reads."""
    try:
        if rtype == types.NSEC:
            read_nsec(rdata)
        elif rtype == types.NSEC3:
            read_nsec3(rdata)
        elif len(rdata) < _FIXED_FIELDS.get(rtype, 0):
            raise ValueError("it ends too soon")
    except ValueError as error:
        raise ValueError(f"bad {types.to_text(rtype)} data: {error}") from None


def report_odd_data(owner: bytes, rtype: int, rdata: bytes, report: Report) -> None:
    if len(rdata) > MAX_PORTABLE_RDATA:
        report.warn(f"{describe(owner, rtype)} may be too large to be answered or transferred")
    if rtype in _PLAIN:
        return
    if fault := rdata_fault(rtype, rdata):
        report.warn(f"{describe(owner, rtype)} has malformed data, which is kept as it is: {fault}")
    elif rtype in types.SVCB_FORMAT:
        values = parameters_of(rdata)
        if DOHPATH in values and (fault := dohpath_fault(values[DOHPATH])):
            report.tolerate(fault)
        if ECH in values and not _is_ech_config_list(values[ECH]):
            report.warn(f"the ech of {describe(owner, rtype)} is no ECHConfigList, but is kept")


def _is_ech_config_list(value: bytes) -> bool:
    """A length, and at least the version and length of one configuration."""
    return len(value) >= 6 and int.from_bytes(value[:2]) == len(value) - 2
