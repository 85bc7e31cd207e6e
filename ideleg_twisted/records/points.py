"""The names at which IDELEG delegations are published (draft §3)."""

from __future__ import annotations

from ideleg_twisted.records import names

DELEG_LABEL = b"\x06_deleg"
DNS_SERVICE_LABEL = b"\x04_dns"


def deleg_name(apex: bytes) -> bytes | None:
    """`_deleg.<apex>`; None if that is too long to be a name."""
    return point_of(apex, apex)


def point_of(cut: bytes, apex: bytes) -> bytes | None:
    """The delegation point of a cut in the zone `apex`; None if that is too long (draft §7)."""
    return names.replace_suffix(cut, apex, DELEG_LABEL + apex)


def cut_of(point: bytes, apex: bytes) -> bytes | None:
    """The cut that a name below `_deleg.<apex>` delegates; None for any other name."""
    if not names.is_below(point, DELEG_LABEL + apex):
        return None
    return names.replace_suffix(point, DELEG_LABEL + apex, apex)


def service_name(host: bytes) -> bytes | None:
    """`_dns.<host>`, where a name server's SVCB records are (RFC 9461 §3); None if too long."""
    return names.replace_suffix(host, host, DNS_SERVICE_LABEL + host)
