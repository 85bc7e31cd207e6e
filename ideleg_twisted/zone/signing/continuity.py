"""Whether a zone that is served now stays valid when it is signed again (RFC 6781 §4.1)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ideleg_twisted.dnssec.keys import SigningKey, identity_of, is_ksk, is_revoked
from ideleg_twisted.dnssec.rdata import OPT_OUT, key_tag, read_signature
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import soa_serial
from ideleg_twisted.records.serials import is_newer, successor
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.signing.key_records import zone_keys
from ideleg_twisted.zone.signing.key_schedule import KeyPlan, in_role

_NAMED_KEYS = 4


@dataclass(frozen=True, slots=True)
class LiveZone:
    """What parents, resolvers and secondaries may rely on in a zone. Keys are DNSKEY data."""

    serial: int
    published: list[bytes]
    entry_points: list[bytes]  # the parent's DS is for one of these
    data_signers: list[bytes]
    has_nsec3: bool
    has_opt_out: bool

    @classmethod
    def of(cls, content: ZoneContent) -> LiveZone:
        nsec3 = [rrset for rrset in content.rrsets() if rrset.rtype == types.NSEC3]
        return cls(
            soa_serial(content.soa),
            zone_keys(content),
            entry_points_of(content),
            signers_of(content, types.SOA),
            bool(nsec3 or content.get(content.origin, types.NSEC3PARAM)),
            any(int.from_bytes(rrset.rdatas[0][1:2]) & OPT_OUT for rrset in nsec3),
        )

    @property
    def is_signed(self) -> bool:
        return bool(self.entry_points or self.data_signers)


def signers_of(content: ZoneContent, rtype: int) -> list[bytes]:
    """The unrevoked keys that the signatures over an RRset at the apex name."""
    rrset = content.get(content.origin, rtype)
    signatures = map(read_signature, rrset.signatures if rrset else ())
    named = {(signature.algorithm, signature.key_tag) for signature in signatures}
    usable = (dnskey for dnskey in zone_keys(content) if not is_revoked(dnskey))
    return [dnskey for dnskey in usable if (dnskey[3], key_tag(dnskey)) in named]


def entry_points_of(content: ZoneContent) -> list[bytes]:
    key_signers = signers_of(content, types.DNSKEY)
    return list(filter(is_ksk, key_signers)) or key_signers


def breakage(live: LiveZone, plan: KeyPlan) -> str | None:
    """Why signing by this plan would make the zone fail validation, if it would."""
    at_hand = _identities(use.key for use in plan.uses)
    active_roles = {(key.algorithm, key.is_ksk) for key in plan.active}
    has_ksk = any(key.is_ksk for key in plan.active)
    if not live.is_signed:  # its signatures may have been stripped, as `convert` does
        ksks = [key for key in live.published if is_ksk(key) and not is_revoked(key)]
        if not has_ksk and _are_all_outside(ksks, at_hand):
            return f"its key-signing key {_tags(ksks)} is missing"
    elif _are_all_outside(live.entry_points + live.data_signers, at_hand):
        return f"it is signed with the missing key {_tags(live.entry_points + live.data_signers)}"
    elif _are_all_outside(live.entry_points, at_hand):
        return f"its key-signing key {_tags(live.entry_points)} is missing"
    for algorithm in sorted({key.algorithm for key in plan.active}):
        for role, keys in (True, live.entry_points), (False, live.data_signers):
            same = [key for key in keys if key[3] == algorithm and is_ksk(key) == role]
            if (algorithm, role) not in active_roles and _are_all_outside(same, at_hand):
                return f"its {'key' if role else 'zone'}-signing key {_tags(same)} is missing"
    stays_anchored = _identities(plan.entry_points) & set(map(identity_of, live.entry_points))
    had_ksk = any(map(is_ksk, live.entry_points)) or any(
        use.key.is_ksk and use.has_ended for use in plan.uses
    )
    if had_ksk and not has_ksk and not stays_anchored:
        return "no key-signing key is active"
    return None


def risks(live: LiveZone, plan: KeyPlan) -> Iterator[str]:
    """Steps of a rollover that come too soon, unless the operator knows more than the zone says."""
    if not live.is_signed:
        return
    known = set(map(identity_of, live.published))
    entry_points = _identities(plan.entry_points)
    if gone := [key for key in live.entry_points if identity_of(key) not in entry_points]:
        yield (
            f"the key {_tags(gone)} no longer vouches for the DNSKEY records: "
            "the parent needs the DS of one that does"
        )
    published = _identities(use.key for use in plan.uses if use.is_published)
    if _are_all_outside(live.data_signers, published):
        yield (
            f"the key {_tags(live.data_signers)} leaves the zone while resolvers may still "
            "hold its signatures"
        )
    data_signers = [key.dnskey for key in in_role(plan.active, is_ksk=False)]
    if _are_all_outside(data_signers, known):
        yield (
            f"the key {_tags(data_signers)} signs without having been published first: "
            "validation fails where the old DNSKEY records are cached"
        )


def serial_after(wanted: int, earlier: Iterable[int]) -> int:
    """Secondaries fetch a zone only if its serial has grown (RFC 1982)."""
    for old in earlier:
        if not is_newer(wanted, old):
            wanted = successor(old)
    return wanted


def set_serial(content: ZoneContent, serial: int) -> None:
    (rdata,) = content.soa.rdatas
    content.put(content.soa._replace(rdatas=(rdata[:-20] + serial.to_bytes(4) + rdata[-16:],)))


def _identities(keys: Iterable[SigningKey]) -> set[bytes]:
    return {identity_of(key.dnskey) for key in keys}


def _are_all_outside(dnskeys: list[bytes], identities: set[bytes]) -> bool:
    """False if there are none."""
    return bool(dnskeys) and identities.isdisjoint(map(identity_of, dnskeys))


def _tags(dnskeys: list[bytes]) -> str:
    return " and ".join(map(str, sorted(set(map(key_tag, dnskeys)))[:_NAMED_KEYS]))
