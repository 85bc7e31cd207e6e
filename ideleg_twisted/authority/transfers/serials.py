"""Serial number arithmetic (RFC 1982)."""

from __future__ import annotations

_MODULUS = 1 << 32


def is_newer(serial: int, than: int) -> bool:
    """Serials that are exactly half the circle apart have no order, so neither is newer."""
    return 0 < (serial - than) % _MODULUS < _MODULUS // 2
