"""A step: what the DNS says about one name and type. An answer is a chain of steps."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ideleg_twisted.dnssec.denial import Denial
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.results import Hop, Resolution, Security
from ideleg_twisted.wire import header

PROOF_TYPES = (types.NSEC, types.NSEC3)


class Kind(enum.Enum):
    DATA = "answer"
    ALIAS = "alias"  # a CNAME, or a DNAME and the CNAME that follows from it
    NODATA = "NODATA"
    NXDOMAIN = "NXDOMAIN"
    YXDOMAIN = "YXDOMAIN"  # a DNAME whose result is too long


@dataclass(slots=True)
class Step:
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
    times_served: int = 0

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

    def limit_ttl(self, ttl: float) -> None:
        self.expires = min(self.expires, self.received + ttl)


def through_dname(dname: RRset, name: bytes, rtype: int) -> tuple[Kind, tuple[RRset, ...]]:
    """A server's own CNAME is unsigned, so it is worked out afresh (RFC 6672 §3.4)."""
    if not (target := names.replace_suffix(name, dname.name, dname.target)):
        return Kind.YXDOMAIN, (dname,)
    cname = RRset(name, types.CNAME, dname.ttl, (target,))
    return Kind.DATA if rtype == types.CNAME else Kind.ALIAS, (dname, cname)


_RCODES = {Kind.NXDOMAIN: header.NXDOMAIN, Kind.YXDOMAIN: header.YXDOMAIN}


def weakest(steps: Sequence[Step]) -> Security:
    found = [step.security for step in steps]
    if Security.UNCHECKED in found:
        return Security.UNCHECKED
    return Security.INSECURE if Security.INSECURE in found else Security.SECURE


def to_resolution(steps: Sequence[Step], now: float, stale_ttl: int = 0) -> Resolution:
    """Join a chain into one answer. Addresses rotate, and what has expired gets `stale_ttl`."""
    answer: dict[tuple[bytes, int, bytes], RRset] = {}
    authority: dict[tuple[bytes, int, bytes], RRset] = {}
    path: tuple[Hop, ...] = ()
    for step in steps:
        ttl = math.ceil(round(step.expires - now, 3)) if step.expires > now else stale_ttl
        for section, rrsets in (answer, step.records), (authority, step.authority):
            for name, rtype, _, rdatas, signatures in rrsets:
                turn = step.times_served % len(rdatas) if rtype in (types.A, types.AAAA) else 0
                rotated = rdatas[turn:] + rdatas[:turn]
                section[name, rtype, rdatas[0]] = RRset(name, rtype, ttl, rotated, signatures)
        step.times_served += 1
        path += step.path
    rcode = _RCODES.get(steps[-1].kind, header.NOERROR)
    return Resolution(rcode, weakest(steps), (*answer.values(),), (*authority.values(),), path)
