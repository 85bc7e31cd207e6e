"""The hosted zones, and the reply templates made from them so far.

A template is filed under a name that the zone has, never under the name that was asked, so
queries for random names add nothing.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.authority.referral_writer import write_referral
from ideleg_twisted.records import names, points, types
from ideleg_twisted.wire.header import HEADER
from ideleg_twisted.wire.prepared import QUESTION_NAME, Template, prepare, prepare_referral
from ideleg_twisted.wire.shapes import FLAG_PAIRS
from ideleg_twisted.zone.chains import NO_CHAIN
from ideleg_twisted.zone.changes import Change
from ideleg_twisted.zone.content import rrset_in
from ideleg_twisted.zone.cuts import DELEGATING
from ideleg_twisted.zone.index import ChangeListener, Zone

MAX_TEMPLATE_BYTES = 256 * 2**20  # about 170,000 signed referrals
# The memory that an entry takes beyond its template's body, and for each name that it rests on.
_OVERHEAD, _READ_OVERHEAD = 450, 300

Key = tuple[bytes, int, int]  # name, type, and the place of DO and DE in `FLAG_PAIRS`


@dataclass(frozen=True, slots=True)
class MissingNames:
    """The reply for all missing names below one closest encloser: a denial, or a wildcard's."""

    template: Template
    needs_cover: bool  # whether the link that covers the next closer name must be added
    links: frozenset[bytes]  # the owners of those that the template has already


@dataclass(eq=False, slots=True)
class _Entry:
    """Where a template is filed, and the names whose change ends it."""

    hosted: Hosted
    table: dict[Any, Any]
    key: bytes | Key
    read: tuple[bytes, ...]
    size: int


@dataclass(eq=False, slots=True)
class Hosted:
    """One zone, or None while it is unavailable. An entry of None: no template can serve."""

    zone: Zone | None
    existing: dict[Key, Template | None] = field(default_factory=dict)
    missing: dict[Key, MissingNames | None] = field(default_factory=dict)
    entries: set[_Entry] = field(default_factory=set)
    readers: dict[bytes, set[_Entry]] = field(default_factory=dict)  # by each name that they read
    # By flag pair. A referral ends with any change at its cut or point, or below the cut.
    referrals: tuple[dict[bytes, _Entry], ...] = field(
        default_factory=lambda: tuple({} for _ in FLAG_PAIRS)
    )
    listener: ChangeListener | None = None
    view: Zone | None = None  # that notes what is read


