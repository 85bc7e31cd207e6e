"""What a server's reply amounts to, once all that it has no authority over is left out."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, address_to_text, negative_ttl
from ideleg_twisted.resolver.answers import PROOF_TYPES, Answer, Kind, through_dname
from ideleg_twisted.resolver.servers.queries import UpstreamQuery
from ideleg_twisted.resolver.settings import Dialect, Limits
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import Endpoint
from ideleg_twisted.wire.message import Message

MAX_PROOFS = 32  # NSEC or NSEC3 RRsets read from one reply


class Unusable(NamedTuple):
    """The server did not answer the question."""

    outcome: str
    is_lame: bool = True  # it does not serve the zone, so other questions will fare no better
    is_from_a_cache: bool = False


@dataclass(slots=True)
class Reply:
    """A referral to `child`, or else the `answer` to the question. Nothing in it is validated."""

    message: Message
    endpoint: Endpoint
    zone: bytes
    received: float
    size: int
    limits: Limits
    proofs: tuple[RRset, ...]  # NSEC and NSEC3
    answer: Answer | None = None
    child: bytes = b""
    is_doubtful: bool = False  # it may be NODATA, or only the reply of a lame server

    @property
    def outcome(self) -> str:
        return self.answer.kind.value if self.answer else "referral"

    def authority(self, name: bytes, rtype: int) -> RRset | None:
        return find(self.message.authority, name, rtype)

    def glue_for(self, servers: RRset) -> dict[bytes, list[str]]:
        """Each name server, with the addresses that came along if they are the zone's to give."""
        hosts = servers.rdatas[: self.limits.servers]
        glue: dict[bytes, list[str]] = {host.lower(): [] for host in hosts}
        for rrset in self.message.additional:
            is_glue = rrset.rtype in (types.A, types.AAAA) and rrset.name in glue
            if is_glue and names.is_subdomain(rrset.name, self.zone):
                glue[rrset.name] += map(address_to_text, rrset.rdatas)
        return glue

    def data(self, section: Sequence[RRset], name: bytes, rtype: int) -> Answer | None:
        """The data or the alias that some of its records have for a name."""
        if not section or not names.is_subdomain(name, self.zone):
            return None
        own, dnames = [], []
        for rrset in section:
            if rrset.name == name:
                own.append(rrset)
            elif (
                rrset.rtype == types.DNAME
                and names.is_below(name, rrset.name)
                and names.is_subdomain(rrset.name, self.zone)
            ):
                dnames.append(rrset)
        kind, records = Kind.DATA, tuple([rrset for rrset in own if rrset.rtype == rtype])
        if dnames:
            kind, records = through_dname(min(dnames, key=lambda r: len(r.name)), name, rtype)
        elif rtype == types.ANY:
            records = tuple(rrset for rrset in own if rrset.rtype != types.RRSIG)
        elif not records:
            kind, records = Kind.ALIAS, tuple(rrset for rrset in own if rrset.rtype == types.CNAME)
        if not records:
            return None
        # Proofs matter beside data only if it is signed, and may be a wildcard's.
        proofs = self.proofs if records[0].signatures else ()
        ttl = min(self.limits.max_ttl, *[rrset.ttl for rrset in records])
        return Answer(name, rtype, kind, records, proofs, self.received, self.received + ttl)

    def for_target(self, chain: Sequence[Answer]) -> Answer | None:
        """What it has for the target of the alias that a chain ends in, short of a loop."""
        last = chain[-1]
        if last.kind is not Kind.ALIAS or len(chain) > self.limits.cname_chain:
            return None
        if any(each.name == last.target for each in chain):
            return None
        return self.data(self.message.answer, last.target, last.rtype)

    def denial(self, name: bytes, rtype: int, kind: Kind, soa: RRset | None = None) -> Answer:
        """The claim that there are no such records, with its proofs."""
        ttls = [rrset.ttl for rrset in self.proofs] + ([negative_ttl(soa)] if soa else [])
        ttl = min(self.limits.max_negative_ttl, min(ttls, default=0))
        authority = (soa, *self.proofs) if soa else self.proofs
        return Answer(name, rtype, kind, (), authority, self.received, self.received + ttl)


def find(section: Sequence[RRset], name: bytes, rtype: int) -> RRset | None:
    for rrset in section:
        if rrset.rtype == rtype and rrset.name == name:
            return rrset
    return None


async def any_reply(reply: Reply) -> Reply:
    return reply


