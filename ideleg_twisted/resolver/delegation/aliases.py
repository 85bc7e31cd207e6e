"""Following IDELEG and SVCB records, through their aliases, to name servers (draft §2, §5.1)."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ideleg_twisted.interfaces import Delegation, IReferral, NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.records.binding import Binding, read_binding
from ideleg_twisted.records.points import DNS_SERVICE_LABEL, service_name
from ideleg_twisted.resolver.delegation.branches import Branch, dead_end, first_working
from ideleg_twisted.resolver.delegation.deleg_query import UNSIGNED_TIME_LIMIT
from ideleg_twisted.resolver.delegation.published import Published
from ideleg_twisted.resolver.delegation.referral import Referral, in_full
from ideleg_twisted.resolver.delegation.services import UnusableRecordError, servers_in
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.replies import find
from ideleg_twisted.resolver.results import OutOfBudgetError, ResolutionError, Security
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.work import Lookup

# The types to try at a name, the second on NODATA for the first.
AT_A_POINT = (types.IDELEG, types.SVCB)
AT_A_SERVICE = (types.SVCB, types.IDELEG)
SVCB_ONLY = (types.SVCB,)


@dataclass(frozen=True, slots=True)
class Trail:
    """How one branch has got to where it is."""

    published: Published | None = None  # the parent's reply, which may save lookups
    # For the SVCB records of a legacy name server: its name. Glue then gives the addresses.
    legacy_host: bytes | None = None
    host: bytes | None = None  # of the `_dns.<host>` name that was looked up
    visited: tuple[bytes, ...] = ()  # the names whose aliases were followed
    is_secure: bool = True

    async def follow(
        self, referral: Referral, step: Step, order: Sequence[int]
    ) -> Delegation | None:
        """Where a step leads. `order` is for the target of a CNAME or DNAME."""
        referral.limit_life(step.expires)
        if step.is_negative or step.kind is Kind.YXDOMAIN:
            return None
        trail = self if step.security is Security.SECURE else replace(self, is_secure=False)
        if step.kind is Kind.ALIAS:
            return await trail._onward(referral, step.name).visit(referral, step.target, order)
        try:
            bindings = [read_binding(rdata) for rdata in step.records[0].rdatas]
        except ValueError as error:  # RFC 9460 §2.2: the whole RRset is rejected
            cause = f"a record at {names.to_text(step.name)} is malformed: {error}"
            raise dead_end(referral, cause) from None
        aliases = [binding.target for binding in bindings if binding.is_alias]
        services = [binding for binding in bindings if not binding.is_alias]
        if not aliases:
            return await trail._serve(step.name, services, referral)
        if step.records[0].rtype == types.SVCB:  # RFC 9460 §2.4.1 and §2.4.2
            onward, services = trail._redirect, []
        else:
            onward = trail._outsource
        branches: list[Branch] = [partial(onward, step.name, target) for target in aliases]
        if services:
            branches.append(partial(trail._serve, step.name, services))
        referral.work.state.random.shuffle(branches)
        return await first_working(referral, branches)

    async def visit(
        self, referral: Referral, name: bytes, order: Sequence[int]
    ) -> Delegation | None:
        """Where the records at a name lead."""
        if name in self.visited:
            raise dead_end(referral, f"its aliases loop at {names.to_text(name)}")
        trail = self
        if not self.host and name.startswith(DNS_SERVICE_LABEL):
            trail = replace(self, host=names.parent(name))
        if order == AT_A_POINT:
            step = await self._ideleg_or_svcb(referral, name)
        else:
            step = await self._step(referral, name, order[0])
        if step.kind is Kind.NODATA and step.rtype != order[-1]:
            referral.limit_life(step.expires)
            step = await self._step(referral, name, order[-1])
        return await trail.follow(referral, step, order)

    def _onward(self, referral: Referral, name: bytes) -> Trail:
        if len(self.visited) >= (limit := referral.work.state.limits.alias_steps):
            raise dead_end(referral, f"its delegation leads through more than {limit} aliases")
        return replace(self, visited=(*self.visited, name))

    async def _outsource(
        self, owner: bytes, target: bytes, referral: IReferral
    ) -> Delegation | None:
        if target == names.ROOT or not (name := service_name(target)):
            return None  # draft §4.2
        full = in_full(referral)
        return await replace(self._onward(full, owner), host=target).visit(full, name, AT_A_SERVICE)

    async def _redirect(
        self, owner: bytes, target: bytes, referral: IReferral
    ) -> Delegation | None:
        if target == names.ROOT:
            return None  # RFC 9460 §2.5.1
        full = in_full(referral)
        return await self._onward(full, owner).visit(full, target, SVCB_ONLY)

    async def _serve(
        self, owner: bytes, bindings: Sequence[Binding], referral: IReferral
    ) -> Delegation:
        full = in_full(referral)
        servers: list[NameServer] = []
        flaw = None
        for binding in bindings:
            try:
                if binding.target == names.ROOT:
                    binding = replace(binding, target=self._own_target(owner, binding))
                servers += servers_in(binding, self.host, partial(self._addresses_of, full))
            except UnusableRecordError as error:
                flaw = flaw or str(error)
        if not servers:
            raise dead_end(full, flaw or "it has no servers")
        return Delegation(servers, secure=self.is_secure)

    def _own_target(self, owner: bytes, binding: Binding) -> bytes:
        """The target `.` means the owner, and no server is called `_deleg` or `_dns`."""
        if not binding.hints and not self.legacy_host:
            raise UnusableRecordError(f"{names.to_text(owner)} has the target . and no hints")
        return self.host or owner

    def _addresses_of(self, referral: Referral, target: bytes) -> Sequence[str]:
        """What stands in for the hints that a record lacks. With nothing, it is resolved."""
        is_inside = names.is_subdomain(target, referral.cut)
        may_use_glue = self.legacy_host or (
            is_inside and referral.work.state.settings.glue_fallback
        )
        if may_use_glue and (glue := referral.glue.get(target)):
            referral.limit_life_to_glue()
            return glue
        if is_inside:
            cause = (
                f"the target {names.to_text(target)} is inside the zone and has no address hints"
            )
            raise UnusableRecordError(cause)
        return ()

    async def _ideleg_or_svcb(self, referral: Referral, name: bytes) -> Step:
        """An operator's unsigned zone may have SVCB, on servers that cannot answer for IDELEG."""
        offered = self.published
        # A supporting server adds SVCB only where there is no IDELEG. If signed, it proves that.
        lacks_ideleg = (
            offered and not offered.trust and not find(offered.records, name, types.IDELEG)
        )
        if lacks_ideleg and (step := await self._offered(referral, name, types.SVCB)):
            return step
        inbox: Inbox[Step] = Inbox(referral.work.task)
        inbox.start(self._step(referral, name, types.IDELEG))
        outcome = await inbox.next(referral.work.state.now() + UNSIGNED_TIME_LIMIT)
        if outcome is None or _is_mere_silence(outcome):
            with contextlib.suppress(ResolutionError):
                step = await self._step(referral, name, types.SVCB)
                if step.records and step.security is not Security.SECURE and not inbox.has_items:
                    return step
        outcome = outcome or await inbox.outcome()
        if isinstance(outcome, ResolutionError):
            raise outcome
        return outcome

    async def _step(self, referral: Referral, name: bytes, rtype: int) -> Step:
        if step := await self._offered(referral, name, rtype):
            return step
        purpose = Purpose.SERVICE if self.legacy_host else Purpose.ALIAS
        try:
            return await self._work(referral).step(name, rtype, purpose, referral.checked)
        except OutOfBudgetError:
            raise
        except ResolutionError as error:
            text = f"{referral.child}: its delegation needs {names.to_text(name)} ({error.text})"
            raise ResolutionError(error.code, text) from None

    def _work(self, referral: Referral) -> Lookup:
        if self.legacy_host:  # its SVCB records may be in the very zone that it serves
            return referral.by_way_of([referral.legacy_server(self.legacy_host)])
        return referral.work.settling(referral.cut)

    async def _offered(self, referral: Referral, name: bytes, rtype: int) -> Step | None:
        """What the parent's reply has for a name, if that is the parent's to say."""
        state, apex = referral.work.state, referral.apex
        if not self.published or not names.is_subdomain(name, apex):
            return None
        is_delegated = referral.cut != apex and names.is_subdomain(name, referral.cut)
        closer = max(state.known_zone(name), state.anchors.closest(name).zone, key=len)
        if is_delegated or len(closer) > len(apex):
            return None
        step = await self.published.find(referral.work, name, rtype)
        # Unlike a point, this name may well lie in an unsigned zone that opt-out passes over.
        is_doubtful = step and step.is_negative and step.security is not Security.SECURE
        return None if is_doubtful else step


def _is_mere_silence(outcome: Step | ResolutionError) -> bool:
    return type(outcome) is ResolutionError and not outcome.is_bogus
