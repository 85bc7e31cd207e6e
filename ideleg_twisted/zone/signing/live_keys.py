"""The keys of a zone that is signed while it is served, at each stage of a rollover."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ideleg_twisted.dnssec.keys import is_revoked
from ideleg_twisted.dnssec.rdata import key_tag
from ideleg_twisted.records import names, types
from ideleg_twisted.zone.content import Node, ZoneContent, ZoneError
from ideleg_twisted.zone.signing import continuity
from ideleg_twisted.zone.signing.continuity import LiveZone
from ideleg_twisted.zone.signing.denial_records import Denial
from ideleg_twisted.zone.signing.key_records import apply_plan, zone_keys
from ideleg_twisted.zone.signing.key_schedule import KeyPlan, ScheduledKey, plan_between, plan_keys
from ideleg_twisted.zone.signing.signer import Roles, announce_chain, check_algorithms


class KeyStage:
    """A plan, who signs what by it, and the unsigned apex that it makes of the source's.

    Raises `ZoneError` if the zone cannot be signed so.
    """

    def __init__(
        self, plan: KeyPlan, denial: Denial, source: Node, warn: Callable[[str], None]
    ) -> None:
        self.plan, self.denial, self.source, self.warn = plan, denial, source, warn
        self.next_change = plan.next_change
        if not plan.active:
            raise ZoneError(f"none of the keys of {names.to_text(denial.apex)} is active now")
        check_algorithms({key.algorithm for key in plan.active}, denial.is_hashed)
        # A signature names its key by the tag, so it could not be told whose an old one is.
        tags = [(use.key.algorithm, use.key.tag) for use in plan.uses if use.signs]
        if len(set(tags)) < len(tags):
            raise ZoneError(f"two active keys of {names.to_text(denial.apex)} have one key tag")
        self.roles = Roles(plan.signers, plan.unpublished_signers, denial.apex)
        content = _content_of(source, denial)
        if content.get(denial.apex, types.ZONEMD):
            content.remove(denial.apex, types.ZONEMD)
            warn("the ZONEMD record is left out: it cannot follow a zone that is signed as it runs")
        apply_plan(content, plan, warn)
        announce_chain(content, denial)
        self.apex = content.nodes[denial.apex]

    def with_source(self, source: Node) -> KeyStage:
        return KeyStage(self.plan, self.denial, source, self.warn)

    def has_tag_of_another(self, served: Node) -> bool:
        """Whether the signatures of a key at this apex could be taken for those of ours."""
        ours = {(use.key.algorithm, use.key.tag): use.key.dnskey for use in self.plan.uses}
        dnskeys = zone_keys(_content_of(served, self.denial))
        return any(ours.get((dnskey[3], key_tag(dnskey)), dnskey) != dnskey for dnskey in dnskeys)


def first_stage(
    keys: Sequence[ScheduledKey],
    denial: Denial,
    source: Node,
    served: Node | None,
    now: int,
    warn: Callable[[str], None],
) -> KeyStage:
    """For signing all at once. Like `ideleg sign`, it refuses to break the zone that was served."""
    live = LiveZone.of(_content_of(served or source, denial))
    in_zone = [*zone_keys(_content_of(source, denial)), *filter(is_revoked, live.published)]
    stage = KeyStage(plan_keys(keys, now, in_zone), denial, source, warn)
    if cause := continuity.breakage(live, stage.plan):
        raise ZoneError(f"the keys would break {names.to_text(denial.apex)}: {cause}")
    for risk in continuity.risks(live, stage.plan):
        warn(risk)
    return stage


def next_stage(stage: KeyStage, keys: Sequence[ScheduledKey], served: Node, now: int) -> KeyStage:
    """For signing in batches, once all is signed by `stage`. Keys that will not do are not used."""
    denial, source, warn = stage.denial, stage.source, stage.warn
    try:
        goal = first_stage(keys, denial, source, served, now, warn)
        if goal.has_tag_of_another(served):
            raise ZoneError("a new key has the key tag of one that is in use")
        between = KeyStage(plan_between(stage.plan, goal.plan), denial, source, warn)
    except ZoneError as error:
        warn(f"{error}; the keys stay as they were")
        stage.next_change = plan_keys(keys, now).next_change
        return stage
    if set(between.roles.for_data) == set(stage.roles.for_data):
        return goal  # all has the signatures that it needs
    between.next_change = now
    return between


def _content_of(apex: Node, denial: Denial) -> ZoneContent:
    return ZoneContent(denial.apex, {denial.apex: apex})
