"""What one reply from a parent says about its delegation points (§4)."""

from __future__ import annotations

from collections.abc import Sequence

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.dnssec.rdata import has_type, read_nsec3
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.interfaces import IZone
from ideleg_twisted.resolver.results import Bogus
from ideleg_twisted.resolver.servers.replies import Reply

DELEGATING_TYPES = frozenset({types.IDELEG, types.SVCB, types.CNAME, types.DNAME})


class Published:
    def __init__(self, reply: Reply, records: Sequence[RRset]) -> None:
        self.reply = reply
        self.records = [rrset for rrset in records if rrset.rtype in DELEGATING_TYPES]

    def claim(self, name: bytes, rtype: int) -> Answer | None:
        """The records or the alias that it has for a name, not yet validated."""
        return self.reply.data(self.records, name, rtype)

    async def find(self, zone: IZone, name: bytes, rtype: int) -> Answer | None:
        """Valid records or a whole proof of their absence; None if the name must be asked for."""
        if not (claim := self.claim(name, rtype)):
            if not zone.is_signed or all(map(_is_nsec3_of_a_cut, self.reply.proofs)):
                return None
            claim = self.reply.denial(name, rtype, Kind.NXDOMAIN)
        if isinstance(answer := await zone.validate(claim), Bogus):
            return None
        # Proofs that went unread may have been sent to show something else.
        is_unread = answer.denial and answer.denial.strength is Strength.UNHASHED
        return None if is_unread and answer.is_negative else answer


def _is_nsec3_of_a_cut(proof: RRset) -> bool:
    """These alone, all that a legacy referral has, show neither a name nor a closest encloser."""
    try:
        bitmap = read_nsec3(proof.rdatas[0]).bitmap if proof.rtype == types.NSEC3 else b""
    except ValueError:
        return False
    return has_type(bitmap, types.NS) and not has_type(bitmap, types.SOA)
