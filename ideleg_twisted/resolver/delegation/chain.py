"""Turning a referral into a cached cut, by asking each source in turn."""

from __future__ import annotations

import copy
from collections.abc import Awaitable, Callable, Sequence

from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral
from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.cuts import HINTS, MAX_ADDRESSES, STUB, Cut
from ideleg_twisted.resolver.delegation.branches import dead_end
from ideleg_twisted.resolver.delegation.deleg_query import EarlyQueries
from ideleg_twisted.resolver.delegation.foreign import ForeignSource
from ideleg_twisted.resolver.delegation.ideleg import IDELEG_SOURCE, IdelegSource
from ideleg_twisted.resolver.delegation.legacy import LegacySource
from ideleg_twisted.resolver.delegation.name_signal import NameSignalSource
from ideleg_twisted.resolver.delegation.parent import locate
from ideleg_twisted.resolver.delegation.referral import Referral
from ideleg_twisted.resolver.delegation.svcb_glue import SvcbGlueSource
from ideleg_twisted.resolver.events import Delegated
from ideleg_twisted.resolver.replies import Reply
from ideleg_twisted.resolver.results import Security
from ideleg_twisted.resolver.settings import DEFAULT_CHAIN, ResolverSettings
from ideleg_twisted.resolver.validation import keep_evidence
from ideleg_twisted.resolver.work import Lookup

MAX_RESERVES = 32  # branches of one cut, however deeply their aliases nest

_BUILT_IN: tuple[IDelegationSource, ...] = (
    IdelegSource(),
    SvcbGlueSource(),
    NameSignalSource(),
    LegacySource(),
)
BUILT_IN_SOURCES = {source.name: source for source in _BUILT_IN}


class Chain:
    def __init__(
        self, settings: ResolverSettings, sources: Sequence[IDelegationSource] | None = None
    ) -> None:
        if sources is None:
            sources = [BUILT_IN_SOURCES[name] for name in settings.chain]
        if not settings.ideleg:
            # A legacy resolver heeds no signal either, unless it was asked to by name.
            is_default = tuple(source.name for source in sources) == DEFAULT_CHAIN
            sources = sources[-1:] if is_default else sources
            sources = [source for source in sources if source.name != IDELEG_SOURCE]
        self._sources = [s if s in _BUILT_IN else ForeignSource(s) for s in sources]
        self.has_ideleg = any(source.name == IDELEG_SOURCE for source in sources)

    async def follow(
        self, lookup: Lookup, above: Cut, reply: Reply, early: EarlyQueries | None
    ) -> Cut:
        """The cut that a referral leads to."""
        state = lookup.state
        if known := state.cuts.get(reply.child):  # another lookup got there first
            return known
        keep_evidence(state, reply)
        referral = Referral(lookup, above, reply, reply.authority(reply.child, types.NS))
        if ds := reply.authority(reply.child, types.DS):
            referral.limit_life(reply.received + ds.ttl)
        if above.path or above.source not in (HINTS, STUB):
            # A zone that its parent has dropped must not live on through its children.
            referral.limit_life(above.expires)
        _lend_glue(referral)
        cut = await self._settle(referral, early)
        cut.conditions = (*above.conditions, *referral.conditions)
        cut.path = above.path_through(reply.endpoint)
        if cut.expires > reply.received:
            state.keep(cut)
        if cut.expires:  # or else it holds only for this lookup's name
            lookup.task.cuts[cut.zone] = cut
        return cut

    async def follow_priming(
        self, lookup: Lookup, hints: Cut, reply: Reply, early: EarlyQueries | None
    ) -> Cut:
        """The cut that the answer to a priming query leads to, as if it were a referral."""
        servers = reply.step.records[0] if reply.step else None
        return await self._settle(Referral(lookup, hints, reply, servers), early)

    async def _settle(self, referral: Referral, early: EarlyQueries | None) -> Cut:
        referral.early = early
        if self.has_ideleg:
            referral.move_to(await locate(referral))
        for source in self._sources:
            if delegation := await source.find(referral):
                cut = Cut(referral.cut, source.name, float("inf"), delegation.secure)
                _extend(cut, referral, delegation)
                _announce(referral, cut)
                return cut
        if referral.hosts:
            raise dead_end(referral, "no source in the chain has a delegation for it")
        # A stub zone, or one that these same servers host and for which they gave no referral.
        above = referral.above
        cut = Cut(referral.cut, above.source, referral.expires, endpoints=dict(above.endpoints))
        cut.servers = list(above.servers)
        return cut


class _Reserve:
    """A branch of a cut that has not been followed yet."""

    def __init__(
        self,
        cut: Cut,
        referral: Referral,
        branch: Callable[[IReferral], Awaitable[Delegation | None]],
    ) -> None:
        self._cut = cut
        self._referral = copy.copy(referral)
        del self._referral.work  # that lookup and its budget are over by the time of use
        self._referral.early = None
        self._branch = branch

    async def __call__(self, lookup: Lookup) -> None:
        referral = copy.copy(self._referral)
        referral.work = lookup
        delegation = await self._branch(referral)
        if self not in self._cut.reserves:
            return
        self._cut.reserves.remove(self)
        if delegation:
            _extend(self._cut, referral, delegation)
            if lookup.state.cuts.get(self._cut.zone) is self._cut:
                lookup.state.keep(self._cut)  # it may now expire sooner
            _announce(referral, self._cut)


def _lend_glue(referral: Referral) -> None:
    """Keep the glue of a zone's own servers for other zones that name them."""
    own = {
        names.to_text(host): addresses[:MAX_ADDRESSES]
        for host, addresses in referral.glue.items()
        if addresses and names.is_subdomain(host, referral.cut)
    }
    if own:
        state = referral.work.state
        life = min(referral.expires, referral.glue_expires, state.now() + state.limits.max_ttl)
        state.glue.put(referral.cut, own, life, 1 + len(own) // 4)


def _extend(cut: Cut, referral: Referral, delegation: Delegation) -> None:
    state = referral.work.state
    ttl = state.limits.max_ttl if delegation.ttl is None else delegation.ttl
    life = referral.reply.received + min(ttl, state.limits.max_ttl)
    cut.expires = min(cut.expires, referral.expires, life)
    cut.secure = cut.secure and delegation.secure
    cut.add_branch(delegation.servers, state.settings)
    cut.reserve_size += referral.size
    room = max(MAX_RESERVES - cut.branches - len(cut.reserves), 0)
    cut.reserves += [_Reserve(cut, referral, branch) for branch in delegation.reserves[:room]]


def _announce(referral: Referral, cut: Cut) -> None:
    work = referral.work
    if referral.reply.child:
        work.state.statistics.delegations[cut.source] += 1
    if observer := work.task.observer:
        servers = tuple(server for _, server in cut.servers)
        security = _known_security(referral)
        observer(Delegated(work.id, cut.zone, cut.source, cut.secure, security, servers))


def _known_security(referral: Referral) -> Security:
    """The child's security as far as it is known already: an observer must cause no query."""
    state, cut = referral.work.state, referral.cut
    if not state.settings.dnssec:
        return Security.UNCHECKED
    for name in names.ancestors(cut):
        anchor = state.anchors.closest(name)
        trust = anchor if anchor.zone == name else state.trust.get(name)
        if trust and (name == cut or not trust.is_secure):
            return Security.SECURE if trust.is_secure else Security.INSECURE
        if anchor.zone == name:
            break
    return Security.UNCHECKED
