"""Leaving the walk to recursive resolvers, for the zones that the operator has given to them.

No referral is seen, so no source of delegations has a part in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.answers import Answer
from ideleg_twisted.resolver.cuts import FORWARD, Cut
from ideleg_twisted.resolver.lookup import Lookup
from ideleg_twisted.resolver.results import Bogus, Security, Unanswered
from ideleg_twisted.resolver.servers.asking import Servers
from ideleg_twisted.resolver.servers.replies import Reply
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.validation.validator import Validator
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import Endpoint

# Asked of a name of one label, these are about a top-level domain and not about a host.
_ZONE_TYPES = types.PARENT_SIDE_WITH_DE | {
    *(types.SOA, types.NS, types.IDELEG, types.ZONEMD, types.RRSIG, types.NSEC),
    *(types.DNSKEY, types.CDS, types.CDNSKEY, types.NSEC3PARAM),
}
_PRIVATE_HINT = "for a private zone, see --insecure"
_UNSIGNED_HINTS = {
    ErrorCode.RRSIGS_MISSING: f"the forwarder may strip DNSSEC records; {_PRIVATE_HINT}",
    ErrorCode.NO_REACHABLE_AUTHORITY: _PRIVATE_HINT,
}


class Forwarding:
    def __init__(self, settings: ResolverSettings, servers: Servers, validator: Validator) -> None:
        self._settings = settings
        self._servers = servers
        self._validator = validator
        self._configured = settings.configured_zones
        self._local_servers = settings.resolv_conf.servers if settings.resolv_conf else ()
        # With CD we get even what the forwarder finds bogus, and judge it (RFC 6840 §5.9).
        flags = header.RD | (header.CD if settings.dnssec else 0)
        self._cuts = {zone: _cut(zone, to, flags) for zone, to in settings.forwards.items()}
        for zone in self._configured - settings.stubs.keys() - settings.forwards.keys():
            self._cuts[zone] = _cut(zone, self._local_servers, header.RD)

    def is_local_host(self, name: bytes, rtype: int) -> bool:
        """Whether a question is about a host name of one label, for resolv.conf's servers."""
        if not self._local_servers or len(name) != name[0] + 2:
            return False
        is_host_name = not names.first_label(name).startswith(b"_")
        return is_host_name and rtype not in _ZONE_TYPES and name not in self._configured

    def cut_for(self, name: bytes, rtype: int) -> Cut | None:
        """The forwarders for a question, if any. They get even the DS query for their zone."""
        if self.is_local_host(name, rtype):
            return _cut(name, self._local_servers, header.RD)
        if not self._cuts:
            return None
        if name not in self._cuts:
            name = self._servers.dialect.held_with(name, rtype)
        closest = (zone for zone in names.ancestors(name) if zone in self._configured)
        return self._cuts.get(next(closest, names.ROOT))

    async def ask(self, lookup: Lookup, cut: Cut) -> list[Answer]:
        accept = partial(self._accept, lookup, cut)
        name, rtype = lookup.name, lookup.rtype
        outcome = await self._servers.ask(lookup, cut, name, rtype, lookup.purpose, accept)
        if isinstance(outcome, Unanswered):
            raise outcome.error
        return outcome

    async def _accept(self, lookup: Lookup, cut: Cut, reply: Reply) -> list[Answer] | Bogus:
        assert reply.answer
        if isinstance(first := await self._validated(lookup, cut, reply, reply.answer), Bogus):
            if hint := _UNSIGNED_HINTS.get(first.code):
                return first._replace(text=f"{first.text} ({hint})")
            return first
        chain = [first]
        while onward := self._for_target(cut, reply, chain):
            if isinstance(validated := await self._validated(lookup, cut, reply, onward), Bogus):
                break  # it will be asked for by itself
            chain.append(validated)
        return chain

    def _for_target(self, cut: Cut, reply: Reply, chain: list[Answer]) -> Answer | None:
        """What the reply has for the target of an alias, if that would be forwarded here too."""
        if not (onward := reply.for_target(chain)) or onward.rtype in _ZONE_TYPES:
            return None
        return onward if self.cut_for(onward.name, onward.rtype) is cut else None

    async def _validated(
        self, lookup: Lookup, cut: Cut, reply: Reply, answer: Answer
    ) -> Answer | Bogus:
        answer = answer._replace(path=cut.path_through(reply.endpoint))
        if not lookup.checked:
            return answer
        if cut.zone not in self._settings.forwards:  # it is from resolv.conf
            return answer._replace(security=Security.INSECURE, zone=names.ROOT)
        # A forward need not begin at a zone cut, so the signer may be any zone above the name.
        return await self._validator.validate(lookup, answer, names.ROOT)


def _cut(zone: bytes, forwarders: Sequence[Endpoint], flags: int) -> Cut:
    """They are tried in the order given: a later one may not know the same private names."""
    cut = Cut(zone, FORWARD, math.inf, forward_flags=flags)
    for priority, endpoint in enumerate(forwarders):
        cut.endpoints[endpoint._replace(is_configured=True)] = (False, 0, priority)
    return cut
