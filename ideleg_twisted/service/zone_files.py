"""The files of `--bindzone` and `--pyzone`, and a zone's way from one process to another."""

from __future__ import annotations

import itertools
import os
import pickle
from typing import NamedTuple

from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.service import values
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.index import Zone, load_zone
from ideleg_twisted.zone.reader import split_origin
from ideleg_twisted.zone.synthesis import add_legacy_delegations

NODES_PER_PIECE = 250  # pickle holds the GIL throughout a call


class ZoneFile(NamedTuple):
    path: str
    origin: bytes | None = None
    is_python: bool = False

    def load(self, ideleg: bool) -> tuple[Zone, list[ZoneError]]:
        """The zone and the warnings about it. Raises `ZoneError`. Safe to call in a thread."""
        warnings: list[ZoneError] = []
        if not self.is_python:
            return load_zone(self.path, self.origin, warnings.append, ideleg=ideleg), warnings
        from ideleg_twisted.zone.pyzone import read_pyzone  # brings in all of twisted.names

        content = read_pyzone(self.path, warnings.append)
        if ideleg and not content.is_signed:
            add_legacy_delegations(content)
        return Zone(content), warnings


def bind_zone_file(text: str, directory: str) -> ZoneFile:
    if "=" in text and os.path.isfile(whole := values.path(text, directory)):
        return ZoneFile(whole)
    try:
        origin, path = split_origin(text)
    except ZoneError as error:
        raise ValueError(error) from None
    return ZoneFile(values.path(path, directory), origin)


def python_zone_file(text: str, directory: str) -> ZoneFile:
    return ZoneFile(values.path(text, directory), is_python=True)


def has_same_records(one: ZoneContent, other: ZoneContent) -> bool:
    # Name by name: comparing the dictionaries would hold the GIL throughout.
    return len(one.nodes) == len(other.nodes) and all(
        other.nodes.get(name) == node for name, node in one.nodes.items()
    )


def pack_zone(content: ZoneContent) -> list[bytes]:
    nodes = ([tuple(rrset) for rrset in node] for node in content.nodes.values())
    pieces = []
    while batch := list(itertools.islice(nodes, NODES_PER_PIECE)):
        pieces.append(pickle.dumps(batch))
    return pieces


def unpack_zone(origin: bytes, pieces: list[bytes]) -> Zone:
    content = ZoneContent(origin)
    for piece in pieces:
        for node in filter(None, pickle.loads(piece)):
            rrsets = tuple(map(RRset._make, node))
            content.nodes[rrsets[0].name] = rrsets
    return Zone(content)
