"""What a resolution comes to."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire.edns import MAX_ERROR_TEXT, ErrorCode
from ideleg_twisted.wire.exchange import Endpoint

_DNSSEC_ERRORS = range(ErrorCode.DNSSEC_BOGUS, ErrorCode.NSEC_MISSING + 1)


class Security(enum.Enum):
    SECURE = "secure"
    INSECURE = "insecure"  # provably unsigned, or outside every trust anchor
    BOGUS = "bogus"
    UNCHECKED = "unchecked"  # validation was off, or nothing came to validate


class ResolutionError(Exception):
    """Why a client gets SERVFAIL. The text names the zone and the cause, in printable ASCII."""

    def __init__(self, code: ErrorCode, text: str) -> None:
        self.code = code
        self.text = text[:MAX_ERROR_TEXT]
        super().__init__(self.text)

    @property
    def is_bogus(self) -> bool:
        return self.code in _DNSSEC_ERRORS


class OutOfBudgetError(ResolutionError):
    """The client's query has used up one of its limits, so there is no point in trying on."""


def fault(zone: bytes, cause: str, code: ErrorCode = ErrorCode.OTHER) -> ResolutionError:
    return ResolutionError(code, f"{names.to_text(zone)}: {cause}")


def unreachable(zone: bytes, cause: str) -> ResolutionError:
    return fault(zone, cause, ErrorCode.NO_REACHABLE_AUTHORITY)


class Bogus(NamedTuple):
    """The verdict on one server's reply that cannot be believed. Another server may do better."""

    code: ErrorCode
    text: str

    def error(self) -> ResolutionError:
        return ResolutionError(*self)


def bogus(zone: bytes, cause: str, code: ErrorCode = ErrorCode.DNSSEC_BOGUS) -> Bogus:
    return Bogus(code, f"{names.to_text(zone)}: {cause}")


class Proof(enum.Enum):
    """What a signed parent shows about a zone cut."""

    SECURE = enum.auto()  # it has DS records that we can follow
    INSECURE = enum.auto()  # it has none
    UNPROVEN = enum.auto()  # opt-out leaves room for an unsigned cut, but does not show it
    BOGUS = enum.auto()  # there is no such cut, or no valid word on it


class CutProof(NamedTuple):
    proof: Proof
    expires: float


class Unanswered(NamedTuple):
    """No server of a zone gave a reply that could be used."""

    error: ResolutionError
    servers_are_to_blame: bool  # rather than the resolver's own lack of time or room
    is_hopeless: bool  # another question to these servers would fare no better


class Hop(NamedTuple):
    """One zone on the way to an answer."""

    zone: bytes
    source: str  # of its delegation: a name in the chain, "hints", "stub" or "forward"
    secure: bool  # whether DNSSEC vouched for the delegation
    endpoint: Endpoint  # the server that replied


@dataclass(frozen=True, slots=True)
class Resolution:
    """The outcome of a client's query. TTLs are what is left of them."""

    rcode: int
    security: Security
    answer: tuple[RRset, ...] = ()  # the DNAME and CNAME chain, then the data
    authority: tuple[RRset, ...] = ()  # SOA, NSEC and NSEC3
    path: tuple[Hop, ...] = ()  # from the top down, for each name in the chain; also from the cache
    error: ResolutionError | None = None  # with SERVFAIL, and with a stale answer
