"""What one reply from a parent says about its delegation points."""

from __future__ import annotations

from collections.abc import Sequence

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.anchors import Trust
from ideleg_twisted.resolver.replies import Reply, negative_step, positive_step
from ideleg_twisted.resolver.results import BadReplyError
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.validation import keys_of
from ideleg_twisted.resolver.work import Lookup

DELEGATING_TYPES = frozenset({types.IDELEG, types.SVCB, types.CNAME, types.DNAME})


class Published:
    """In a signed parent, only what the parent's own keys vouch for counts.

    The usual excuse for missing signatures, that an unsigned zone may lie between, is not taken:
    in an opt-out span anyone could plead it.
    """

    def __init__(self, reply: Reply, records: Sequence[RRset], trust: Trust | None) -> None:
        self.reply = reply
        self.records = [rrset for rrset in records if rrset.rtype in DELEGATING_TYPES]
        self.trust = trust

    async def data(self, lookup: Lookup, name: bytes, rtype: int) -> Step | None:
        """Records or an alias at a name. Raises `BadReplyError` if they are bogus."""
        step = positive_step(self.reply, self.records, name, rtype, lookup.state.limits)
        if step and self.trust:
            (await keys_of(lookup, self.trust)).check_data(step)
        return step

    async def check_denial(self, lookup: Lookup, step: Step) -> None:
        if self.trust:
            (await keys_of(lookup, self.trust)).check_denial(step, opt_out_suffices=False)

    async def find(self, lookup: Lookup, name: bytes, rtype: int) -> Step | None:
        """Valid records or a complete proof of their absence; None if there is neither."""
        try:
            step = await self.data(lookup, name, rtype)
            if step or not (self.trust and self.reply.proofs):
                return step
            step = negative_step(self.reply, name, rtype, Kind.NXDOMAIN, None, lookup.state.limits)
            await self.check_denial(lookup, step)
        except BadReplyError:
            return None
        # Proofs that went unread may have been sent to show something else.
        return step if step.denial and step.denial.strength is not Strength.UNHASHED else None
