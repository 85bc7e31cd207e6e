"""QNAME minimisation (RFC 9156): telling each zone no more of a name than it needs."""

from __future__ import annotations

from collections.abc import Iterator

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.work import Lookup

# RFC 9156 §2.3
MAX_MINIMISED = 10
ONE_LABEL_AT_A_TIME = 4


def shorter_names(lookup: Lookup, zone: bytes) -> Iterator[bytes]:
    """The names to ask a zone about before the whole name, in search of a cut."""
    name = lookup.name
    if len(name) - name[0] - 1 <= len(zone) or not _is_minimised(lookup, zone):
        return
    count, whole = names.label_count(zone), names.label_count(name)
    for asked in range(MAX_MINIMISED):
        spread = (whole - count) // (MAX_MINIMISED - asked)
        count += 1 if asked < ONE_LABEL_AT_A_TIME else max(spread, 1)
        shorter = names.suffix(name, count)
        # Labels such as `_tcp` and `_deleg` mark no change of owner.
        if count >= whole or names.first_label(shorter).startswith(b"_"):
            return
        if lookup.state.non_cuts.get((zone, shorter)) is None:
            yield shorter


def _is_minimised(lookup: Lookup, zone: bytes) -> bool:
    # DS must be asked of the parent, and a server that hosts the grandparent and the child
    # would answer from the child. So the parent is searched for whatever the setting.
    if lookup.rtype == types.DS:
        return True
    is_provisional = any(unsettled == zone for unsettled, _ in lookup.unsettled)
    return lookup.state.settings.qname_minimisation and not is_provisional
