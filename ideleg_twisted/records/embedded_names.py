"""Where names sit inside record data, for compression and for canonical form."""

from __future__ import annotations

from ideleg_twisted.records import names, types

# For each type: the octets before its first name, and how many names follow. These are the types
# of RFC 4034 §6.2 less NSEC (RFC 6840 §5.1), and the ones a reader decompresses (RFC 3597 §4).
LAYOUTS = {
    types.NS: (0, 1),
    3: (0, 1),  # MD
    4: (0, 1),  # MF
    types.CNAME: (0, 1),
    types.SOA: (0, 2),
    7: (0, 1),  # MB
    8: (0, 1),  # MG
    9: (0, 1),  # MR
    types.PTR: (0, 1),
    14: (0, 2),  # MINFO
    types.MX: (2, 1),
    17: (0, 2),  # RP
    18: (2, 1),  # AFSDB
    21: (2, 1),  # RT
    24: (18, 1),  # SIG
    26: (2, 2),  # PX
    30: (0, 1),  # NXT
    types.SRV: (6, 1),
    types.NAPTR: (4, 1),  # and three strings: see `first_name_at`
    36: (2, 1),  # KX
    types.DNAME: (0, 1),
    types.RRSIG: (18, 1),
}

# Only the types of RFC 1035 may be written compressed (RFC 3597 §4).
COMPRESSIBLE = frozenset({types.NS, types.CNAME, types.SOA, types.PTR, types.MX})


def first_name_at(rtype: int, data: bytes, start: int = 0) -> int:
    """The offset of the first name in record data that begins at `start`."""
    at = start + LAYOUTS[rtype][0]
    if rtype == types.NAPTR:
        for _ in range(3):
            at += data[at] + 1
    return at


def canonical_rdata(rtype: int, rdata: bytes) -> bytes:
    """Record data as it is signed (RFC 4034 §6.2)."""
    if rtype not in LAYOUTS:
        return rdata
    end = start = first_name_at(rtype, rdata)
    for _ in range(LAYOUTS[rtype][1]):
        end = names.end_of(rdata, end)
    return rdata[:start] + rdata[start:end].lower() + rdata[end:]
