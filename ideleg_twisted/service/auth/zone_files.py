"""The files of `--bindzone` and `--pyzone`."""

from __future__ import annotations

import os
from typing import NamedTuple

from ideleg_twisted.options import values
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.files.reader import split_origin
from ideleg_twisted.zone.index import Zone, load_zone
from ideleg_twisted.zone.synthesis import add_legacy_delegations


class ZoneFile(NamedTuple):
    path: str
    origin: bytes | None = None
    is_python: bool = False

    def load(self, ideleg: bool) -> tuple[Zone, list[ZoneError]]:
        """The zone and the warnings about it. Raises `ZoneError`. Safe to call in a thread."""
        warnings: list[ZoneError] = []
        if not self.is_python:
            return load_zone(self.path, self.origin, warnings.append, ideleg=ideleg), warnings
        from ideleg_twisted.embedding.authorities.pyzone import (
            read_pyzone,  # brings in all of twisted.names
        )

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