class Templates:
    """When they outgrow `max_bytes`, the oldest go."""

    def __init__(self, ideleg: bool, max_bytes: int) -> None:
        self.hosted: dict[bytes, Hosted] = {}
        # By flag pair: each origin's zone, and each cut's referral. So the longest suffix of
        # a name that a table has is the referral to give, or else the zone to answer from.
        self.tables: tuple[dict[bytes, Template | Hosted], ...] = tuple({} for _ in FLAG_PAIRS)
        self.size = 0
        self.ideleg = ideleg
        self._max_bytes = max_bytes
        self._by_age: OrderedDict[_Entry, None] = OrderedDict()
        self._read: set[bytes] = set()

    def put(self, origin: bytes, zone: Zone | None) -> None:
        if origin in self.hosted:
            self.remove(origin)
        elif above := self.closest(origin):  # it loses names to the new zone
            self._drop_all(above)
        hosted = self.hosted[origin] = Hosted(zone)
        for table in self.tables:
            table[origin] = hosted
        if zone:
            hosted.listener = partial(self._drop_affected, hosted, origin)
            zone.listeners.append(hosted.listener)

    def remove(self, origin: bytes) -> None:
        if hosted := self.hosted.pop(origin, None):
            self._drop_all(hosted)
            for table in self.tables:
                del table[origin]
            if hosted.zone and hosted.listener:
                hosted.zone.listeners.remove(hosted.listener)
                hosted.listener = None

    def closest(self, name: bytes) -> Hosted | None:
        return next(filter(None, map(self.hosted.get, names.ancestors(name))), None)

    def add_referral(self, hosted: Hosted, zone: Zone, cut: bytes, pair: int) -> Template | None:
        if (key := (cut, types.NS, pair)) in hosted.existing:
            return None
        do, de = FLAG_PAIRS[pair]
        view = self._reading(hosted, zone)
        _, node = view.descend(cut)
        written = write_referral(view, cut, node, HEADER.size + len(cut), do, de, self.ideleg)
        template = prepare_referral(*written) if written else None
        template = template or prepare(
            lookup(view, cut, types.NS, do, de, ideleg=self.ideleg), cut, do
        )
        if not template:
            self._file(hosted, hosted.existing, key, None, None)
            return None
        self._read.discard(points.point_of(cut, zone.origin) or cut)
        self._read -= {
            name for name in self._read if name.endswith(cut) and names.is_subdomain(name, cut)
        }
        hosted.referrals[pair][cut] = self._file(hosted, self.tables[pair], cut, template, template)
        return template

    def add_existing(self, hosted: Hosted, zone: Zone, key: Key) -> Template | None:
        name, rtype, pair = key
        do, de = FLAG_PAIRS[pair]
        response = lookup(self._reading(hosted, zone), name, rtype, do, de, ideleg=self.ideleg)
        self._read.update(rrset.name for rrset in response.authority)  # the SOA among them
        template = prepare(response, name, do)
        self._file(hosted, hosted.existing, key, template, template)
        return template

    def add_missing(self, hosted: Hosted, zone: Zone, key: Key) -> MissingNames | None:
        missing = _prepare_missing(self._reading(hosted, zone), *key, self.ideleg)
        self._read.add(zone.origin)  # for the SOA
        self._file(hosted, hosted.missing, key, missing, missing.template if missing else None)
        return missing

    def _reading(self, hosted: Hosted, zone: Zone) -> Zone:
        self._read.clear()
        hosted.view = hosted.view or zone.reading_into(self._read)
        return hosted.view

    def _file(
        self,
        hosted: Hosted,
        table: dict[Any, Any],
        key: bytes | Key,
        value: object,
        template: Template | None,
    ) -> _Entry:
        size = (
            _OVERHEAD + _READ_OVERHEAD * len(self._read) + (len(template.body) if template else 0)
        )
        while self._by_age and self.size + size > self._max_bytes:
            self._drop(next(iter(self._by_age)))
        entry = _Entry(hosted, table, key, tuple(self._read), size)
        table[key] = value
        self.size += size
        self._by_age[entry] = None
        hosted.entries.add(entry)
        for name in entry.read:
            hosted.readers.setdefault(name, set()).add(entry)
        return entry

    def _drop_affected(
        self, hosted: Hosted, origin: bytes, change: Change, touched: set[bytes] | None
    ) -> None:
        hosted.view = None
        if touched is None:
            self._drop_all(hosted)
            return
        affected: set[_Entry] = set()
        for name in touched:
            affected.update(hosted.readers.get(name, ()))
            for cut in *names.ancestors(name), points.cut_of(name, origin) or name:
                affected.update(filter(None, (table.get(cut) for table in hosted.referrals)))
        for entry in affected:
            self._drop(entry)

    def _drop_all(self, hosted: Hosted) -> None:
        for entry in list(hosted.entries):
            self._drop(entry)

    def _drop(self, entry: _Entry) -> None:
        hosted = entry.hosted
        del entry.table[entry.key], self._by_age[entry]
        self.size -= entry.size
        hosted.entries.remove(entry)
        if isinstance(entry.key, bytes):
            for table, referrals in zip(self.tables, hosted.referrals, strict=True):
                if table is entry.table:
                    del referrals[entry.key]
        for name in entry.read:
            hosted.readers[name].remove(entry)
            if not hosted.readers[name]:
                del hosted.readers[name]


def _prepare_missing(
    zone: Zone, encloser: bytes, rtype: int, pair: int, ideleg: bool
) -> MissingNames | None:
    """Ask for the wildcard itself: whether it exists or not, that shows what such names share."""
    dnssec_ok, deleg_ok = FLAG_PAIRS[pair]
    wildcard = names.WILDCARD + encloser
    chain = zone.chain if dnssec_ok else NO_CHAIN
    _, above = zone.descend(encloser)
    node = None if zone.cut_in(encloser, above) else zone.node(wildcard)
    if (
        rrset_in(above, types.DNAME)
        or any(rrset.rtype in DELEGATING or rrset.rtype == types.CNAME for rrset in node or ())
        or chain.skips(encloser)
        or (node is not None and chain.skips(wildcard))
    ):
        return None
    response = lookup(zone, wildcard, rtype, dnssec_ok, deleg_ok, ideleg=ideleg)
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
