"""The hosted zones, and the reply templates made from them so far.

A template is filed under a name that the zone has, never under the name that was asked, so
queries for random names add nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.records import names, types
from ideleg_twisted.wire.prepared import QUESTION_NAME, Template, prepare
from ideleg_twisted.zone.chains import NO_CHAIN
from ideleg_twisted.zone.index import Zone, rrset_in

MAX_TEMPLATE_BYTES = 256 * 2**20  # about 250,000 signed referrals
_OVERHEAD = 250  # the memory that an entry takes beyond its template's body

Key = tuple[bytes, int, bool]  # name, type and DO


@dataclass(frozen=True, slots=True)
class MissingNames:
    """The reply for all missing names below one closest encloser: a denial, or a wildcard's."""

    template: Template
    needs_cover: bool  # whether the link that covers the next closer name must be added
    links: frozenset[bytes]  # the owners of those that the template has already


@dataclass(slots=True)
class Hosted:
    """One zone, or None while it is unavailable. An entry of None: no template can serve."""

    zone: Zone | None
    existing: dict[Key, Template | None] = field(default_factory=dict)
    missing: dict[Key, MissingNames | None] = field(default_factory=dict)
    cuts: list[bytes] = field(default_factory=list)  # those with a referral in a table
    size: int = 0


class Templates:
    """When they outgrow `max_bytes` all are dropped, and the ones in use are made again."""

    def __init__(self, ideleg: bool, max_bytes: int) -> None:
        self.hosted: dict[bytes, Hosted] = {}
        # Without and with DO: each origin's zone, and each cut's referral. So the longest suffix of
        # a name that a table has is the referral to give, or else the zone to answer from.
        self.tables: tuple[dict[bytes, Template | Hosted], ...] = ({}, {})
        self.size = 0
        self._ideleg = ideleg
        self._max_bytes = max_bytes

    def put(self, origin: bytes, zone: Zone | None) -> None:
        # The closest zone is the one replaced, or else the one that loses names to the new zone.
        if closest := self.closest(origin):
            self._drop(closest)
        self.hosted[origin] = Hosted(zone)
        for table in self.tables:
            table[origin] = self.hosted[origin]

    def remove(self, origin: bytes) -> None:
        if hosted := self.hosted.pop(origin, None):
            self._drop(hosted)
            for table in self.tables:
                del table[origin]

    def closest(self, name: bytes) -> Hosted | None:
        return next(filter(None, map(self.hosted.get, names.ancestors(name))), None)

    def add_referral(self, hosted: Hosted, zone: Zone, cut: bytes, do: bool) -> Template | None:
        if (key := (cut, types.NS, do)) in hosted.existing:
            return None
        template = prepare(lookup(zone, cut, types.NS, do, self._ideleg), cut, do)
        self._charge(hosted, template)
        if template:
            self.tables[do][cut] = template
            hosted.cuts.append(cut)
        else:
            hosted.existing[key] = None
        return template

    def add_existing(self, hosted: Hosted, zone: Zone, key: Key) -> Template | None:
        name, rtype, do = key
        template = prepare(lookup(zone, name, rtype, do, self._ideleg), name, do)
        self._charge(hosted, template)
        hosted.existing[key] = template
        return template

    def add_missing(self, hosted: Hosted, zone: Zone, key: Key) -> MissingNames | None:
        missing = _prepare_missing(zone, *key, self._ideleg)
        self._charge(hosted, missing.template if missing else None)
        hosted.missing[key] = missing
        return missing

    def _charge(self, hosted: Hosted, template: Template | None) -> None:
        size = _OVERHEAD + (len(template.body) if template else 0)
        if self.size + size > self._max_bytes:
            for other in self.hosted.values():
                self._drop(other)
        hosted.size += size
        self.size += size

    def _drop(self, hosted: Hosted) -> None:
        for table in self.tables:
            for cut in hosted.cuts:
                table.pop(cut, None)
        hosted.cuts.clear()
        hosted.existing.clear()
        hosted.missing.clear()
        self.size -= hosted.size
        hosted.size = 0


def _prepare_missing(
    zone: Zone, encloser: bytes, rtype: int, dnssec_ok: bool, ideleg: bool
) -> MissingNames | None:
    """Ask for the wildcard itself: whether it exists or not, that shows what such names share."""
    wildcard = names.WILDCARD + encloser
    chain = zone.chain if dnssec_ok else NO_CHAIN
    if (
        encloser in zone.dnames
        or wildcard in zone.cuts
        or rrset_in(zone.nodes.get(wildcard, ()), types.CNAME)
        or chain.skips(encloser)
        or (wildcard in zone.nodes and chain.skips(wildcard))
    ):
        return None
    response = lookup(zone, wildcard, rtype, dnssec_ok, ideleg)
    if response.optional:  # the cover could not go last
        return None
    if response.answer:
        response.answer = [rrset._replace(name=QUESTION_NAME) for rrset in response.answer]
    else:
        response.authority = [
            *dict.fromkeys([*response.authority, *chain.encloser_proof(encloser)])
        ]
    links = frozenset(rrset.name for rrset in response.authority if rrset.rtype != types.SOA)
    template = prepare(response, encloser, dnssec_ok)
    return MissingNames(template, chain is not NO_CHAIN, links) if template else None
