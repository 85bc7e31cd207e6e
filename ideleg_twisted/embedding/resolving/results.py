"""What `IdelegResolver` gives back."""

from __future__ import annotations

from dataclasses import dataclass, replace

from twisted.names import dns
from twisted.names.error import ResolverError

from ideleg_twisted.embedding.records.rrsets import to_headers
from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.results import Hop, Resolution, Security
from ideleg_twisted.wire import header

_PROOFS = (types.NSEC, types.NSEC3)


class ValidationError(ResolverError):
    """DNSSEC validation failed. The message names the zone and the cause.

    It is neither a `DomainError` nor a timeout, so a `ResolverChain` tries no other resolver.
    """


@dataclass(frozen=True, slots=True)
class LookupStep:
    """One zone on the way to an answer, and the server of it that replied."""

    zone: str
    source: str  # of the delegation: a name in the chain, "hints", "stub" or "forward"
    secure: bool  # whether DNSSEC vouched for the delegation
    transport: str  # "udp", "tcp", "tls", "https", "quic" or "h3"
    address: str
    port: int


@dataclass(frozen=True, slots=True)
class LookupResult:
    """An answer, how far it can be trusted, and the way to it."""

    rcode: int  # dns.OK, dns.ENAME or dns.ESERVER
    security: Security
    answers: list[dns.RRHeader]  # any DNAME and CNAME records, then the data
    authority: list[dns.RRHeader]  # the SOA of a negative answer
    path: tuple[LookupStep, ...]  # from the top down
    error: str | None = None  # why it failed, or why it is stale


def is_bogus(resolution: Resolution) -> bool:
    error = resolution.error
    is_failure = resolution.rcode == header.SERVFAIL
    return resolution.security is Security.BOGUS or bool(is_failure and error and error.is_bogus)


def combined(resolutions: list[Resolution]) -> Resolution:
    """Several types' answers for one name, as one. Bogus data spoils it; other failures do not."""
    if bogus := next(filter(is_bogus, resolutions), None):
        return bogus
    found = [each for each in resolutions if each.rcode == header.NOERROR and each.answer]
    rrsets = {rrset[:2]: rrset for each in found for rrset in each.answer}
    return replace(found[0], answer=tuple(rrsets.values())) if found else resolutions[0]


def lookup_result(resolution: Resolution) -> LookupResult:
    return LookupResult(
        resolution.rcode,
        Security.BOGUS if is_bogus(resolution) else resolution.security,
        to_headers(resolution.answer),
        to_headers(rrset for rrset in resolution.authority if rrset.rtype not in _PROOFS),
        tuple(map(_step, resolution.path)),
        resolution.error.text if resolution.error else None,
    )


def _step(hop: Hop) -> LookupStep:
    zone, to = names.to_text(hop.zone), hop.endpoint
    return LookupStep(zone, hop.source, hop.secure, to.transport, to.address, to.port)
