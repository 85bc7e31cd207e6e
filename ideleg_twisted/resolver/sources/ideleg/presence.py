"""Renewing the knowledge that a zone has no label `_deleg` (§5.2)."""

from __future__ import annotations

from dataclasses import dataclass

from ideleg_twisted.records import types
from ideleg_twisted.records.points import DELEG_LABEL
from ideleg_twisted.resolver.interfaces import IZone
from ideleg_twisted.resolver.sources.ideleg.deleg_query import (
    ask_for_point,
    ask_unsigned,
    read_presence_test,
)
from ideleg_twisted.resolver.sources.ideleg.purposes import DelegPurpose
from ideleg_twisted.resolver.sources.ideleg.registry import Registry


@dataclass(frozen=True, slots=True)
class AbsenceOfDeleg:
    """The condition of a legacy delegation whose parent has no `_deleg`.

    When that denial runs out, one query renews it for all of the parent's children.
    """

    registry: Registry
    was_signed: bool

    async def __call__(self, zone: IZone) -> bool:
        registry, deleg = self.registry, DELEG_LABEL + zone.apex
        if (presence := registry.presence(zone, self.was_signed)) is not None:
            return not presence
        if self.was_signed:
            zone = await zone.with_trust()
        if zone.is_signed:
            await ask_for_point(zone, registry, deleg, DelegPurpose.PRESENCE_TEST)
        elif not registry.unanswered_until(zone):
            if reply := await ask_unsigned(zone, deleg, types.NS, DelegPurpose.PRESENCE_TEST):
                read_presence_test(zone, registry, reply)
            else:
                registry.register_unanswered(zone)
        return registry.was_absent(zone)
