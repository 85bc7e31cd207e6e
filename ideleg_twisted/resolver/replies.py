"""What a server's reply amounts to, once all that it has no authority over is left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, address_to_text, negative_ttl
from ideleg_twisted.resolver.settings import Limits
from ideleg_twisted.resolver.steps import PROOF_TYPES, Kind, Step, through_dname
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import Endpoint
from ideleg_twisted.wire.message import Message

MAX_PROOFS = 32  # NSEC or NSEC3 RRsets read from one reply


class UnusableReplyError(Exception):
    """The server did not answer the question."""

    def __init__(self, cause: str, is_lame: bool = True) -> None:
        super().__init__(cause)
        self.is_lame = is_lame  # it does not serve the zone, so other questions will fare no better


@dataclass(slots=True)
class Reply:
    """A referral to `child`, or else the `step` for the question."""

    message: Message
    endpoint: Endpoint
    zone: bytes
    received: float
    size: int
    step: Step | None = None
    child: bytes = b""
    is_doubtful: bool = False  # it may be NODATA, or only the reply of a lame server

    @property
    def outcome(self) -> str:
        return self.step.kind.value if self.step else "referral"

    @property
    def proofs(self) -> tuple[RRset, ...]:
        return proofs_in(self.message.authority, self.zone)

    def authority(self, name: bytes, rtype: int) -> RRset | None:
        return find(self.message.authority, name, rtype)

    def glue_for(self, hosts: Sequence[bytes]) -> dict[bytes, list[str]]:
        """Each name server, with the addresses that came along if they are the zone's to give."""
        glue: dict[bytes, list[str]] = {host.lower(): [] for host in hosts}
        for rrset in self.message.additional:
            is_glue = rrset.rtype in (types.A, types.AAAA) and rrset.name in glue
            if is_glue and names.is_subdomain(rrset.name, self.zone):
                glue[rrset.name] += map(address_to_text, rrset.rdatas)
        return glue


def find(section: Sequence[RRset], name: bytes, rtype: int) -> RRset | None:
    for rrset in section:
        if rrset.rtype == rtype and rrset.name == name:
            return rrset
    return None


def proofs_in(section: Sequence[RRset], zone: bytes) -> tuple[RRset, ...]:
    found = [r for r in section if r.rtype in PROOF_TYPES and names.is_subdomain(r.name, zone)]
    return tuple(found[:MAX_PROOFS])


def read_reply(reply: Reply, name: bytes, rtype: int, limits: Limits) -> None:
    """Fill in `step` or `child`. Raises `UnusableReplyError`."""
    message, zone = reply.message, reply.zone
    if message.rcode not in (header.NOERROR, header.NXDOMAIN, header.YXDOMAIN):
        cause = header.rcode_to_text(message.rcode)
        raise UnusableReplyError(cause, is_lame=message.rcode != header.SERVFAIL)
    if not message.name:
        raise UnusableReplyError("the reply has no question")
    if step := positive_step(reply, message.answer, name, rtype, limits):
        reply.step = step
        return
    if message.rcode == header.YXDOMAIN:
        raise UnusableReplyError("YXDOMAIN without a DNAME", is_lame=False)

    soa = _closest(message.authority, types.SOA, name, zone)
    servers = _closest(message.authority, types.NS, name, zone)
    if message.rcode == header.NXDOMAIN:
        reply.step = negative_step(reply, name, rtype, Kind.NXDOMAIN, soa, limits)
    elif servers and servers.name != zone and not soa:
        if rtype == types.DS and servers.name == name:
            # DS is the parent's to answer, and its referral holds all that it has to say.
            step = positive_step(reply, message.authority, name, rtype, limits)
            reply.step = step or negative_step(reply, name, rtype, Kind.NODATA, None, limits)
        else:
            reply.child = servers.name
    elif soa or (message.flags & header.AA and (servers or not _has(message, types.NS))):
        reply.step = negative_step(reply, name, rtype, Kind.NODATA, soa, limits)
    elif reply.proofs and not _has(message, types.NS):
        reply.step = negative_step(reply, name, rtype, Kind.NODATA, None, limits)
    elif rtype != types.A and (_has(message, types.SOA) or not _has(message, types.NS)):
        # Load balancers that know only A records leave out AA, or give another zone's SOA.
        reply.step = negative_step(reply, name, rtype, Kind.NODATA, None, limits)
        reply.is_doubtful = True
    else:
        raise UnusableReplyError("lame: neither an answer nor a referral downwards")


def positive_step(
    reply: Reply, section: Sequence[RRset], name: bytes, rtype: int, limits: Limits
) -> Step | None:
    """The data or the alias that a section has for a name."""
    if not names.is_subdomain(name, reply.zone):
        return None
    own = [rrset for rrset in section if rrset.name == name]
    dnames = [
        rrset
        for rrset in section
        if rrset.rtype == types.DNAME
        and names.is_below(name, rrset.name)
        and names.is_subdomain(rrset.name, reply.zone)
    ]
    kind, records = Kind.DATA, tuple(rrset for rrset in own if rrset.rtype == rtype)
    if dnames:
        kind, records = through_dname(min(dnames, key=lambda rrset: len(rrset.name)), name, rtype)
    elif rtype == types.ANY:
        records = tuple(rrset for rrset in own if rrset.rtype != types.RRSIG)
    elif not records:
        kind, records = Kind.ALIAS, tuple(rrset for rrset in own if rrset.rtype == types.CNAME)
    if not records:
        return None
    # Proofs matter beside data only if it is signed, and may be a wildcard's.
    proofs = reply.proofs if records[0].signatures else ()
    ttl = min(limits.max_ttl, *[rrset.ttl for rrset in records])
    return Step(name, rtype, kind, records, proofs, reply.received, reply.received + ttl)


def negative_step(
    reply: Reply, name: bytes, rtype: int, kind: Kind, soa: RRset | None, limits: Limits
) -> Step:
    proofs = reply.proofs
    ttls = [rrset.ttl for rrset in proofs] + ([negative_ttl(soa)] if soa else [])
    ttl = min(limits.max_negative_ttl, min(ttls, default=0))
    authority = (soa, *proofs) if soa else proofs
    return Step(name, rtype, kind, (), authority, reply.received, reply.received + ttl)


def _closest(section: Sequence[RRset], rtype: int, name: bytes, zone: bytes) -> RRset | None:
    """The RRset of a type that is nearest above a name, within the server's zone."""
    found = [
        rrset
        for rrset in section
        if rrset.rtype == rtype
        and names.is_subdomain(name, rrset.name)
        and len(rrset.name) >= len(zone)
    ]
    return max(found, key=lambda rrset: len(rrset.name), default=None)


def _has(message: Message, rtype: int) -> bool:
    return any(rrset.rtype == rtype for rrset in message.authority)
