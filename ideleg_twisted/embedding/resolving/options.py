"""The values that Twisted programs hold, as the text that the resolver's options take."""

from __future__ import annotations

import os
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from twisted.names import dns
from twisted.python.filepath import FilePath


def as_text(value: object) -> object:
    """Anything else is left for the option to judge."""
    if isinstance(value, Mapping):
        return {as_text(key): as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [as_text(item) for item in value]
    if isinstance(value, IPv4Address | IPv4Network | IPv6Address | IPv6Network):
        return str(value)
    if isinstance(value, dns.Name):
        return os.fsdecode(value.name) or "."
    if isinstance(value, FilePath):
        return os.fsdecode(value.path)
    return os.fsdecode(value) if isinstance(value, bytes) else value
