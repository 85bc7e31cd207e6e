"""The files that a service reads only at its start. A reload tells when one has changed."""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import tomllib
from collections.abc import Collection
from typing import NamedTuple

from twisted.logger import Logger

from ideleg_twisted.service.options import ServiceOptions
from ideleg_twisted.zone.content import ZoneError, printable
from ideleg_twisted.zone.files.text import read_text

_log = Logger("ideleg")


class _Version(NamedTuple):
    status: tuple[int, int, int]
    content: object  # None if the file cannot be read

    def is_like(self, old: _Version) -> bool:
        return self.status == old.status if self.content is None else self.content == old.content


class FixedFiles:
    def __init__(self, options: ServiceOptions, others: Collection[str]) -> None:
        """Takes the file of every option but `others`. Call it before those files are read."""
        self._is_confined = options.is_confined
        self._versions: dict[tuple[str, str], _Version] = {}
        for name, option in options.declared.items():
            if option.is_path and name not in others and options[name]:
                for path in options[name] if option.repeatable else [options[name]]:
                    with contextlib.suppress(OSError):  # whoever reads the file reports that
                        if version := _version_of(name, path):
                            self._versions[name, path] = version

    def __len__(self) -> int:
        return len(self._versions)

    def are_unchanged(self) -> bool:
        """Logs each that is not. Safe to call in a thread."""
        verdicts = [self._is_unchanged(*file, old) for file, old in self._versions.items()]
        return all(verdicts)

    def _is_unchanged(self, option: str, path: str, old: _Version) -> bool:
        try:
            new = _version_of(option, path)
        except OSError as error:
            cause = f"{printable(path)}: {error.strerror}"
            if self._is_confined:  # it may be as it was, beyond our reach
                _log.warn("Cannot tell whether --{name} changed: {cause}", name=option, cause=cause)
                return True
        else:
            if new is not None and new.is_like(old):
                return True
            cause = f"{printable(path)} has changed, and only a restart reads it"
        _log.error("Keeping the old --{name}: {cause}", name=option, cause=cause)
        return False


def _version_of(option: str, path: str) -> _Version | None:
    """None for a pipe or a device, which reading would use up."""
    found = os.stat(path)
    if not stat.S_ISREG(found.st_mode):
        return None
    content: object = None
    with contextlib.suppress(OSError, ZoneError, ValueError, RecursionError):
        if option == "config":  # a new comment is no change
            content = tomllib.loads(read_text(path))
        else:
            with open(path, "rb") as file:
                content = hashlib.file_digest(file, "sha256").digest()
    return _Version((found.st_ino, found.st_size, found.st_mtime_ns), content)
