"""DELEG and DELEGPARAM data to and from text (draft-ietf-deleg §3.1, §3.4).

A name in a list is escaped once, as in the example of §3.4, and not twice, as its prose has it.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from ideleg_twisted.records import names
from ideleg_twisted.records.deleg_codes import (
    INCLUDE_DELEGPARAM,
    MANDATORY,
    SERVER_IPV4,
    SERVER_IPV6,
    SERVER_NAME,
)
from ideleg_twisted.records.deleg_info import KEYS, NAME_KEYS, read_items
from ideleg_twisted.records.rrset import address_to_text
from ideleg_twisted.records.service_text import (
    addresses_in,
    key_list,
    pack_parameters,
    read_values,
)
from ideleg_twisted.records.text_fields import Words, unescaped, unquoted

_NAME_IN_LIST = re.compile(r"((?:[^,\\]++|\\.)++)(?:,(?!\Z)|\Z)|.+", re.S)
_ODD_OCTET = re.compile(rb"[^A-Za-z0-9_*/-]")


def deleg_infos(words: Words) -> bytes:
    """Raises `ValueError`. A record that is well formed but of no use is read (Appendix A.7)."""

    def read(name: str, text: str) -> bytes:
        if name.startswith("key") or not unquoted(text):
            return unescaped(text)
        if (key := KEYS.from_text(name)) in NAME_KEYS:
            return _names_in(unquoted(text), words.origin)
        if key == MANDATORY:
            return key_list(unescaped(text), KEYS)
        return addresses_in(unescaped(text), 4 if key == SERVER_IPV4 else 16)

    rdata = pack_parameters(read_values(words, KEYS, read))
    read_items(rdata)
    return rdata


def deleg_infos_to_text(rdata: bytes) -> str:
    """Raises `ValueError` if the record is malformed, or empty: not all readers take no text."""
    if not rdata:
        raise ValueError("the record is empty")
    words = []
    for key, items in read_items(rdata).items():
        value = ",".join(map(_WRITERS.get(key, _escaped), items))
        words.append(f"{KEYS.to_text(key)}={value}" if value else KEYS.to_text(key))
    return " ".join(words)


def _names_in(text: str, origin: bytes) -> bytes:
    items = _NAME_IN_LIST.findall(text)
    if not all(items):
        raise ValueError("a name in a list is empty")
    return b"".join([names.from_text(item, origin, keep_case=True) for item in items])


def _escaped(octets: bytes) -> str:
    return _ODD_OCTET.sub(
        lambda odd: b"\\," if odd[0] == b"," else b"\\%03d" % odd[0][0], octets
    ).decode()


def _name_text(name: bytes) -> str:
    return ".".join(map(_escaped, names.labels(name))) + "."


_WRITERS: dict[int, Callable[[bytes], str]] = {
    MANDATORY: lambda item: KEYS.to_text(int.from_bytes(item)),
    SERVER_IPV4: address_to_text,
    SERVER_IPV6: address_to_text,
    SERVER_NAME: _name_text,
    INCLUDE_DELEGPARAM: _name_text,
}