def read_reply(
    query: UpstreamQuery, message: Message, now: float, limits: Limits, dialect: Dialect
) -> Reply | Unusable:
    if message.rcode not in (header.NOERROR, header.NXDOMAIN, header.YXDOMAIN):
        return Unusable(header.rcode_to_text(message.rcode), message.rcode != header.SERVFAIL)
    zone, authority = query.zone, message.authority
    # A forward may begin inside a zone, whose proofs then have owners outside it.
    top = names.ROOT if query.form.forward_flags else zone
    proofs = [r for r in authority if r.rtype in PROOF_TYPES and names.is_subdomain(r.name, top)]
    reply = Reply(
        message, query.endpoint, zone, now, query.reply_size, limits, (*proofs[:MAX_PROOFS],)
    )
    flaw = None
    if not message.name:
        flaw = Unusable("the reply has no question")
    elif answer := reply.data(message.answer, query.name, query.rtype):
        reply.answer = answer
    elif message.rcode == header.YXDOMAIN:
        flaw = Unusable("YXDOMAIN without a DNAME", is_lame=False)
    elif query.form.forward_flags:
        flaw = _classify_forwarded(reply, query.name, query.rtype)
    else:
        flaw = _classify(reply, query.name, query.rtype, dialect)
    if query.form.forward_flags:
        return flaw or reply
    is_from_a_cache = message.flags & (header.AA | header.RA) == header.RA
    if not flaw and reply.answer and is_from_a_cache and not query.form.recursive:
        flaw = Unusable("lame: the answer is from a cache")
    if flaw:
        return flaw._replace(is_from_a_cache=is_from_a_cache and message.rcode != header.YXDOMAIN)
    return reply


def _classify(reply: Reply, name: bytes, rtype: int, dialect: Dialect) -> Unusable | None:
    """Fill in `answer` or `child`, for a reply without the data."""
    message, zone = reply.message, reply.zone
    soa = _closest(message.authority, (types.SOA,), name, zone)
    servers = _closest(message.authority, dialect.referral_types, name, zone)
    present = {rrset.rtype for rrset in message.authority}
    names_no_servers = present.isdisjoint(dialect.referral_types)
    if message.rcode == header.NXDOMAIN:
        reply.answer = reply.denial(name, rtype, Kind.NXDOMAIN, soa)
    elif servers and servers.name != zone and not soa:
        if rtype in dialect.parent_types and servers.name == name:
            # These are the parent's to answer, and its referral holds all that it has to say.
            answer = reply.data(message.authority, name, rtype)
            reply.answer = answer or reply.denial(name, rtype, Kind.NODATA)
        else:
            reply.child = servers.name
    elif soa or (message.flags & header.AA and (servers or names_no_servers)):
        reply.answer = reply.denial(name, rtype, Kind.NODATA, soa)
    elif reply.proofs and names_no_servers:
        reply.answer = reply.denial(name, rtype, Kind.NODATA)
    elif rtype != types.A and (types.SOA in present or names_no_servers):
        # Load balancers that know only A records leave out AA, or give another zone's SOA.
        reply.answer, reply.is_doubtful = reply.denial(name, rtype, Kind.NODATA), True
    else:
        return Unusable("lame: neither an answer nor a referral downwards")
    return None


def _classify_forwarded(reply: Reply, name: bytes, rtype: int) -> Unusable | None:
    """Fill in `answer`. A forwarder's referral is never followed."""
    message = reply.message
    soa = _closest(message.authority, (types.SOA,), name, names.ROOT)
    names_servers = any(rrset.rtype == types.NS for rrset in message.authority)
    has_recursed = message.flags & header.RA and not names_servers
    if message.rcode == header.NXDOMAIN:
        reply.answer = reply.denial(name, rtype, Kind.NXDOMAIN, soa)
    elif soa or has_recursed or message.flags & header.AA:
        reply.answer = reply.denial(name, rtype, Kind.NODATA, soa)
    else:
        return Unusable("does not recurse (for an authoritative server, see --stub)")
    return None


def _closest(
    section: Sequence[RRset], rtypes: Collection[int], name: bytes, zone: bytes
) -> RRset | None:
    """The RRset of these types that is nearest above a name, within the server's zone."""
    closest, length = None, len(zone) - 1
    for rrset in section:
        is_closer = rrset.rtype in rtypes and len(rrset.name) > length
        if is_closer and names.is_subdomain(name, rrset.name):
            closest, length = rrset, len(rrset.name)
    return closest
