"""What the DNS says about one name and type. With aliases, a resolution is a chain of these."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from ideleg_twisted.dnssec.denial import Denial
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.results import Hop, Resolution, Security
from ideleg_twisted.wire import header

PROOF_TYPES = (types.NSEC, types.NSEC3)

Question = tuple[bytes, int, bool]  # name, type, and whether the answer is to be validated


class Kind(enum.Enum):
    DATA = "answer"
    ALIAS = "alias"  # a CNAME, or a DNAME and the CNAME that follows from it
    NODATA = "NODATA"
    NXDOMAIN = "NXDOMAIN"
    YXDOMAIN = "YXDOMAIN"  # a DNAME whose result is too long


class Answer(NamedTuple):
    """Data, an alias or a denial: the unit of validation and caching."""

    name: bytes
    rtype: int
    kind: Kind
    records: tuple[RRset, ...]
    authority: tuple[RRset, ...]  # the SOA of a denial, and NSEC or NSEC3 proofs
    received: float
    expires: float
    security: Security = Security.UNCHECKED
    zone: bytes = b""  # whose keys validated it, or which makes it insecure
    denial: Denial | None = None  # what its proofs showed
    path: tuple[Hop, ...] = ()

    @property
    def is_negative(self) -> bool:
        return not self.records

    @property
    def target(self) -> bytes:
        """Where an alias leads."""
        return self.records[-1].target

    @property
    def soa(self) -> RRset | None:
        return next((rrset for rrset in self.authority if rrset.rtype == types.SOA), None)

    @property
    def encloser(self) -> bytes | None:
        """The closest name that exists, if valid proofs show that this one does not."""
        return self.denial.encloser if self.denial else None

    @property
    def is_proven_absent(self) -> bool:
        return self.kind is Kind.NXDOMAIN and self.security is Security.SECURE


def through_dname(dname: RRset, name: bytes, rtype: int) -> tuple[Kind, tuple[RRset, ...]]:
    """A server's own CNAME is unsigned, so it is worked out afresh (RFC 6672 §3.4)."""
    if not (target := names.replace_suffix(name, dname.name, dname.target)):
        return Kind.YXDOMAIN, (dname,)
    cname = RRset(name, types.CNAME, dname.ttl, (target,))
    return Kind.DATA if rtype == types.CNAME else Kind.ALIAS, (dname, cname)


_RCODES = {Kind.NXDOMAIN: header.NXDOMAIN, Kind.YXDOMAIN: header.YXDOMAIN}


def weakest(answers: Sequence[Answer]) -> Security:
    found = [answer.security for answer in answers]
    if Security.UNCHECKED in found:
        return Security.UNCHECKED
    return Security.INSECURE if Security.INSECURE in found else Security.SECURE


def to_resolution(chain: Sequence[Answer], now: float, stale_ttl: int = 0) -> Resolution:
    """Join a chain into one reply. Records that have expired get `stale_ttl`."""
    records: dict[tuple[bytes, int, bytes], RRset] = {}
    authority: dict[tuple[bytes, int, bytes], RRset] = {}
    path: tuple[Hop, ...] = ()
    for answer in chain:
        ttl = math.ceil(round(answer.expires - now, 3)) if answer.expires > now else stale_ttl
        for section, rrsets in (records, answer.records), (authority, answer.authority):
            for name, rtype, _, rdatas, signatures in rrsets:
                section[name, rtype, rdatas[0]] = RRset(name, rtype, ttl, rdatas, signatures)
        path += answer.path
    rcode = _RCODES.get(chain[-1].kind, header.NOERROR)
    return Resolution(rcode, weakest(chain), (*records.values(),), (*authority.values(),), path)
