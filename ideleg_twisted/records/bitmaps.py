"""The bitmaps that list record types (RFC 4034 §4.1.2) or ports."""

from __future__ import annotations

from collections.abc import Iterable


def bits(positions: Iterable[int]) -> bytes:
    """A bitmap, from the left, with no zero octets at its end."""
    found = bytearray()
    for position in positions:
        found += bytes(max(0, position // 8 + 1 - len(found)))
        found[position // 8] |= 0x80 >> position % 8
    return bytes(found)


def make_bitmap(rtypes: Iterable[int]) -> bytes:
    windows: dict[int, list[int]] = {}
    for rtype in sorted(rtypes):
        windows.setdefault(rtype >> 8, []).append(rtype & 0xFF)
    blocks = {window: bits(low) for window, low in windows.items()}
    return b"".join([bytes([window, len(block)]) + block for window, block in blocks.items()])


def types_in(bitmap: bytes) -> list[int]:
    found = []
    at = 0
    while at + 2 <= len(bitmap):
        first, bits = bitmap[at] << 8, bitmap[at + 2 : at + 2 + bitmap[at + 1]][:32]
        found += [first + bit for bit in range(len(bits) * 8) if bits[bit >> 3] & 0x80 >> (bit & 7)]
        at += 2 + bitmap[at + 1]
    return found
