"""Which keys do what at a given time, by the times that `dnssec-settime` sets. Reads no file."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from ideleg_twisted.dnssec.keys import SigningKey, identity_of, is_revoked
from ideleg_twisted.dnssec.rdata import REVOKED

FIRST_EVENTS = "Created", "Publish", "Activate"
EVENTS = *FIRST_EVENTS, "Revoke", "Inactive", "Delete", "SyncPublish", "SyncDelete"


@dataclass(frozen=True, slots=True)
class ScheduledKey:
    key: SigningKey
    times: Mapping[str, int]  # by event


@dataclass(frozen=True, slots=True)
class KeyUse:
    """What one key does at one time."""

    key: SigningKey  # with the flags that it has then
    is_published: bool
    signs: bool  # perhaps before it is published, as a new algorithm may (RFC 6781 §4.1.4)
    has_ended: bool  # it is inactive, revoked or deleted
    gains_cds: bool  # CDS and CDNSKEY records are made for it
    loses_cds: bool  # those that the zone has for it are removed


@dataclass(frozen=True, slots=True)
class KeyPlan:
    """What all of a zone's keys do at one time."""

    uses: tuple[KeyUse, ...]
    next_change: int | None  # the first time to come in any schedule

    @property
    def signers(self) -> list[SigningKey]:
        return [use.key for use in self.uses if use.signs and use.is_published]

    @property
    def unpublished_signers(self) -> list[SigningKey]:
        return [use.key for use in self.uses if use.signs and not use.is_published]

    @property
    def active(self) -> list[SigningKey]:
        """The keys whose signatures a validator can use."""
        return [key for key in self.signers if not key.is_revoked]

    @property
    def entry_points(self) -> list[SigningKey]:
        """The active keys that sign the DNSKEY RRset."""
        return in_role(self.active, is_ksk=True)

    @property
    def for_parent(self) -> list[SigningKey]:
        """The keys that need a DS: the entry points, and their published successors."""
        waiting = (use for use in self.uses if use.is_published and not use.signs)
        coming = [use.key for use in waiting if use.key.is_ksk and not use.has_ended]
        return self.entry_points + coming


def plan_keys(keys: Iterable[ScheduledKey], now: int, in_zone: Collection[bytes] = ()) -> KeyPlan:
    """`in_zone` has the DNSKEY data of the zone to be signed: such keys stay until deleted."""
    uses: dict[bytes, KeyUse] = {}
    coming = []
    for scheduled in keys:
        identity = identity_of(scheduled.key.dnskey)
        use = _use_of(scheduled, now, [key for key in in_zone if identity_of(key) == identity])
        # `dnssec-revoke` leaves the old files beside the new ones, and revocation is final.
        if identity not in uses or scheduled.key.is_revoked:
            uses[identity] = use
        coming += [moment for moment in scheduled.times.values() if moment > now]
    return KeyPlan(tuple(uses.values()), min(coming, default=None))


def plan_between(old: KeyPlan, new: KeyPlan) -> KeyPlan:
    """The plan that keeps a zone valid while its signatures are replaced, a few at a time.

    A key stays for as long as the zone needs its signatures, and a new algorithm is not published
    until it has signed everything (RFC 6781 §4.1.4).
    """
    before, after = ({key.algorithm for key in plan.active} for plan in (old, new))
    uses = {
        identity_of(use.key.dnskey): use
        if use.key.algorithm in before
        else dataclasses.replace(use, is_published=False, gains_cds=False)
        for use in new.uses
    }
    needed = in_role(old.active, is_ksk=False)
    for use in old.uses:
        successor = uses.get(identity := identity_of(use.key.dnskey))
        stays = successor and successor.is_published and successor.key == use.key
        if use.key.algorithm in before - after:
            uses[identity] = use
        elif use.key in needed and not stays:
            uses[identity] = dataclasses.replace(use, signs=False)
    return KeyPlan(tuple(uses.values()), new.next_change)


def in_role(keys: Collection[SigningKey], *, is_ksk: bool) -> list[SigningKey]:
    """Every algorithm must fill both roles (RFC 4035 §2.2), so a key with no counterpart does."""
    filled = {key.algorithm for key in keys if key.is_ksk == is_ksk}
    return [key for key in keys if key.is_ksk == is_ksk or key.algorithm not in filled]


def _use_of(scheduled: ScheduledKey, now: int, in_zone: list[bytes]) -> KeyUse:
    key, times = scheduled.key, scheduled.times
    passed = {event for event, moment in times.items() if moment <= now}
    if times.keys().isdisjoint(FIRST_EVENTS):  # as ldns makes them
        passed.add("Activate")
    if "Revoke" in passed or any(map(is_revoked, in_zone)):
        key = dataclasses.replace(key, flags=key.flags | REVOKED)
    is_deleted = "Delete" in passed
    has_begun = ("Publish" if "Publish" in times else "Activate") in passed
    is_published = (has_begun or bool(in_zone)) and not is_deleted
    has_ended = is_deleted or key.is_revoked or "Inactive" in passed
    # A DS for a key that will never sign again could only mislead the parent.
    loses_cds = is_deleted or key.is_revoked or "SyncDelete" in passed
    return KeyUse(
        key,
        is_published,
        # A revoked key signs its own revocation (RFC 5011 §2.1).
        signs=is_published if key.is_revoked else "Activate" in passed and not has_ended,
        has_ended=has_ended,
        gains_cds="SyncPublish" in passed and not loses_cds,
        loses_cds=loses_cds,
    )
