"""NS records, with SVCB glue that gives their transports (draft-rescorla-dprive-adox)."""

from __future__ import annotations

from functools import partial

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral
from ideleg_twisted.records import types
from ideleg_twisted.records.points import service_name
from ideleg_twisted.resolver.delegation.aliases import SVCB_ONLY, Trail
from ideleg_twisted.resolver.delegation.referral import in_full
from ideleg_twisted.resolver.delegation.signalled import Signal, with_signals
from ideleg_twisted.resolver.steps import Kind, Step


@implementer(IPlugin, IDelegationSource)
class SvcbGlueSource:
    name = "svcb-glue"

    async def find(self, referral: IReferral) -> Delegation | None:
        full = in_full(referral)
        received, additional = full.reply.received, full.reply.message.additional
        if not (glue := {rrset.name: rrset for rrset in additional if rrset.rtype == types.SVCB}):
            return None
        signals: dict[bytes, Signal] = {}
        for host in full.hosts:
            # It serves this delegation alone, so it may be for a name outside the parent.
            if rrset := glue.get(service_name(host) or b""):
                step = Step(
                    rrset.name, types.SVCB, Kind.DATA, (rrset,), (), received, received + rrset.ttl
                )
                trail = Trail(legacy_host=host, host=host)
                signals[host] = partial(trail.follow, step=step, order=SVCB_ONLY)
        return await with_signals(full, signals)
