"""Delegation by NS records and glue."""

from __future__ import annotations

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral
from ideleg_twisted.resolver.cuts import LEGACY
from ideleg_twisted.resolver.delegation.referral import in_full


@implementer(IPlugin, IDelegationSource)
class LegacySource:
    name = LEGACY

    async def find(self, referral: IReferral) -> Delegation | None:
        full = in_full(referral)
        if not full.hosts:
            return None
        full.limit_life_to_glue()
        return Delegation(full.legacy_servers())
