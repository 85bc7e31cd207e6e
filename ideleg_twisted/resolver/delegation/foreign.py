"""Holding a third party's delegation source to the resolver's deadline and types."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from twisted.logger import Logger
from zope.interface import implementer

from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral, NameServer
from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import address_from_text, address_to_text
from ideleg_twisted.resolver.delegation.branches import dead_end
from ideleg_twisted.resolver.delegation.referral import Referral, in_full
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.results import ResolutionError
from ideleg_twisted.wire.exchange import ENCRYPTED, UDP

_log = Logger()


@implementer(IDelegationSource)
class ForeignSource:
    def __init__(self, source: IDelegationSource) -> None:
        self.name = source.name
        self._source = source

    async def find(self, referral: IReferral) -> Delegation | None:
        return await self._call(self._source.find, referral)

    async def _call(
        self, function: Callable[[IReferral], object], referral: IReferral
    ) -> Delegation | None:
        full = in_full(referral)
        inbox: Inbox[list[Delegation]] = Inbox(full.work.task)
        inbox.start(self._checked(function, full))
        outcome = await inbox.next()
        if outcome is None:
            raise dead_end(full, f"the delegation source {self.name} took too long")
        if isinstance(outcome, ResolutionError):
            raise outcome
        return outcome[0] if outcome else None

    async def _checked(
        self, function: Callable[[IReferral], object], referral: Referral
    ) -> list[Delegation]:
        """Its delegation, if it has one."""
        try:
            found = function(referral)
            if inspect.isawaitable(found):
                found = await found
            if found is None:
                return []
            if not isinstance(found, Delegation):
                raise TypeError(f"expected a Delegation or None, not {type(found).__name__}")
            servers = [_normalised(server) for server in found.servers]
            reserves = [partial(self._call, reserve) for reserve in found.reserves]
            return [replace(found, servers=servers, reserves=reserves)]
        except ResolutionError:
            raise
        except Exception as error:
            _log.failure("The delegation source {name} failed", name=self.name)
            cause = f"the delegation source {self.name} failed with {type(error).__name__}"
            raise dead_end(referral, cause) from None


def _normalised(server: NameServer) -> NameServer:
    if server.transport != UDP and server.transport not in ENCRYPTED:
        raise ValueError(f"unknown transport {server.transport!r}")
    if server.port is not None and not 0 < server.port <= 0xFFFF:
        raise ValueError(f"bad port {server.port!r}")
    listed = [server.addresses] if isinstance(server.addresses, str) else server.addresses
    addresses = tuple(address_to_text(address_from_text(text)[1]) for text in listed)
    return replace(server, name=names.to_text(names.from_text(server.name)), addresses=addresses)
