"""The header of the PROXY protocol, version 2, in which a proxy names the real client."""

from __future__ import annotations

from ideleg_twisted.records.rrset import address_to_text
from ideleg_twisted.wire.access import packed_address

SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"  # no query begins so, with or without a length before it
MAX_HEADER = 2048

_FIXED_SIZE = 16
_LOCAL = 0x20  # the proxy speaks for itself, as in a health check
_PROXY = 0x21
_ADDRESS_SIZES = {1: 4, 2: 16}  # by family
_PORTS_SIZE = 4


def read_proxy_header(data: bytes, sender: str) -> tuple[str, int] | None:
    """The client's address and the header's size; None if more data is needed to tell.

    Data with no header is the sender's own. Raises `ValueError` for a malformed header.
    """
    if not SIGNATURE.startswith(data[: len(SIGNATURE)]):
        return sender, 0
    if len(data) < _FIXED_SIZE:
        return None
    command, size = data[12], _FIXED_SIZE + int.from_bytes(data[14:16])
    if command not in (_LOCAL, _PROXY) or size > MAX_HEADER:
        raise ValueError("unknown PROXY version or command, or too long a header")
    if len(data) < size:
        return None
    if command == _LOCAL:
        return sender, size
    # A client with no IP address must not inherit the rights of the proxy's.
    length = _ADDRESS_SIZES.get(data[13] >> 4, 0)
    if not length or size < _FIXED_SIZE + 2 * length + _PORTS_SIZE:
        raise ValueError("the PROXY header has no IP addresses")
    source = address_to_text(data[_FIXED_SIZE : _FIXED_SIZE + length])
    return address_to_text(packed_address(source)), size  # an IPv4-mapped address as IPv4
